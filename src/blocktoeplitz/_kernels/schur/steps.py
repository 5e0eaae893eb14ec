"""Block steps of the recursion: finding their coefficients, and applying them to rows.

The rows are laid out as in `planes`. The shift U is an offset: in step ``j``, column ``c`` of
the p rows meets column ``c + q_origin - j * width`` of the q rows. Column ranges are widened to
whole vectors; the extra columns are padding, or residuals that earlier steps have cleared.
"""

import math
from typing import Any

from ..._base.tuning import GROUP_COLUMNS
from ..._jit.language import (
    flush_subnormals,
    helper,
    join,
    kernel,
    larger,
    linked,
    restore_mode,
    smaller,
    vectorized,
)
from ..._jit.signatures import Numbers2, Numbers4, Reals4
from ..._jit.target import LANES, MARGIN
from ..layouts import Extent, Record, Span, new_extent, new_span
from ..loops import clear
from .fused import advance_fused, can_fuse
from .rotation import VECTORS, load_window, rotate_strips, rotate_window, store_window

_LEAST_VARIANCE = 2.0**-54
"""A smaller variance is all rounding, and is raised to this.

In a singular matrix, ``1 - a a'`` can come out as ``eps**2`` while the rows still hold errors of
``eps``. Dividing by such a variance would blow those errors up to the size of the matrix.
"""


@kernel
def advance(rows: Reals4, coefs: Numbers4, span: Span, extent: Extent) -> None:
    """Apply the recorded steps of ``span``, in place, to the columns that ``extent`` gives."""
    width, q_origin, stop, filled, start, spent, channel = extent
    start = larger(start, span.start * spent & -LANES)
    extent = new_extent(width, q_origin, stop + LANES - 1 & -LANES, filled, start, spent, channel)
    mode = flush_subnormals()
    if span.u_stop - span.u_start == rows.shape[2] and can_fuse(coefs, width):
        advance_fused(rows, coefs, span, extent)
    else:
        rotate_strips(rows, coefs, span, extent)
    restore_mode(mode)


advance_rows = linked(advance)


@helper
def _find_column(rows: Any, record: Record, j: int, u: int, k_stop: int, left: int) -> bool:
    """Equations (7), (9) and (10) for q row ``u``; False if a variance reaches the floor.

    The rotations are applied to the window that begins at column ``left``.
    """
    coefs, variances, current, floor = record
    least, column = floor + _LEAST_VARIANCE, j * rows.shape[2] + u
    pivot = rows[1, 0, u, MARGIN + u]
    v = current[1, u]
    if not (v > floor and pivot > floor):
        return False
    q = load_window(rows, coefs, u, left + MARGIN + u - column)
    for k in range(k_stop - 1, -1, -1):
        residual = join(coefs, rows[0, 0, k, column], rows[0, -1, k, column])
        v_prime = current[0, k]
        # Dividing by the residual pivot clears the entry, and this a' keeps the rotation
        # hyperbolic. Taking a' from (8) and (11) costs up to two digits.
        a = join(coefs, residual.real / pivot, residual.imag / pivot)
        ratio = v / v_prime
        a_prime = join(coefs, a.real * ratio, -a.imag * ratio)
        q = rotate_window(rows, coefs, k, left, q, a, a_prime)
        shrink = 1.0 - (a * a_prime).real
        pivot -= (a_prime * residual).real
        v *= shrink
        v_prime *= shrink
        if not (v > least and v_prime > least and pivot > floor):
            if not (v > floor and v_prime > floor and pivot > floor):
                return False
            v, v_prime = larger(v, least), larger(v_prime, least)
        coefs[j, k, u, 0] = a
        coefs[j, k, u, 1] = a_prime
        variances[j, k, u, 0] = v
        variances[j, k, u, 1] = v_prime
        current[0, k] = v_prime
    current[1, u] = v
    store_window(rows, coefs, u, left + MARGIN + u - column, q)
    return True


