"""Iterative refinement, and the backward error that every solver is judged by.

An approximate inverse is applied, the residual is measured, and corrections follow until it is
small enough. Every compiled solve goes through this one loop. The records that it is given say how
the matrix and the inverse are to be applied. Vectors are equilibrated, and ``(m, k, n)``.
"""

import math
from typing import Any

import numpy as np

from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, kernel, larger, linked, linked_by_layout, routine
from ..._jit.signatures import Numbers3, Reals1
from ..layouts import (
    UNVERIFIED,
    DenseFactor,
    Embedded,
    GeneralMatrix,
    Inverse,
    Matrix,
    Measure,
    Stripe,
    Triangle,
)
from ..loops import add_row, row_product
from . import banded, direct, embedding, operators

_CORRECTIONS = 5

_times_matrix = linked_by_layout(
    {
        Matrix: operators.apply_matrix,
        GeneralMatrix: operators.apply_general_matrix,
        Stripe: direct.apply_stripe,
    }
)
times_any_inverse = linked_by_layout(
    {
        Inverse: operators.apply_inverse,
        Embedded: embedding.precondition,
        DenseFactor: direct.substitute,
        Triangle: banded.substitute,
    }
)


@helper
def _backward_error(r_energy: float, x_energy: float, b_energy: float, norm: float) -> float:
    """``|r| / (|R||x| + |b|)``, or infinity if a norm is not finite."""
    error = math.sqrt(r_energy) / (norm * math.sqrt(x_energy) + math.sqrt(b_energy) + 1e-300)
    return error if error + x_energy < math.inf else math.inf


@kernel
def backward_errors(
    r: Numbers3, x: Numbers3, b: Numbers3, measure: Measure, errors: Reals1
) -> float:
    """Fill ``errors`` with each column's backward error, and return the worst.

    The vectors are ``(m, k, n)``. Each error is measured both equilibrated and in the caller's
    units, and the worse of the two counts.
    """
    units, norms = measure
    m, k, _ = r.shape
    worst = 0.0
    for j in range(k):
        r_own = x_own = b_own = r_given = x_given = b_given = 0.0
        for c in range(m):
            row, weight = c * k + j, units[c] * units[c]
            of_r, of_x = row_product(r, row, r, row), row_product(x, row, x, row)
            of_b = row_product(b, row, b, row)
            r_own, x_own, b_own = r_own + of_r, x_own + of_x, b_own + of_b
            r_given, x_given = r_given + of_r * weight, x_given + of_x / weight
            b_given += of_b * weight
        own = _backward_error(r_own, x_own, b_own, norms[0])
        errors[j] = larger(own, _backward_error(r_given, x_given, b_given, norms[1]))
        worst = larger(worst, errors[j])
    return worst


_errors = linked(backward_errors)


def refine_work(shape: tuple[int, int, int], dtype: np.dtype, operator_work: int) -> int:
    """``operator_work`` is the most that the matrix or the inverse needs."""
    return 2 * doubles_in(shape, dtype) + operator_work


@routine
def refine(
    inverse: Any,
    matrix: Any,
    measure: Measure,
    target: float,
    b: Any,
    x: Any,
    errors: Any,
    table: Any,
    work: Any,
) -> int:
    """Solve for ``b`` into ``x``, and correct the columns for as long as that clearly helps.

    ``errors`` gets their backward errors, and the result is the number of corrections, or
    `UNVERIFIED` if some column misses ``target``. If ``errors`` is empty, the solution is neither
    checked nor corrected.
    """
    m, k, n = b.shape
    r, work = carve(work, b.shape, b)
    step, work = carve(work, b.shape, b)
    times_any_inverse(inverse, b, x, table, work)
    before, worst, turn = math.inf, 0.0, 0
    for turn in range(_CORRECTIONS + 1 if len(errors) else 0):
        _times_matrix(matrix, x, r, table, work)
        for row in range(m * k):
            add_row(r, row, b, row, 0, n, -1.0)
        worst = _errors(r, x, b, measure, errors)
        if (worst <= target) | (turn == _CORRECTIONS) | (not 10 * worst < before):
            break
        before = worst
        times_any_inverse(inverse, r, step, table, work)
        for row in range(m * k):
            if errors[row % k] > target:
                add_row(x, row, step, row, 0, n, -1.0)
    return turn if worst <= target else UNVERIFIED


@helper
def count_unverified(steps: Any) -> int:
    count = 0
    for s in range(len(steps)):
        count += steps[s] == UNVERIFIED
    return count
