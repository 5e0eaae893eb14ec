"""The condition number in the 1-norm."""

import numpy as np

from .._base.arrays import Array, times_power_of_two
from .._solvers.bezoutian import solve_unchecked
from .._solvers.columns import to_columns
from .._solvers.factored import FactoredSystem

_HAGER_STEPS = 4


def estimate_condition(system: FactoredSystem) -> float:
    level = np.array(system.exponents.max())  # taken out, so that neither norm overflows
    norm = _one_norm(times_power_of_two(system.blocks, -2 * level))
    with np.errstate(all="ignore"):
        return max(1.0, float(np.ldexp(norm * _inverse_norm(system, level), level)))


def _one_norm(blocks: Array) -> float:
    """The largest column sum, exactly, in O(m^2 n)."""
    magnitudes = np.abs(blocks)
    below = np.cumsum(magnitudes.sum(axis=1), axis=0)
    magnitudes[0] = 0
    above = np.cumsum(magnitudes.sum(axis=2), axis=0)
    return float((below[::-1] + above).max())


def _inverse_norm(system: FactoredSystem, level: Array) -> float:
    """Hager's lower bound on the norm of ``2**level * R^-1``.

    It climbs from two random columns. Users see the estimate, which depends on those columns, so
    they must stay the same in every release. SciPy's estimator draws from the global random state.
    """
    size = system.size
    noise = np.random.default_rng(2004).standard_normal((size.m, 2, size.n * size.parts))
    start = to_columns(noise.view(size.dtype))
    x, best = start / np.abs(start).sum(axis=0), 0.0
    for _ in range(_HAGER_STEPS):
        y = solve_unchecked(system, times_power_of_two(x, level)).value
        estimate = float(np.abs(y).sum(axis=0).max())
        if not np.isfinite(estimate):
            return np.inf
        if estimate <= best:
            break
        slopes = solve_unchecked(system, times_power_of_two(np.sign(y), level)).value
        x, best = np.zeros_like(x), estimate
        x[np.abs(slopes).argmax(axis=0), [0, 1]] = 1
    return best
