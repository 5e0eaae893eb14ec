"""The factored matrix: the ways to get one, and all that can be asked of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, tuning
from .._base.arrays import Array, frozen, lazy, mirror_upper, times_power_of_two
from .._base.forks import import_late
from .._base.public import public
from .._base.resources import require_memory
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown, Progress
from .._solvers import columns, factoring, from_factors, select, stopping
from .._solvers.factored import FactoredSystem
from .._solvers.protocol import LOG, report
from .._solvers.short import Head, ShortSystem
from .._solvers.system import System
from . import diagnosis, polynomials, storage
from .diagnosis import advise_loading, breakdown_error, warn_if_inaccurate, warn_if_singular
from .polynomials import InverseFactor, Polynomials, Predictors, Reflection
from .triangle import Triangle

if TYPE_CHECKING:  # they import `scipy.sparse`, which a solve does not need
    from scipy.sparse.linalg import LinearOperator

    from .matrix import BlockToeplitz


@public
class Factorization:
    """A Hermitian positive definite block Toeplitz matrix, factored by reflection coefficients.

    Get one from `factor`, `factor_hermitian` or `load`. It is immutable, picklable and safe to
    share between threads, and holds O(m^2 n) numbers. If the matrix is singular to working
    precision, what depends on its inverse or determinant warns with `LinAlgWarning`.

    The matrix ``R`` has ``n`` blocks of size ``m`` along each side, and ``N = m * n`` rows.
    "The paper" is Kanhouche (2004), which `reference` follows loop for loop.

    Examples
    --------
    >>> f = bt.factor([4, 2, 1])
    >>> f.solve([5, 4, 5]).round(12) + 0
    array([1., 0., 1.])
    """

    _system: FactoredSystem

    def __init__(self, state: FactoredSystem) -> None:
        if not isinstance(state, FactoredSystem):
            raise TypeError("a Factorization is made by factor(), factor_hermitian() or load()")
        self.__dict__["_system"] = state

    @lazy
    def matrix(self) -> "BlockToeplitz":
        """The matrix ``R`` that was factored, loading included."""
        return import_late(f"{__package__}.matrix").BlockToeplitz(self._system.blocks)

    @property
    def loading(self) -> float:
        """The amount that was added to the diagonal before factoring."""
        return self._system.loading

    @property
    def method(self) -> str:
        """The method that was chosen: ``"quadratic"`` or ``"superfast"``."""
        return self._system.method

    def solve(self, b: ArrayLike, *, refine: bool = True) -> Array:
        """Solve ``R x = b``, in O(m N + N log n) for each column of ``b``.

        It applies the paper's Bezoutian formula for ``R^-1`` with FFTs. With few large blocks, one
        or two columns go through the recursion's recorded rotations instead, in O(N^2).

        Parameters
        ----------
        b : (N,) or (N, k) array_like
            The right-hand sides.
        refine : bool
            Check each column, and refine it until ``|Rx - b| / (|R||x| + |b|) <= 2e-15``: by
            conjugate gradients, and if they stall by replaying the recursion, at O(m^3 n^2).
            Warn if even that fails. If False, the error is unchecked, and grows with the
            condition number.

        Returns
        -------
        x : (N,) or (N, k) ndarray

        Examples
        --------
        >>> bt.factor([2, 1]).solve([3, 3])
        array([1., 1.])
        """
        rhs = checks.right_hand_side(b, self._system.size.rows)
        return columns.like_matrix(partial(_solve, self._system, refine), rhs, self._system.dtype)

    @property
    def logdets(self) -> Array:
        """The ``(n,)`` log-determinants of the leading 1, 2, ..., ``n`` block rows and columns."""
        warn_if_singular(self._system, "the log-determinant")
        return self._system.logdets

    @property
    def logdet(self) -> float:
        """The log-determinant of ``R``, which is the sum of ``log(reflection.v[0])``.

        Its error is within ``(1 + sqrt(n)/4) * N * cond * eps``, for the condition number ``cond``.
        """
        warn_if_singular(self._system, "the log-determinant")
        return self._system.logdet

    @lazy
    def reflection(self) -> Reflection:
        """The generalized reflection coefficients, as a `Reflection` of ``(m, N)`` arrays."""
        return polynomials.reflection_of(self._system.record, self._system.exponents)

    def polynomials(self, k: int, l: int) -> Polynomials:
        """Return the orthogonal polynomials of entries ``k`` to ``l``, in O(m^3 n^2).

        Parameters
        ----------
        k, l : int
            Scalar rows of ``R``, with ``0 <= k <= l < N``.

        Returns
        -------
        Polynomials
            ``(p, q)``, each of shape ``(N,)`` and zero outside ``k..l``. ``p[k] = 1`` and
            ``(p @ R)[k+1 : l+1] = 0``; ``q[l] = 1`` and ``(q @ R)[k:l] = 0``.

        Examples
        --------
        >>> bt.factor([4, 2, 1]).polynomials(1, 2).p
        array([ 0. ,  1. , -0.5])
        """
        row, column = polynomials.first_rows_pair(k, l, self._system.size.m, self._system.size.rows)
        return polynomials.pair(self._system, row, column, int(k) - row)

    def inverse_factor(self, side: Literal["lower", "upper"]) -> InverseFactor:
        """Return a dense triangular factorization of ``R^-1``, in O(m^3 n^2).

        Parameters
        ----------
        side : {"lower", "upper"}
            Which triangle ``t`` fills: it is ``conj(R^P)`` or ``conj(R^Q)`` in the paper's (2).

        Returns
        -------
        InverseFactor
            ``(t, d)``, of shapes ``(N, N)`` and ``(N,)``, with ``R^-1 = t @ diag(1/d) @ t^H``.

        Examples
        --------
        >>> bt.factor([4, 2]).inverse_factor("upper").d
        array([4., 3.])
        """
        lower = checks.choice(side, "side", ("lower", "upper")) == "lower"
        self._require_dense("the inverse factor", "use whiten() or predictors() instead")
        warn_if_singular(self._system, "the inverse factor")
        return polynomials.inverse_factor(self._system, lower)

    def predictors(self, order: int | None = None) -> Predictors:
        """Return the forward and backward linear `Predictors` (Whittle-Wiggins-Robinson).

        Parameters
        ----------
        order : int, optional
            From 0 to ``n - 1``, the default, which costs O(m^3 n). A lower order costs what
            factoring that many lags does.

        Examples
        --------
        >>> bt.factor([1, 0.5, 0.25]).predictors(1).forward
        array([[[-0.5]]])
        """
        last = self._system.size.n - 1
        order = last if order is None else checks.integer(order, "order", 0, last)
        return polynomials.unpack(polynomials.packed_predictors(self._system, order))

    def inverse(self) -> Array:
        """Return the dense ``(N, N)`` inverse, by the Bezoutian formula in O(m N^2).

        Where a test shows the formula to be much less accurate than a dense inverse, it is
        formed from the Cholesky factor instead, in O(N^3).

        Examples
        --------
        >>> 3 * bt.factor([2, 1]).inverse()
        array([[ 2., -1.],
               [-1.,  2.]])
        """
        self._require_dense("the inverse", "use solve(), inverse_operator() or inverse_diagonal()")
        system = self._system
        if warn_if_singular(system, "the inverse") or system.formula_is_accurate:
            inverse = system.formula.dense()
        else:
            with self._explaining(system.blocks):
                inverse = SchurCholesky(system.lags).inverse()
        if system.exponents.any():
            scales = np.ldexp(1.0, -np.tile(system.exponents, system.size.n))
            with np.errstate(over="ignore", under="ignore"):
                inverse *= scales
                inverse *= scales[:, None]
        checks.representable(inverse.diagonal(), "the inverse")
        return inverse

    def inverse_diagonal(self) -> Array:
        """Return the ``(n, m, m)`` diagonal blocks of ``R^-1``, in O(m^3 n), without forming it.

        Examples
        --------
        >>> 3 * bt.factor([2, 1]).inverse_diagonal().ravel()
        array([2., 2.])
        """
        warn_if_singular(self._system, "the inverse")
        exponents = self._system.exponents
        blocks = self._system.formula.diagonal()
        blocks = times_power_of_two(blocks, -np.add.outer(exponents, exponents))
        return checks.representable(blocks, "the inverse")

    def inverse_operator(self) -> "LinearOperator":
        """Return ``R^-1`` as a `LinearOperator` whose product is `solve`, at the same cost.

        Examples
        --------
        >>> bt.factor([2, 1]).inverse_operator() @ [3, 3]
        array([1., 1.])
        """
        warn_if_singular(self._system, "the inverse")
        return import_late(f"{__package__}.matrix")._InverseOperator(self)

    def cholesky(self) -> Array:
        """Return the dense ``(N, N)`` lower triangular ``L`` with ``R = L L^H``, in O(m^3 n^2).

        Examples
        --------
        >>> bt.factor([25, 15]).cholesky()
        array([[5., 0.],
               [3., 4.]])
        """
        self._require_dense("the Cholesky factor", "use whiten() or colorize() instead")
        with self._explaining(self._system.blocks):
            return self._triangle.to_dense()

    def whiten(self, b: ArrayLike) -> Array:
        """Return ``L^-1 b`` for ``(N,)`` or ``(N, k)`` vectors, with the ``L`` of `cholesky`.

        Vectors of covariance ``R`` become vectors of covariance ``I``, of the same shape.

        It runs the recursion again, for a few times the cost of factoring, and every ``m`` vectors
        add about as much. From the second call, a matrix of up to 2,048 rows keeps ``L`` instead,
        so the results of the first call and of later ones differ by rounding.

        Examples
        --------
        >>> bt.factor([25, 15]).whiten([5, 7])
        array([1., 1.])
        """
        white = self._substitute(b, "b", solving=True)
        warn_if_singular(self._system, "the whitened vector")
        return white

    def colorize(self, z: ArrayLike) -> Array:
        """Return ``L z`` for ``(N,)`` or ``(N, k)`` vectors, with the ``L`` of `cholesky`.

        It gives white noise the covariance ``R``. It undoes `whiten`, at the same cost.

        Examples
        --------
        >>> bt.factor([25, 15]).colorize([1, 1])
        array([5., 7.])
        """
        return self._substitute(z, "z", solving=False)

    def cond(self) -> float:
        """Estimate the 1-norm condition number within a factor of 10, at the cost of a few solves.

        It is that of ``R`` as given, so channels in very different units make it large, though
        they cost no accuracy.

        Examples
        --------
        >>> round(bt.factor([2, 1]).cond(), 6)
        3.0
        """
        return diagnosis.estimate_condition(self._system)

    def extend(self, more_blocks: ArrayLike) -> "Factorization":
        """Return a new factorization, of this matrix with more lags.

        It costs the new steps alone, O(m^3 n e), and one FFT product. Past a condition of a few
        thousand that would lose accuracy, so the whole matrix is factored afresh.

        Parameters
        ----------
        more_blocks : (e, m, m) array_like
            Lags ``n`` to ``n + e - 1`` of the first block column. For ``m = 1``, ``(e,)`` will do.

        Examples
        --------
        >>> bt.factor([4, 2]).extend([1]).matrix.n_blocks
        3
        """
        m = self._system.size.m
        more = more_blocks._blocks if isinstance(more_blocks, checks.HasBlocks) else more_blocks
        more = checks.finite(more, "more_blocks")
        if more.ndim == 1 and (m == 1 or not more.size):
            more = more.reshape(-1, m, m)
        if more.shape[1:] != (m, m):
            raise ValueError(f"more_blocks must have shape (e, {m}, {m}), not {more.shape}")
        if not len(more):
            return self
        blocks = frozen(np.concatenate([self._system.blocks, more]))
        if short := stopping.keep_short(self._system, blocks):
            return Factorization(short)
        with self._explaining(blocks):
            return Factorization(factoring.extend(self._system, blocks))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the factorization to one ``.npz`` file of O(m^2 n) numbers, which `load` reads.

        No suffix is added to ``path``. The write is atomic: if it fails, the old file stays whole.

        Examples
        --------
        >>> bt.factor([2, 1]).save(folder / "factor.npz")
        """
        storage.write(self._system, path)

    def _require_dense(self, what: str, instead: str) -> None:
        require_memory((self._system.size.rows,) * 2, self._system.dtype.itemsize, what, instead)

    @lazy
    def _triangle(self) -> Triangle:
        return Triangle(self._system)

    def _substitute(self, given: ArrayLike, name: str, solving: bool) -> Array:
        if (result := self._triangle.of_one_vector(given, solving)) is not None:
            return result
        x = checks.right_hand_side(given, self._system.size.rows, name)
        with self._explaining(self._system.blocks):
            return self._triangle.apply(x, solving)

    @contextmanager
    def _explaining(self, loaded: Array) -> Iterator[None]:
        """Explain a breakdown of those blocks. On the very edge, even a replay can meet one."""
        try:
            yield
        except Breakdown as breakdown:
            blocks = checks.add_loading(loaded, -self.loading)
            raise breakdown_error(blocks, self.loading, breakdown.minor) from None

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("a Factorization is immutable")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError("a Factorization is immutable")

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_arrays(self._system) | {"workers": self._system.workers}

    def __setstate__(self, arrays: dict[str, Any]) -> None:
        workers = min(arrays["workers"], checks.worker_count(None))  # it may now be in a worker
        self.__dict__["_system"] = storage.from_arrays(arrays, workers)

    def __repr__(self) -> str:
        m, n, *_ = self._system.size
        return f"<Factorization: {n} blocks of size {m}, {self._system.dtype}, {self.method}>"


