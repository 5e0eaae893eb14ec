"""A short run of the superfast method as one compiled call, on one thread or on a pair."""

import functools

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.threads import run_all
from .._base.workspace import doubles_in
from .._convolution.spectral import scratch_doubles, spectrum_doubles
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.schur import paired, runs
from . import costs, leaves
from .record import Record

_CALL_SECONDS = 0.03  # between two chances for Ctrl-C and progress
_CALL_DOUBLES = 1 << 22  # of workspace for one call, unless it is a leaf


@functools.lru_cache(maxsize=4096)
def compiled_doubles(m: int, count: int, dtype: np.dtype, leaf_steps: int) -> int:
    """The workspace that `runs.double` takes, at most."""
    if count <= leaf_steps:
        return leaves.band_doubles(m, 2 * m * count, dtype)
    half, size, square = runs.first_part(count), size_for(count, dtype.kind == "c"), 4 * m * m
    held = sum(
        doubles_in((square, steps), dtype)
        for steps in (half, count - half, (count - half + 1) // 2)
    )
    below = [compiled_doubles(m, steps, dtype, leaf_steps) for steps in (half, count - half)]
    product = 2 * spectrum_doubles(size, square) + scratch_doubles(size)
    return held + spectrum_doubles(size, square) + max(product, *below)


@functools.lru_cache(maxsize=4096)
def _own_doubles(m: int, count: int, dtype: np.dtype, leaf_steps: int) -> int:
    """What each thread of a pair takes besides."""
    if count <= leaf_steps:
        return leaves.band_doubles(m, m * count, dtype)
    half, size = runs.first_part(count), size_for(count, dtype.kind == "c")
    below = [_own_doubles(m, steps, dtype, leaf_steps) for steps in (half, count - half)]
    return max(2 * spectrum_doubles(size, 2 * m * m) + scratch_doubles(size), *below)


def doubles(m: int, count: int, dtype: np.dtype, leaf_steps: int, threads: int) -> int:
    own = _own_doubles(m, count, dtype, leaf_steps) if threads > 1 else 0
    return compiled_doubles(m, count, dtype, leaf_steps) + 2 * own


@functools.lru_cache(maxsize=4096)
def threads_for(m: int, count: int, dtype: np.dtype, leaf_steps: int, workers: int) -> int:
    """How many should take a run in one call; 0 if it is better taken in parts."""
    size = costs.Size(m, count, dtype.kind == "c", workers)
    if costs.suits_a_pair(size):
        threads = 2
    elif costs.level_threads(size) == 1 and costs.superfast(size) < _CALL_SECONDS:
        threads = 1
    else:
        return 0
    return threads if compiled_doubles(m, count, dtype, leaf_steps) <= _CALL_DOUBLES else 0


def take(
    residual: Array,
    first: int,
    record: Record,
    out: Array,
    limits: tuple[int, float],
    threads: int,
    work: Array,
) -> int:
    """As `runs.double`."""
    needs = residual.shape[1], out.shape[2], out.dtype, limits[0]
    work = workspace.at_least(work, doubles(*needs, threads))
    table = twiddles(size_for(out.shape[2], out.dtype.kind == "c"))
    arguments = residual, first, record.from_step(0), out, limits, table
    if threads == 1:
        return runs.double(*arguments, work)
    own, board = _own_doubles(*needs), np.zeros(paired.BOARD_SIZE, np.int64)

    def walk(is_partner: bool) -> int:
        try:
            team = board, is_partner, work[own * is_partner :][:own]
            return paired.double(*arguments, work[2 * own :], team)
        finally:  # however this thread ends, the other must not wait for it
            board[paired.FINISHED if is_partner else paired.OPENED] = paired.OVER

    return run_all(walk, [False, True])[0]
