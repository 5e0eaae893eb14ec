"""Theorem 2 in Schur form: O(m^3 n^2) work, O(m^2 n) memory.

Beside each polynomial p or q goes its residual row ``p^T R`` or ``q^T R``, which turns the
dot products of (7) and (8) into look-ups. Both come as ``(2m, channels, time)`` arrays, p rows
above q rows. A function here expects its q rows already shifted for the first step, and
returns polynomials as the last step leaves them.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.relay import Relay
from .._base.threads import run_all, split
from .._kernels.codegen.target import LINE
from .._kernels.steps import planes, runs, schur
from .band import Band, Span
from .record import Breakdown, Progress, Record

_CALL_FLOPS = 2e9  # between two chances for Ctrl-C and progress
_HANDOVER_FLOPS = 2.5e6  # what one hand-over between threads is worth
_THREAD_FLOPS = 2.5e8  # the least work that repays a thread
_LEAF_THREAD_FLOPS = 1.5e7  # the same, where it is handed over only once
_RELAY_FLOPS, _RELAY_STAGES = 5e7, 8


def identity_seed(m: int, dtype: np.dtype, step: int = 0) -> Array:
    """A run's polynomial before its first step. At step 0 that is ``p[k,k] = q[k,k] = e_k``."""
    if step:
        return np.eye(2 * m, dtype=dtype).reshape(2 * m, 2 * m, 1)
    seed = np.zeros((2, m * m), dtype)
    seed[:, :: m + 1] = 1
    return seed.reshape(2 * m, m, 1)


def add_shift(polynomial: Array, m: int, sign: float) -> Array:
    """Add that multiple of the polynomial of a run whose coefficients are zero, in place."""
    _, columns, terms = polynomial.shape
    flat, half, stride = polynomial.reshape(-1), m * columns * terms, (columns + 1) * terms
    flat[:half:stride] += sign
    flat[half + (columns - m + 1) * terms - 1 : 2 * half : stride] += sign
    return polynomial