def system_of(factorization: Factorization) -> FactoredSystem:
    """A factorization's data, for the layers above."""
    return factorization._system


def _solve(system: FactoredSystem, refine: bool, b: Array) -> Array:
    """`Factorization.solve` for ``(N, k)`` columns of the matrix's dtype."""
    if refine:
        result = select.solve(system, b)
    else:
        result = report(from_factors.solve_unchecked(system, b), "solution", system.size)
    if result.reason:
        checks.representable(result.value, "the solution")
    if not warn_if_singular(system, "the solution") and result.reason:
        warn_if_inaccurate(result.value, b, result.error, partial(advise_loading, system))
    return result.value


def factor_checked(
    blocks: Array,
    loading: float,
    method: str,
    workers: int,
    progress: Progress | None,
    start: Head | System | None,
) -> Factorization:
    """`factor` for the result of `hermitian_blocks`.

    ``start`` is the matrix's head if it has short memory, or its `System` if the caller has that.
    """
    own = checks.add_loading(blocks, loading)
    if isinstance(start, Head):
        method, _ = select.recursion(start.system.size._replace(n=len(own)), method)
        if progress is not None:
            progress(len(own), len(own))
        return Factorization(ShortSystem(start, own, loading, method))
    system = start or System(own, workers)
    try:
        return Factorization(factoring.factor(system, own, loading, method, progress))
    except Breakdown as breakdown:
        LOG.debug("the factorization broke down at leading minor %d", breakdown.minor)
        raise breakdown_error(blocks, loading, breakdown.minor) from None


