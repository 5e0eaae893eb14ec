"""Rows of a series to entries of a spectrum, and back.

A few rows at a time are read into a scratch array, taken down the tree of `passes` there while
they are in cache, and written across the spectrum's rows by the last pass. A series is any
contiguous array with time last, whose leading axes count as one.
"""

from typing import Any, NamedTuple

from ..._base.tuning import (
    TRANSFORM_CACHED_DOUBLES,
    TRANSFORM_CHUNK,
    TRANSFORM_LONG,
    TRANSFORM_ROWS,
)
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    constructor,
    dual_use,
    flush_subnormals,
    helper,
    kernel,
    larger,
    linked,
    restore_mode,
    routine,
    smaller,
)
from ..._jit.signatures import Numbers3, Reals1, Reals2
from ..._jit.target import LANES, LINE
from ..layouts import OUTER, WHOLE, ForwardJob, InverseJob, new_forward, new_inverse
from .passes import OUTER_SHARES, PAIR, entry_pass, exit_pass, last_pass, middle_pass, new_stretch

_down, _up = middle_pass(False), middle_pass(True)
_last_two, _last_four = last_pass(1, False), last_pass(2, False)
_first_two, _first_four = last_pass(1, True), last_pass(2, True)
_enter_whole, _enter_three, _enter_four, _enter_five = map(entry_pass, (1, 3, 4, 5))
_exit_whole, _exit_three, _exit_four, _exit_five = map(exit_pass, (1, 3, 4, 5))


@dual_use
def size_for(terms: int, is_complex: bool) -> int:
    """The least number of frequencies, 1, 3 or 5 times a power of two, for that many terms."""
    least, size = terms if is_complex else (terms + 1) // 2, PAIR
    while size < least:
        size *= 2
    if size >= 8 * PAIR and 5 * size >= 8 * least:
        return 5 * size // 8
    return 3 * size // 4 if size >= 4 * PAIR and 3 * size >= 4 * least else size


@dual_use
def spectrum_shape(size: int, entries: int) -> tuple[int, int]:
    """The shape of a spectrum of ``size`` frequencies, for a matrix of that many entries.

    Each row is an odd number of cache lines, which keeps the rows in different cache sets.
    """
    return size // LANES, (entries * PAIR + LINE - 1) // (2 * LINE) * 2 * LINE + LINE


def spectrum_doubles(size: int, entries: int) -> int:
    return doubles_in(spectrum_shape(size, entries))


@dual_use
def scratch_shape(size: int, entries: int) -> tuple[int, int]:
    """What `forward` and `inverse` take of their workspace."""
    fitting = TRANSFORM_CACHED_DOUBLES // (2 * size)
    rows = 1 if size >= TRANSFORM_LONG else fitting if fitting > TRANSFORM_ROWS else TRANSFORM_ROWS
    return entries if 0 < entries < rows else rows, 2 * size + LINE


class _Plan(NamedTuple):
    """How a transform is cut up: its radix, and three sizes of block."""

    radix: int
    entered: int
    """The size after the entry pass."""
    chunk: int
    """The size that is finished while it is in cache."""
    last: int
    """The size that the last pass takes."""


_new_plan = constructor(_Plan)


