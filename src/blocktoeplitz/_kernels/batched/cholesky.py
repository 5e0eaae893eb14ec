"""Stacks of small systems: the recursion keeps its Cholesky factor, and solves with that."""

from typing import Any

from numba import intp

from ..._jit.compiler import helper, vectorized
from ..._jit.target import MARGIN
from ..._jit.views import carve, is_complex
from ..loops import add_conjugate, clear, dot
from ..schur.determinant import leading_logdets, log_product
from ..schur.planes import rows_shape
from ..schur.steps import cholesky_rows
from ..solve.stripe import is_zero, load_stripe, plainly_conditioned, plainly_solved, rescale


@helper
def _load_rows(stripe: Any, rows: Any, record: Any) -> None:
    m, size = stripe.shape
    for r in range(m):
        record[2][0, r] = record[2][1, r] = stripe[r, r].real
        for side in range(2):
            real, imaginary = rows[side, 0, r, side * MARGIN :], rows[side, -1, r, side * MARGIN :]
            for c in range(size):
                real[c] = stripe[r, c].real
                if is_complex(stripe):
                    imaginary[c] = stripe[r, c].imag


@helper
def _blank_scratch(blocks: Any, work: Any) -> Any:
    _, n, m, _ = blocks.shape
    stripe, work = carve(work, (m, n * m), blocks)
    scales, work = carve(work, (m,), work)
    rows, work = carve(work, rows_shape(m, n * m, 1 + is_complex(blocks)), work)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    upper, work = carve(work, (n * m, n * m), blocks)
    reals, work = carve(work, (n * m,), work)
    vectors, work = carve(work, (4, n * m), blocks)
    clear(rows)
    clear(coefs)
    return stripe, scales, rows, (coefs, variances, current), upper, reals, vectors


@helper
def _factor(blocks: Any, loading: float, scratch: Any) -> bool:
    """Leave the scales, the record and the Cholesky factor in ``scratch``, or return False."""
    stripe, scales, rows, record, upper = scratch[:5]
    n, m, _ = blocks.shape
    if not load_stripe(blocks, loading, stripe, scales):
        return False
    _load_rows(stripe, rows, record)
    # Bare constants would compile each callee again.
    return not cholesky_rows(rows, record, (intp(0), n, intp(0), m, intp(1)), upper)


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
def solve_stack(blocks: Any, loading: float, b: Any, results: Any, noise: Any, work: Any) -> None:
    """Fill ``results = (x, logdet, vouched)`` for each system, given its ``(N, k)`` columns.

    ``logdet`` may be empty, which saves the logarithms.
    """
    x, logdets, vouched = results
    scratch = _blank_scratch(blocks, work)
    stripe, scales, _, record, upper, reciprocals, vectors = scratch
    rhs, solution, residual = vectors[0], vectors[1], vectors[2]
    count, n, m = blocks.shape[:3]
    for s in range(count):
        vouched[s] = False
        if not _factor(blocks[s], loading, scratch):
            continue
        for i in range(n * m):
            reciprocals[i] = 1.0 / upper[i, i].real
            residual[i] = noise[i]
        _substitute(upper, reciprocals, residual)
        plain = plainly_conditioned(residual)
        for column in range(b.shape[2]):
            rescale(b[s, :, column], scales, rhs)
            for i in range(n * m):
                solution[i], residual[i] = 0.0, rhs[i]
            for _ in range(2):  # the second turn refines
                _substitute(upper, reciprocals, residual)
                for i in range(n * m):
                    solution[i] += residual[i]
                if plainly_solved(stripe, scales, rhs, solution, vectors[2:]):
                    break
            else:
                plain &= is_zero(b[s, :, column])
            rescale(solution, scales, x[s, :, column])
        vouched[s] = plain
        if len(logdets):
            leading_logdets(record, log_product(stripe, intp(1), scales), reciprocals)
            logdets[s] = reciprocals[n - 1]


@vectorized
def invert_stack(blocks: Any, loading: float, results: Any, work: Any) -> None:
    """Fill ``results = (inverse, vouched)`` for each matrix."""
    inverses, vouched = results
    scratch = _blank_scratch(blocks, work)
    scales, upper, every_scale, vectors = scratch[1], scratch[4], scratch[5], scratch[6]
    count, n, m, _ = blocks.shape
    size = n * m
    for s in range(count):
        vouched[s] = False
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
        vouched[s] = plainly_conditioned(vectors[0])
        for i in range(size):
            every_scale[i] = scales[i % m]
        for i in range(size):
            for j in range(size):
                inverse[i, j] *= every_scale[i] * every_scale[j]
