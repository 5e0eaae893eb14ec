"""The order in which the methods are tried, so that a solution is as accurate as QR's."""

from collections.abc import Callable, Iterator
from contextlib import suppress

from ..._base.arrays import Array
from ..._base.errors import NotPositiveDefiniteError
from ..._recursion.record import Breakdown
from ..protocol import LOG
from .dense import QR, SAFE_CONDITION, Cholesky, first_dependent
from .equations import USUAL_ERROR, Equations, Solution
from .iteration import Augmented, Iteration, has_dense_form, suits_tiles

Inverse = Iteration | Cholesky
_REFINABLE_CONDITION = 1e14
_TRIAL_STEPS = 60  # of the iteration, which is far quicker than that if it converges
_DAMPING = 10
_DEPENDENT = "the columns are dependent, to working precision"


def inverses(
    equations: Equations,
    diagonals: Array | None = None,
    *,
    iterate: bool = True,
    enough: float = SAFE_CONDITION,
) -> Iterator[Inverse]:
    """The ways to solve, from the quickest to the most accurate, for the caller to try in turn.

    If a lagged column is dependent it raises, with that column's number from 1 as the minor.
    ``diagonals`` are given if the rows are one block Toeplitz matrix. ``enough`` is for `Cholesky`.
    """
    design = equations.design
    if diagonals is not None and design.iterates and suits_tiles(equations, diagonals):
        # The iteration is poor where a causal response is cut off. A square needs no second try.
        if diagonals.shape[2] != 2 * design.shape.reach + 1:
            with suppress(Breakdown):
                yield Iteration(equations, _TRIAL_STEPS)
        yield Augmented(equations, diagonals, 1)
        if equations.amount:
            yield Augmented(equations, diagonals, _DAMPING)
    is_dense = has_dense_form(design.shape, design.sums.newest.dtype)
    if design.iterates and (iterate or not is_dense):
        try:
            yield Iteration(equations)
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
    diagonals: Array | None = None,
    solve_by: Callable[[Inverse], Solution] = lambda inverse: inverse.solve(),
) -> tuple[Solution, Inverse]:
    """The first solution that is accurate, or else the last; and the inverse that gave it."""
    for inverse in inverses(equations, diagonals):
        solution = solve_by(inverse)
        error = solution.error if inverse.has_converged else 1.0
        # What error the augmented system leaves is the problem's own, which QR would have too.
        is_final = error < 1 if isinstance(inverse, Augmented) else error <= USUAL_ERROR
        name, outcome = type(inverse).__name__, "answered" if is_final else "fell short"
        LOG.debug("least squares: %s %s; relative error %.1e", name, outcome, error)
        if is_final:
            break
    return solution._replace(error=error), inverse
