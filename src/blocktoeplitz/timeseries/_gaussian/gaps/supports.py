"""Solving with the covariance of a support less its holes, and what the law asks of that.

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

from ...._base import checks
from ...._base.arrays import EPS, Array, lazy
from ...._base.errors import warn_inaccurate
from .covariance import Covariance, column_scales, inner_products, scatter
from .factors import Factor

TOLERANCE = 1e-11
"""The tolerance of refinement, for results that are to have all the digits that it can give."""
ONE_STEP = 1e-3
"""A tolerance that one step usually meets, which gains as many digits as the first solve had."""
_RESTARTS = 4
_STEPS = 12
_WELL_CONDITIONED = 1e3  # up to this, plain float64 needs no checks
_WARNED = 0.005  # half of the error that is promised, since it is only estimated
_ROUNDING = 1e-12  # of a series' largest entry: an error in a mean that needs no warning
_SWAMPING = 1 - 1e-9  # a share of the variance that is white noise, more than any floor makes
_DIAGONAL_ERROR = 8  # the usual error of the lags as the recursion sees them, in units of EPS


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
    holes = Holes(Factor(np.empty(0, np.intp), []), np.empty((0, 1)))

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

    def _product(self, x: Array, digits: int = 1) -> Array:
        return self.covariance.precise_product(x, digits) + self.own_noise * x

    def _refine(self, filled: Array, solution: Array, moves: Array, tolerance: float) -> Array:
        """Refine ``filled``, ``solution`` and ``moves`` in place, and return `Solution.change`.

        The residual is updated, not recomputed, so that rounding the unknowns does not limit it.
        """
        at_holes, outside = self.holes.lower.places, self.is_outside
        # The first residual's rounding stays in the solution, so it must be within the tolerance.
        digits = 1 if self.covariance.precision * self.condition < tolerance else 2
        residual, limit = filled - self._product(solution, digits), tolerance**2
        change = np.zeros_like(residual)
        for _ in range(_STEPS):
            solution += (step := self.invert(residual))
            excess, distance = self.holes.excess(solution, moves)
            filled[at_holes] -= excess
            moves -= excess
            length = np.abs(inner_products(residual, step))
            is_close = length + distance <= limit * np.abs(inner_products(filled, solution))
            is_short = inner_products(step, step) <= limit * inner_products(solution, solution)
            is_done = (is_close & is_short).all()
            if not is_done or outside.any():
                residual -= (change := self._product(step))
                residual[at_holes] -= excess
            if is_done:
                break
        filled[outside] = -residual[outside]
        change[self.places] = 0
        change[at_holes] = excess
        return change


class Observed(Support):
    """A support for one pattern. ``Q`` is the inverse of the observed entries' covariance.

    ``Q`` is padded with zeros. The public members take and give ``(count, n, m)`` series, in the
    law's units. A subclass gives the rest, in those of the `Covariance`.
    """

    cancellation = 1.0
    """How much larger the support's inverse is than ``Q``, which is found from it."""
    _logdet: float
    """That of the observed entries' covariance."""
    _refines = False
    """Whether the likelihood needs refined solutions to be as accurate as a dense factor's."""

    def __init__(self, covariance: Covariance, missing: Array, noise: Array) -> None:
        """``missing`` and ``noise`` are ``(N,)``, and a gap has no noise."""
        self.covariance, self._missing, self._noise = covariance, missing, noise
        self._weights = np.divide(1, noise, out=np.zeros(len(noise)), where=noise > 0)

    @abstractmethod
    def _sums(self) -> Array:
        """The sum of each block diagonal of ``Q``."""

    @property
    @abstractmethod
    def _diagonals(self) -> tuple[Array, Array]:
        """The diagonal of the support's inverse, and that of ``Q``."""

    @property
    @abstractmethod
    def _variances(self) -> tuple[Array, Array]:
        """Those of the gaps and the noisier entries, without their noise; and their errors."""

    def _diagonal(self) -> Array:
        """That of ``Q``, as accurately as the gradient in the noise needs it."""
        return self._diagonals[1]

    def _columns(self, x: Array) -> tuple[Array, Array]:
        """The series as columns whose entries are near 1, and the size taken out of each."""
        with np.errstate(all="ignore"):
            scaled = x / self.covariance.scales
            columns = checks.representable(scaled, "x in standard deviations").reshape(len(x), -1).T
            return columns / (sizes := column_scales(columns)), sizes

    def solve_series(self, x: Array, for_gradient: bool) -> Solution:
        """``x^H Q x`` is the product of ``filled`` and ``solution``, plus ``misfit``."""
        if not self.holes.error <= _WARNED:
            self.covariance.warn("the log-density and its gradient may be inaccurate")
        (columns, sizes), scales = self._columns(x), self.covariance.scales
        tolerance = (TOLERANCE if for_gradient else ONE_STEP) if self._refines else None
        with np.errstate(all="ignore"):  # the callers refuse what overflows
            found = self.solve(columns, tolerance)
            filled, solution = ((own * sizes).T.reshape(x.shape) for own in found[:2])
            return Solution(filled * scales, solution / scales, found.misfit * sizes * sizes)

    @lazy
    def logdet(self) -> float:
        """The log-determinant of the observed entries' covariance."""
        return self._logdet + 2 * float(np.log(self.covariance.units[~self._missing]).sum())

    @lazy
    def inverse_sums(self) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of ``Q``."""
        return self._sums() / self.covariance.scales / self.covariance.scales[:, None]

    @lazy
    def inverse_diagonal(self) -> Array:
        """``(n, m)``: the diagonal of ``Q``."""
        diagonal = np.where(self._missing, 0, self._diagonal()).reshape(self.covariance.n, -1)
        return diagonal / self.covariance.scales**2

    def _sharpen(self, places: Array) -> None:
        """Improve `_variances` in those places, if their errors are only loosely bounded."""

    def _signal_variances(self, white: Array, places: Array) -> tuple[Array, Array]:
        """Those in the places, without their noise or that ``white`` noise; and their errors."""
        (values, errors), ratio = self._variances, 1 + white * self._weights
        values, errors = ratio * (ratio * values - white), ratio**2 * (errors + 4 * EPS * values)
        if not self._missing[places].all():
            # For an entry with little noise that cancels, and the diagonal of Q is more accurate.
            (whole, own), total = self._diagonals, white + self._noise
            is_sharp = ~self._missing & (self._noise * np.maximum(whole, 1) <= 2)
            slip = EPS * whole * (4 + whole * _DIAGONAL_ERROR) + self.holes.error * (whole - own)
            values = np.where(is_sharp, total * (1 - total * own), values)
            errors = np.where(is_sharp, total**2 * slip, errors)
        return values[places], errors[places]

    def _best_variances(self, white: Array, places: Array) -> tuple[Array, Array]:
        values, errors = self._signal_variances(white, places)
        if not (is_doubtful := ~(errors <= _WARNED * values)).any():
            return values, errors
        self._sharpen(places[is_doubtful])
        return self._signal_variances(white, places)

    def _checked_variances(self, white: Array, places: Array) -> Array:
        values, errors = self._best_variances(white, places)
        if lost := np.count_nonzero(~(values > 0)):
            consequence = f"{lost} variances are lost to rounding, and are given as 0"
        elif not (error := (errors / values).max(initial=0)) <= _WARNED:
            consequence = f"the variances may be off by {error:.0e} of their size"
        else:
            return values
        if (white[places] > _SWAMPING * self.covariance.diagonal[places]).any():
            warn_inaccurate(f"the loading swamps a channel, so {consequence}. Pass it as noise=")
        else:
            self.covariance.warn(consequence)
        return np.fmax(values, 0)

    def _checked_means(self, x: Array, white: Array, places: Array, deviations: Array) -> Array:
        covariance, (columns, sizes) = self.covariance, self._columns(x)
        filled, solution, _, change = self.solve(columns, TOLERANCE if self.is_hard else None)
        if change is not None:
            # Add the rounding error of the residual, which refinement cannot measure. It grows
            # with the Mahalanobis length of the data.
            distances = np.sqrt(np.abs(inner_products(filled, solution)) / len(self.places))
            unseen = covariance.precision * self.condition * distances * deviations
            errors = (np.abs(change[places]) + unseen) / (deviations / sizes + _ROUNDING / _WARNED)
            if not (error := errors.max(initial=0)) <= _WARNED:
                covariance.warn(f"the means may be off by {error:.0e} standard deviations")
        filled -= self.own_noise * solution
        # That cancels if the noise is large, and only refinement fills the entries outside.
        is_unknown = (self.own_noise > 1) | (self.is_outside[:, None] & (change is None))
        if is_unknown.any():
            product = covariance.precise_product if self.is_hard else covariance.product
            filled = np.where(is_unknown, product(solution), filled)
        solution[self._missing] = 0
        return (filled - white[:, None] * solution)[places] * sizes

    def _wanted(self, white: Array, of_signal: bool) -> tuple[Array, Array]:
        """Each entry's ``white``, in the units of the `Covariance`; and the places to give."""
        scaled = np.tile(white, self.covariance.n) / self.covariance.units / self.covariance.units
        return scaled, np.flatnonzero(self._missing | (of_signal & (scaled + self._noise > 0)))

    def keeps_variances(self, white: Array, of_signal: bool) -> bool:
        """Whether `moments` would give its variances with no warning."""
        with np.errstate(all="ignore"):
            values, errors = self._best_variances(*self._wanted(white, of_signal))
        return bool((errors <= _WARNED * values).all())

    def moments(
        self, x: Array, white: Array, of_signal: bool, has_variances: bool
    ) -> tuple[Array, Array, Array]:
        """Some places; their means, ``(count, places)``; and their variances, if wanted, or zeros.

        They are without the noise, and without ``white`` noise of those ``(m,)`` variances that is
        part of the covariance. The places are the gaps, and if ``of_signal`` the noisy entries too.
        """
        scaled, places = self._wanted(white, of_signal)
        units, values = self.covariance.units[places], np.zeros(len(places))
        deviations = np.array(self.condition**-0.5)  # about the least that they can be
        with np.errstate(all="ignore"):
            if has_variances:
                values = self._checked_variances(scaled, places)
                deviations, values = np.sqrt(values)[:, None], values * units * units
            means = self._checked_means(x, scaled, places, deviations).T * units
        return places, checks.representable(means, "the mean"), values
