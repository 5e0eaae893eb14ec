"""What the law asks of a series with gaps or noise, whichever support answers."""

from abc import abstractmethod

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from .covariance import EPS, Covariance, column_scales, inner_products
from .supports import ONE_STEP, TOLERANCE, Solution, Support

_WARNED = 0.005  # half of the error that is promised, since it is only estimated
_ROUNDING = 1e-12  # of a series' largest entry: an error in a mean that needs no warning
_DIAGONAL_ERROR = 8  # the usual error of the lags as the recursion sees them, in units of EPS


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
            self.covariance.warn(f"{lost} variances are lost to rounding, and are given as 0")
        elif not (error := (errors / values).max(initial=0)) <= _WARNED:
            self.covariance.warn(f"the variances may be off by {error:.0e} of their size")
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
