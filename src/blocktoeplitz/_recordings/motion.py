"""How a column of numbers moves from row to row: one way, evenly, or round in a cycle."""

import numpy as np

from .._base.arrays import Array

LEAST_ROWS = 8
"""Before a column's steps can tell anything."""
_LEAST_JITTERED = 30


def steps_of(values: Array) -> Array:
    return np.diff(values[np.isfinite(values)])


def is_whole(values: Array) -> bool:
    return not np.nanmax(values % 1)


def one_way(steps: Array) -> float:
    """The share of the moves that go in the commoner direction."""
    return max((steps > 0).sum(), (steps < 0).sum()) / max(1, np.count_nonzero(steps))


def evenness(steps: Array, tolerance: float = 0.01) -> float:
    """The share of the steps that are the usual one."""
    usual = np.median(steps)
    return float((np.abs(steps - usual) < tolerance * abs(usual)).mean())


def unwrap(values: Array, period: float) -> Array:
    result, known = values.copy(), np.isfinite(values)
    result[known] = np.unwrap(values[known], period=period)
    return result


def cycles(values: Array) -> bool:
    """Whether it goes one way, however unevenly, and turns back only to start again."""
    steps, half = steps_of(values), np.ptp(values[np.isfinite(values)]) / 2
    rises, falls = steps[steps > 0], -steps[steps < 0]
    return any(
        len(back) <= len(forth) and 20 * (back < half).sum() <= len(back)
        for forth, back in ((rises, falls), (falls, rises))
    )


def restarts(values: Array) -> bool:
    """Whether it rises evenly and starts again, as the time within short trials does."""
    steps = steps_of(values)
    rises = steps[steps > 0]
    return (
        3 * len(rises) > 2 * len(steps) >= 2 * LEAST_ROWS
        and evenness(rises) == 1
        and cycles(values)
    )


def _wraps(values: Array, steps: Array) -> bool:
    """Whether it counts up to some limit and starts again, however often."""
    if not (steps > 0).any() or (steps % 1).any():
        return False
    known = values[np.isfinite(values)]
    is_wrap = (known[:-1] == known.max()) & (known[1:] == known.min())
    return bool((is_wrap | (steps == np.median(steps[steps > 0]))).mean() >= 0.95)


def _jitters(steps: Array) -> bool:
    """Whether it rises evenly but for rounding or jitter. A trend's steps would drift instead."""
    if len(steps) < _LEAST_JITTERED or evenness(steps, 0.6) < 0.95:
        return False
    usual = np.median(steps)
    errors = np.where(np.abs(steps / usual - 1) < 0.6, steps / usual - 1, 0)
    errors -= errors.mean()
    return bool(np.ptp(errors.cumsum()) < 1 and errors[1:] @ errors[:-1] < -0.1 * errors @ errors)


def counts(values: Array) -> bool:
    """Whether it steps as evenly as a count of the samples would."""
    if len(steps := steps_of(values)) < LEAST_ROWS - 1:
        return False
    return evenness(steps) >= 0.85 or _wraps(values, steps) or _jitters(steps)
