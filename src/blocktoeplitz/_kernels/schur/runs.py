"""Runs of steps, for the superfast method: leaves, the two products, and whole subtrees.

A *run* is some consecutive steps, and a *leaf* is a run short enough to be taken by rotations. A
run acts on the ``2m`` rows as one matrix polynomial, ``(2m, columns, steps)``: entry ``[r, c, t]``
is the weight in row ``r`` of row ``c`` delayed by ``t`` terms. There are ``m`` columns if the run
starts at step 0, where the p and q rows are equal, and otherwise ``2m``.

If every coefficient is zero the run is a *bare shift*, which keeps the p rows and delays the q
rows. A run is held as its *departure*: its polynomial less that of the bare shift. The two products
are `advance_residual`, which applies a run to the residual, and `merge`, which joins two runs.

Any rows after the first ``2m`` are right-hand sides: they take multiples of the others, and like
the p rows are not delayed. Residual rows are ``(rows, m, terms)``.
"""

import numpy as np

from ..._base import tuning
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    dual_use,
    flush_subnormals,
    is_complex,
    kernel,
    larger,
    linked,
    restore_mode,
    smaller,
)
from ..._jit.signatures import Numbers3, Numbers4, Reals1, Reals2, Reals4
from ..._jit.target import LANES, MARGIN
from ..fft.product import multiply_spectra, scratch_work
from ..fft.transform import forward_rows, inverse_rows, size_for, spectrum_doubles, spectrum_shape
from ..layouts import (
    Limits,
    Part,
    Record,
    new_extent,
    new_forward,
    new_inverse,
    new_part,
    new_placement,
    new_product,
    new_span,
)
from ..loops import add_row, clear, row_product
from .planes import rows_doubles, rows_shape, transfer_rows
from .steps import advance_rows, eliminate_rows


@dual_use
def first_part(count: int) -> int:
    """The steps in the first part of a run: about half, leaving a power of two for the second.

    So only the leftmost runs have awkward lengths, and they are usually the narrow ones.
    """
    part = 1
    while 3 * part <= count:
        part *= 2
    return count - part


@tuning.remembered
def leaf_work(m: int, width: int, count: int, dtype: np.dtype) -> int:
    """For `replay_steps` on ``width`` columns, or for `find_steps` with ``width = m``."""
    return rows_doubles(m, count * width, dtype)


@kernel
def find_steps(residual: Numbers3, steps: Part, record: Record, work: Reals1) -> int:
    """Record those steps, each of which takes one term of the residual.

    Returns 0, or the size of the leading minor that failed.
    """
    first, count = steps
    m = residual.shape[1]
    # What is left in the padding is never read as anything but padding.
    rows, _ = carve(work, rows_shape(m, count * m, 1 + is_complex(residual)), work)
    transfer_rows(rows, residual, new_placement(width=m, terms=count, q_origin=MARGIN), True)
    own = Record(record.coefs[first:], record.variances[first:], record.current, record.floor)
    status = eliminate_rows(rows, own, new_span(0, count, u_stop=m, from_zero=not first), count * m)
    return status and status + first * m


@kernel
def replay_steps(coefs: Numbers4, first: int, out: Numbers3, departs: bool, work: Reals1) -> None:
    """Fill ``out`` with the polynomial of the recorded steps from ``first``.

    There are as many steps as ``out`` has terms. If ``departs``, the bare shift is taken away.
    """
    m, columns, count = coefs.shape[1], out.shape[1], out.shape[2]
    rows, _ = carve(work, rows_shape(m, count * columns, 1 + is_complex(out)), work)
    clear(rows)
    q_origin = MARGIN + (count - 1) * columns
    for c in range(m):
        rows[0, 0, c, c] = rows[1, 0, c, q_origin + columns - m + c] = 1.0
    extent = new_extent(columns, q_origin, stop=count * columns, filled=columns, channel=0)
    advance_rows(rows, coefs[first:], new_span(0, count, u_stop=m, from_zero=not first), extent)
    transfer_rows(rows, out, new_placement(columns, count, q_origin=MARGIN), False)
    for c in range(m * departs):
        out[c, c, 0] -= 1.0
        out[m + c, columns - m + c, count - 1] -= 1.0


