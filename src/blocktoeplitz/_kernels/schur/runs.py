"""Runs of steps, for the superfast method: leaves, the two products, and whole subtrees.

A run's polynomial is ``(2m, columns, steps)``. It is held as its departure from a plain shift,
which keeps the p rows and delays the q rows. Any rows after the first ``2m`` are passengers:
they take multiples of the others, and like the p rows are not delayed.
"""

from typing import Any

from ..._jit.compiler import inner_kernel, kernel, linked, shared
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.scalars import larger, smaller
from ..._jit.target import LANES, MARGIN
from ..._jit.views import carve, is_complex
from ..fft import product, transform
from ..fft.transform import size_for, spectrum_shape
from ..loops import add_row, clear, row_product
from .planes import rows_shape, transfer
from .steps import advance_rows, eliminate_rows

_forward, _inverse = linked(transform.forward), linked(transform.inverse)
_multiply, _transfer = linked(product.multiply), linked(transfer)


@shared
def first_part(count: int) -> int:
    """About half of the steps, leaving a power of two.

    So only runs from step 0 have awkward lengths, and they are the narrow ones.
    """
    part = 1
    while 3 * part <= count:
        part *= 2
    return count - part


@inner_kernel
def find_steps(residual: Any, steps: tuple[int, int], record: Any, work: Any) -> int:
    """Record ``steps = (first, count)`` from that many terms; 0, or the minor that failed."""
    first, count = steps
    m = residual.shape[1]
    # What is left in the padding is never read as anything but padding.
    rows, _ = carve(work, rows_shape(m, count * m, 1 + is_complex(residual)), work)
    _transfer(rows, residual, (0, m, 0, MARGIN, count), True)
    own = (record[0][first:], record[1][first:], record[2])
    status = eliminate_rows(rows, own, (0, count, 0, m, 0 if first else 1), count * m)
    return status and status + first * m


@inner_kernel
def replay_steps(coefs: Any, job: tuple[int, ...], out: Any, work: Any) -> None:
    """Fill some columns of the polynomial of the recorded steps from ``first``.

    ``job`` is ``(first, left, width, departs)``: the columns, and whether to take out the shift.
    """
    first, left, width, departs = job
    m, columns, count = coefs.shape[1], out.shape[1], out.shape[2]
    rows, _ = carve(work, rows_shape(m, count * width, 1 + is_complex(out)), work)
    clear(rows)
    q_origin = MARGIN + (count - 1) * width
    for c in range(left, left + width):
        if c < m:
            rows[0, 0, c, c - left] = 1.0
        if c >= columns - m:
            rows[1, 0, c + m - columns, q_origin + c - left] = 1.0
    extent = (width, q_origin, 0, count * width, 0, width, left)
    advance_rows(rows, coefs[first:], (0, count, 0, m, 0 if first else 1), extent)
    _transfer(rows, out, (left, width, 0, MARGIN, count), False)
    for c in range(left, left + width):
        if c < m:
            out[c, c, 0] -= departs
        if c >= columns - m:
            out[c + 2 * m - columns, c, count - 1] -= departs


@kernel
def gain(run: Any, variances: Any, start: int, part: tuple[int, int]) -> float:
    """The largest energy gain over a run's steps, all rows having unit variance.

    It is that of rows ``part = (top, count)``, passengers aside.
    """
    m, columns, last = variances.shape[1], run.shape[1], start + run.shape[2] - 1
    largest = 0.0
    for r in range(part[0], smaller(part[0] + part[1], 2 * m)):
        total = 0.0
        for c in range(columns):
            before = 1.0
            if start:
                before = (
                    variances[start - 1, c, -1, 1] if c < m else variances[start - 1, 0, c - m, 0]
                )
            total += row_product(run, r * columns + c, run, r * columns + c) * before
        after = variances[last, r, -1, 1] if r < m else variances[last, 0, r - m, 0]
        largest = larger(largest, total / after)
    return largest


