"""The reflection coefficients and their orthogonal polynomials, in the forms that users ask for."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base import checks, workspace
from .._base.arrays import Array, frozen, times_power_of_two
from .._base.public import public
from .._kernels.schur import results
from .._recursion import quadratic
from .._recursion.record import Record
from .._solvers import factoring
from .._solvers.factored import FactoredSystem
from .diagnosis import warn_if_singular


@public
@dataclass(frozen=True)
class ReflectionEntry:
    """The coefficients of one pair ``(k, l)``, from `Reflection.at`.

    Attributes
    ----------
    a, a_prime, rho : float or complex
        The two reflection coefficients and the partial correlation, as in `Reflection`.
    v, v_prime : float
        The two conditional variances, as in `Reflection`.
    """

    a: complex
    a_prime: complex
    v: float
    v_prime: float
    rho: complex


@public
@dataclass(frozen=True, eq=False)
class Reflection:
    """The generalized reflection coefficients of a matrix, from `Factorization.reflection`.

    Each pair of scalar rows ``k <= l`` has its coefficients. They repeat from block to block, by
    Theorem 1 of Kanhouche (2004), so only those with ``k < m`` are stored, and `at` gives any
    other. Each attribute is a read-only ``(m, N)`` array with entries ``[k, l]``. They are zero for
    ``l < k``, and at ``l == k`` only ``v`` and ``v_prime`` are set.

    Attributes
    ----------
    a, a_prime
        The reflection coefficients of equations (5) to (8), which build the `Polynomials`:
        ``p[k,l] = p[k,l-1] - a * q[k+1,l]`` and ``q[k,l] = q[k+1,l] - a_prime * p[k,l-1]``.
    v, v_prime
        Equations (9) and (10): the variance of entry ``l``, and of entry ``k``, given the rest
        of entries ``k`` to ``l``.
    rho
        ``a * sqrt(v / v_prime)``, the partial correlation ``E[e_k conj(e_l)]``. Here ``e_k`` and
        ``e_l`` are the standardized errors of predicting entries ``k`` and ``l`` from those
        between. For ``m = 1`` it is the conjugate of the usual partial autocorrelation.

    Examples
    --------
    >>> bt.factor([1, 0.5, 0.25]).reflection.rho
    array([[0. , 0.5, 0. ]])
    """

    a: Array
    a_prime: Array
    v: Array
    v_prime: Array
    rho: Array

    def __setstate__(self, state: dict[str, Array]) -> None:
        vars(self).update({name: frozen(array) for name, array in state.items()})

    def at(self, k: int, l: int) -> ReflectionEntry:
        """Return the `ReflectionEntry` of any pair of rows ``0 <= k <= l < N``, in O(1).

        Examples
        --------
        >>> bt.factor([1, 0.5, 0.25]).reflection.at(1, 2).v
        0.75
        """
        pair = first_rows_pair(k, l, *self.a.shape)
        fields = (self.a, self.a_prime, self.v, self.v_prime, self.rho)
        return ReflectionEntry(*(field[pair].item() for field in fields))


def first_rows_pair(k: Any, l: Any, m: int, size: int) -> tuple[int, int]:
    """Theorem 1: the pair in the first ``m`` rows that has the coefficients of ``(k, l)``."""
    k = checks.integer(k, "k", 0, size - 1)
    l = checks.integer(l, "l", k, size - 1)
    return k % m, l - (k - k % m)


def reflection_of(record: Record, exponents: Array) -> Reflection:
    """The recorded coefficients in the matrix's own units."""
    n, m = record.coefs.shape[:2]
    a, a_prime = record.coefs.transpose(3, 1, 0, 2).reshape(2, m, n * m)
    v, v_prime = record.variances.transpose(3, 1, 0, 2).reshape(2, m, n * m)
    rho = a * np.sqrt(np.divide(v, v_prime, out=np.zeros_like(v), where=v_prime > 0))
    of_k, of_l = exponents[:, None], np.tile(exponents, n)
    scaled = ((a, of_k - of_l), (a_prime, of_l - of_k), (v, 2 * of_l), (v_prime, 2 * of_k))
    return Reflection(*map(frozen, [*(times_power_of_two(*pair) for pair in scaled), rho]))


@public
class Polynomials(NamedTuple):
    """The orthogonal polynomials of entries ``k`` to ``l``, from `Factorization.polynomials`.

    Attributes
    ----------
    p : (N,) ndarray
        Zero outside ``k..l``, with ``p[k] = 1`` and ``(p @ R)[k+1 : l+1] = 0``.
    q : (N,) ndarray
        Zero outside ``k..l``, with ``q[l] = 1`` and ``(q @ R)[k:l] = 0``.
    """

    p: Array
    q: Array


