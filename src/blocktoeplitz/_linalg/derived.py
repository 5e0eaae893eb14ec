"""What the layers above need of a `Factorization`, beyond its public members."""

from collections.abc import Callable

import numpy as np

from .._base import tuning
from .._base.arrays import Array, mirror_upper
from .._base.threads import split
from .._convolution.correlation import Signal, lagged_products
from .._kernels.schur import predictors
from .._solvers import bezoutian, select
from .._solvers.protocol import Declined
from . import polynomials
from .factorization import Factorization


def workers_of(factorization: Factorization) -> int:
    return factorization._state.system.workers


def colorize_uncached(factorization: Factorization, z: Array) -> Array:
    """`Factorization.colorize` with the same bits on every call, as seeded samples need."""
    return Factorization(factorization._state).colorize(z)


def unchecked_inverse(factorization: Factorization) -> Callable[[Array], Array]:
    """The formula alone, on ``(N, k)`` columns of the matrix's dtype: a preconditioner."""
    factored = factorization._state.factored

    def apply(b: Array) -> Array:
        x = bezoutian.unchecked(factored, np.ascontiguousarray(b))
        return x.best if isinstance(x, Declined) else x

    return apply


def scaled_condition(factorization: Factorization) -> float:
    """An estimate of the 2-norm condition number, with the channels in like units."""
    return factorization._state.factored.condition


def partial_autocorrelation(factorization: Factorization) -> Array:
    state = factorization._state
    factorization._warn_if_singular("the partial autocorrelation")
    return polynomials.last_coefficients(state.factored.record, state.system.exponents)


def lag_sums(y: Array, x: Array, workers: int) -> Array:
    """``(n, m, m)``: the block diagonals of the sum of ``y x^H``, over ``(count, n, m)`` series."""
    if not len(x):
        return np.zeros((x.shape[1], x.shape[2], x.shape[2]), np.result_type(y, x))
    return lagged_products([Signal(y)], Signal(x), x.shape[1] - 1, workers)


def inverse_terms(factorization: Factorization) -> tuple[Array, Array]:
    """The series whose `lag_sums` are the sums of the block diagonals of ``R^-1``."""
    state = factorization._state
    scales = np.ldexp(1.0, -state.system.exponents)
    left, right = state.factored.formula.diagonal_terms()
    return left * scales, right * scales


def inverse_sums(factorization: Factorization) -> Array:
    return lag_sums(*inverse_terms(factorization), workers_of(factorization))


def packed_ends(factorization: Factorization) -> Array:
    """The polynomials and the log-determinant, as `predictors.inverse_ends` lays them out."""
    factored = factorization._state.factored
    out = np.empty(factored.polynomials.size + 1, factored.system.dtype)
    arrays = factored.polynomials, factored.record.current, factored.system.exponents
    predictors.inverse_ends(*arrays, factorization.logdet, out)
    return out


def column_groups(count: int, size: int) -> list[slice]:
    """Cut ``count`` vectors of ``size`` entries into groups small enough to hold at once."""
    return split(count, -(-count * size // tuning.GROUP_ENTRIES)) if count else []


def inverse_submatrix(factorization: Factorization, places: Array) -> Array:
    """``R^-1`` at those rows and columns, which ascend: by solves, or if many by the formula."""
    state, matrix, count = factorization._state, factorization.matrix, len(places)
    m, size = matrix.block_size, matrix.shape[0]
    if not select.solves_for_entries(state.system.size, count):
        scales = np.ldexp(1.0, -state.system.exponents[places % m])
        return state.factored.formula.submatrix(places) * scales * scales[:, None]
    out = np.empty((count, count), matrix.dtype)
    for group in column_groups(count, size):
        units = np.zeros((size, group.stop - group.start))
        units[places[group], np.arange(units.shape[1])] = 1
        out[:, group] = factorization.solve(units)[places]
    return mirror_upper(out)
