"""What the law asks of a series with gaps or noise, whichever support answers."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from ...._base.errors import warn_inaccurate
from .covariance import EPS, Covariance, column_scales, inner_products
from .supports import ONE_STEP, TOLERANCE, Solution, Support

_WARNED = 0.005  # half of the error that is promised, since it is only estimated
_ROUNDING = 1e-12  # of a series' largest entry: an error in a mean that needs no warning
_DIAGONAL_ERROR = 8  # the usual error of the lags as the recursion sees them, in units of EPS


class Variances(NamedTuple):
    values: Array
    errors: Array
    """Estimates of their rounding errors."""


class Observed(Support):
    """A support for one pattern. ``Q`` is the inverse of the observed entries' covariance.

    ``Q`` is padded with zeros. The public members take and give ``(count, n, m)`` series, in the
    law's units. A subclass gives the rest, in those of the `Covariance`.
    """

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
    def _is_uncertain(self) -> Array:
        """The gaps, and entries so noisy that their variances are more accurate than ``Q`` is."""

    @property
    @abstractmethod
    def _variances(self) -> Variances:
        """Those of the uncertain entries without their noise, given all the observed ones."""

    def loses_digits(self) -> bool:
        """Whether the likelihood is far less accurate than a dense factor's."""
        return False

    def _columns(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            scaled = x / self.covariance.scales
        return checks.representable(scaled, "x in standard deviations").reshape(len(x), -1).T

    def solve_series(self, x: Array, for_gradient: bool) -> Solution:
        """``x^H Q x`` is the product of ``filled`` and ``solution``, plus ``misfit``."""
        if not self.holes.error <= _WARNED:
            self._warn("the log-density and its gradient may be inaccurate")
        columns, scales = self._columns(x), self.covariance.scales
        tolerance = (TOLERANCE if for_gradient else ONE_STEP) if self._refines else None
        with np.errstate(all="ignore"):  # the callers refuse what overflows
            filled, solution, misfit, _ = self.solve(columns, tolerance)
            filled, solution = filled.T.reshape(x.shape), solution.T.reshape(x.shape)
            return Solution(filled * scales, solution / scales, misfit)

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
        diagonal, weights = self._diagonals[1], self._weights
        if self.holes.weights.any():
            by_variances = weights * (1 - weights * self._variances.values)
            diagonal = np.where(self._is_uncertain, by_variances, diagonal)
        return (diagonal * ~self._missing).reshape(
            self.covariance.n, -1
        ) / self.covariance.scales**2

    def _signal_variances(self, white: Array) -> Variances:
        """Those of every entry, without its noise and without white noise of those variances."""
        (values, errors), (whole, own) = self._variances, self._diagonals
        total, ratio = white + self._noise, 1 + white * self._weights
        slip = EPS * whole * (4 + whole * _DIAGONAL_ERROR) + self.holes.error * (whole - own)
        return Variances(
            np.where(
                self._is_uncertain, ratio * (ratio * values - white), total * (1 - total * own)
            ),
            np.where(self._is_uncertain, ratio**2 * errors, total**2 * slip),
        )

    def _checked_variances(self, found: Variances, places: Array) -> Array:
        values, errors = (part[places] for part in found)
        if lost := np.count_nonzero(~(values > 0)):
            self._warn(f"{lost} of the variances are lost to rounding, and are given as 0")
        elif not (error := (errors / values).max(initial=0)) <= _WARNED:
            self._warn(f"the variances may be off by {error:.0e} of their size")
        return np.fmax(values, 0)

    def _checked_means(
        self, columns: Array, white: Array, places: Array, deviations: Array
    ) -> Array:
        covariance = self.covariance
        sizes, tolerance = column_scales(columns), TOLERANCE if self.is_hard else None
        filled, solution, _, change = self.solve(columns / sizes, tolerance)
        if self.is_hard:
            # Add the rounding error of the residual, which refinement cannot measure. It grows
            # with the Mahalanobis length of the data.
            distances = np.sqrt(np.abs(inner_products(filled, solution)) / len(self.places))
            unseen = covariance.precision * self.condition * distances * deviations
            errors = (np.abs(change[places]) + unseen) / (deviations / sizes + _ROUNDING / _WARNED)
            if not (error := errors.max(initial=0)) <= _WARNED:
                self._warn(f"the means may be off by {error:.0e} standard deviations")
        elif len(self.places) < covariance.size:
            inside, filled = filled[self.places], covariance.product(solution)
            filled[self.places] = inside
        solution[self._missing] = 0
        return (filled - (white[:, None] + self.own_noise) * solution)[places] * sizes

    def moments(
        self, x: Array, white: Array | None, has_variances: bool
    ) -> tuple[Array, Array, Array | None]:
        """Some places; their means, ``(count, places)``; and their variances, if those are wanted.

        They are the gaps. But given the ``(m,)`` variances of the ``white`` noise that is part of
        the covariance, they are all the entries where the signal is not known exactly.
        """
        covariance, values = self.covariance, None
        scaled = np.tile(0 * covariance.scales if white is None else white, covariance.n)
        scaled = scaled / covariance.units / covariance.units
        is_noisy = (white is not None) & (scaled + self._noise > 0)
        places = np.flatnonzero(self._missing | is_noisy)
        units = covariance.units[places]
        with np.errstate(all="ignore"):
            if has_variances:
                found = self._signal_variances(scaled) if is_noisy.any() else self._variances
                values = self._checked_variances(found, places)
                deviations, values = np.sqrt(values)[:, None], values * units * units
            else:  # about the least that they can be
                deviations = np.array(self.condition**-0.5)
            means = self._checked_means(self._columns(x), scaled, places, deviations).T * units
        return places, checks.representable(means, "the mean"), values

    def _warn(self, consequence: str) -> None:
        warn_inaccurate(
            f"the matrix is too nearly singular for float64 with these gaps, so {consequence}. "
            + self.covariance.advice
        )
