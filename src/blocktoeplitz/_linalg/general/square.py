"""Solving a square system: as a definite one if it is that, and otherwise by the general solver."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from ..._base import checks
from ..._base.arrays import Array, adjoint
from ..._base.errors import NotPositiveDefiniteError, warn_inaccurate
from ..._base.tolerances import GENERAL_BOUND
from ..._recursion.costs import Size
from ..._solvers import columns, select
from ..._solvers.general.solver import GeneralSolver
from ..._solvers.general.system import reach_of
from ..diagnosis import suggest_penalty, warn_if_inaccurate
from ..factorization import factor

Solve = Callable[[Array], Array]


def is_hermitian(column: Array, row: Array) -> bool:
    """Whether the matrix with that ``(n, m, m)`` first column and row is exactly Hermitian."""
    first = column[0]
    return bool((first == adjoint(first)).all() and (row[1:] == adjoint(column[1:])).all())


def _solve_or_warn(solver: GeneralSolver, column: Array, row: Array, b: Array) -> Array:
    def remedy() -> str:
        return f"Use lstsq with {suggest_penalty(np.concatenate([column, row[1:]]))}"

    x, error = solver.solve(b)
    doubt = ", or has nearly singular leading blocks and is too large for LU"
    doubt = "" if solver.is_conclusive else doubt
    if x is None:
        raise LinAlgError(f"the matrix is singular{doubt}. {remedy()}")
    if not solver.is_regular:
        warn_inaccurate(
            f"the matrix is singular to working precision{doubt}, so the solution may be "
            f"inaccurate, or one of many. {remedy()}"
        )
    else:
        cause = f"The matrix is nearly singular{doubt}"
        warn_if_inaccurate(x, b, error, lambda: f"{cause}. {remedy()}", GENERAL_BOUND)
    return checks.representable(x, "the solution")


def is_banded(column: Array, row: Array, hermitian: bool) -> bool:
    """Whether it has so few diagonals that it is solved as a band, even if it is definite."""
    (n, m, _), reach = column.shape, reach_of(column, row)
    size = Size(m, n, column.dtype.kind == "c")
    return max(reach) < n - 1 and select.is_banded(size, reach, hermitian)


def solver(column: Array, row: Array, workers: int, may_be_definite: bool = True) -> Solve:
    """A function that solves for ``(N,)`` or ``(N, k)`` columns, and keeps its factorization."""
    hermitian = is_hermitian(column, row)
    may_be_definite &= hermitian and bool((column[0].diagonal().real > 0).all())
    if may_be_definite and not is_banded(column, row, hermitian):
        with suppress(NotPositiveDefiniteError):
            return factor(column, workers=workers).solve
    own = select.general_solver(column, row, workers, hermitian)
    return lambda b: columns.like_matrix(partial(_solve_or_warn, own, column, row), b, column.dtype)