@helper
def _plan_for(size: int) -> _Plan:
    root = chunk = size & -size
    while chunk > TRANSFORM_CHUNK:
        chunk >>= 2
    last = PAIR if chunk & 0x5555 * PAIR else 2 * PAIR  # as the number of levels is even or odd
    return _new_plan(size // root, root >> 2 if last < root == size else root, chunk, last)


def stages(size: int) -> tuple[range, range]:
    """The shares of a long transform's outer pass, and the independent blocks that it leaves."""
    radix = size // (size & -size)
    return range(OUTER, OUTER - OUTER_SHARES, -1), range(radix if radix > 1 else 4)


@helper
def _stage_limits(stage: int, size: int, entered: int) -> tuple[int, int]:
    """The start and the stop of the numbers that a stage takes through the inner passes."""
    return larger(stage, 0) * entered, size if stage == WHOLE else (stage + 1) * entered


@routine
def _enter_otherwise(series: Any, scratch: Any, table: Any, job: ForwardJob, size: int) -> None:
    radix = size // (size & -size)
    if radix == 1:
        _enter_whole(series, scratch, table, job, size)
    elif radix == 3:
        _enter_three(series, scratch, table, job, size)
    else:
        _enter_five(series, scratch, table, job, size)


@routine
def _exit_otherwise(scratch: Any, series: Any, table: Any, job: InverseJob, size: int) -> None:
    radix = size // (size & -size)
    if radix == 1:
        _exit_whole(scratch, series, table, job, size)
    elif radix == 3:
        _exit_three(scratch, series, table, job, size)
    else:
        _exit_five(scratch, series, table, job, size)


@kernel
def forward(
    series: Numbers3, spectrum: Reals2, job: ForwardJob, table: Reals2, work: Reals1
) -> None:
    """Fill entries of ``spectrum`` with the transforms of the rows of ``series`` in ``job``."""
    count, size = job.rows, len(spectrum) * LANES
    radix, entered, chunk, last = _plan_for(size)
    (start, stop), has_outer = _stage_limits(job.stage, size, entered), job.stage < 0
    scratch, _ = carve(work, scratch_shape(size, count), work)
    mode = flush_subnormals()
    for done in range(0, count, len(scratch)):
        rows = smaller(len(scratch), count - done)
        some = new_forward(
            rows,
            stop=job.stop,
            start=job.start,
            first=job.first + done,
            entry=job.entry + done,
            delayed=job.delayed,
            conjugate=job.conjugate,
            stage=job.stage,
        )
        if has_outer and 4 * entered == size:
            _enter_four(series, scratch, table, some, size)
        elif has_outer:
            _enter_otherwise(series, scratch, table, some, size)
        for low in range(start, stop, chunk):
            block = entered
            while block > last:
                if not low & block - 1:
                    stretch = new_stretch(radix, rows, low, low + larger(block, chunk))
                    _down(scratch, table, stretch, block, (size + low) // block)
                block >>= 2
            stretch = new_stretch(radix, rows, low, low + chunk)
            if last == PAIR:
                _last_two(scratch, table, spectrum, stretch, some.entry)
            else:
                _last_four(scratch, table, spectrum, stretch, some.entry)
    restore_mode(mode)


@kernel
def inverse(
    spectrum: Reals2, series: Numbers3, job: InverseJob, table: Reals2, work: Reals1
) -> None:
    """Undo `forward`, filling whole rows of ``series``."""
    count, size = job.rows, len(spectrum) * LANES
    radix, entered, chunk, last = _plan_for(size)
    (start, stop), has_outer = _stage_limits(job.stage, size, entered), job.stage < 0
    scratch, _ = carve(work, scratch_shape(size, count), work)
    mode = flush_subnormals()
    for done in range(0, count, len(scratch)):
        rows = smaller(len(scratch), count - done)
        some = new_inverse(
            rows,
            first=job.first + done,
            entry=job.entry + done,
            start=job.start,
            conjugate=job.conjugate,
            stage=job.stage,
        )
        for high in range(start + chunk, stop + 1, chunk):
            stretch = new_stretch(radix, rows, high - chunk, high)
            if last == PAIR:
                _first_two(scratch, table, spectrum, stretch, some.entry)
            else:
                _first_four(scratch, table, spectrum, stretch, some.entry)
            block = 4 * last
            while block <= entered and not high & block - 1:
                stretch = new_stretch(radix, rows, high - larger(block, chunk), high)
                _up(scratch, table, stretch, block, (size + stretch.start) // block)
                block <<= 2
        if has_outer and 4 * entered == size:
            _exit_four(scratch, series, table, some, size)
        elif has_outer:
            _exit_otherwise(scratch, series, table, some, size)
    restore_mode(mode)


forward_rows, inverse_rows = linked(forward), linked(inverse)


@dual_use
def point_at(table: Any, size: int, frequency: int) -> complex:
    """The root at which a frequency of a spectrum is evaluated, counting along the lanes."""
    node, radix = size // 2 + frequency // PAIR * LANES + frequency % LANES, size // (size & -size)
    sign = -1.0 if frequency & LANES else 1.0
    return complex(sign * table[radix - 1, node], sign * table[radix, node])
