"""Runs that start from the identity: a leaf of the superfast method, or a whole matrix.

A short one is found first and replayed after, in few calls. A long one goes to `quadratic`.
"""

import math
from functools import lru_cache

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.relay import Relay
from .._base.threads import run_all, split
from .._jit.target import LINE
from .._kernels.schur import planes, runs
from . import quadratic
from .band import Band
from .quadratic import add_shift, identity_seed, spans, step_flops
from .record import Breakdown, Progress, Record

_THREAD_FLOPS = 1.5e7  # the least work that repays a thread, if it is handed over only once
_RELAY_FLOPS, _RELAY_STAGES = 5e7, 8


@lru_cache(maxsize=1024)
def band_doubles(m: int, columns: int, dtype: np.dtype) -> int:
    return math.prod(planes.rows_shape(m, columns, dtype.itemsize // 8))


def run_on_identity(
    residual: Array,
    steps: range,
    record: Record,
    out: Array,
    departs: bool,
    workers: int,
    work: Array,
    progress: Progress | None,
) -> None:
    """Take the steps, and fill ``out`` with their polynomial, or its departure from a shift."""
    (_, columns, count), m, dtype = out.shape, residual.shape[1], out.dtype
    flops = step_flops(m, columns * count // 2, dtype) * count
    if not quadratic.is_one_call(flops):
        own = np.ascontiguousarray(residual[: 2 * m, :, :count])
        out[: 2 * m] = quadratic.run(own, None, record, steps.start, workers, progress)
        add_shift(out, m, -float(departs))
        return
    if workers > 1 and flops > _RELAY_FLOPS and count > 2 and columns > 2 * LINE:
        _replay_while_finding(residual, steps, record, out, workers)
        add_shift(out, m, -float(departs))
    else:
        work = workspace.at_least(work, band_doubles(m, columns * count, dtype))
        if status := runs.find_steps(residual, (steps.start, count), record.from_step(0), work):
            raise Breakdown(status)
        _replay_found(record.coefs, steps.start, out, departs, workers, work)
    if progress is not None:
        progress(steps.stop, len(record.coefs))


def _replay_found(
    coefs: Array, first: int, out: Array, departs: bool, workers: int, work: Array
) -> None:
    (_, columns, count), m = out.shape, coefs.shape[1]
    flops = step_flops(m, columns * count // 2, out.dtype) * count
    threads = min(workers, int(2 * flops / _THREAD_FLOPS))
    if threads <= 1:
        runs.replay_steps(coefs, (first, 0, columns, int(departs)), out, work)
        return
    tasks = []
    for part in split(columns, threads, LINE):
        width = part.stop - part.start
        doubles = band_doubles(m, width * count, out.dtype)
        space, work = workspace.carve(work, (doubles,))
        tasks.append((coefs, (first, part.start, width, int(departs)), out, space))
    run_all(lambda task: runs.replay_steps(*task), tasks)


def _replay_while_finding(
    residual: Array, steps: range, record: Record, out: Array, workers: int
) -> None:
    """Finding is serial, and up to half of the work, so other threads replay behind it."""
    (_, columns, count), m = out.shape, residual.shape[1]
    stages = list(spans(range(count), m, max(2, count // _RELAY_STAGES), steps.start == 0))
    rows = Band(np.ascontiguousarray(residual[: 2 * m, :, :count]), m, slice(0, m))
    seed, coefs = identity_seed(m, out.dtype, steps.start), record.coefs[steps.start :]
    bands: dict[int, Band] = {}

    def find(stage: int) -> None:
        quadratic.eliminate(rows, record, steps.start, stages[stage])

    def replay(channels: slice, stage: int) -> None:
        if not stage:
            bands[channels.start] = Band(seed, m, channels, count - 1, is_identity=True)
        bands[channels.start].advance(coefs, stages[stage])
        if stage == len(stages) - 1:
            bands[channels.start].read(out, count - 1)

    # With a band to spare, the threads finish together even if one core is slow.
    parts = split(columns, workers + 1, LINE)
    Relay(len(stages), parts, replay).run(find, min(workers, len(parts)))


def _is_one_leaf(m: int, n: int, dtype: np.dtype, workers: int) -> bool:
    flops = step_flops(m, m * n, dtype) * n
    # Two threads do better as a relay than in lockstep, but a relay has no use for a third.
    return quadratic.is_one_call(flops) and quadratic.lockstep_parts(m, flops, workers) <= 2


def find_whole(lags: Array, record: Record, workers: int, progress: Progress | None) -> None:
    """Record every step, and leave the polynomials to `replay_whole`."""
    m, _, n = lags.shape
    if not _is_one_leaf(m, n, lags.dtype, workers):
        quadratic.find(lags, record, workers, progress)
        return
    work = workspace.borrow(band_doubles(m, m * n, lags.dtype))
    if status := runs.find_steps(lags, (0, n), record.from_step(0), work):
        raise Breakdown(status)
    workspace.give_back(work)
    if progress is not None:
        progress(n, n)


def replay_whole(coefs: Array, workers: int) -> Array:
    """What `run_whole` would have returned."""
    (n, m), dtype = coefs.shape[:2], coefs.dtype
    if not _is_one_leaf(m, n, dtype, workers):
        return quadratic.grown(identity_seed(m, dtype), coefs, workers, opening=True)
    polynomials = np.empty((2 * m, m, n), dtype)
    work = workspace.borrow(band_doubles(m, m * n, dtype))
    _replay_found(coefs, 0, polynomials, False, workers, work)
    workspace.give_back(work)
    return polynomials


def run_whole(lags: Array, record: Record, workers: int, progress: Progress | None) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    m, _, n = lags.shape
    if not _is_one_leaf(m, n, lags.dtype, workers):
        return quadratic.run(lags, None, record, 0, workers, progress)
    polynomials = np.empty((2 * m, m, n), lags.dtype)
    work = workspace.borrow(band_doubles(m, m * n, lags.dtype))
    run_on_identity(lags, range(n), record, polynomials, False, workers, work, progress)
    workspace.give_back(work)
    return polynomials
