"""Right-hand sides that go through the recursion, and lose a multiple of each finished q row.

The q residuals are the columns of the Cholesky factor, so that is forward substitution, or with
given multiples a product with that factor, ``L``. `RhsRows` has the layout. Here ``sides`` are the
right-hand sides as rows, and ``weights`` are the multiples.
"""

import math
from typing import Any

from ..._jit.language import helper, join, kernel, vectorized
from ..._jit.signatures import Numbers2, Numbers4, Reals4
from ..._jit.target import MARGIN
from ..layouts import Extent, Record, RhsRows, Span, new_span
from .steps import advance_rows, eliminate_rows


@helper
def _subtract(target: Any, weight: Any, rows: Any, u: int, column: int) -> None:
    real, imaginary = rows[1, 0, u, column:], rows[1, -1, u, column:]
    for c in range(len(target)):
        target[c] -= weight * join(target, real[c], imaginary[c])


@kernel
@vectorized
def find(rows: Reals4, record: Record, from_zero: int, rhs: RhsRows, solving: bool) -> int:
    """`steps.eliminate` for ``len(rhs.values) // m`` steps, taking the right-hand sides along.

    If ``solving``, each weight is chosen to clear one entry of ``rhs.rows``, and ``rhs.values``
    gets ``L^-1`` times those rows. Otherwise the weights come from ``rhs.values``, which is then
    overwritten by the rows plus ``L @ values``.
    """
    sides, weights, values = rhs
    m, stop = rows.shape[2], len(values)
    for j in range(stop // m):
        status = eliminate_rows(
            rows, record, new_span(j, j + 1, u_stop=m, from_zero=from_zero), stop
        )
        if status:
            return status
        for u in range(m):
            column, spread = j * m + u, math.sqrt(record.current[1, u])
            pivot = rows[1, 0, u, MARGIN + u]
            for i in range(len(sides)):
                if solving:
                    weight = sides[i, column] * (1.0 / pivot)
                    values[column, i] = weight * spread
                else:
                    weight = values[column, i] * (-1.0 / spread)
                    values[column, i] = sides[i, column] - weight * pivot
                _subtract(sides[i, column + 1 :], weight, rows, u, MARGIN + u + 1)
                weights[column, i] = weight
    return 0


@kernel
@vectorized
def carry(
    rows: Reals4, coefs: Numbers4, span: Span, extent: Extent, sides: Numbers2, weights: Numbers2
) -> None:
    """`steps.advance` for whole steps, taking ``sides`` along with the weights that `find` gave."""
    width, q_origin, stop, filled, _, spent, _ = extent
    m = rows.shape[2]
    for j in range(span.start, span.stop):
        advance_rows(rows, coefs, new_span(j, j + 1, u_stop=m, from_zero=span.from_zero), extent)
        low, high = j * spent, min(stop, filled + j * width)
        for u in range(m):
            for i in range(len(sides)):
                column = low + q_origin - j * width
                _subtract(sides[i, low:high], weights[j * m + u, i], rows, u, column)
