"""Theorem 2 in Schur form: O(m^3 n^2) work, O(m^2 n) memory.

Beside each polynomial p or q goes its residual row ``p^T R`` or ``q^T R``, which turns the
dot products of (7) and (8) into look-ups. Both come as ``(2m, channels, time)`` arrays, p rows
above q rows. A function here expects its q rows already shifted for the first step, and
returns polynomials as the last step leaves them.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._base.arrays import Array
from .._base.threads import run_all, split
from .._kernels.schur import steps as schur
from .band import Band, Span
from .record import Breakdown, Progress, Record

_CALL_FLOPS = 2e9  # between two chances for Ctrl-C and progress
_HANDOVER_FLOPS = 2.5e6  # what one hand-over between threads is worth
_THREAD_FLOPS = 2.5e8  # the least work that repays a thread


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


def is_one_call(flops: int) -> bool:
    return flops <= _CALL_FLOPS


def lockstep_parts(m: int, flops: int, workers: int) -> int:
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
    _take_steps(residual, growing, record, first, flops, parts, progress)
    polynomials = np.empty((2 * m, channels, terms + steps - 1), seed.dtype)
    run_all(lambda band: band.read(polynomials, steps - 1), growing)
    return polynomials


def find(lags: Array, record: Record, workers: int, progress: Progress | None) -> None:
    """Record every step, and build no polynomials."""
    m, _, n = lags.shape
    flops = step_flops(m, m * (n + 1) // 2, lags.dtype)
    _take_steps(lags, [], record, 0, flops, _finding_parts(m, flops, n, workers), progress)


def _finding_parts(m: int, flops: int, steps: int, workers: int) -> int:
    # With so few steps, the window that one thread must take alone is most of the work.
    return lockstep_parts(m, flops * steps, workers) if steps > 2 else 1


def _take_steps(
    residual: Array,
    growing: list[Band],
    record: Record,
    first: int,
    flops: int,
    parts: int,
    progress: Progress | None,
) -> None:
    """Each step is ``flops`` of work, which ``parts`` threads take in lockstep."""
    _, m, steps = residual.shape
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
            eliminate(residuals[0], record, first, span)
            for band in growing:
                band.advance(record.coefs[first:], span)
        if progress is not None and span[3] == m:
            progress(first + span[1], len(record.coefs))


def eliminate(band: Band, record: Record, first: int, span: Span) -> None:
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
    eliminate(Band(window, m, slice(0, m)), record, first + start, local)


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
    parts = split(m, lockstep_parts(m, flops * steps, workers))
    bands = [Band(residual, m, part) for part in parts]
    for span in spans(range(steps), m, _CALL_FLOPS / flops, opening):
        run_all(partial(Band.advance, coefs=coefs, span=span), bands)
    remaining = np.empty((2 * m, m, terms - steps), residual.dtype)
    for band in bands:
        band.read(remaining, steps)
    return remaining


def continued(polynomials: Array, coefs: Array, workers: int) -> Array:
    """The polynomials after the further recorded steps ``coefs``."""
    return grown(shifted(polynomials), coefs, workers, opening=False)


def grown(seed: Array, coefs: Array, workers: int, opening: bool) -> Array:
    """What the recorded steps make of ``seed``, which is the identity if they are the first."""
    (_, m, terms), steps = seed.shape, len(coefs)
    flops = step_flops(m, m * (terms + steps), seed.dtype)
    parts = split(m, lockstep_parts(m, flops * steps, workers))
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
