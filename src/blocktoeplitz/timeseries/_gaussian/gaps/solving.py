"""Solving with the covariance of a support less its holes.

Let ``P`` be the support's inverse. With each hole at its conditional mean, ``P x`` is zero at the
holes, and elsewhere it is the solution. ``P`` at the holes, ``K``, tells how far to move them.
A hole with noise ``d`` is also pulled towards its observed value, with a *weight* of ``1/d``, which
``K`` gains on its diagonal. The weight of a gap is zero.

The solution is large, and ``R`` times it nearly cancels. Setting it to zero at the holes would
spoil that cancellation, so the holes' means are treated as unknowns too, and are refined with it.
"""

from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array
from .bands import BandFactor
from .covariance import column_scales, inner_products
from .supports import Support, substitute

TOLERANCE = 1e-11
"""The tolerance of refinement, for results that are to have all the digits that it can give."""
ONE_STEP = 1e-3
"""A tolerance that one step usually meets, which gains as many digits as the first solve had."""
_RESTARTS = 4
_STEPS = 12


class Holes(NamedTuple):
    """Their places, and the lower Cholesky factor of ``K``, their conditional precision matrix."""

    places: Array
    weights: Array
    """``(holes, 1)``."""
    lower: Array | BandFactor
    logdet: float = 0.0
    error: float = 0.0
    """The relative error of ``K`` in its worst direction, where that was measured."""

    def excess(self, solution: Array, moves: Array | float = 0.0) -> tuple[Array, Array]:
        """How far the holes are from their means, and the squared Mahalanobis length of that.

        ``moves`` is how far they have been moved from their observed values.
        """
        white = substitute(self.lower, solution[self.places] + self.weights * moves)
        return substitute(self.lower, white, transposed=True), inner_products(white, white)


NO_HOLES = Holes(np.empty(0, np.intp), np.empty((0, 1)), np.empty((0, 0)))


class Solution(NamedTuple):
    filled: Array
    """The given columns with their holes, and if refined all their gaps, at the means."""
    solution: Array
    """The inverse times them. At the gaps it is only nearly zero."""
    misfit: Array | float = 0.0
    """The weighted sum of the holes' squared moves. ``filled^H solution`` lacks it."""
    change: Array = np.empty((0, 0))
    """The last correction of ``filled``, which bounds its error."""


def solve(support: Support, holes: Holes, x: Array, tolerance: float | None = None) -> Solution:
    """Solve for the observed entries of ``x``, and fill in the holes.

    Given a tolerance, refine with precise residuals until the relative step is below it.
    """
    sizes, filled = column_scales(x), np.zeros(x.shape, support.covariance.dtype)
    filled[support.places] = x[support.places] / sizes
    moves = -filled[holes.places] / (1 + holes.weights)  # to its mean given itself alone
    filled[holes.places] = -moves * holes.weights
    # Filling gaps with zeros makes the first solve inaccurate, so repeat it. Refinement cannot do
    # this instead, since its residual would keep the rounding errors of that large first solution.
    for turn in range(_RESTARTS):
        solution = support.solve(filled)
        excess, distance = holes.excess(solution, moves)
        filled[holes.places] -= excess
        moves -= excess  # kept apart, since it can be far smaller than the values
        if not len(excess) or (turn and (distance <= inner_products(filled, solution)).all()):
            break
    change = (
        None if tolerance is None else _refine(support, holes, filled, solution, moves, tolerance)
    )
    misfit = inner_products(moves * sizes, holes.weights * moves * sizes)
    found = Solution(filled * sizes, solution * sizes, misfit)
    return found if change is None else found._replace(change=change * sizes)


def _refine(
    support: Support, holes: Holes, filled: Array, solution: Array, moves: Array, tolerance: float
) -> Array:
    """Refine ``filled``, ``solution`` and ``moves`` in place, and return `Solution.change`.

    The residual is updated, not recomputed, so that rounding the unknowns does not limit it.
    """

    def product(x: Array) -> Array:
        return support.covariance.precise_product(x) + support.noise * x

    outside = np.ones(len(filled), bool)
    outside[support.places] = False
    residual = filled - product(solution)
    for _ in range(_STEPS):
        step = support.solve(residual)
        length, change = np.abs(inner_products(residual, step)), product(step)
        solution += step
        residual -= change
        excess, distance = holes.excess(solution, moves)
        filled[holes.places] -= excess
        moves -= excess
        residual[holes.places] -= excess
        is_close = length + distance <= tolerance**2 * np.abs(inner_products(filled, solution))
        is_short = inner_products(step, step) <= tolerance**2 * inner_products(solution, solution)
        if (is_close & is_short).all():
            break
    filled[outside] = -residual[outside]
    change[support.places] = 0
    change[holes.places] = excess
    return change
