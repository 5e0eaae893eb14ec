"""Stacks of tiny systems: the recursion keeps its Cholesky factor, and solves with that.

The input is ``(count, n, m, m)`` blocks, and each result has that leading axis. The q residuals
are, once scaled, the rows of ``L^H`` in ``R = L L^H``, and are kept as a dense ``(N, N)`` upper
triangle. ``verified`` is left False unless the matrix is well conditioned and any solution has
passed its check.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import intp  # a bare constant would compile the callee again

from ..._base import tuning
from ..._base.arrays import Array
from ..._base.workspace import doubles_in
from ..._jit.compiler import helper, linked, vectorized
from ..._jit.target import MARGIN
from ..._jit.views import carve, is_complex, reshaped
from .. import equilibration
from ..equilibration import Strides
from ..layouts import Record, new_span
from ..loops import add_conjugate, clear, dot, fill_probe
from ..schur import determinant, steps
from ..schur.planes import rows_doubles, rows_shape
from ..solve.stripe import POWER_STEPS, is_solved, is_well_conditioned, is_zero, rescale

_equilibrate, _cholesky_rows = linked(equilibration.equilibrate), linked(steps.cholesky_rows)
_leading_logdets = linked(determinant.leading_logdets)


class _Scratch(NamedTuple):
    stripe: Array
    exponents: Array
    scales: Array
    rows: Array
    record: Record
    upper: Array
    reals: Array
    """``(N,)``."""
    vectors: Array
    """``(5, N)``."""


@tuning.remembered
def stack_work(m: int, n: int, dtype: np.dtype) -> int:
    numbers = sum(doubles_in((rows, n * m), dtype) for rows in (m, 2 * m, n * m, 5))
    reals = sum(doubles_in((count,)) for count in (m, m, 2 * n * m * m, 2 * m, n * m))
    return numbers + reals + rows_doubles(m, n * m, dtype)


@helper
def _blank_scratch(blocks: Any, work: Any) -> _Scratch:
    _, n, m, _ = blocks.shape
    stripe, work = carve(work, (m, n * m), blocks)
    exponents, work = carve(work, (m,), m)
    scales, work = carve(work, (m,), work)
    rows, work = carve(work, rows_shape(m, n * m, 1 + is_complex(blocks)), work)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    upper, work = carve(work, (n * m, n * m), blocks)
    reals, work = carve(work, (n * m,), work)
    vectors, work = carve(work, (5, n * m), blocks)
    clear(rows)
    record = Record(coefs, variances, current, 0.0)
    return _Scratch(stripe, exponents, scales, rows, record, upper, reals, vectors)


@helper
def _factor(blocks: Any, loading: float, scratch: _Scratch) -> bool:
    """Leave the scales, the record and the Cholesky factor in ``scratch``, or return False."""
    stripe, rows, record = scratch.stripe, scratch.rows, scratch.record
    n, m, _ = blocks.shape
    flat, strides = reshaped(stripe, (stripe.size,)), Strides(n * m, 1, m)
    if not _equilibrate(blocks, loading, scratch.exponents, scratch.scales, flat, strides):
        return False
    for r in range(m):
        for side in range(2):
            real, imaginary = rows[side, 0, r, side * MARGIN :], rows[side, -1, r, side * MARGIN :]
            for c in range(n * m):
                real[c] = stripe[r, c].real
                if is_complex(stripe):
                    imaginary[c] = stripe[r, c].imag
    return not _cholesky_rows(rows, record, new_span(0, n, u_stop=m, from_zero=1), scratch.upper)


@helper
def _substitute(upper: Any, reciprocals: Any, x: Any) -> None:
    """``x = R^-1 x``."""
    size = len(x)
    for i in range(size):
        x[i] *= reciprocals[i]
        add_conjugate(x[i + 1 :], -x[i], upper[i, i + 1 :])
    for i in range(size - 1, -1, -1):
        x[i] = (x[i] - dot(upper[i, i + 1 :], x[i + 1 :])) * reciprocals[i]


@vectorized
def solve_stack(
    blocks: Any, loading: float, b: Any, x: Any, logdets: Any, verified: Any, work: Any
) -> None:
    """Solve for ``(count, N, k)`` columns, which may be none, and fill ``logdets`` unless empty."""
    scratch = _blank_scratch(blocks, work)
    stripe, exponents, scales, _, record, upper, reciprocals, vectors = scratch
    noise, rhs, solution, residual = vectors[0], vectors[1], vectors[2], vectors[3]
    fill_probe(noise)
    count, n, m = blocks.shape[:3]
    for s in range(count):
        verified[s] = False
        if not _factor(blocks[s], loading, scratch):
            continue
        for i in range(n * m):
            reciprocals[i] = 1.0 / upper[i, i].real
            residual[i] = noise[i]
        is_good = False
        for power in range(1, POWER_STEPS + 1):
            if not is_good:
                _substitute(upper, reciprocals, residual)
                is_good = is_well_conditioned(residual, power)
        for column in range(b.shape[2]):
            rescale(b[s, :, column], scales, rhs)
            for i in range(n * m):
                solution[i], residual[i] = 0.0, rhs[i]
            for _ in range(2):  # the second turn refines
                _substitute(upper, reciprocals, residual)
                for i in range(n * m):
                    solution[i] += residual[i]
                if is_solved(stripe, scales, rhs, solution, vectors[3:]):
                    break
            else:
                is_good &= is_zero(b[s, :, column])
            rescale(solution, scales, x[s, :, column])
        verified[s] = is_good
        if len(logdets):
            _leading_logdets(record, exponents, reciprocals)
            logdets[s] = reciprocals[n - 1]


@vectorized
def invert_stack(blocks: Any, loading: float, inverses: Any, verified: Any, work: Any) -> None:
    """Fill the ``(count, N, N)`` inverses. Each one's condition is judged from its diagonal."""
    scratch = _blank_scratch(blocks, work)
    _, _, scales, _, _, upper, every_scale, vectors = scratch
    count, n, m, _ = blocks.shape
    size = n * m
    for s in range(count):
        verified[s] = False
        if not _factor(blocks[s], loading, scratch):
            continue
        # upper @ inverse = L^-1 is lower triangular, which gives the rows from last to first.
        inverse = inverses[s]
        for i in range(size - 1, -1, -1):
            reciprocal = 1.0 / upper[i, i].real
            factors, row = upper[i, i + 1 :], inverse[i, i + 1 :]
            for j in range(len(row)):
                row[j] = 0.0
            for k in range(len(row)):
                factor, source = -reciprocal * factors[k], inverse[i + 1 + k, i + 1 :]
                for j in range(len(row)):
                    row[j] += factor * source[j]
            total = 0.0
            for j in range(len(row)):
                inverse[i + 1 + j, i] = row[j].conjugate()
                total += (factors[j] * row[j].conjugate()).real
            vectors[0, i] = inverse[i, i] = reciprocal * (reciprocal - total)
        verified[s] = is_well_conditioned(vectors[0], intp(1))
        for i in range(size):
            every_scale[i] = scales[i % m]
        for i in range(size):
            for j in range(size):
                inverse[i, j] *= every_scale[i] * every_scale[j]
