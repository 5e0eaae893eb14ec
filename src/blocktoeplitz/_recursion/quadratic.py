"""Theorem 2 in Schur form: O(m^3 n^2) work, O(m^2 n) memory.

Beside each polynomial p or q goes its residual row ``p^T R`` or ``q^T R``, which turns the
dot products of (7) and (8) into look-ups. Both come as ``(2m, channels, time)`` arrays, p rows
above q rows. A function here expects its q rows already shifted for the first step, and
returns polynomials as the last step leaves them.

A short run is found by one compiled call and replayed by another. A long one is cut into spans of
steps, so that Ctrl-C can get in between them. Finding is serial, so with several threads each span
is found from its own few terms, and then the threads take all the other terms through it.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import call
from typing import Any

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import REAL, Array, aligned
from .._base.threads import run_shared, split, stop_if_abandoned
from .._jit.target import LINE, MARGIN
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import NOT_IDENTITY, Extent, Limits, Part, Placement, Record, Span
from .._kernels.schur import opening, planes, runs, steps
from .._kernels.schur.steps import eliminate
from .costs import rotation_threads
from .record import Breakdown, Progress, from_step


class Band:
    """Some channels of ``(2m, channels, time)`` rows, copied into kernel rows for block steps.

    A step moves the q rows by one in time and never mixes channels, so bands of different
    channels can advance on different threads.
    """

    def __init__(
        self,
        series: Array,
        m: int,
        channels: slice,
        growth: int | None = None,
        is_identity: bool = False,
        terms: int | None = None,
    ) -> None:
        """Residual rows, or their first ``terms``; or polynomials with room for that ``growth``."""
        self._first, width = channels.start, channels.stop - channels.start
        terms, room = terms or series.shape[2], (growth or 0) * width
        self.extent = Extent(
            width,
            q_origin=MARGIN + room,
            stop=terms * width + room,
            filled=terms * width,
            spent=width if growth is None else 0,
            channel=self._first if is_identity else NOT_IDENTITY,
        )
        shape = planes.rows_shape(m, self.extent.stop, series.itemsize // 8)
        self.rows = aligned(shape, REAL, zero=True)
        placement = Placement(width, terms, self.extent.q_origin, first=self._first)
        planes.transfer(self.rows, series, placement, True)

    def advance(self, coefs: Array, span: Span) -> None:
        steps.advance(self.rows, coefs, span, self.extent)

    def read(self, out: Array, step: int) -> None:
        """Copy this band's channels into ``out``.

        Residuals are read as step ``step`` would find them, and polynomials as it has left them.
        """
        width, spent = self.extent.width, self.extent.spent
        q_origin = MARGIN if spent else self.extent.q_origin - step * width
        placement = Placement(width, out.shape[2], q_origin, step * spent, self._first)
        planes.transfer(self.rows, out, placement, False)

    def copy(self) -> "Band":
        twin = copy.copy(self)
        twin.rows = aligned(self.rows.shape, REAL)
        twin.rows[...] = self.rows
        return twin


def identity_seed(m: int, dtype: np.dtype, step: int = 0) -> Array:
    """A run's polynomial before its first step. At step 0 that is ``p[k,k] = q[k,k] = e_k``."""
    if step:
        return np.eye(2 * m, dtype=dtype).reshape(2 * m, 2 * m, 1)
    seed = np.zeros((2, m * m), dtype)
    seed[:, :: m + 1] = 1
    return seed.reshape(2 * m, m, 1)


def add_shift(polynomial: Array, m: int, sign: float) -> Array:
    """Add ``sign`` times the bare shift, in place: -1 gives the departure, and +1 undoes that."""
    _, columns, terms = polynomial.shape
    flat, half, stride = polynomial.reshape(-1), m * columns * terms, (columns + 1) * terms
    flat[:half:stride] += sign
    flat[half + (columns - m + 1) * terms - 1 : 2 * half : stride] += sign
    return polynomial


