"""Solving with the covariance of a support less its holes.

Let ``P`` be the support's inverse. With each hole at its conditional mean, ``P x`` is zero at the
holes, and elsewhere it is the solution. ``P`` at the holes, ``K``, tells how far to move them.
A hole with noise ``d`` is also pulled towards its observed value, with a *weight* of ``1/d``, which
``K`` gains on its diagonal. The weight of a gap is zero.

The solution is large, and ``R`` times it nearly cancels. Setting it to zero at the holes would
spoil that cancellation, so the holes' means are treated as unknowns too, and are refined with it.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array, lazy
from .covariance import Covariance, inner_products, scatter
from .factors import DenseFactor, Factor

TOLERANCE = 1e-11
"""The tolerance of refinement, for results that are to have all the digits that it can give."""
ONE_STEP = 1e-3
"""A tolerance that one step usually meets, which gains as many digits as the first solve had."""
_RESTARTS = 4
_STEPS = 12
_WELL_CONDITIONED = 1e3  # up to this, plain float64 needs no checks


class Holes(NamedTuple):
    """The Cholesky factor of ``K``, their conditional precision matrix."""

    lower: Factor
    weights: Array
    """``(holes, 1)``."""
    logdet: float = 0.0
    error: float = 0.0
    """The relative error of ``K`` in its worst direction, where that was measured."""

    def excess(self, solution: Array, moves: Array | float = 0.0) -> tuple[Array, Array]:
        """How far the holes are from their means, and the squared Mahalanobis length of that.

        ``moves`` is how far they have been moved from their observed values.
        """
        white = self.lower.substitute(solution[self.lower.places] + self.weights * moves)
        return self.lower.substitute(white, transposed=True), inner_products(white, white)


class Solution(NamedTuple):
    filled: Array
    """The given columns with their holes, and if refined all their gaps, at the means."""
    solution: Array
    """The inverse times them. At the gaps it is only nearly zero."""
    misfit: Array | float = 0.0
    """The weighted sum of the holes' squared moves. ``filled^H solution`` lacks it."""
    change: Array | None = None
    """If it was refined, the last correction of ``filled``, which bounds its error."""


class Support(ABC):
    """The entries in ``places``, whose own covariance has about that ``condition``."""

    covariance: Covariance
    places: Array
    condition: float
    own_noise: Array | float = 0.0
    """Any noise that is part of its own covariance, and so makes no holes."""
    holes = Holes(DenseFactor(np.empty(0, np.intp), np.empty((0, 0)), 0), np.empty((0, 1)))

    @abstractmethod
    def invert(self, x: Array) -> Array:
        """``P x``, where ``P`` is the inverse of its own covariance, padded with zeros."""

    @property
    def is_hard(self) -> bool:
        """Whether it is so ill conditioned that its results must be checked and refined."""
        return self.condition > _WELL_CONDITIONED

    @lazy
    def is_outside(self) -> Array:
        return ~scatter(np.ones(len(self.places), bool), self.places, self.covariance.size)

    def solve(self, x: Array, tolerance: float | None = None) -> Solution:
        """Solve for the observed entries of ``x``, which are of modest size, and fill the holes.

        Given a tolerance, refine with precise residuals until the relative step is below it.
        """
        holes, at_holes = self.holes, self.holes.lower.places
        filled = scatter(x[self.places].astype(self.covariance.dtype), self.places, len(x))
        moves = -filled[at_holes] / (1 + holes.weights)  # to its mean given itself alone
        filled[at_holes] = -moves * holes.weights
        # Filling gaps with zeros makes the first solve inaccurate, so repeat it. Refinement cannot
        # do this instead: its residual would keep the rounding errors of that large first solution.
        for turn in range(_RESTARTS):
            solution = self.invert(filled)
            excess, distance = holes.excess(solution, moves)
            filled[at_holes] -= excess
            moves -= excess  # kept apart, since it can be far smaller than the values
            if not len(excess) or (turn and (distance <= inner_products(filled, solution)).all()):
                break
        change = None if tolerance is None else self._refine(filled, solution, moves, tolerance)
        return Solution(filled, solution, inner_products(moves, holes.weights * moves), change)

    def _product(self, x: Array) -> Array:
        return self.covariance.precise_product(x) + self.own_noise * x

    def _refine(self, filled: Array, solution: Array, moves: Array, tolerance: float) -> Array:
        """Refine ``filled``, ``solution`` and ``moves`` in place, and return `Solution.change`.

        The residual is updated, not recomputed, so that rounding the unknowns does not limit it.
        """
        at_holes, outside = self.holes.lower.places, self.is_outside
        residual, limit = filled - self._product(solution), tolerance**2
        for _ in range(_STEPS):
            step = self.invert(residual)
            length, change = np.abs(inner_products(residual, step)), self._product(step)
            solution += step
            residual -= change
            excess, distance = self.holes.excess(solution, moves)
            filled[at_holes] -= excess
            moves -= excess
            residual[at_holes] -= excess
            is_close = length + distance <= limit * np.abs(inner_products(filled, solution))
            is_short = inner_products(step, step) <= limit * inner_products(solution, solution)
            if (is_close & is_short).all():
                break
        filled[outside] = -residual[outside]
        change[self.places] = 0
        change[at_holes] = excess
        return change