@public
class InverseFactor(NamedTuple):
    """The factors of ``R^-1 = t @ diag(1 / d) @ t^H``, from `Factorization.inverse_factor`.

    Attributes
    ----------
    t : (N, N) ndarray
        Lower or upper triangular, with ones on its diagonal.
    d : (N,) ndarray
        The variance of each entry given all later ones if ``t`` is lower triangular, or given all
        earlier ones if it is upper.
    """

    t: Array
    d: Array


@public
@dataclass(frozen=True, eq=False)
class Predictors:
    """The forward and backward linear predictors (Whittle-Wiggins-Robinson) of one order ``p``.

    Get them from `predictors` or `Factorization.predictors`. Below, ``R`` is the matrix's leading
    ``p + 1`` block rows and columns, the covariance of that many samples of a series ``x``.

    Attributes
    ----------
    forward : (p, m, m)
        ``F_1 .. F_p``, with ``[F_p .. F_1 I] R = [0 .. 0 forward_error]``. The best prediction
        of ``x[t]`` from its past is ``-sum_j F_j x[t-j]``.
    backward : (p, m, m)
        ``G_1 .. G_p``, with ``[I G_1 .. G_p] R = [backward_error 0 .. 0]``. The best estimate
        of ``x[t]`` from its future is ``-sum_j G_j x[t+j]``.
    forward_error, backward_error : (m, m)
        The covariances of the two prediction errors.
    """

    forward: Array
    backward: Array
    forward_error: Array
    backward_error: Array


def _as_rows(polynomials: Array, exponents: Array) -> Array:
    """Equilibrated ``(2m, m, terms)`` polynomials as 2m vectors in the matrix's own units."""
    shifts = np.tile(exponents, 2)[:, None, None] - exponents
    return times_power_of_two(polynomials.transpose(0, 2, 1), shifts).reshape(len(polynomials), -1)


def pair(system: FactoredSystem, k: int, l: int, shift: int) -> Polynomials:
    """The polynomials of a pair with ``k < m``, moved ``shift`` places on."""
    (m, n, *_), record, exponents = system.size, system.record, system.exponents
    step, u = divmod(l, m)
    coefs = record.coefs[: step + 1].copy()
    coefs[step, :, u + 1 :] = coefs[step, :k, u] = 0  # the rotations that come after (k, l)
    polynomials = quadratic.replay(coefs, 1)
    result = np.zeros((2, n * m), coefs.dtype)
    result[:, shift : shift + l + 1] = _as_rows(polynomials, exponents)[[k, m + u], : l + 1]
    return Polynomials(*result)


def inverse_factor(system: FactoredSystem, lower: bool) -> InverseFactor:
    """Equations (2) to (4)."""
    (m, n, *_), record, exponents = system.size, system.record, system.exponents
    size = n * m
    columns = np.zeros((size, size), record.coefs.dtype)
    for step, polynomials in enumerate(quadratic.of_each_order(record.coefs)):
        rows, length = _as_rows(polynomials, exponents).conj(), (step + 1) * m
        if lower:
            columns[size - length : size - length + m, size - length :] = rows[:m]
        else:
            columns[length - m : length, :length] = rows[m:]
    d = record.variances[::-1, :, -1, 1] if lower else record.variances[:, 0, :, 0]
    return InverseFactor(columns.T, times_power_of_two(d, 2 * exponents).ravel())


def packed_predictors(system: FactoredSystem, order: int) -> Array:
    """Both predictors as one array, laid out as in `_kernels.schur.results`."""
    warn_if_singular(system, "the predictors")
    (polynomials, variances), exponents = factoring.of_order(system, order), system.exponents
    (_, m, n), dtype = polynomials.shape, polynomials.dtype
    out, doubles = np.empty((2, n, m, m), dtype), results.predictors_work(m, n, dtype)
    if not workspace.call(results.predictors, doubles, polynomials, variances, exponents, out):
        raise ValueError("the predictors overflow float64; bring the channels to like units")
    return out


def unpack(packed: Array) -> Predictors:
    """The `Predictors` in a packed array, for one matrix or a batch."""
    backward, forward = packed[..., 0, :, :, :], packed[..., 1, :, :, :]
    fields = forward[..., 1:, :, :], backward[..., 1:, :, :], forward[..., 0, :, :]
    return Predictors(*map(np.ascontiguousarray, (*fields, backward[..., 0, :, :])))


def partial_autocorrelation(system: FactoredSystem) -> Array:
    """``(n - 1, m, m)``: ``-F_p`` of the forward predictor of each order ``p`` from 1."""
    warn_if_singular(system, "the partial autocorrelation")
    first, last = np.split(quadratic.end_terms(system.record.coefs)[1:], 2, axis=2)
    shifts = np.subtract.outer(system.exponents, system.exponents)
    return times_power_of_two(-np.linalg.solve(last, first), shifts)
