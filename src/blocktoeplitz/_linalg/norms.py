"""One-norms of the matrix and of its inverse."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array
from .._solvers.columns import to_columns

_HAGER_STEPS = 4


def one_norm(blocks: Array) -> float:
    """The largest column sum, exactly, in O(m^2 n)."""
    magnitudes = np.abs(blocks)
    below = np.cumsum(magnitudes.sum(axis=1), axis=0)
    magnitudes[0] = 0
    above = np.cumsum(magnitudes.sum(axis=2), axis=0)
    return float((below[::-1] + above).max())


def estimate_one_norm(apply: Callable[[Array], Array], m: int, n: int, dtype: np.dtype) -> float:
    """Hager's lower bound for a Hermitian operator on ``(m * n, k)`` columns.

    It climbs from two random columns. Users see the estimate, which depends on those columns, so
    they must stay the same in every release. SciPy's estimator draws from the global random state.
    """
    noise = np.random.default_rng(2004).standard_normal((m, 2, n * dtype.itemsize // 8))
    start = to_columns(noise.view(dtype))
    x = start / np.abs(start).sum(axis=0)
    best = 0.0
    for _ in range(_HAGER_STEPS):
        y = apply(x)
        estimate = float(np.abs(y).sum(axis=0).max())
        if not np.isfinite(estimate):
            return np.inf
        if estimate <= best:
            break
        best = estimate
        steepest = np.abs(apply(np.sign(y))).argmax(axis=0)
        x = np.zeros_like(x)
        x[steepest, np.arange(x.shape[1])] = 1
    return best