@inner_kernel
def advance_residual(
    run: Any,
    spectra: Any,
    residual: Any,
    remaining: Any,
    part: tuple[int, int],
    table: Any,
    work: Any,
) -> None:
    """Fill rows ``part = (top, count)`` of what remains of the residual rows after a run.

    ``spectra`` is the run's, of which those rows are filled in too, and the residual's.
    """
    top, count = part
    columns, steps, m = run.shape[1], run.shape[2], residual.shape[1]
    own, other = spectra
    job = (top * columns, count * columns, top * columns, 0, steps, m * columns, 0)
    _forward(run, own, job, table, work)
    change, work = carve(work, spectrum_shape(len(own) * LANES, count * m), work)
    _multiply(own, other, change, (count, columns, m, top * columns, 0, 0, 0, len(own)), work)
    _inverse(change, remaining, (top * m, count * m, 0, steps, 0), table, work)
    absent = (len(remaining) - len(residual)) * m  # at first the q rows are the p rows
    for row in range(top * m, (top + count) * m):
        shift = 0 if m * m <= row < 2 * m * m else steps
        source = row - absent * (row >= m * m)
        add_row(remaining, row, residual, source, shift, residual.shape[2], 1.0)


@inner_kernel
def merge(
    early: Any, spectrum: Any, late: Any, total: Any, part: tuple[int, int], table: Any, work: Any
) -> None:
    """Fill rows ``part = (top, count)`` of the run that two make, given the first's spectrum.

    That is the product of the departures, plus each times the other run's plain shift.
    """
    top, count = part
    inner, columns, size = late.shape[1], early.shape[1], len(spectrum) * LANES
    m, steps = inner // 2, late.shape[2]
    # Each frequency of the product overwrites one of the left factor that is already spent.
    shape = spectrum_shape(size, count * inner)
    both, _ = carve(work, spectrum_shape(size, count * columns), work)
    _, work = carve(work, (shape[1],), work)
    left, work = carve(work, shape, work)
    _forward(late, left, (top * inner, count * inner, 0, 0, steps, 0, 0), table, work)
    _multiply(left, spectrum, both, (count, inner, columns, 0, 0, 0, 0, len(left)), work)
    _inverse(both, total, (top * columns, count * columns, 0, 0, 0), table, work)
    for r in range(top, top + count):
        for c in range(inner):
            row = r * columns + c - columns * (c >= columns)
            if c < columns:
                add_row(total, row, early, row, -steps * (m <= r < inner), early.shape[2], 1.0)
            add_row(total, row, late, r * inner + c, -early.shape[2] * (c >= m), steps, 1.0)


_find, _replay, _gain = linked(find_steps), linked(replay_steps), linked(gain)
_advance, _merge = linked(advance_residual), linked(merge)


@kernel
def double(
    residual: Any,
    first: int,
    record: Any,
    run: Any,
    limits: tuple[int, float],
    table: Any,
    work: Any,
) -> int:
    """Take as many steps as ``run`` has terms, and fill it.

    ``limits`` is the longest leaf and the largest gain that may go through a transform. Returns
    0; or the minor that failed; or, negated, the step that ends a part whose gain is too large.
    """
    m, columns, count = residual.shape[1], run.shape[1], run.shape[2]
    if count <= limits[0]:
        status = _find(residual, (first, count), record, work)
        if not status:
            _replay(record[0], (first, 0, columns, 1), run, work)
        return status
    half, size = first_part(count), size_for(count, is_complex(run))
    early, work = carve(work, (2 * m, columns, half), run)
    late, work = carve(work, (2 * m, 2 * m, count - half), run)
    spectrum, work = carve(work, spectrum_shape(size, 2 * m * columns), work)
    remaining, work = carve(work, (2 * m, m, count - half), run)
    for turn in range(2):
        rows, start, part = (remaining, first + half, late) if turn else (residual, first, early)
        status = _double(rows, start, record, part, limits, table, work)
        if status:
            return status
        if not _gain(part, record[1], start, (0, 2 * m)) <= limits[1]:
            return -(start + part.shape[2])
        mode = flush_subnormals()
        if turn:
            _merge(early, spectrum, late, run, (0, 2 * m), table, work)
        else:
            other, rest = carve(work, spectrum_shape(size, columns * m), work)
            _forward(residual, other, (0, columns * m, 0, 0, count, 0, 0), table, rest)
            _advance(early, (spectrum, other), residual, remaining, (0, 2 * m), table, rest)
        restore_mode(mode)
    return 0


_double = linked(double)
