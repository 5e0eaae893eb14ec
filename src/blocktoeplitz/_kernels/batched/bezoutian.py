"""Stacks of systems by the route that `factor` takes, with no Python between its parts.

The input is ``(count, n, m, m)`` blocks, and each result has that leading axis. One `Factors`
record in the workspace serves every matrix in turn. A matrix is in doubt wherever the
factorization would warn, raise or work harder.
"""

from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, kernel, linked, reshaped, routine
from ..._jit.signatures import Integers1, Numbers2, Numbers3, Numbers4, Numbers5, Reals1, Reals2
from .. import equilibration
from ..equilibration import Strides
from ..layouts import UNVERIFIED, Factors, Limits, Record
from ..schur import determinant, opening, predictors
from ..solve import uncached
from ..solve.refinement import count_unverified

_equilibrate, _recursion = linked(equilibration.equilibrate), linked(opening.factor)
_solve, _predictors = linked(uncached.solve), linked(predictors.predictors)
_leading_logdets, _ends = linked(determinant.leading_logdets), linked(predictors.inverse_ends)


@tuning.remembered
def stack_work(shape: tuple[int, int, int], dtype: np.dtype, leaf_steps: int) -> int:
    """The workspace for any kernel here, with right-hand sides of shape ``(m, k, n)``."""
    m, k, n = shape
    held = sum(doubles_in((rows, m, n), dtype) for rows in (m, 2 * m, 2 * m))
    held += doubles_in((2 * m, m, n)) + 2 * doubles_in((m,)) + doubles_in((2, m))
    return held + max(
        opening.factor_work(m, n, dtype, leaf_steps),
        uncached.solve_work((m, max(k, 1), n), dtype, False),
        predictors.predictors_work(m, n, dtype),
        doubles_in((n,)),
    )


@helper
def _blank_factors(blocks: Any, work: Any) -> Any:
    _, n, m, _ = blocks.shape
    lags, work = carve(work, (m, m, n), blocks)
    exponents, work = carve(work, (m,), m)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    polynomials, work = carve(work, (2 * m, m, n), blocks)
    return Factors(lags, exponents, Record(coefs, variances, current, 0.0), polynomials), work


@routine
def _factor(
    blocks: Any, loading: float, limits: Limits, factors: Factors, table: Any, work: Any
) -> bool:
    lags, exponents, record, polynomials = factors
    m, _, n = lags.shape
    scales, work = carve(work, (m,), work)
    flat = reshaped(lags, (lags.size,))
    return _equilibrate(
        blocks, loading, exponents, scales, flat, Strides(m * n, n, 1)
    ) and not _recursion(lags, record, polynomials, limits, table, work)


@routine
def _factor_regular(
    blocks: Any, loading: float, limits: Limits, factors: Factors, table: Any, work: Any
) -> bool:
    """As `_factor`, but False too if the matrix is singular to working precision."""
    nothing, no_errors = reshaped(factors.lags, (0, 0)), reshaped(work, (0,))
    return _factor(blocks, loading, limits, factors, table, work) and (
        _solve(factors, False, nothing, nothing, no_errors, table, work) != UNVERIFIED
    )


@kernel
def solve_stack(
    blocks: Numbers4,
    loading: float,
    limits: Limits,
    b: Numbers3,
    x: Numbers3,
    logdets: Reals1,
    errors: Reals2,
    steps: Integers1,
    table: Reals2,
    work: Reals1,
) -> int:
    """Solve for ``(count, N, k)`` columns, which may be none, and fill ``logdets`` unless empty."""
    factors, work = _blank_factors(blocks, work)
    leading, _ = carve(work, (blocks.shape[1],), work)
    for s in range(len(blocks)):
        steps[s] = UNVERIFIED
        if _factor(blocks[s], loading, limits, factors, table, work):
            steps[s] = _solve(factors, False, b[s], x[s], errors[s], table, work)
        if steps[s] != UNVERIFIED and len(logdets):
            _leading_logdets(factors.record, factors.exponents, leading)
            logdets[s] = leading[-1]
    return count_unverified(steps)


@kernel
def predict_stack(
    blocks: Numbers4,
    loading: float,
    limits: Limits,
    out: Numbers5,
    steps: Integers1,
    table: Reals2,
    work: Reals1,
) -> int:
    """Fill ``out`` with the result of `predictors.predictors` for each matrix."""
    factors, work = _blank_factors(blocks, work)
    _, exponents, record, polynomials = factors
    for s in range(len(blocks)):
        is_done = _factor_regular(blocks[s], loading, limits, factors, table, work)
        is_done = is_done and _predictors(polynomials, record.current, exponents, out[s], work)
        steps[s] = 0 if is_done else UNVERIFIED
    return count_unverified(steps)


@kernel
def ends_stack(
    blocks: Numbers4,
    loading: float,
    limits: Limits,
    out: Numbers2,
    steps: Integers1,
    table: Reals2,
    work: Reals1,
) -> int:
    """Fill ``out`` with the result of `predictors.inverse_ends` for each matrix."""
    factors, work = _blank_factors(blocks, work)
    _, exponents, record, polynomials = factors
    leading, _ = carve(work, (blocks.shape[1],), work)
    for s in range(len(blocks)):
        steps[s] = UNVERIFIED
        if _factor_regular(blocks[s], loading, limits, factors, table, work):
            _leading_logdets(record, exponents, leading)
            _ends(polynomials, record.current, exponents, leading[-1], out[s])
            steps[s] = 0
    return count_unverified(steps)
