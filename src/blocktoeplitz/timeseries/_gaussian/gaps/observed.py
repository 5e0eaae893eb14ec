"""One pattern of gaps: the choice of its support, and what the Gaussian law asks of it."""

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from ...._base.errors import warn_inaccurate
from ...._linalg.factorization import Factorization, system_of
from . import displacement, variances
from .covariance import EPS, column_scales, inner_products
from .holes import factor_holes, sums_at_holes
from .solving import NO_HOLES, ONE_STEP, TOLERANCE, solve
from .supports import Entries, Rectangle, Support, is_hard

_FEW_OUTSIDE = 8  # missing times at the ends, which cost less as holes than a new factorization
_SMALL = 256  # entries in all, for which the dense method is the quickest
_WARNED = 0.005  # half of the error that is promised, since it is only estimated
_ROUNDING = 1e-12  # of a series' largest entry: an error in a mean that needs no warning
_USUAL_CANCELLATION = 1.5  # the most for scattered gaps that leave the condition as it is
_SEVERE_CANCELLATION = 4
_NEGLIGIBLE = 1e-10  # an error that is not worth a slower method
_MOST_DENSE = 4096  # entries, whose Cholesky factor takes under a second
_SOLVES_FOR_A_RUN = 32  # the cost of its two edges, in plain solves


class Complete:
    """A series with no gaps, which costs one plain solve."""

    def __init__(self, factorization: Factorization, missing: Array) -> None:
        self._factorization, self.missing = factorization, missing

    def solve(self, x: Array, for_gradient: bool) -> tuple[Array, Array]:
        solution = self._factorization.solve(x.reshape(len(x), self.missing.size).T)
        return x, solution.T.reshape(x.shape)

    @property
    def logdet(self) -> float:
        return self._factorization.logdet

    @lazy
    def inverse_sums(self) -> Array:
        return system_of(self._factorization).inverse_sums()