@public
def factor(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Factorization:
    """Factor ``R + loading * I`` by generalized reflection coefficients, in O(m^2 n) memory.

    ``R`` is Hermitian block Toeplitz, with ``n`` blocks of size ``m`` along each side. Success
    proves that the matrix is positive definite, up to rounding. The recursion stops early if all
    later coefficients are zero to rounding, as they are for most covariances from a model.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``.
    method : {"auto", "quadratic", "superfast"}
        ``"quadratic"`` runs the recursion step by step, in O(m^3 n^2). ``"superfast"`` finds the
        same coefficients by doubling, in O(m^3 n log n + m^2 n log^2 n). ``"auto"`` takes
        whichever should be faster.
    loading : float
        An absolute amount to add to the diagonal.
    workers : int, optional
        The most threads for factoring, and for solving afterwards. By default, the cores that
        this process may use, on work large enough to gain from them.
    progress : callable, optional
        Called on this thread as ``progress(done, total)``, ending with ``done == total``.

    Returns
    -------
    Factorization
        It solves, and gives the log-determinant, the inverse, the predictors and more.

    Raises
    ------
    NotPositiveDefiniteError
        With the failing minor, a likely cause and a remedy.

    Examples
    --------
    >>> f = bt.factor([[[2, 0], [0, 1]], [[0.5, 0.3], [0, 0.2]]])
    >>> round(f.logdet, 4)
    1.2296
    """
    method = checks.choice(method, "method", checks.METHODS)
    checks.callback(progress)
    loading, workers = checks.loading(loading), checks.worker_count(workers)
    own = checks.hermitian_blocks(blocks)
    head = stopping.find_head(own, loading, workers)
    return factor_checked(own, loading, method, workers, progress, head)


@public
def factor_hermitian(a: ArrayLike) -> Factorization:
    """Factor any ``(N, N)`` Hermitian positive definite matrix by reflection coefficients.

    This is `factor` for one block, ``m = N``, and section 1 of Kanhouche (2004). It costs O(N^3).

    Parameters
    ----------
    a : (N, N) array_like
        It must be Hermitian within ``1e-6 * sqrt(a[i,i] * a[j,j])``; its Hermitian part is used.

    Returns
    -------
    Factorization

    Raises
    ------
    NotPositiveDefiniteError
        With the failing minor.

    Examples
    --------
    >>> bt.factor_hermitian([[4, 1], [1, 1]]).reflection.at(0, 1).rho
    0.5
    """
    block = checks.hermitian_part(checks.square(a, "a"), "a")
    return factor(block[None], method="quadratic")


def inverse_submatrix(factorization: Factorization, places: Array) -> Array:
    """``R^-1`` at those rows and columns, which ascend: by solves, or if many by the formula."""
    system, count = system_of(factorization), len(places)
    by_solves = tuning.INVERSE_COLUMN_RATIO * costs.product(system.size, count)
    if costs.running_sums(system.size) <= by_solves:
        scales = np.ldexp(1.0, -system.exponents[places % system.size.m])
        (upper,) = system.formula.upper_rows(places, [(0, count, count)])
        return mirror_upper(upper) * scales * scales[:, None]
    out = np.empty((count, count), system.dtype)
    for group in columns.column_groups(count, system.size.rows):
        units = np.zeros((system.size.rows, group.stop - group.start))
        units[places[group], np.arange(units.shape[1])] = 1
        out[:, group] = factorization.solve(units)[places]
    return mirror_upper(out)
