"""A factorization's data, and what the solvers and the layers above derive from them.

`Formula` is the paper's second (13), ``R^-1 = Lp^H V'^-1 Lp - Lq^H V^-1 Lq``, which is also called
the Bezoutian formula. ``Lp`` and ``Lq`` are block upper triangular and block Toeplitz. Their first
block rows are the final p polynomials, and the final q polynomials delayed by one term. Stacked,
those ``2m`` rows are the *generator*. The diagonal ``V'`` and ``V`` repeat the final variances of
the p rows and of the q rows.
"""

from collections.abc import Iterator

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, adjoint, for_kernels, frozen, lazy, mirror_upper
from .._base.routines import blas
from .._base.tolerances import SINGULAR
from .._convolution.long_series import lag_sums
from .._convolution.spectral import Spectrum, Transform
from .._convolution.toeplitz import NO_SPECTRUM, apply_operator
from .._kernels.layouts import UNVERIFIED, Factors, Inverse, Matrix, Measure, Record, Stripe
from .._kernels.schur import results
from .._kernels.solve import checked, norms, operators
from .._kernels.solve.inverse import gather_inverse
from .._recursion import quadratic
from .._recursion.quadratic import shift_q_rows
from .._recursion.record import gain
from .system import System

_FORMULA_TOLERANCE = 4e-15