@kernel
def gain(run: Numbers3, variances: Reals4, start: int, rows: Part) -> float:
    """The size of a run's polynomial, to which the error of an FFT product is proportional.

    It is the largest energy among those rows of ``run``, which begins at step ``start``, once the
    rows that go in and come out are scaled to unit variance. Given a departure, it is 0 for a bare
    shift. Right-hand sides do not count.
    """
    m, columns, last = variances.shape[1], run.shape[1], start + run.shape[2] - 1
    largest = 0.0
    for r in range(rows.first, smaller(rows.first + rows.length, 2 * m)):
        total = 0.0
        for c in range(columns):
            before = 1.0
            if start:
                before = (
                    variances[start - 1, c, -1, 1] if c < m else variances[start - 1, 0, c - m, 0]
                )
            total += row_product(run, r * columns + c, run, r * columns + c) * abs(before)
        after = variances[last, r, -1, 1] if r < m else variances[last, 0, r - m, 0]
        largest = larger(largest, total / abs(after))
    return largest


@kernel
def add_shifted_residual(residual: Numbers3, steps: int, remaining: Numbers3, rows: Part) -> None:
    """Add to those rows of ``remaining`` what a bare shift of that many steps would leave."""
    (top, count), m = rows, residual.shape[1]
    absent = (len(remaining) - len(residual)) * m  # at first the q rows are the p rows
    for row in range(top * m, (top + count) * m):
        shift = 0 if m * m <= row < 2 * m * m else steps
        source = row - absent * (row >= m * m)
        add_row(remaining, row, residual, source, shift, residual.shape[2], 1.0)


@kernel
def add_shifted_runs(early: Numbers3, late: Numbers3, total: Numbers3, rows: Part) -> None:
    """Add to those rows of ``total`` each run's departure times the other run's bare shift."""
    _, inner, steps = late.shape
    m, columns = inner // 2, early.shape[1]
    for r in range(rows.first, rows.first + rows.length):
        for c in range(inner):
            row = r * columns + c - columns * (c >= columns)
            if c < columns:
                add_row(total, row, early, row, -steps * (m <= r < inner), early.shape[2], 1.0)
            add_row(total, row, late, r * inner + c, -early.shape[2] * (c >= m), steps, 1.0)


_add_shifted_residual, _add_shifted_runs = linked(add_shifted_residual), linked(add_shifted_runs)


def advance_work(size: int, rows: int, m: int) -> int:
    return spectrum_doubles(size, rows * m) + scratch_work(size)


@kernel
def advance_residual(
    run: Numbers3,
    spectra: tuple[Reals2, Reals2],
    residual: Numbers3,
    remaining: Numbers3,
    rows: Part,
    table: Reals2,
    work: Reals1,
) -> None:
    """Fill those rows of ``remaining`` with what a run leaves of ``residual``.

    ``spectra`` is a pair. The first is the run's spectrum, whose same rows are filled in here, for
    `merge` to use. The second is the residual's, which the caller has made.
    """
    top, count = rows
    columns, steps, m = run.shape[1], run.shape[2], residual.shape[1]
    (own, other), first = spectra, top * columns
    job = new_forward(count * columns, stop=steps, first=first, entry=first, delayed=m * columns)
    forward_rows(run, own, job, table, work)
    change, work = carve(work, spectrum_shape(len(own) * LANES, count * m), work)
    shape = new_product(count, columns, m, stop=len(own), origin=first)
    multiply_spectra(own, other, change, shape, work)
    inverse_rows(change, remaining, new_inverse(count * m, first=top * m, start=steps), table, work)
    _add_shifted_residual(residual, steps, remaining, rows)


def merge_work(size: int, rows: int, m: int) -> int:
    return spectrum_doubles(size + LANES, rows * 2 * m) + scratch_work(size)


