"""The matrix and its inverse with no transform: by a `Stripe`, and by a `DenseFactor`.

They suit a matrix that is small or has few blocks. The operators take ``(m, k, n)`` vectors, as
the others do, and copy each into the matrix's own order, which is time first.
"""

from typing import Any

import numpy as np

from ..._base.tolerances import RUNNING_TERMS
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, kernel, routine, uintp, vectorized
from ..._jit.signatures import Numbers2
from ..layouts import DenseFactor, Stripe
from ..loops import add_conjugate, clear, dot


@kernel
@vectorized
def fill_upper(stripe: Numbers2, dense: Numbers2) -> None:
    """Repeat the ``(m, N)`` rows of a stripe down the upper triangle."""
    m, size = stripe.shape
    for top in range(0, size, m):
        for r in range(m):
            source, target = stripe[r, r : size - top], dense[top + r, top + r :]
            for c in range(len(target)):
                target[c] = source[c]


@helper
def _read(series: Any, j: int, vector: Any) -> None:
    m, _, n = series.shape
    for c in range(m):
        for t in range(n):
            vector[uintp(t * m + c)] = series[uintp(c), uintp(j), uintp(t)]


@helper
def _write(vector: Any, series: Any, j: int) -> None:
    m, _, n = series.shape
    for c in range(m):
        for t in range(n):
            series[uintp(c), uintp(j), uintp(t)] = vector[uintp(t * m + c)]


def operator_work(rows: int, dtype: np.dtype) -> int:
    """For either operator of a matrix with that many rows."""
    return doubles_in((rows,), dtype) + doubles_in((2, rows), dtype)


@routine
@vectorized
def apply_stripe(stripe: Stripe, x: Any, out: Any, table: Any, work: Any) -> None:
    """``out = R x``. Each row of the stripe serves as a row of ``R``, and as a column."""
    m, size = stripe.rows.shape
    vector, work = carve(work, (size,), x)
    sums, _ = carve(work, (2, size), x)
    total, recent = sums[0], sums[1]
    for j in range(x.shape[1]):
        _read(x, j, vector)
        clear(sums)
        for top in range(0, size, m):
            for r in range(m):
                row, i = stripe.rows[r, r : size - top], top + r
                total[i] += recent[i] + dot(row, vector[i:])
                add_conjugate(recent[i + 1 :], vector[i], row[1:])
                if (i + 1) % RUNNING_TERMS == 0:
                    for later in range(uintp(i + 1), uintp(size)):
                        total[later] += recent[later]
                        recent[later] = 0.0
        _write(total, out, j)


@routine
@vectorized
def substitute(factor: DenseFactor, b: Any, out: Any, table: Any, work: Any) -> None:
    """``out = R^-1 b``. The two arrays may be the same."""
    upper, reciprocals = factor
    size = len(upper)
    x, _ = carve(work, (size,), b)
    for j in range(b.shape[1]):
        _read(b, j, x)
        for i in range(size):
            x[i] *= reciprocals[i]
            add_conjugate(x[i + 1 :], -x[i], upper[i, i + 1 :])
        for i in range(size - 1, -1, -1):
            x[i] = (x[i] - dot(upper[i, i + 1 :], x[i + 1 :])) * reciprocals[i]
        _write(x, out, j)
