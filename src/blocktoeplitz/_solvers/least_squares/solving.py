"""The order in which the methods are tried, so that a solution is as accurate as QR's."""

from collections.abc import Iterator

from ..._base.errors import NotPositiveDefiniteError
from ..._recursion.record import Breakdown
from ..result import LOG
from .dense import QR, SAFE_CONDITION, Cholesky, first_dependent
from .equations import USUAL_ERROR, Equations, Solution
from .iteration import Iteration, has_dense_form

_REFINABLE_CONDITION = 1e14
_DEPENDENT = "the columns are dependent, to working precision"


def factor_by_qr(equations: Equations) -> QR:
    """If a lagged column is dependent it raises, with that column's number from 1 as the minor."""
    found = QR(equations)
    if (column := first_dependent(equations.shape, found.triangle)) is not None:
        raise NotPositiveDefiniteError(_DEPENDENT, column + 1)
    return found


def inverses(
    equations: Equations,
    *,
    iterate: bool = True,
    enough: float = SAFE_CONDITION,
    most_steps: int | None = None,
) -> Iterator[Iteration | Cholesky]:
    """The ways to solve, from the quickest to the most accurate, for the caller to try in turn.

    It raises as `factor_by_qr` does. ``enough`` is as for `Cholesky`. Given ``most_steps``, there
    is only an iteration of that length.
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
    yield factor_by_qr(equations)


def report_error(inverse: Iteration | Cholesky, error: float) -> None:
    outcome = "answered" if error <= USUAL_ERROR else "fell short"
    LOG.debug("least squares: %s %s; relative error %.1e", type(inverse).__name__, outcome, error)


def solve(
    equations: Equations, most_steps: int | None = None
) -> tuple[Solution, Iteration | Cholesky]:
    """The first solution that is accurate, or else the last; and the inverse that gave it."""
    for inverse in inverses(equations, most_steps=most_steps):
        solution = inverse.solve()
        report_error(inverse, solution.error)
        if solution.error <= USUAL_ERROR:
            break
    return solution, inverse