class Formula:
    def __init__(self, polynomials: Array, record: Record, workers: int) -> None:
        """``polynomials`` is ``(2m, m, n)``."""
        _, self.m, self.n = polynomials.shape
        self._polynomials, self._record, self._workers = polynomials, record, workers
        self.reach = self.n - 1  # the last lag at which the inverse is not zero

    @property
    def _weights(self) -> Array:
        return ([[1], [-1]] / self._record.current).reshape(-1, 1)

    @lazy
    def _transform(self) -> Transform:
        return Transform(2 * self.n, self._polynomials.dtype, self._workers)

    @lazy
    def inverse(self) -> Inverse:
        """The formula as the kernels take it; or, for very few blocks, the lattice."""
        if self.n <= tuning.DIRECT_BLOCKS:
            return Inverse(NO_SPECTRUM, self._record, NO_SPECTRUM)
        # The last term of q, which the shift takes past the end, meets only padding.
        spectrum = self._transform.forward(self._polynomials, delayed=self.m)
        return Inverse(spectrum.values, self._record, NO_SPECTRUM)

    @property
    def table(self) -> Array:
        """The twiddles for its products."""
        return self._transform.table

    @property
    def threads(self) -> int:
        """The threads that one application can keep busy."""
        is_large = self._polynomials.nbytes // 4 >= tuning.SHARED_FORMULA_DOUBLES
        return self._workers if is_large and self.n > tuning.DIRECT_BLOCKS else 1

    def work(self, shape: tuple[int, int, int]) -> int:
        """The doubles of workspace for vectors of that shape."""
        return operators.inverse_work(shape, self._polynomials.dtype, False)

    def __call__(self, b: Array) -> Array:
        """The formula applied to ``(m, k, n)`` vectors, in O(m N + N log n) for each."""
        if self.threads == 1:
            doubles = self.work(b.shape)
            return apply_operator(operators.apply_inverse, doubles, self.inverse, b, self.table)
        transform, terms = self._transform, range(self.n)
        generator = Spectrum(self.inverse.spectrum, 2 * self.m, self.m)
        given = transform.forward(np.ascontiguousarray(b), conjugate=True)
        inner = transform.inverse(transform.multiply(generator, given, conjugate=True), terms)
        inner *= self._weights[:, None]
        image = transform.multiply(generator, transform.forward(inner), transpose=True)
        return transform.inverse(image, terms).conj()

    def dense(self) -> Array:
        """The whole inverse: each block is its upper left neighbour plus a term of rank 2m."""
        m = self.m
        rows = shift_q_rows(self._polynomials, self.n).transpose(0, 2, 1).reshape(2 * m, -1)
        signed = rows.conj() * self._weights
        inverse = blas("gemm", rows.dtype)(1.0, rows.T, signed.T, trans_b=1).T
        for top in range(m, len(inverse), m):
            inverse[top : top + m, top:] += inverse[top - m : top, top - m : -m]
        return mirror_upper(inverse)

    def diagonal(self) -> Array:
        """The ``(n, m, m)`` diagonal blocks of the inverse."""
        terms = np.ascontiguousarray(shift_q_rows(self._polynomials, self.n).transpose(2, 0, 1))
        signed = terms * self._weights
        blocks = np.cumsum(adjoint(terms) @ signed, axis=0)
        return (blocks + adjoint(blocks)) / 2

    def diagonal_terms(self) -> tuple[Array, Array]:
        """Two sets of ``(2m, n, m)`` series whose lagged products sum the inverse's diagonals.

        The product of generator terms ``t + k`` and ``t`` stands in ``n - k - t`` blocks of
        diagonal ``k``, so the sums are correlations with a ramp.
        """
        terms = shift_q_rows(self._polynomials, self.n).conj().swapaxes(1, 2)
        ramp = self._weights[:, None] * np.arange(self.n, 0, -1)[:, None]
        return ramp * terms, terms

    def upper_rows(self, places: Array, panels: list[tuple[int, int, int]]) -> Iterator[Array]:
        """``K[start:stop, start:end]`` for each panel, of ``K = R^-1[places][:, places]``.

        Only the upper triangle is filled. The places ascend, and each panel starts at a new time,
        where the last one stopped. It takes O(m N^2) in all, or less for a band, and O(m N) memory.
        """
        m, done, weights = self.m, 0, self._weights.ravel()
        terms = shift_q_rows(self._polynomials, self.n)[:, :, : places[-1] // m + 1]
        generator = terms.transpose(0, 2, 1).copy().reshape(2 * m, -1)
        current = np.zeros((2 * m, m * min(terms.shape[2], self.reach + 1)), generator.dtype)
        stride = max(1, tuning.CALL_PRODUCTS // (2 * m * current.size))
        for start, stop, end in panels:
            out = np.zeros((stop - start, end - start), generator.dtype)
            times = int(places[stop - 1]) // m + 1
            for first in range(done, times, stride):
                span = first, min(first + stride, times)
                gather_inverse(generator, weights, places[start:end], span, current, out)
            done = times
            yield out


class FactoredSystem(System):
    """An equilibrated matrix with the recursion's result: all that a factorization holds.

    ``blocks`` is the ``(n, m, m)`` first block column as it was given, with ``loading`` added.
    Without ``polynomials``, they are built from the record if they come to be needed.
    """

    def __init__(
        self,
        system: System,
        blocks: Array,
        loading: float,
        method: str,
        record: Record,
        polynomials: Array | None,
    ) -> None:
        vars(self).update(vars(system))  # with any spectrum that an earlier solver has made
        self.blocks, self.loading, self.method = blocks, loading, method
        self.record, self._keeps_spectra = record, False
        if polynomials is not None:
            self.polynomials = polynomials

    @property
    def has_polynomials(self) -> bool:
        return "polynomials" in vars(self)

    @lazy
    def polynomials(self) -> Array:
        return quadratic.replay(self.record.coefs, self.workers)

    @lazy
    def formula(self) -> Formula:
        return Formula(self.polynomials, self.record, self.workers)

    def _inverse(self, by_lattice: bool) -> Inverse:
        if by_lattice:
            return Inverse(NO_SPECTRUM, self.record, NO_SPECTRUM)
        return self.formula.inverse

    @lazy
    def _inverse_norm(self) -> float:
        (m, n, *_), by_lattice = self.size, not self.has_polynomials
        doubles = norms.inverse_norm_work(m, n, self.dtype, by_lattice)
        arguments = self._inverse(by_lattice), self.lags, norms.regular_limit(m * n), norms.ODDS
        return workspace.call(norms.inverse_norm, doubles, *arguments, self.table)

    @property
    def condition(self) -> float:
        """An estimate of the equilibrated 2-norm condition, sharp only where that is large."""
        return self._inverse_norm * self.norm

    @lazy
    def is_singular(self) -> bool:
        """Whether it is singular to working precision. Cheap bounds settle the easy cases."""
        total = gain(self.record, self.polynomials) if self.has_polynomials else np.inf
        return (
            not norms.condition_bound(self.size.rows, total) < SINGULAR
            and self._inverse_norm > norms.regular_limit(self.size.rows)
            and self.condition > SINGULAR
        )

    @lazy
    def formula_is_accurate(self) -> bool:
        """Whether the formula alone leaves about the residual that a dense inverse would."""
        b = self.probe()
        with np.errstate(all="ignore"):
            x = self.formula(b)
            return bool(self.backward_errors(b - self.product(x), x, b)[0] <= _FORMULA_TOLERANCE)

    @lazy
    def logdets(self) -> Array:
        """The ``(n,)`` log-determinants of the leading blocks, in the matrix's own units."""
        out = np.empty(self.size.n)
        results.leading_logdets(self.record, self.exponents, out)
        return frozen(out)

    @property
    def logdet(self) -> float:
        return float(self.logdets[-1])

    def inverse_sums(self, weight: float = 1.0, *series: Array) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of ``weight * R^-1``.

        Given two ``series``, their `lag_sums` are added, within the same correlation.
        """
        scales, (left, right) = np.ldexp(1.0, -self.exponents), self.formula.diagonal_terms()
        terms = [left * (weight * scales), right * scales]
        if series:
            terms = [np.concatenate(pair) for pair in zip(terms, series, strict=True)]
        return lag_sums(terms[0], terms[1], self.workers)

    def packed_ends(self) -> Array:
        """The polynomials and the log-determinant, as `results.inverse_ends` lays them out."""
        out = np.empty(self.polynomials.size + 1, self.dtype)
        arrays = self.polynomials, self.record.current, self.exponents
        results.inverse_ends(*arrays, self.logdet, out)
        return out

    def solve_into(self, b: Array, x: Array, errors: Array, by_lattice: bool) -> int:
        """Solve for ``(N, k)`` columns into ``x``, and return what `checked.solve` does.

        ``errors`` gets the backward errors. If it is empty, the solution is not checked.
        """
        b, shape = for_kernels(b), (self.size.m, b.shape[1], self.size.n)
        is_first, self._keeps_spectra = not self._keeps_spectra, True
        if is_first and len(errors):
            steps = self._solve_uncached(b, x, errors, shape, by_lattice)
            if steps != UNVERIFIED:
                return steps
        if len(errors):
            matrix, measure = self.product.matrix, self.measure
        else:  # of the types that the kernel is compiled for
            matrix = Matrix(self.lags, NO_SPECTRUM, Stripe(self.lags[0, :0]))
            measure = Measure(errors, errors)
        doubles = checked.factored_work(shape, b.dtype, by_lattice)
        operators = self.exponents, self._inverse(by_lattice), matrix, measure, self.table
        return workspace.call(checked.solve, doubles, b, x, errors, *operators)

    def _solve_uncached(
        self, b: Array, x: Array, errors: Array, shape: tuple[int, int, int], by_lattice: bool
    ) -> int:
        """Solve in one compiled call that keeps no spectra, since there may be no second solve.

        That makes factoring and solving 1.6 times as fast for a few hundred unknowns.
        """
        if (doubles := checked.uncached_work(shape, b.dtype, by_lattice)) > tuning.UNCACHED_DOUBLES:
            return UNVERIFIED
        polynomials = self.lags[:0] if by_lattice else self.polynomials
        factors = Factors(self.lags, self.exponents, self.record, polynomials)
        arguments = factors, vars(self).get("is_singular") is False, b, x, errors, self.table
        if (steps := workspace.call(checked.solve_uncached, doubles, *arguments)) != UNVERIFIED:
            self.is_singular = False
        return steps
