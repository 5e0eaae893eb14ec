"""Covariances on grids and their dense matrices, shared with the benchmarks."""

import numpy as np
import scipy.ndimage

KINDS = ("even", "tilted", "complex", "half even", "even in full")


def matern(grid, length):
    """Matérn 3/2 at the offsets from 0."""
    r = np.sqrt(sum(i**2 for i in np.ix_(*map(np.arange, grid)))) / length
    return (1 + r) * np.exp(-r)


def lags_of(kind, grid, length):
    """The kind "half even" is complex, and even along the last axis alone."""
    if kind == "even":
        return matern(grid, length)
    starts = [1 - n for n in grid[:-1]] + [0 if kind == "half even" else 1 - grid[-1]]
    first, *others = np.ix_(*map(np.arange, starts, grid))
    shear = 0.8 * others[-1] if kind in ("tilted", "complex") else 0
    r = np.sqrt((first + shear) ** 2 + sum((0.7 * i) ** 2 for i in others)) / length
    turn = {"complex": 0.9j * first - 0.4j * others[0], "half even": 0.9j * first}.get(kind, 0)
    return (1 + r) * np.exp(turn - r)


def dense(lags, grid, loading=0.0):
    """From the definition: each entry is the lag at the row's point less the column's."""
    offsets = (np.subtract.outer(i, i) for i in np.indices(grid, np.int16).reshape(len(grid), -1))
    index = [
        np.abs(d) if count == n else d + n - 1
        for d, count, n in zip(offsets, lags.shape, grid, strict=True)
    ]
    matrix = lags[tuple(index)]
    matrix[np.diag_indices_from(matrix)] += loading
    return matrix


def gaps(rng, grid, width):
    """A mask of 30% of the points, in clouds of about that width, or scattered if it is 0."""
    height = scipy.ndimage.gaussian_filter(rng.standard_normal(grid), width / 4)
    return height < np.quantile(height, 0.3)
