"""Block steps of the recursion: finding their coefficients, and applying them to rows.

The shift U is an offset. In step ``j``, column ``c`` of the p rows meets column
``c + q_origin - j * width`` of the q rows. Column ranges are widened to whole vectors; the
extra columns are spent residuals or zero padding.

A ``span`` is ``(j_start, j_stop, u_start, u_stop, opening)``: the steps, the q rows within each
(all of them, unless there is one step), and whether step 0 is the triangular one that opens
the recursion.
"""

import math
from typing import Any

from numba import intp  # a bare constant in a call would compile the callee again

from .codegen.jit import helper, kernel
from .codegen.target import LANES, MARGIN
from .codegen.vector import flush_subnormals, restore_mode
from .fused import fused_columns, fused_steps
from .planes import entry, join
from .rotation import rotate

_L1_DOUBLES = 3072
_STRIP_UNIT = 32  # a multiple of every tile's width
_PANEL = 16  # q rows whose rotations are found before the rest of the window catches up
_WINDOW_STEPS = 16  # steps found on a short window before the long rows catch up


@helper
def _round_up(column: int) -> int:
    return (column + LANES - 1) & -LANES


@kernel
def advance(rows: Any, coefs: Any, span: tuple[int, ...], extent: tuple[int, ...]) -> None:
    """Apply known steps, taking one strip that fits L1 through all of them before the next.

    ``extent`` is ``(width, q_origin, start, stop, spent, filled)``. Step ``j`` covers the
    columns from ``max(start, j * spent)`` to ``min(stop, filled + j * width)``: residual rows
    are used up from the left, and polynomials grow to the right.
    """
    j_start, j_stop, u_start, u_stop, opening = span
    width, q_origin, start, stop, spent, filled = extent
    m = rows.shape[2]
    stop = _round_up(stop)
    start = max(start, j_start * spent & -LANES)
    mode = flush_subnormals()
    tile = fused_columns(coefs, width) if j_stop - j_start > 1 else 0
    if tile:
        for left in range(start, stop, tile):
            first = max(j_start, (left - filled) // width + 1)
            last = min(j_stop, (left + tile - 1) // width + 1) if spent else j_stop
            if first < last:
                fused_steps(rows, coefs, (width, first, last, left, q_origin))
        restore_mode(mode)
        return
    strip = max(_STRIP_UNIT, _L1_DOUBLES // (2 * m * rows.shape[1]) & -_STRIP_UNIT)
    for left in range(start, stop, strip):
        right = min(left + strip, stop)
        for j in range(j_start, j_stop):
            k_stop = u_stop if opening and j == 0 else m
            low = max(left, j * spent & -LANES)
            high = min(right, _round_up(filled + j * width))
            rotate(rows, coefs, (j, k_stop, u_start, u_stop, q_origin - j * width, low, high))
    restore_mode(mode)


@helper
def _find_column(rows: Any, record: Any, j: int, u: int, k_stop: int) -> bool:
    """Equations (7), (9) and (10) for q row ``u``; False if its minor is not positive."""
    coefs, variances, current = record
    column = j * rows.shape[2] + u
    pivot = rows[1, 0, u, MARGIN + u]
    v = current[1, u]
    if not (v > 0.0 and pivot > 0.0):
        return False
    for k in range(k_stop - 1, -1, -1):
        residual = entry(rows, coefs, 0, k, column)
        v_prime = current[0, k]
        # Dividing by the residual pivot clears the entry, and this a' keeps the rotation
        # hyperbolic. Taking a' from (8) and (11) costs up to two digits.
        a = join(coefs, residual.real / pivot, residual.imag / pivot)
        a_prime = a.conjugate() * (v / v_prime)
        shrink = 1.0 - (a * a_prime).real
        pivot -= (a_prime * residual).real
        v *= shrink
        v_prime *= shrink
        if not (v > 0.0 and v_prime > 0.0 and pivot > 0.0):
            return False
        coefs[j, k, u, 0] = a
        coefs[j, k, u, 1] = a_prime
        variances[j, k, u, 0] = v
        variances[j, k, u, 1] = v_prime
        current[0, k] = v_prime
    current[1, u] = v
    return True


@helper
def _find_step(rows: Any, record: Any, step: tuple[int, ...]) -> int:
    """Find ``step = (j, u_start, u_stop, triangular, stop)``, and apply it up to ``stop``."""
    j, u_start, u_stop, triangular, stop = step
    coefs, variances, current = record
    m = rows.shape[2]
    shift, window = MARGIN - j * m, _round_up(j * m + u_stop)
    for top in range(u_start, u_stop, _PANEL):
        bottom = min(top + _PANEL, u_stop)
        near = _round_up(j * m + bottom)
        for u in range(top, bottom):
            k_stop = u if triangular else m
            if triangular:
                variances[0, u, u, 0] = variances[0, u, u, 1] = current[1, u]
            if not _find_column(rows, record, j, u, k_stop):
                return j * m + u + 1
            rotate(rows, coefs, (j, k_stop, u, u + 1, shift, (j * m + u) & -LANES, near))
        if near < window:
            rotate(rows, coefs, (j, bottom if triangular else m, top, bottom, shift, near, window))
    k_stop = u_stop if triangular else m
    rotate(rows, coefs, (j, k_stop, u_start, u_stop, shift, window, _round_up(stop)))
    return 0


@kernel
def eliminate(rows: Any, record: Any, span: tuple[int, ...], stop: int) -> int:
    """Find the coefficients of some steps from residual rows of ``stop`` columns, and apply them.

    ``record`` is ``(coefs, variances, current)``, where ``current`` holds v' of each p row and
    v of each q row. Returns 0, or one more than the column that broke down.
    """
    j_start, j_stop, u_start, u_stop, opening = span
    m = rows.shape[2]
    stride = max(2, min(_WINDOW_STEPS, 8 * _WINDOW_STEPS // m))
    mode = flush_subnormals()
    for first in range(j_start, j_stop, stride):
        last = min(first + stride, j_stop)
        edge = _round_up(last * m)
        for j in range(first, last):
            status = _find_step(rows, record, (j, u_start, u_stop, opening * (j == 0), edge))
            if status:
                restore_mode(mode)
                return status
        if edge < stop:
            found = (first, last, u_start, u_stop, opening)
            advance(rows, record[0], found, (m, intp(MARGIN), edge, stop, m, stop))
    restore_mode(mode)
    return 0


@kernel
def cholesky_rows(rows: Any, record: Any, span: tuple[int, ...], panel: Any) -> int:
    """As `eliminate`, keeping each step's q rows, which are rows of ``L^H`` once scaled.

    ``panel`` gets those rows from the column of its first diagonal entry to the last column.
    What lies left of the diagonal is not written.
    """
    j_start, j_stop, u_start, u_stop, opening = span
    m = rows.shape[2]
    stop = j_start * m + u_start + panel.shape[1]
    status = 0
    mode = flush_subnormals()
    for j in range(j_start, j_stop):
        status = _find_step(rows, record, (j, u_start, u_stop, opening * (j == 0), stop))
        if status:
            break
        for u in range(u_start, u_stop):
            row = (j - j_start) * m + u - u_start
            scale = 1.0 / math.sqrt(record[2][1, u])
            target = panel[row, row:]
            real = rows[1, 0, u, MARGIN + u :]
            imaginary = rows[1, -1, u, MARGIN + u :]
            for c in range(len(target)):
                target[c] = join(panel, real[c] * scale, imaginary[c] * scale)
            target[0] = real[0] * scale
    restore_mode(mode)
    return status
