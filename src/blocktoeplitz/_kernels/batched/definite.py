"""Stacks of definite systems, as ``(count, n, m, m)`` blocks. Each result has that leading axis.

`by_formula` takes the route that `factor` does, and one `Factors` record in the workspace serves
every matrix in turn. A matrix is in doubt wherever the factorization would warn, raise or work
harder.

For tiny systems, `by_cholesky` and `invert_stack` keep the recursion's Cholesky factor. The q
residuals are, once scaled, the rows of ``L^H`` in ``R = L L^H``, and are kept as a dense ``(N, N)``
upper triangle. A matrix is in doubt unless it is well conditioned and any solution has passed its
check.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._base import tuning
from ..._base.arrays import Array
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, is_complex, kernel, linked, reshaped, vectorized
from ..._jit.signatures import Integers1, Numbers2, Numbers3, Numbers4, Numbers5, Reals1, Reals2
from ..._jit.target import MARGIN
from .. import equilibration
from ..equilibration import Strides
from ..layouts import UNVERIFIED, Factors, Limits, Record, new_span
from ..loops import clear, row_product
from ..schur import opening
from ..schur.planes import rows_doubles, rows_shape
from ..schur.results import inverse_ends, leading_logdets, predictors, predictors_work
from ..schur.steps import cholesky_rows
from ..solve import checked
from ..solve.checked import CLEAR_ODDS
from ..solve.norms import regular_limit
from ..solve.refinement import count_unverified

_equilibrate, _recursion = linked(equilibration.equilibrate), linked(opening.factor)
_solve_uncached, _solve_dense = linked(checked.solve_uncached), linked(checked.solve_dense)
_leading_logdets, _ends = linked(leading_logdets), linked(inverse_ends)
_predictors, _cholesky_rows = linked(predictors), linked(cholesky_rows)


class Results(NamedTuple):
    """The outputs for each matrix. Any of the last three has no items if it is not wanted."""

    solution: Numbers3
    logdet: Reals1
    predictors: Numbers5
    ends: Numbers2
    """These two are as `predictors` and `inverse_ends` fill them."""


@tuning.remembered
def formula_work(shape: tuple[int, int, int], dtype: np.dtype, leaf_steps: int) -> int:
    """The workspace for right-hand sides of shape ``(m, k, n)``."""
    m, k, n = shape
    held = sum(doubles_in((rows, m, n), dtype) for rows in (m, 2 * m, 2 * m))
    held += sum(doubles_in((count,)) for count in (m, m, 2 * n * m * m, 2 * m, n))
    return held + max(
        opening.factor_work(m, n, dtype, leaf_steps),
        checked.uncached_work((m, max(k, 1), n), dtype, False),
        predictors_work(m, n, dtype),
    )


@kernel
def by_formula(
    blocks: Numbers4,
    loading: float,
    limits: Limits,
    b: Numbers3,
    results: Results,
    errors: Reals2,
    steps: Integers1,
    table: Reals2,
    work: Reals1,
) -> int:
    """Solve for ``(count, N, k)`` columns, which may be none, and fill in the other results."""
    count, n, m, _ = blocks.shape
    lags, work = carve(work, (m, m, n), blocks)
    exponents, work = carve(work, (m,), m)
    scales, work = carve(work, (m,), work)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    polynomials, work = carve(work, (2 * m, m, n), blocks)
    leading, work = carve(work, (n,), work)
    record = Record(coefs, variances, current, 0.0)
    factors, flat = Factors(lags, exponents, record, polynomials), reshaped(lags, (lags.size,))
    for s in range(count):
        steps[s] = UNVERIFIED
        is_valid = _equilibrate(blocks[s], loading, exponents, scales, flat, Strides(m * n, n, 1))
        if not is_valid or _recursion(lags, record, polynomials, limits, table, work):
            continue
        steps[s] = _solve_uncached(
            factors, False, b[s], results.solution[s], errors[s], table, work
        )
        if steps[s] == UNVERIFIED:
            continue
        if len(results.logdet) or len(results.ends):
            _leading_logdets(record, exponents, leading)
        if len(results.logdet):
            results.logdet[s] = leading[-1]
        if len(results.ends):
            _ends(polynomials, current, exponents, leading[-1], results.ends[s])
        if len(results.predictors) and not _predictors(
            polynomials, current, exponents, results.predictors[s], work
        ):
            steps[s] = UNVERIFIED
    return count_unverified(steps)


class _Scratch(NamedTuple):
    stripe: Array
    exponents: Array
    scales: Array
    rows: Array
    record: Record
    upper: Array


@tuning.remembered
def cholesky_work(shape: tuple[int, int, int], dtype: np.dtype) -> int:
    """The workspace for either kernel here, with right-hand sides of shape ``(m, k, n)``."""
    m, _, n = shape
    held = sum(doubles_in((rows, n * m), dtype) for rows in (m, 2 * m, n * m))
    held += sum(doubles_in((count,)) for count in (m, m, 2 * n * m * m, 2 * m))
    solving = doubles_in((n,)) + checked.dense_work(shape, dtype)
    return held + rows_doubles(m, n * m, dtype) + max(solving, 2 * doubles_in((n * m,)))


@helper
def _blank_scratch(blocks: Any, work: Any) -> Any:
    _, n, m, _ = blocks.shape
    stripe, work = carve(work, (m, n * m), blocks)
    exponents, work = carve(work, (m,), m)
    scales, work = carve(work, (m,), work)
    rows, work = carve(work, rows_shape(m, n * m, 1 + is_complex(blocks)), work)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    upper, work = carve(work, (n * m, n * m), blocks)
    clear(rows)
    record = Record(coefs, variances, current, 0.0)
    return _Scratch(stripe, exponents, scales, rows, record, upper), work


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


@kernel
def by_cholesky(
    blocks: Numbers4,
    loading: float,
    b: Numbers3,
    x: Numbers3,
    logdets: Reals1,
    errors: Reals2,
    steps: Integers1,
    work: Reals1,
) -> int:
    """Solve for ``(count, N, k)`` columns, which may be none, and fill ``logdets`` unless empty."""
    scratch, work = _blank_scratch(blocks, work)
    stripe, exponents, _, _, record, upper = scratch
    leading, work = carve(work, (blocks.shape[1],), work)
    for s in range(len(blocks)):
        steps[s] = UNVERIFIED
        if _factor(blocks[s], loading, scratch):
            steps[s] = _solve_dense(stripe, upper, exponents, b[s], x[s], errors[s], work)
        if steps[s] != UNVERIFIED and len(logdets):
            _leading_logdets(record, exponents, leading)
            logdets[s] = leading[-1]
    return count_unverified(steps)


@kernel
@vectorized
def invert_stack(
    blocks: Numbers4, loading: float, inverses: Numbers3, steps: Integers1, work: Reals1
) -> int:
    """Fill the ``(count, N, N)`` inverses. Each one's condition is judged from its diagonal."""
    scratch, work = _blank_scratch(blocks, work)
    count, n, m, _ = blocks.shape
    scales, upper, size = scratch.scales, scratch.upper, n * m
    every_scale, work = carve(work, (size,), work)
    diagonal, _ = carve(work, (size,), work)
    for s in range(count):
        steps[s] = UNVERIFIED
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
            diagonal[i] = inverse[i, i] = reciprocal * (reciprocal - total)
        if CLEAR_ODDS * math.sqrt(row_product(diagonal, 0, diagonal, 0)) < regular_limit(size):
            steps[s] = 0
        for i in range(size):
            every_scale[i] = scales[i % m]
        for i in range(size):
            for j in range(size):
                inverse[i, j] *= every_scale[i] * every_scale[j]
    return count_unverified(steps)
