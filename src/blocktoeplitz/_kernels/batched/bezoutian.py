"""Stacks of systems by the route that `factor` takes, with no Python between its parts.

The input is ``(count, n, m, m)`` blocks, and each result has that leading axis. One `Factors`
record in the workspace serves every matrix in turn. A matrix is in doubt wherever the
factorization would warn, raise or work harder.
"""

from typing import NamedTuple

import numpy as np

from ..._base import tuning
from ..._base.workspace import doubles_in
from ..._jit.language import carve, kernel, linked, reshaped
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


class Results(NamedTuple):
    """The outputs for each matrix. Any of the last three has no items if it is not wanted."""

    solution: Numbers3
    logdet: Reals1
    predictors: Numbers5
    ends: Numbers2
    """These two are as `predictors.predictors` and `predictors.inverse_ends` fill them."""


@tuning.remembered
def stack_work(shape: tuple[int, int, int], dtype: np.dtype, leaf_steps: int) -> int:
    """The workspace for right-hand sides of shape ``(m, k, n)``."""
    m, k, n = shape
    held = sum(doubles_in((rows, m, n), dtype) for rows in (m, 2 * m, 2 * m))
    held += sum(doubles_in((count,)) for count in (m, m, 2 * n * m * m, 2 * m, n))
    return held + max(
        opening.factor_work(m, n, dtype, leaf_steps),
        uncached.solve_work((m, max(k, 1), n), dtype, False),
        predictors.predictors_work(m, n, dtype),
    )


@kernel
def solve_stack(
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
        steps[s] = _solve(factors, False, b[s], results.solution[s], errors[s], table, work)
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