@kernel
def merge(
    early: Numbers3,
    spectrum: Reals2,
    late: Numbers3,
    total: Numbers3,
    rows: Part,
    table: Reals2,
    work: Reals1,
) -> None:
    """Fill those rows of ``total`` with the departure of run ``early`` followed by ``late``.

    That is the product of their departures, plus each times the other run's shift. ``spectrum`` is
    that of ``early``, with its q rows delayed by one term.
    """
    top, count = rows
    (_, inner, steps), columns, size = late.shape, early.shape[1], len(spectrum) * LANES
    # Each frequency of the product overwrites one of the left factor that is already spent.
    shape = spectrum_shape(size, count * inner)
    both, _ = carve(work, spectrum_shape(size, count * columns), work)
    _, work = carve(work, (shape[1],), work)
    left, work = carve(work, shape, work)
    forward_rows(late, left, new_forward(count * inner, stop=steps, first=top * inner), table, work)
    multiply_spectra(left, spectrum, both, new_product(count, inner, columns, len(left)), work)
    inverse_rows(both, total, new_inverse(count * columns, first=top * columns), table, work)
    _add_shifted_runs(early, late, total, rows)


find_run, replay_run, gain_of = linked(find_steps), linked(replay_steps), linked(gain)
advance_by_run, merge_runs = linked(advance_residual), linked(merge)


@tuning.remembered
def double_work(m: int, columns: int, count: int, dtype: np.dtype, leaf_steps: int) -> int:
    if count <= leaf_steps:
        return leaf_work(m, columns, count, dtype)
    half, size = first_part(count), size_for(count, dtype.kind == "c")
    shapes = (2 * m, columns, half), (2 * m, 2 * m, count - half), (2 * m, m, count - half)
    held = sum(doubles_in(shape, dtype) for shape in shapes)
    below = max(
        double_work(m, columns, half, dtype, leaf_steps),
        double_work(m, 2 * m, count - half, dtype, leaf_steps),
        spectrum_doubles(size, columns * m) + advance_work(size, 2 * m, m),
        merge_work(size, 2 * m, m),
    )
    return held + spectrum_doubles(size, 2 * m * columns) + below


@kernel
def double(
    residual: Numbers3,
    first: int,
    record: Record,
    run: Numbers3,
    limits: Limits,
    table: Reals2,
    work: Reals1,
) -> int:
    """Take as many steps as ``run`` has terms, from step ``first``, and fill in their departure.

    Returns 0 on success, or the size of the leading minor that failed. If the gain of some part is
    above the limit it gives up, and returns minus the step at which that part stops.
    """
    m, columns, count = residual.shape[1], run.shape[1], run.shape[2]
    if count <= limits.leaf_steps:
        status = find_run(residual, new_part(first, count), record, work)
        if not status:
            replay_run(record.coefs, first, run, True, work)
        return status
    half, size, every = first_part(count), size_for(count, is_complex(run)), new_part(0, 2 * m)
    early, work = carve(work, (2 * m, columns, half), run)
    late, work = carve(work, (2 * m, 2 * m, count - half), run)
    spectrum, work = carve(work, spectrum_shape(size, 2 * m * columns), work)
    remaining, work = carve(work, (2 * m, m, count - half), run)
    for turn in range(2):
        rows, start, part = (remaining, first + half, late) if turn else (residual, first, early)
        status = double(rows, start, record, part, limits, table, work)
        if status:
            return status
        if not gain_of(part, record.variances, start, every) <= limits.max_gain:
            return -(start + part.shape[2])
        mode = flush_subnormals()
        if turn:
            merge_runs(early, spectrum, late, run, every, table, work)
        else:
            other, rest = carve(work, spectrum_shape(size, columns * m), work)
            forward_rows(residual, other, new_forward(columns * m, stop=count), table, rest)
            advance_by_run(early, (spectrum, other), residual, remaining, every, table, rest)
        restore_mode(mode)
    return 0


double_run = linked(double)
