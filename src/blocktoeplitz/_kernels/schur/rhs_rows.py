"""Rows that ride along with the recursion, and lose a multiple of each q row as it is finished.

The q residuals are the columns of the Cholesky factor, so that is forward substitution, or
with given multiples a product. ``riders`` is ``(k, columns)``, in line with the p rows, and
``weights`` is ``(steps * m, k)``.
"""

import math
from typing import Any

from ..._jit.compiler import helper, vectorized
from ..._jit.target import MARGIN
from ..._jit.views import join
from .steps import advance_rows, eliminate_rows


@helper
def _subtract(target: Any, weight: Any, rows: Any, u: int, column: int) -> None:
    real, imaginary = rows[1, 0, u, column:], rows[1, -1, u, column:]
    for c in range(len(target)):
        target[c] -= weight * join(target, real[c], imaginary[c])


@vectorized
def find(rows: Any, record: Any, opening: int, arrays: Any, solving: bool) -> int:
    """As `schur.eliminate` for all the steps of ``arrays = (riders, weights, values)``.

    If ``solving``, the weights clear the riders, and ``values`` become ``L^-1`` of them.
    Otherwise the riders gain ``L @ values``, and ``values`` become the riders.
    """
    riders, weights, values = arrays
    m, stop = rows.shape[2], len(values)
    for j in range(stop // m):
        status = eliminate_rows(rows, record, (j, j + 1, 0, m, opening), stop)
        if status:
            return status
        for u in range(m):
            column, spread = j * m + u, math.sqrt(record[2][1, u])
            pivot = rows[1, 0, u, MARGIN + u]
            for i in range(len(riders)):
                if solving:
                    weight = riders[i, column] * (1.0 / pivot)
                    values[column, i] = weight * spread
                else:
                    weight = values[column, i] * (-1.0 / spread)
                    values[column, i] = riders[i, column] - weight * pivot
                _subtract(riders[i, column + 1 :], weight, rows, u, MARGIN + u + 1)
                weights[column, i] = weight
    return 0


@vectorized
def carry(rows: Any, coefs: Any, span: Any, extent: Any, riders: Any, weights: Any) -> None:
    """As `schur.advance` for whole steps, with known weights."""
    width, q_origin, _, stop, spent, filled, _ = extent
    m = rows.shape[2]
    for j in range(span[0], span[1]):
        advance_rows(rows, coefs, (j, j + 1, 0, m, span[4]), extent)
        low, high = j * spent, min(stop, filled + j * width)
        for u in range(m):
            for i in range(len(riders)):
                column = low + q_origin - j * width
                _subtract(riders[i, low:high], weights[j * m + u, i], rows, u, column)
