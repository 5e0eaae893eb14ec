"""The order in which the methods are tried, so that a solution is as accurate as QR's."""

from collections.abc import Callable, Iterator

from ..._base.errors import NotPositiveDefiniteError
from ..._recursion.record import Breakdown
from ..result import LOG
from .dense import QR, SAFE_CONDITION, Cholesky, first_dependent
from .equations import USUAL_ERROR, Equations, Solution
from .iteration import Iteration, has_dense_form

Inverse = Iteration | Cholesky
_REFINABLE_CONDITION = 1e14
_DEPENDENT = "the columns are dependent, to working precision"


def inverses(
    equations: Equations,
    *,
    iterate: bool = True,
    enough: float = SAFE_CONDITION,
    most_steps: int | None = None,
) -> Iterator[Inverse]:
    """The ways to solve, from the quickest to the most accurate, for the caller to try in turn.

    If a lagged column is dependent it raises, with that column's number from 1 as the minor.
    ``enough`` is as for `Cholesky`. Given ``most_steps``, only an iteration that long is tried.
    """
    design = equations.design
    is_dense = not most_steps and has_dense_form(design.shape, design.sums.newest.dtype)
    if design.iterates and (iterate or not is_dense):
        try:
            yield Iteration(equations, most_steps)
        except Breakdown as breakdown:
            if not is_dense:
                raise NotPositiveDefiniteError(_DEPENDENT, breakdown.minor) from None
        if not is_dense:
            return
    if (factor := Cholesky(equations, enough)).condition <= _REFINABLE_CONDITION:
        yield factor
    factor = QR(equations)
    if (column := first_dependent(design.shape, factor.triangle)) is not None:
        raise NotPositiveDefiniteError(_DEPENDENT, column + 1)
    yield factor


def solve(
    equations: Equations,
    most_steps: int | None = None,
    solve_by: Callable[[Inverse], Solution] = lambda inverse: inverse.solve(),
) -> tuple[Solution, Inverse]:
    """The first solution that is accurate, or else the last; and the inverse that gave it."""
    for inverse in inverses(equations, most_steps=most_steps):
        solution = solve_by(inverse)
        error = solution.error if inverse.has_converged else 1.0
        name, outcome = type(inverse).__name__, "answered" if error <= USUAL_ERROR else "fell short"
        LOG.debug("least squares: %s %s; relative error %.1e", name, outcome, error)
        if error <= USUAL_ERROR:
            break
    return solution._replace(error=error), inverse