def shift_q_rows(polynomials: Array, terms: int | None = None) -> Array:
    """The polynomials with U applied to their q rows; all of the result, or its first terms."""
    rows, channels, given = polynomials.shape
    out = np.zeros((rows, channels, terms or given + 1), polynomials.dtype)
    out[: rows // 2, :, :given] = polynomials[: rows // 2]
    out[rows // 2 :, :, 1:] = polynomials[rows // 2 :, :, : out.shape[2] - 1]
    return out


def step_flops(m: int, columns: int, dtype: np.dtype) -> int:
    return (16 if dtype.kind == "c" else 4) * m * m * columns


def spans(steps: range, m: int, per_call: float, from_zero: bool) -> Iterator[Span]:
    """Cut steps into calls of about ``per_call`` steps, which may be a fraction of one."""
    stride, rows = max(1, int(per_call)), min(m, max(16, int(per_call * m)))
    for start in steps[::stride]:
        for top in range(0, m, rows):
            stop_if_abandoned()
            stop = min(start + stride, steps.stop)
            yield Span(start, stop, min(top + rows, m), u_start=top, from_zero=int(from_zero))


def _is_short(flops: float, m: int, workers: int) -> bool:
    return flops <= tuning.CALL_FLOPS and rotation_threads(flops, m, workers) == 1


def _channel_parts(channels: int, threads: int) -> list[slice]:
    # Bands of fewer than three channels lose more to unaligned access than a thread gains.
    return split(channels, min(threads, channels // 3), LINE if channels >= 4 * LINE else 1)


def _per_call(bands: list[Band], m: int, dtype: np.dtype) -> float:
    """The steps that one call may take those bands through."""
    columns = sum(band.extent.stop for band in bands) // 2 + 1
    return tuning.CALL_FLOPS / step_flops(m, columns, dtype)


def _find_alone(
    residual: Array, steps: range, record: Record, bands: list[Band], progress: Progress | None
) -> None:
    """Record the steps, and take the bands through them."""
    m, own = residual.shape[1], from_step(record, steps.start)
    finder = Band(residual, m, slice(0, m), terms=len(steps))
    per_call = _per_call([finder, *bands], m, residual.dtype)
    for span in spans(range(len(steps)), m, per_call, steps.start == 0):
        if status := eliminate(finder.rows, own, span, finder.extent.stop):
            raise Breakdown(steps.start * m + status)
        for band in bands:
            band.advance(own.coefs, span)
        if progress is not None and span.u_stop == m:
            progress(steps.start + span.stop, len(record.coefs))


def _find_together(
    residual: Array,
    steps: range,
    record: Record,
    bands: list[Band],
    threads: int,
    progress: Progress | None,
) -> None:
    """As `_find_alone`, but only the leading terms of the residual are left to one thread.

    While it finds some steps, the others take the bands through the steps before those. Then all
    of them take the rest of the residual through the new steps.
    """
    m, count, dtype = residual.shape[1], len(steps), residual.dtype
    # This many steps at a time balances their serial work against waking the threads.
    stride = math.ceil(math.sqrt(tuning.STRIDE_FLOPS / step_flops(m, m, dtype)))
    parts = _channel_parts(m, threads) if stride < count else []
    tasks: list[Callable[[], Any]] = [partial(find, residual, steps[:stride], record)]
    tasks += [partial(Band, residual, m, part, terms=count) for part in parts]
    later, coefs = run_shared(call, tasks, threads)[1:], record.coefs[steps.start :]
    per_call = threads * _per_call([*later, *bands], m, dtype)

    def catch_up(some: range, finding: list[Callable[[], None]]) -> None:
        for span in spans(some, m, per_call, steps.start == 0):
            run_shared(call, finding + [partial(b.advance, coefs, span) for b in bands], threads)
            finding = []

    def advance(span: Span, out: Array, band: Band) -> None:
        band.advance(coefs, span)
        band.read(out, span.stop)

    for start in range(0, count, stride):
        found, following = range(count)[start : start + stride], steps[start + stride :][:stride]
        lead = np.empty((2 * m, m, len(following)), dtype)
        for span in spans(found, m, per_call, steps.start == 0) if following else ():
            run_shared(partial(advance, span, lead), later, threads)
        catch_up(found, [partial(find, lead, following, record)] if following else [])
        if progress is not None:
            progress(steps.start + found.stop, len(record.coefs))


def find(residual: Array, steps: range, record: Record, progress: Progress | None = None) -> None:
    """Record the steps from the first terms of ``residual``, and build no polynomial."""
    m, count = residual.shape[1], len(steps)
    if step_flops(m, m * count // 2, residual.dtype) * count > tuning.CALL_FLOPS:
        _find_alone(residual, steps, record, [], progress)
        return
    doubles, part = runs.leaf_work(m, m, count, residual.dtype), Part(steps.start, count)
    if status := workspace.call(runs.find_steps, doubles, residual, part, record):
        raise Breakdown(status)
    if progress is not None:
        progress(steps.stop, len(record.coefs))


def _replay_short(coefs: Array, first: int, out: Array, departs: bool) -> Array:
    _, columns, count = out.shape
    doubles = runs.leaf_work(coefs.shape[1], columns, count, out.dtype)
    workspace.call(runs.replay_steps, doubles, coefs, first, out, departs)
    return out


def run(
    residual: Array,
    steps: range,
    record: Record,
    out: Array,
    workers: int,
    progress: Progress | None = None,
    *,
    known: Array | None = None,
    departs: bool = False,
) -> Array:
    """`find` the steps, and fill ``out`` with their polynomial, which is also returned.

    Given the polynomials ``known`` of earlier steps, ``out`` continues those instead. With
    ``departs``, the bare shift is taken away.
    """
    (_, channels, terms), m, count = out.shape, residual.shape[1], len(steps)
    flops = step_flops(m, (m * count + channels * (2 * terms - count)) // 2, out.dtype) * count
    if known is None and _is_short(flops, m, workers):
        find(residual, steps, record, progress)
        return _replay_short(record.coefs, steps.start, out, departs)
    seed = identity_seed(m, out.dtype, steps.start) if known is None else known
    threads = rotation_threads(flops, m, workers)
    make = partial(Band, seed, m, growth=count - 1, is_identity=known is None)
    bands = run_shared(make, _channel_parts(channels, threads), threads)
    if threads == 1:
        _find_alone(residual, steps, record, bands, progress)
    else:
        _find_together(residual, steps, record, bands, threads, progress)
    run_shared(lambda band: band.read(out, count - 1), bands, threads)
    return add_shift(out, m, -float(departs))


def whole(lags: Array, record: Record, workers: int, progress: Progress | None = None) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    m, _, n = lags.shape
    out = np.empty((2 * m, m, n), lags.dtype)
    if not _is_short(step_flops(m, m * n, lags.dtype) * n, m, workers):
        return run(lags, range(n), record, out, workers, progress)
    doubles, one_leaf = opening.factor_work(m, n, lags.dtype, n), Limits(n, math.inf)
    if status := workspace.call(opening.factor, doubles, lags, record, out, one_leaf, twiddles(0)):
        raise Breakdown(status)
    if progress is not None:
        progress(n, n)
    return out


def replay(coefs: Array, workers: int) -> Array:
    """The ``(2m, m, n)`` polynomials of `whole`, built from its recorded coefficients."""
    (n, m), dtype = coefs.shape[:2], coefs.dtype
    if _is_short(step_flops(m, m * n // 2, dtype) * n, m, workers):
        return _replay_short(coefs, 0, np.empty((2 * m, m, n), dtype), False)
    return rotate(identity_seed(m, dtype), coefs, True, workers, grows=True)


def rotate(rows: Array, coefs: Array, from_zero: bool, workers: int, grows: bool = False) -> Array:
    """Apply recorded steps to a copy of ``(2m, m, terms)`` rows, rotation by rotation.

    Residual rows lose a term at each step. With ``grows`` the rows are polynomials, and gain a term
    at each step but the first. ``from_zero`` says that ``coefs`` begins with step 0.
    """
    (_, m, terms), count = rows.shape, len(coefs)
    flops = step_flops(m, m * (terms + grows * count // 2), rows.dtype)
    parts = _channel_parts(m, rotation_threads(flops * count, m, workers))
    out = np.empty((2 * m, m, terms + count - 1 if grows else terms - count), rows.dtype)
    growth, is_identity = (count - 1, from_zero) if grows else (None, False)
    bands = run_shared(lambda part: Band(rows, m, part, growth, is_identity), parts, workers)
    for span in spans(range(count), m, tuning.CALL_FLOPS / flops, from_zero):
        run_shared(partial(Band.advance, coefs=coefs, span=span), bands, workers)
    run_shared(lambda band: band.read(out, count - grows), bands, workers)
    return out


def of_each_order(coefs: Array) -> Iterator[Array]:
    """The polynomials as each of the recorded steps leaves them."""
    (n, m), dtype = coefs.shape[:2], coefs.dtype
    band = Band(identity_seed(m, dtype), m, slice(0, m), n - 1, is_identity=True)
    per_call = tuning.CALL_FLOPS / step_flops(m, m * n, dtype)
    for order in range(n):
        for span in spans(range(order, order + 1), m, per_call, True):
            band.advance(coefs, span)
        band.read(polynomials := np.empty((2 * m, m, order + 1), dtype), order)
        yield polynomials


def end_terms(coefs: Array) -> Array:
    """``(n, m, 2m)``: the first and the last term of the q polynomials after each step.

    Neither depends on the terms between, so they cost O(m^3) a step.
    """
    n, m = coefs.shape[:2]
    ends = np.empty((n, m, 2 * m), coefs.dtype)
    state = np.tile(identity_seed(m, coefs.dtype), (2, 1))
    for step in range(n):
        band = Band(state, m, slice(0, 2 * m), 0)
        band.advance(coefs[step:], Span(0, 1, u_stop=m, from_zero=int(step == 0)))
        band.read(state, 0)
        ends[step] = state[m:, :, 0]
        state[:m, m:] = state[m:, :m] = 0  # what the shift brings in
    return ends
