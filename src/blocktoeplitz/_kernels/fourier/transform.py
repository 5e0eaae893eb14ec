"""Rows of a series to entries of a spectrum, and back."""

from typing import Any

from ..codegen.jit import helper, kernel, routine, shared
from ..codegen.mode import flush_subnormals, restore_mode
from ..codegen.scalars import larger, smaller
from ..codegen.target import LANES, LINE
from ..codegen.views import carve
from .passes import PAIR, gather, last_pass, odd_pass, scatter, wide_pass

_CHUNK = 512  # numbers, below which the tree is taken a level at a time
_CACHED_DOUBLES = 2048
_LEAST_ROWS = 4  # together, so that each visit to a spectrum's row takes several lines

_down, _up = wide_pass(False), wide_pass(True)
_last_two, _last_four = last_pass(1, False), last_pass(2, False)
_first_two, _first_four = last_pass(1, True), last_pass(2, True)
_by_three, _by_five = odd_pass(3, False), odd_pass(5, False)
_from_three, _from_five = odd_pass(3, True), odd_pass(5, True)


@shared
def size_for(terms: int, is_complex: bool) -> int:
    """The least number of frequencies, 1, 3 or 5 times a power of two, for that many terms."""
    least, size = terms if is_complex else (terms + 1) // 2, PAIR
    while size < least:
        size *= 2
    if size >= 8 * PAIR and 5 * size >= 8 * least:
        return 5 * size // 8
    return 3 * size // 4 if size >= 4 * PAIR and 3 * size >= 4 * least else size


@shared
def spectrum_shape(size: int, entries: int) -> tuple[int, int]:
    """An odd number of lines across keeps the rows in different cache sets."""
    return size // LANES, (entries * PAIR + LINE - 1) // (2 * LINE) * 2 * LINE + LINE


@shared
def scratch_shape(size: int, entries: int) -> tuple[int, int]:
    """What `forward` and `inverse` take of their workspace."""
    rows = (
        _CACHED_DOUBLES // (2 * size) if 2 * size * _LEAST_ROWS < _CACHED_DOUBLES else _LEAST_ROWS
    )
    return entries if 0 < entries < rows else rows, 2 * size + LINE


@helper
def _tree(size: int) -> tuple[int, int, int, int]:
    """The radix, and the sizes of a root, of a chunk, and of a block of the last pass."""
    root = chunk = size & -size
    while chunk > _CHUNK:
        chunk >>= 2
    return size // root, root, chunk, PAIR if chunk & 0x5555 * PAIR else 2 * PAIR


@routine
def _split_roots(scratch: Any, rows: int, radix: int, root: int) -> None:
    if radix == 3:
        _by_three(scratch, rows, root)
    else:
        _by_five(scratch, rows, root)


@routine
def _unite_roots(scratch: Any, rows: int, radix: int, root: int) -> None:
    if radix == 3:
        _from_three(scratch, rows, root)
    else:
        _from_five(scratch, rows, root)


@kernel
def forward(series: Any, spectrum: Any, job: tuple[int, ...], table: Any, work: Any) -> None:
    """Transform rows of ``series``, whose leading axes count as one.

    ``job`` is ``(first, count, entry, start, stop, delayed, conjugate)``: that many rows from
    ``first`` become the entries from ``entry``. Only terms ``start:stop`` count, and the rows in
    the range ``delayed`` to twice that are moved on by one.
    """
    first, count, entry, start, stop, delayed, conjugate = job
    size = len(spectrum) * LANES
    radix, root, chunk, last = _tree(size)
    scratch, _ = carve(work, scratch_shape(size, count), work)
    mode = flush_subnormals()
    for done in range(0, count, len(scratch)):
        rows = smaller(len(scratch), count - done)
        for row in range(rows):
            source = first + done + row
            delay = 1 if delayed <= source < 2 * delayed else 0
            gather(series, scratch, source, row, size, start, stop, delay, conjugate)
        if radix > 1:
            _split_roots(scratch, rows, radix, root)
        for low in range(0, size, chunk):
            block = root
            while block > last:
                if not low & block - 1:
                    high = low + larger(block, chunk)
                    _down(scratch, table, radix - 1, rows, low, high, block, (size + low) // block)
                block >>= 2
            if last == PAIR:
                _last_two(scratch, table, spectrum, radix - 1, rows, low, low + chunk, entry + done)
            else:
                _last_four(
                    scratch, table, spectrum, radix - 1, rows, low, low + chunk, entry + done
                )
    restore_mode(mode)


@kernel
def inverse(spectrum: Any, series: Any, job: tuple[int, ...], table: Any, work: Any) -> None:
    """Undo `forward`, filling whole rows of ``series`` with the terms from ``start`` on.

    ``job`` is ``(first, count, entry, start, conjugate)``.
    """
    first, count, entry, start, conjugate = job
    size = len(spectrum) * LANES
    radix, root, chunk, last = _tree(size)
    scratch, _ = carve(work, scratch_shape(size, count), work)
    mode = flush_subnormals()
    for done in range(0, count, len(scratch)):
        rows = smaller(len(scratch), count - done)
        for high in range(chunk, size + 1, chunk):
            low = high - chunk
            if last == PAIR:
                _first_two(scratch, table, spectrum, radix - 1, rows, low, high, entry + done)
            else:
                _first_four(scratch, table, spectrum, radix - 1, rows, low, high, entry + done)
            block = 4 * last
            while block <= root and not high & block - 1:
                low = high - larger(block, chunk)
                _up(scratch, table, radix - 1, rows, low, high, block, (size + low) // block)
                block <<= 2
        if radix > 1:
            _unite_roots(scratch, rows, radix, root)
        for row in range(rows):
            scatter(scratch, series, 1.0 / size, row, first + done + row, size, start, conjugate)
    restore_mode(mode)


@helper
def point_at(table: Any, size: int, frequency: int) -> complex:
    """The root at which a frequency of a spectrum is evaluated, counting along the lanes."""
    node, radix = size // 2 + frequency // PAIR * LANES + frequency % LANES, size // (size & -size)
    sign = -1.0 if frequency & LANES else 1.0
    return complex(sign * table[radix - 1, node], sign * table[radix, node])
