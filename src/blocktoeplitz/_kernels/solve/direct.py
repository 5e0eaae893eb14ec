"""The matrix and its inverse with no transform, which suits a small matrix or few blocks.

The operators take ``(m, k, n)`` vectors, as the others do. Those by a `Stripe` and a `DenseFactor`
copy each into the matrix's own order, which is time first.

The *lattice* solves by the recorded rotations alone. The q polynomials of all the steps are the
rows of a triangular ``Q``, and ``R^-1 = Q^H V^-1 Q``, where the diagonal ``V`` holds their
variances. A vector ``b``, reversed in time, goes through the steps as a residual row does, and each
step leaves one block of ``Q b`` in the last term of the q rows. ``Q^H`` takes the rotations
backwards. Numbering the rows from the other end restores their usual order, so the same kernel
serves. Each pass costs ``2 N^2`` flops a vector. In the kernel rows a vector's ``m`` channels are
the rows, and each term has a column for each of the ``k`` vectors.
"""

from typing import Any

import numpy as np

from ..._base.tolerances import RUNNING_TERMS
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    helper,
    is_complex,
    join,
    kernel,
    reshaped,
    routine,
    uintp,
    vectorized,
)
from ..._jit.signatures import Numbers2
from ..._jit.target import MARGIN
from ..layouts import DenseFactor, Record, Stripe, new_extent, new_span
from ..loops import add_conjugate, clear, dot
from ..schur.planes import rows_doubles, rows_shape
from ..schur.steps import advance_rows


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


@routine
@vectorized
def _reverse(step: Any, out: Any) -> None:
    for i in range(len(out)):
        out[uintp(i)] = step[uintp(len(out) - 1 - i)].conjugate()


@routine
def _innovations(coefs: Any, b: Any, out: Any, work: Any) -> None:
    """``out = Q b``, for ``(m, k, n)`` vectors."""
    m, k, n = b.shape
    rows, _ = carve(work, rows_shape(m, n * k, 1 + is_complex(b)), work)
    for c in range(m):
        for i in range(k):
            for t in range(n):
                value, column = b[c, i, n - 1 - t], t * k + i
                rows[0, -1, c, column] = rows[1, -1, c, MARGIN + column] = value.imag
                rows[0, 0, c, column] = rows[1, 0, c, MARGIN + column] = value.real
    for j in range(n):
        extent = new_extent(k, MARGIN, stop=n * k, filled=n * k, spent=k)
        advance_rows(rows, coefs, new_span(j, j + 1, u_stop=m, from_zero=1), extent)
        last = MARGIN + (n - 1 - j) * k
        for c in range(m):
            for i in range(k):
                out[c, i, j] = join(b, rows[1, 0, c, last + i], rows[1, -1, c, last + i])


def lattice_work(shape: tuple[int, int, int], dtype: np.dtype) -> int:
    m, k, n = shape
    return rows_doubles(m, n * k, dtype) + doubles_in((m, m, 2), dtype)


@routine
def apply_lattice(record: Record, b: Any, out: Any, work: Any) -> None:
    """``out = R^-1 b``, for ``(m, k, n)`` vectors."""
    coefs, variances = record.coefs, record.variances
    m, k, n = b.shape
    _innovations(coefs, b, out, work)
    rows, work = carve(work, rows_shape(m, n * k, 1 + is_complex(b)), work)
    adjoint, _ = carve(work, (1, m, m, 2), coefs)
    clear(rows)
    for done in range(n):
        j = n - 1 - done
        origin = MARGIN + j * k
        for c in range(m):
            for i in range(k):
                weight = out[c, i, j] * (1.0 / variances[j, 0, c, 0])
                rows[1, -1, m - 1 - c, origin + i] = weight.imag
                rows[1, 0, m - 1 - c, origin + i] = weight.real
        _reverse(reshaped(coefs[j], (2 * m * m,)), reshaped(adjoint, (2 * m * m,)))
        filled = (done + 1) * k
        extent = new_extent(k, origin, stop=filled, filled=filled)
        advance_rows(rows, adjoint, new_span(0, 1, u_stop=m), extent)
    for c in range(m):
        for i in range(k):
            for t in range(n):
                r, column = m - 1 - c, t * k + i
                real = rows[0, 0, r, column] + rows[1, 0, r, MARGIN + column]
                imaginary = rows[0, -1, r, column] + rows[1, -1, r, MARGIN + column]
                out[c, i, t] = join(b, real, imaginary)
