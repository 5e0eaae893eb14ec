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
from ..._solvers import columns, select
from ..._solvers.general.attempts import has_dense_form
from ..._solvers.general.solver import GeneralSolver
from ..._solvers.general.system import GeneralSystem
from ..factor import factor
from .least_squares import suggest_penalty

Solve = Callable[[Array], Array]


def is_hermitian(column: Array, row: Array) -> bool:
    """Whether the matrix with that ``(n, m, m)`` first column and row is exactly Hermitian."""
    first = column[0]
    return bool((first == adjoint(first)).all() and (row[1:] == adjoint(column[1:])).all())


def _remedy(column: Array, row: Array) -> str:
    return f"Use lstsq with {suggest_penalty(np.concatenate([column, row[1:]]))}"


def _solve_or_warn(solver: GeneralSolver, remedy: Callable[[], str], b: Array) -> Array:
    (x, error), system = solver.solve(b), solver.system
    is_final = not system.norm or has_dense_form(system.size)
    doubt = "" if is_final else ", or has nearly singular leading blocks and is too large for LU"
    if x is None:
        raise LinAlgError(f"the matrix is singular{doubt}. {remedy()}")
    if not solver.is_regular:
        warn_inaccurate(
            f"the matrix is singular to working precision{doubt}, so the solution may be "
            f"inaccurate, or one of many. {remedy()}"
        )
    elif error > GENERAL_BOUND:
        warn_inaccurate(
            f"the solution has a backward error of {error:.1e}, above the usual "
            f"{GENERAL_BOUND:.0e}: the matrix is nearly singular{doubt}. {remedy()}"
        )
    elif columns.underflows(x, b):
        warn_inaccurate(columns.UNDERFLOW)
    return checks.representable(x, "the solution")


def solver(column: Array, row: Array, workers: int, may_be_definite: bool = True) -> Solve:
    """A function that solves for ``(N,)`` or ``(N, k)`` columns, and keeps its factorization."""
    hermitian = is_hermitian(column, row)
    if may_be_definite and hermitian and (column[0].diagonal().real > 0).all():
        with suppress(NotPositiveDefiniteError):
            return factor(column, workers=workers).solve
    system = GeneralSystem(column, row, workers)
    own = GeneralSolver(system, select.attempts(system.size, hermitian))
    solve = partial(_solve_or_warn, own, partial(_remedy, column, row))
    return lambda b: columns.like_matrix(solve, b, column.dtype)
