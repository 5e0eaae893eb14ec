"""Short cuts for the one-shot forms: stacks of small systems, in compiled loops.

Each returns its results, and which of them it vouches for.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._convolution.toeplitz import needs_afresh
from .._kernels.batched import bezoutian as whole
from .._kernels.batched import cholesky as batch
from .._kernels.fft.twiddles import twiddles
from .._recursion import subtree, superfast
from .._recursion.leaves import band_doubles
from .._recursion.record import Progress
from .dense import noise

_GROUP_SECONDS = 2e-3  # of a stack's work, between two chances for Ctrl-C and progress
_PADDING = 256  # doubles, for the short arrays and for starting each on a line


class Job(NamedTuple):
    blocks: Array
    """``(count, n, m, m)``."""
    loading: float
    leaf_steps: int
    """Of the recursion by doubling; or 0, to keep the Cholesky factor and solve with that."""
    seconds_each: float
    workers: int
    progress: Progress | None


@functools.lru_cache(maxsize=256)
def _doubles(shape: tuple[int, ...], dtype: np.dtype, columns: int, leaf_steps: int) -> int:
    """The workspace of one loop."""
    n, m, _ = shape
    parts, size = dtype.itemsize // 8, m * n
    held = parts * 9 * m * size + 8 * m + columns + _PADDING
    if not leaf_steps:
        return held + parts * size * (size + 5) + band_doubles(m, size, dtype)
    _, solving = needs_afresh((m, max(columns, 1), n), dtype)
    return held + max(solving, subtree.compiled_doubles(m, n, dtype, leaf_steps))


def _in_groups(task: Callable[[slice, Array], object], job: Job, columns: int = 0) -> None:
    blocks, count = job.blocks, len(job.blocks)
    doubles = _doubles(blocks.shape[1:], blocks.dtype, columns, job.leaf_steps)

    def run(group: slice) -> None:
        work = workspace.borrow(doubles)
        task(group, work)
        workspace.give_back(work)

    if count == 1:
        run(slice(1))
        return
    groups = split(count, int(count * job.seconds_each / _GROUP_SECONDS) + 1)
    wave = len(groups) if job.progress is None else 8 * job.workers
    for first in range(0, len(groups), wave):
        running = groups[first : first + wave]
        run_shared(run, running, job.workers)
        if job.progress is not None and running[-1].stop < count:
            job.progress(running[-1].stop, count)


def _for_doubling(job: Job) -> tuple[tuple[Any, ...], Array]:
    """The options of `_kernels.whole`, and twiddles enough."""
    limits = job.leaf_steps, superfast.MAX_GAIN
    return (job.loading, limits), twiddles(4 * job.blocks.shape[1])


def solve(job: Job, b: Array | None) -> tuple[Array, Array]:
    """Solutions for ``(count, N, k)`` columns, or log-determinants if ``b`` is None."""
    count, n, m, _ = job.blocks.shape
    columns = np.empty((count, n * m, 0), job.blocks.dtype) if b is None else b
    x, vouched = np.empty(columns.shape, columns.dtype), np.empty(count, np.bool_)
    logdets = np.empty(count if b is None else 0)
    kernel = whole.solve_stack if job.leaf_steps else batch.solve_stack
    options, table = _for_doubling(job) if job.leaf_steps else (job.loading, noise(n * m))

    def task(group: slice, work: Array) -> None:
        results = (x[group], logdets[group], vouched[group])
        kernel(job.blocks[group], options, columns[group], results, table, work)

    _in_groups(task, job, columns.shape[2])
    return logdets if b is None else x, vouched


def invert(job: Job) -> tuple[Array, Array]:
    count, n, m, _ = job.blocks.shape
    inverses = np.empty((count, n * m, n * m), job.blocks.dtype)
    vouched = np.empty(count, np.bool_)

    def task(group: slice, work: Array) -> None:
        batch.invert_stack(job.blocks[group], job.loading, (inverses[group], vouched[group]), work)

    _in_groups(task, job)
    return inverses, vouched


def predict(job: Job, weights: tuple[Array, Array], errors: tuple[Array, Array]) -> Array:
    """Fill in the predictors of the highest order, backward and forward."""
    vouched, (options, table) = np.empty(len(job.blocks), np.bool_), _for_doubling(job)

    def task(group: slice, work: Array) -> None:
        results = [(pair[0][group], pair[1][group]) for pair in (weights, errors)]
        whole.predict_stack(job.blocks[group], options, (*results, vouched[group]), table, work)

    _in_groups(task, job)
    return vouched