@helper
def _start_record(rows: Any, record: Record) -> None:
    """Theorem 2's starting values: each variance is an entry of the diagonal."""
    clear(record.coefs[0])  # only half of the first step is written
    clear(record.variances[0])
    for c in range(rows.shape[2]):
        record.current[0, c] = record.current[1, c] = rows[0, 0, c, c]


@kernel
def eliminate(rows: Reals4, record: Record, span: Span, stop: int) -> int:
    """Find the coefficients of some steps from residual rows of ``stop`` columns, and apply them.

    Returns 0, or one more than the column that broke down. If the span is ``from_zero``, its
    step 0 starts the record anew.

    Finding is serial, so it is kept to few columns. The coefficients that one window reaches are
    found on that window alone. They are then applied to the columns that the rest of their group of
    steps will be found from. The remaining columns take the whole group in one pass.
    """
    j_start, j_stop, u_stop, u_start, from_zero = span
    coefs, variances, current, _ = record
    m, window = rows.shape[2], VECTORS // rows.shape[1] * LANES
    group = j_stop if can_fuse(coefs, m) else larger(2, GROUP_COLUMNS // m)
    if from_zero and j_start + u_start == 0:
        _start_record(rows, record)
    mode = flush_subnormals()
    for first in range(j_start, j_stop, group):
        last = smaller(first + group, j_stop)
        edge = stop if last == j_stop else smaller(stop, (last * m - 1 & -LANES) + window)
        step, top = first, u_start
        while step < last:
            left = step * m + top & -LANES
            bottom = smaller(u_stop, left + window - step * m)
            end = smaller(last, (left + window) // m) if bottom - top == m else step + 1
            for j in range(step, end):
                for u in range(top, bottom):
                    is_triangular = from_zero and j == 0
                    if is_triangular:
                        variances[0, u, u, 0] = variances[0, u, u, 1] = current[1, u]
                    if not _find_column(rows, record, j, u, u if is_triangular else m, left):
                        restore_mode(mode)
                        return j * m + u + 1
            if left + window < edge:
                found = new_span(step, end, u_start=top, u_stop=bottom, from_zero=from_zero)
                rest = new_extent(m, MARGIN, start=left + window, stop=edge, filled=edge, spent=m)
                advance_rows(rows, coefs, found, rest)
            step, top = (end, u_start) if bottom == u_stop else (step, bottom)
        if edge < stop:
            found = new_span(first, last, u_stop, u_start, from_zero)
            rest = new_extent(m, MARGIN, start=edge, stop=stop, filled=stop, spent=m)
            advance_rows(rows, coefs, found, rest)
    restore_mode(mode)
    return 0


eliminate_rows = linked(eliminate)


@kernel
@vectorized
def cholesky_rows(rows: Reals4, record: Record, span: Span, panel: Numbers2) -> int:
    """As `eliminate`, keeping each step's q rows, which are rows of ``L^H`` once scaled.

    ``panel`` gets those rows from the column of its first diagonal entry to the last column.
    What lies left of the diagonal is not written.
    """
    j_start, j_stop, u_stop, u_start, from_zero = span
    m = rows.shape[2]
    stop = j_start * m + u_start + panel.shape[1]
    status = 0
    mode = flush_subnormals()
    for j in range(j_start, j_stop):
        status = eliminate_rows(rows, record, new_span(j, j + 1, u_stop, u_start, from_zero), stop)
        if status:
            break
        for u in range(u_start, u_stop):
            row = (j - j_start) * m + u - u_start
            scale = 1.0 / math.sqrt(record.current[1, u])
            target = panel[row, row:]
            real = rows[1, 0, u, MARGIN + u :]
            imaginary = rows[1, -1, u, MARGIN + u :]
            for c in range(len(target)):
                target[c] = join(panel, real[c] * scale, imaginary[c] * scale)
            target[0] = real[0] * scale
    restore_mode(mode)
    return status