class Observed:
    """A series with gaps. ``Q`` is the inverse of its observed entries' covariance, zero-padded.

    Series go in and come out as ``(count, n, m)``, in the law's own units.
    """

    def __init__(self, whole: Rectangle, missing: Array, dense: bool = False) -> None:
        """``whole`` has every entry, and ``missing`` is ``(n, m)``."""
        self._whole, self._covariance, self.missing = whole, whole.covariance, missing
        self._observed = np.flatnonzero(~missing)
        self._support: Support
        if dense or (rectangle := _rectangle(whole, missing)) is None:
            self._support, self._holes = Entries(whole.covariance, self._observed), NO_HOLES
        else:
            places = rectangle.places[missing.ravel()[rectangle.places]]
            self._support, self._holes = rectangle, factor_holes(rectangle, places)

    def _columns(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            scaled = x / self._covariance.scales
        return checks.representable(scaled, "x in standard deviations").reshape(len(x), -1).T

    def _series(self, columns: Array) -> Array:
        return columns.T.reshape(-1, *self.missing.shape)

    @lazy
    def _cancellation(self) -> float:
        """How much larger the support's inverse is than ``Q``, which is found from it.

        It is large if the support is nearly singular, but is not so without the holes.
        """
        if not (len(self._holes.places) and is_hard(self._support)):
            return 1.0
        noise = self._covariance.noise(2) * ~self.missing.reshape(-1, 1)
        own = solve(self._support, self._holes, noise).solution
        return float(np.linalg.norm(self._support.solve(noise)) / np.linalg.norm(own))

    def _loses_digits(self, for_gradient: bool) -> bool:
        """Whether the support's errors matter, beside those of a dense Cholesky factor."""
        error = EPS * self._support.condition * (self._cancellation if for_gradient else 1)
        return error > _NEGLIGIBLE and self._cancellation > _SEVERE_CANCELLATION

    @lazy
    def _dense(self) -> "Observed":
        return Observed(self._whole, self.missing, dense=True)

    def _best(self, for_gradient: bool) -> "Observed":
        """This, or the dense method where that is both more accurate and affordable."""
        is_small = len(self._observed) <= _MOST_DENSE
        return self._dense if is_small and self._loses_digits(for_gradient) else self

    def solve(self, x: Array, for_gradient: bool) -> tuple[Array, Array]:
        """``filled`` and ``solution`` of `solving.Solution`, whose product is ``x^H Q x``."""
        best, scales = self._best(for_gradient), self._covariance.scales
        support, holes = best._support, best._holes
        if not holes.error <= _WARNED:
            self._warn("the log-density and its gradient may be inaccurate")
        refines = isinstance(support, Rectangle) and is_hard(support)
        columns, tolerance = self._columns(x), TOLERANCE if for_gradient else ONE_STEP
        with np.errstate(all="ignore"):  # the callers refuse what overflows
            filled, solution, _ = solve(support, holes, columns, tolerance if refines else None)
            return self._series(filled) * scales, self._series(solution) / scales

    @lazy
    def logdet(self) -> float:
        """The log-determinant of the observed entries' covariance."""
        best, units = self._best(False), self._covariance.units[self._observed]
        return best._support.logdet + best._holes.logdet + 2 * float(np.log(units).sum())

    @lazy
    def inverse_sums(self) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of ``Q``."""
        scales = self._covariance.scales
        return self._best(True)._scaled_inverse_sums() / scales / scales[:, None]

    def _scaled_inverse_sums(self) -> Array:
        support, holes, is_observed = self._support, self._holes, ~self.missing
        if not isinstance(support, Rectangle):
            return support.inverse_sums()
        if not is_hard(support):
            return support.inverse_sums() - sums_at_holes(support, holes, precisely=False)
        runs = len(displacement.edges(is_observed)[0]) - len(support.channels)
        if _SOLVES_FOR_A_RUN * runs <= len(holes.places) or self._loses_digits(True):
            return displacement.inverse_sums(support, holes, is_observed)
        is_observed.flat[holes.places] = True
        precisely = (
            len(holes.places) < _SOLVES_FOR_A_RUN
            or self._cancellation > _USUAL_CANCELLATION
            or holes.error > max(EPS * support.condition / 2, _NEGLIGIBLE)
        )
        sums = displacement.inverse_sums(support, NO_HOLES, is_observed)
        return sums - sums_at_holes(support, holes, precisely)

    @lazy
    def _variances(self) -> variances.Variances:
        support, holes = self._support, self._holes
        values, errors = np.zeros((2, self.missing.size))
        outside = np.setdiff1d(np.flatnonzero(self.missing), holes.places, assume_unique=True)
        if isinstance(support, Entries):
            values[outside], errors[outside] = variances.given_entries(support, outside)
        elif isinstance(support, Rectangle) and len(outside):
            values, errors = variances.given_rectangle(support, self._whole.condition)
            values[outside] += variances.from_holes(support, holes, outside)
        if len(holes.places):
            values[holes.places] = variances.at_holes(holes)
        return variances.Variances(values, errors + holes.error * np.abs(values))

    def _checked_variances(self, gaps: Array) -> Array:
        values, errors = (part[gaps] for part in self._variances)
        if lost := np.count_nonzero(~(values > 0)):
            self._warn(f"{lost} of the variances are lost to rounding, and are given as 0")
        elif not (error := (errors / values).max()) <= _WARNED:
            self._warn(f"the variances may be off by {error:.0e} of their size")
        return np.fmax(values, 0)

    def _checked_means(self, columns: Array, gaps: Array, deviations: Array) -> Array:
        support, holes, covariance = self._support, self._holes, self._covariance
        sizes = column_scales(columns)
        if not is_hard(support):
            filled, solution, _ = solve(support, holes, columns / sizes)
            if len(support.places) < covariance.size:
                inside, filled = filled[holes.places], covariance.product(solution)
                filled[holes.places] = inside
            return filled[gaps] * sizes
        filled, solution, change = solve(support, holes, columns / sizes, TOLERANCE)
        # Add the rounding error of the residual, which refinement cannot measure. It grows with
        # the Mahalanobis length of the data.
        distances = np.sqrt(np.abs(inner_products(filled, solution)) / len(support.places))
        unseen = covariance.precision * support.condition * distances * deviations
        errors = (np.abs(change[gaps]) + unseen) / (deviations / sizes + _ROUNDING / _WARNED)
        if not (error := errors.max()) <= _WARNED:
            self._warn(f"the means may be off by {error:.0e} standard deviations")
        return filled[gaps] * sizes

    def condition(self, x: Array) -> tuple[Array, Array]:
        """The means of the missing entries, ``(count, g)``, and their variances, ``(g,)``."""
        gaps, columns = np.flatnonzero(self.missing), self._columns(x)
        values, units = self._checked_variances(gaps), self._covariance.units[gaps]
        with np.errstate(all="ignore"):
            means = self._checked_means(columns, gaps, np.sqrt(values)[:, None]).T * units
        return checks.representable(means, "the mean"), values * units * units

    def _warn(self, consequence: str) -> None:
        warn_inaccurate(
            f"the matrix is too nearly singular for float64 with these gaps, so {consequence}. "
            + self._covariance.advice
        )


def _rectangle(whole: Rectangle, missing: Array) -> Rectangle | None:
    """The support for those gaps, unless the dense method would be quicker."""
    times, channels = np.flatnonzero(~missing.all(axis=1)), np.flatnonzero(~missing.all(axis=0))
    if not len(times) or missing.size <= _SMALL:
        return None
    span, observed = range(times[0], times[-1] + 1), np.count_nonzero(~missing)
    inside = len(span) * len(channels)
    if missing.size - inside <= _FEW_OUTSIDE * missing.shape[1] and missing.size <= 2 * observed:
        return whole
    return Rectangle(whole.covariance, span, channels) if inside <= 2 * observed else None