def shifted(polynomials: Array, terms: int | None = None) -> Array:
    """The polynomials with U applied to their q rows; all of the result, or its first terms."""
    rows, channels, given = polynomials.shape
    out = np.zeros((rows, channels, terms or given + 1), polynomials.dtype)
    out[: rows // 2, :, :given] = polynomials[: rows // 2]
    out[rows // 2 :, :, 1:] = polynomials[rows // 2 :, :, : out.shape[2] - 1]
    return out


def step_flops(m: int, columns: int, dtype: np.dtype) -> int:
    return (16 if dtype.kind == "c" else 4) * m * m * columns


def _parts(m: int, flops: int, workers: int) -> int:
    # Bands of fewer than three channels lose more to unaligned access than a thread gains.
    return max(1, min(workers, m // 3, int(2 * flops / _THREAD_FLOPS)))


def spans(steps: range, m: int, per_call: float, opening: bool) -> Iterator[Span]:
    """Cut steps into calls of about ``per_call`` steps, which may be a fraction of one."""
    stride, rows = max(1, int(per_call)), min(m, max(16, int(per_call * m)))
    for start in steps[::stride]:
        for top in range(0, m, rows):
            yield start, min(start + stride, steps.stop), top, min(top + rows, m), int(opening)


def run(
    residual: Array,
    known: Array | None,
    record: Record,
    first: int = 0,
    workers: int = 1,
    progress: Progress | None = None,
) -> Array:
    """Take one step for each term of ``residual``, from step ``first``, and record them.

    Returns what those steps make of the ``known`` polynomials, or else of the identity.
    """
    _, m, steps = residual.shape
    seed = identity_seed(m, residual.dtype, first) if known is None else known
    channels, terms = seed.shape[1:]
    flops = step_flops(m, (m * steps + channels * (2 * terms + steps)) // 2, residual.dtype)
    parts = _finding_parts(m, flops, steps, workers)
    growing = [Band(seed, m, part, steps - 1, known is None) for part in split(channels, parts)]
    _take_steps(residual, growing, record, first, (flops, parts), progress)
    polynomials = np.empty((2 * m, channels, terms + steps - 1), seed.dtype)
    run_all(lambda band: band.read(polynomials, steps - 1), growing)
    return polynomials


def _finding_parts(m: int, flops: int, steps: int, workers: int) -> int:
    # With so few steps, the window that one thread must take alone is most of the work.
    return _parts(m, flops * steps, workers) if steps > 2 else 1


def _take_steps(
    residual: Array,
    growing: list[Band],
    record: Record,
    first: int,
    shares: tuple[int, int],
    progress: Progress | None,
) -> None:
    """``shares`` is the flops of one step, and how many threads take it in lockstep."""
    (_, m, steps), (flops, parts) = residual.shape, shares
    residuals = [Band(residual, m, part) for part in split(m, parts)]
    per_call = _CALL_FLOPS / flops
    if parts > 1:
        # Longer calls mean fewer hand-overs, but a larger window that one thread does alone.
        per_call = min(
            per_call, max(1, math.sqrt(2 * _HANDOVER_FLOPS / step_flops(m, m, residual.dtype)))
        )
    for span in spans(range(steps), m, per_call, first == 0):
        if parts > 1:
            _find_on_window(residuals, record, first, span)
            _advance_together(residuals, growing, record.coefs[first:], span)
        else:
            _eliminate(residuals[0], record, first, span)
            for band in growing:
                band.advance(record.coefs[first:], span)
        if progress is not None and span[3] == m:
            progress(first + span[1], len(record.coefs))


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
    if flops > _CALL_FLOPS:
        own = np.ascontiguousarray(residual[: 2 * m, :, :count])
        out[: 2 * m] = run(own, None, record, steps.start, workers, progress)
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
    threads = min(workers, int(2 * flops / _LEAF_THREAD_FLOPS))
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
        _eliminate(rows, record, steps.start, stages[stage])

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
    return flops <= _CALL_FLOPS and _parts(m, flops, workers) <= 2


def find_whole(lags: Array, record: Record, workers: int, progress: Progress | None) -> None:
    """Record every step, and leave the polynomials to `replay_whole`."""
    m, _, n = lags.shape
    if not _is_one_leaf(m, n, lags.dtype, workers):
        flops = step_flops(m, m * (n + 1) // 2, lags.dtype)
        _take_steps(lags, [], record, 0, (flops, _finding_parts(m, flops, n, workers)), progress)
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
        return _grown(identity_seed(m, dtype), coefs, workers, opening=True)
    polynomials = np.empty((2 * m, m, n), dtype)
    work = workspace.borrow(band_doubles(m, m * n, dtype))
    _replay_found(coefs, 0, polynomials, False, workers, work)
    workspace.give_back(work)
    return polynomials


def run_whole(lags: Array, record: Record, workers: int, progress: Progress | None) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    m, _, n = lags.shape
    if not _is_one_leaf(m, n, lags.dtype, workers):
        return run(lags, None, record, 0, workers, progress)
    polynomials = np.empty((2 * m, m, n), lags.dtype)
    work = workspace.borrow(band_doubles(m, m * n, lags.dtype))
    run_on_identity(lags, range(n), record, polynomials, False, workers, work, progress)
    workspace.give_back(work)
    return polynomials


def _eliminate(band: Band, record: Record, first: int, span: Span) -> None:
    status = schur.eliminate(band.rows, record.from_step(first), span, band.columns)
    if status:
        raise Breakdown(first * band.rows.shape[2] + status)


def _find_on_window(residuals: list[Band], record: Record, first: int, span: Span) -> None:
    """Find a span's coefficients on a copy of the few columns that decide them."""
    start, stop, top, bottom, opening = span
    m = record.coefs.shape[1]
    window = np.empty((2 * m, m, stop - start), record.coefs.dtype)
    for band in residuals:
        band.read(window, start)
    local = (0, stop - start, top, bottom, int(opening and start == 0))
    _eliminate(Band(window, m, slice(0, m)), record, first + start, local)


def _advance_together(residuals: list[Band], growing: list[Band], coefs: Array, span: Span) -> None:
    def advance(part: int) -> None:
        for band in (residuals[part], *growing[part : part + 1]):
            band.advance(coefs, span)

    run_all(advance, range(len(residuals)))


def replay(coefs: Array, orders: range) -> Iterator[Array]:
    """The polynomials as each of the recorded steps ``orders`` leaves them."""
    m, dtype = coefs.shape[1], coefs.dtype
    band = Band(identity_seed(m, dtype), m, slice(0, m), orders[-1], is_identity=True)
    per_call = _CALL_FLOPS / step_flops(m, band.columns, dtype)
    done = 0
    for order in orders:
        for span in spans(range(done, order + 1), m, per_call, True):
            band.advance(coefs, span)
        done = order + 1
        polynomials = np.empty((2 * m, m, done), dtype)
        band.read(polynomials, order)
        yield polynomials


def skip(residual: Array, coefs: Array, opening: bool, workers: int) -> Array:
    """The residual rows that remain after the recorded steps ``coefs``."""
    _, m, terms = residual.shape
    steps = len(coefs)
    flops = step_flops(m, m * terms, residual.dtype)
    bands = [Band(residual, m, part) for part in split(m, _parts(m, flops * steps, workers))]
    for span in spans(range(steps), m, _CALL_FLOPS / flops, opening):
        run_all(partial(Band.advance, coefs=coefs, span=span), bands)
    remaining = np.empty((2 * m, m, terms - steps), residual.dtype)
    for band in bands:
        band.read(remaining, steps)
    return remaining


def continued(polynomials: Array, coefs: Array, workers: int) -> Array:
    """The polynomials after the further recorded steps ``coefs``."""
    return _grown(shifted(polynomials), coefs, workers, opening=False)


def _grown(seed: Array, coefs: Array, workers: int, opening: bool) -> Array:
    """What the recorded steps make of ``seed``, which is the identity if they are the first."""
    (_, m, terms), steps = seed.shape, len(coefs)
    flops = step_flops(m, m * (terms + steps), seed.dtype)
    parts = split(m, _parts(m, flops * steps, workers))
    bands = [Band(seed, m, part, steps - 1, opening) for part in parts]
    for span in spans(range(steps), m, _CALL_FLOPS / flops, opening):
        run_all(partial(Band.advance, coefs=coefs, span=span), bands)
    longer = np.empty((2 * m, m, terms + steps - 1), seed.dtype)
    for band in bands:
        band.read(longer, steps - 1)
    return longer


def end_terms(coefs: Array) -> Array:
    """``(n, m, 2m)``: the first and the last term of the q polynomials after each step.

    Neither depends on the terms between, so they cost O(m^3) a step.
    """
    n, m = coefs.shape[:2]
    ends, state = (
        np.empty((n, m, 2 * m), coefs.dtype),
        np.tile(identity_seed(m, coefs.dtype), (2, 1)),
    )
    for step in range(n):
        band = Band(state, m, slice(0, 2 * m), 0)
        band.advance(coefs[step:], (0, 1, 0, m, int(step == 0)))
        band.read(state, 0)
        ends[step] = state[m:, :, 0]
        state[:m, m:] = state[m:, :m] = 0  # what the shift brings in
    return ends
