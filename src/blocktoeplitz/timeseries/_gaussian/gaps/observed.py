"""One pattern of gaps and noise: the choice of its support, and what the law asks of it."""

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from ...._base.errors import warn_inaccurate
from ...._linalg.factorization import Factorization, system_of
from ...._solvers.short import ShortSystem
from ...._solvers.stopping import find_head
from . import displacement, variances
from .bands import ShortFactor, band_width
from .covariance import EPS, Covariance, column_scales, inner_products, squares
from .holes import factor_holes, removed_by_holes
from .solving import NO_HOLES, ONE_STEP, TOLERANCE, Solution, solve
from .supports import BandedEntries, Entries, Rectangle, Support, is_hard

_FEW_OUTSIDE = 8  # missing times at the ends, which cost less as holes than a new factorization
_SMALL = 256  # entries in all, for which the dense method is the quickest
_FEW_HOLES = 128  # for which a dense factor is as quick as a band
_SHORT_HEAD = 1024  # entries, whose corners cost little
_ENTRIES_MARGIN = 4  # in flops, since a band of the observed entries has more columns to invert
_NO_NOISE = 1e-40  # of the variance: noise that changes nothing, but whose weight could overflow
_WARNED = 0.005  # half of the error that is promised, since it is only estimated
_ROUNDING = 1e-12  # of a series' largest entry: an error in a mean that needs no warning
_USUAL_CANCELLATION = 1.5  # the most for scattered gaps that leave the condition as it is
_SEVERE_CANCELLATION = 4
_DIAGONAL_ERROR = 8  # the usual error of the lags as the recursion sees them, in units of EPS
_NEGLIGIBLE = 1e-10  # an error that is not worth a slower method
_MOST_DENSE = 4096  # entries, whose Cholesky factor takes under a second
_SOLVES_FOR_A_RUN = 32  # the cost of its two edges, in plain solves

_Choice = tuple[Rectangle | type[Entries], ShortSystem | None]
"""A support or its kind; and for a rectangle, the means to make ``K`` a band."""


class Complete:
    """A series with no gaps and no noise, which costs one plain solve."""

    def __init__(self, factorization: Factorization) -> None:
        self._factorization = factorization

    def solve(self, x: Array, for_gradient: bool) -> Solution:
        solution = self._factorization.solve(x.reshape(len(x), -1).T)
        return Solution(x, solution.T.reshape(x.shape))

    @property
    def logdet(self) -> float:
        return self._factorization.logdet

    @lazy
    def inverse_sums(self) -> Array:
        return system_of(self._factorization).inverse_sums()

    @lazy
    def inverse_diagonal(self) -> Array:
        return np.einsum("tcc->tc", self._factorization.inverse_diagonal()).real


class Observed:
    """A series with gaps or noise. ``Q`` is the inverse of its observed entries' covariance.

    ``Q`` is padded with zeros. Series go in and come out as ``(count, n, m)``, in the law's units.
    """

    def __init__(self, whole: Rectangle, missing: Array, noise: Array, dense: bool = False) -> None:
        """``whole`` has every entry. The others are ``(n, m)``, and a gap has no noise."""
        self._whole, self.missing, self._given_noise = whole, missing, noise
        self._covariance = covariance = whole.covariance
        with np.errstate(all="ignore"):
            scaled = checks.representable(noise / covariance.scales**2, "the noise").ravel()
            self._noise = np.where(scaled > _NO_NOISE, scaled, 0)
            self._weights = np.where(scaled > _NO_NOISE, 1 / scaled, 0)
        self._observed, is_hole = np.flatnonzero(~missing), missing.ravel() | (self._noise > 0)
        support, short = (Entries, None) if dense else _choose_support(whole, missing, is_hole)
        self._support: Support
        if isinstance(support, Rectangle):
            places = support.places[is_hole[support.places]]
            self._support = support
            self._holes = factor_holes(support, places, self._weights[places], short)
        else:
            self._support, self._holes = support(covariance, self._observed, self._noise), NO_HOLES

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
        return float(squares(self._support.solve(noise)).sum() / squares(own).sum()) ** 0.5

    def _loses_digits(self, for_gradient: bool) -> bool:
        """Whether the support's errors matter, beside those of a dense Cholesky factor."""
        error = EPS * self._support.condition * (self._cancellation if for_gradient else 1)
        return error > _NEGLIGIBLE and self._cancellation > _SEVERE_CANCELLATION

    @lazy
    def _dense(self) -> "Observed":
        return Observed(self._whole, self.missing, self._given_noise, dense=True)

    def _best(self, for_gradient: bool) -> "Observed":
        """This, or the dense method where that is both more accurate and affordable."""
        is_small = len(self._observed) <= _MOST_DENSE
        return self._dense if is_small and self._loses_digits(for_gradient) else self

    def solve(self, x: Array, for_gradient: bool) -> Solution:
        """``x^H Q x`` is the product of ``filled`` and ``solution``, plus ``misfit``."""
        best, scales = self._best(for_gradient), self._covariance.scales
        support, holes = best._support, best._holes
        if not holes.error <= _WARNED:
            self._warn("the log-density and its gradient may be inaccurate")
        refines = isinstance(support, Rectangle) and is_hard(support)
        columns, tolerance = self._columns(x), TOLERANCE if for_gradient else ONE_STEP
        with np.errstate(all="ignore"):  # the callers refuse what overflows
            filled, solution, misfit, _ = solve(
                support, holes, columns, tolerance if refines else None
            )
            return Solution(self._series(filled) * scales, self._series(solution) / scales, misfit)

    @lazy
    def logdet(self) -> float:
        """The log-determinant of the observed entries' covariance."""
        best, units = self._best(False), self._covariance.units[self._observed]
        weights = best._holes.weights
        scaling = 2 * np.log(units).sum() - np.log(weights[weights > 0]).sum()
        return best._support.logdet + best._holes.logdet + float(scaling)

    @lazy
    def inverse_sums(self) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of ``Q``."""
        scales = self._covariance.scales
        return self._best(True)._scaled_inverse_sums() / scales / scales[:, None]

    def _scaled_inverse_sums(self) -> Array:
        support, holes, is_observed = self._support, self._holes, ~self.missing
        if not isinstance(support, Rectangle):
            return support.inverse_sums()
        if isinstance(holes.lower, ShortFactor):
            return holes.lower.inverse_sums()
        if not is_hard(support):
            return support.inverse_sums() - self._removed[0]
        runs = len(displacement.edges(is_observed)[0]) - len(support.channels)
        by_edges = _SOLVES_FOR_A_RUN * runs <= len(holes.places) or self._loses_digits(True)
        if by_edges and not holes.weights.any():  # noise would not move with the entries
            return displacement.inverse_sums(support, holes, is_observed)
        is_observed.flat[holes.places] = True
        return displacement.inverse_sums(support, NO_HOLES, is_observed) - self._removed[0]

    @lazy
    def _removed(self) -> tuple[Array, Array]:
        support, holes = self._support, self._holes
        precisely = is_hard(support) and (
            len(holes.places) < _SOLVES_FOR_A_RUN
            or self._cancellation > _USUAL_CANCELLATION
            or holes.error > max(EPS * support.condition / 2, _NEGLIGIBLE)
        )
        return removed_by_holes(support, holes, precisely)

    @lazy
    def _diagonals(self) -> tuple[Array, Array]:
        """The diagonal of the support's inverse, and that of ``Q``."""
        own = self._support.inverse_diagonal()
        return own, own - self._removed[1]

    @lazy
    def _is_uncertain(self) -> Array:
        """The gaps, and entries so noisy that their variances are more accurate than ``Q`` is."""
        if isinstance(self._support, Entries):
            return self.missing.ravel() | (self._noise > 1)
        is_noisy = self._variances.values * self._weights**2 < self._diagonals[0]
        return self.missing.ravel() | (is_noisy & (self._noise > 0))

    @lazy
    def inverse_diagonal(self) -> Array:
        """``(n, m)``: the diagonal of ``Q``."""
        best = self._best(True)
        diagonal, weights = best._diagonals[1], self._weights
        if best._holes.weights.any():
            by_variances = weights * (1 - weights * best._variances.values)
            diagonal = np.where(best._is_uncertain, by_variances, diagonal)
        return diagonal.reshape(self.missing.shape) * ~self.missing / self._covariance.scales**2

    @lazy
    def _variances(self) -> variances.Variances:
        """Those of the gaps and holes without their noise, given all the observed entries."""
        support, holes = self._support, self._holes
        values, errors = np.zeros((2, self.missing.size))
        outside = np.setdiff1d(np.flatnonzero(self.missing), holes.places, assume_unique=True)
        if isinstance(support, Entries):
            places = np.flatnonzero(self._is_uncertain)
            values[places], errors[places] = variances.given_entries(support, places)
        elif len(outside):
            values, errors = variances.given_rectangle(support, self._whole.condition)
            values[outside] += variances.from_holes(support, holes, outside)
        if len(holes.places):
            values[holes.places] = variances.at_holes(holes)
        return variances.Variances(values, errors + holes.error * np.abs(values))

    def _signal_variances(self, white: Array) -> variances.Variances:
        """Those of every entry, without its noise and without white noise of those variances."""
        (values, errors), (whole, own) = self._variances, self._diagonals
        total, ratio = white + self._noise, 1 + white * self._weights
        slip = EPS * whole * (4 + whole * _DIAGONAL_ERROR) + self._holes.error * (whole - own)
        return variances.Variances(
            np.where(
                self._is_uncertain, ratio * (ratio * values - white), total * (1 - total * own)
            ),
            np.where(self._is_uncertain, ratio**2 * errors, total**2 * slip),
        )

    def _checked_variances(self, found: variances.Variances, places: Array) -> Array:
        values, errors = (part[places] for part in found)
        if lost := np.count_nonzero(~(values > 0)):
            self._warn(f"{lost} of the variances are lost to rounding, and are given as 0")
        elif not (error := (errors / values).max(initial=0)) <= _WARNED:
            self._warn(f"the variances may be off by {error:.0e} of their size")
        return np.fmax(values, 0)

    def _checked_means(
        self, columns: Array, white: Array, places: Array, deviations: Array
    ) -> Array:
        support, holes, covariance = self._support, self._holes, self._covariance
        sizes, tolerance = column_scales(columns), TOLERANCE if is_hard(support) else None
        filled, solution, _, change = solve(support, holes, columns / sizes, tolerance)
        if is_hard(support):
            # Add the rounding error of the residual, which refinement cannot measure. It grows
            # with the Mahalanobis length of the data.
            distances = np.sqrt(np.abs(inner_products(filled, solution)) / len(support.places))
            unseen = covariance.precision * support.condition * distances * deviations
            errors = (np.abs(change[places]) + unseen) / (deviations / sizes + _ROUNDING / _WARNED)
            if not (error := errors.max(initial=0)) <= _WARNED:
                self._warn(f"the means may be off by {error:.0e} standard deviations")
        elif len(support.places) < covariance.size:
            inside, filled = filled[support.places], covariance.product(solution)
            filled[support.places] = inside
        solution[self.missing.ravel()] = 0
        return (filled - (white[:, None] + support.noise) * solution)[places] * sizes

    def moments(
        self, x: Array, white: Array | None, has_variances: bool
    ) -> tuple[Array, Array, Array | None]:
        """Some places; their means, ``(count, places)``; and their variances, if those are wanted.

        They are the gaps. But given the ``(m,)`` variances of the ``white`` noise that is part of
        the covariance, they are all the entries where the signal is not known exactly.
        """
        covariance, values = self._covariance, None
        scaled = np.tile(0 * covariance.scales if white is None else white, covariance.n)
        scaled = scaled / covariance.units / covariance.units
        is_noisy = (white is not None) & (scaled + self._noise > 0)
        places = np.flatnonzero(self.missing.ravel() | is_noisy)
        units = covariance.units[places]
        with np.errstate(all="ignore"):
            if has_variances:
                found = self._signal_variances(scaled) if is_noisy.any() else self._variances
                values = self._checked_variances(found, places)
                deviations, values = np.sqrt(values)[:, None], values * units * units
            else:  # about the least that they can be
                deviations = np.array(self._support.condition**-0.5)
            means = self._checked_means(self._columns(x), scaled, places, deviations).T * units
        return places, checks.representable(means, "the mean"), values

    def _warn(self, consequence: str) -> None:
        warn_inaccurate(
            f"the matrix is too nearly singular for float64 with these gaps, so {consequence}. "
            + self._covariance.advice
        )


def _band_flops(covariance: Covariance, is_row: Array, reach: int) -> float:
    places = np.flatnonzero(is_row)
    return len(places) * band_width(places, covariance.m, reach) ** 2


def _choose_band(
    whole: Rectangle, missing: Array, is_hole: Array, dense_rows: int
) -> _Choice | None:
    """Either kind of band, if it is quicker than a dense factor of that many rows."""
    covariance, flops, best = whole.covariance, dense_rows**3 / 3, None
    if head := find_head(covariance.blocks, 0.0, covariance.workers, at_any_cost=True):
        rows, holes = head.system.size.rows, np.count_nonzero(is_hole)
        # The corners are dense, and each hole of the gradient takes a window as long as they are.
        if rows <= max(dense_rows, _SHORT_HEAD) and holes * rows <= dense_rows * covariance.size:
            flops = _band_flops(covariance, is_hole, head.system.size.n)
            best = whole, ShortSystem(head, covariance.blocks, 0.0, "auto")
    is_quicker = _ENTRIES_MARGIN * _band_flops(covariance, ~missing, covariance.reach) < flops
    return (BandedEntries, None) if is_quicker else best


def _choose_support(whole: Rectangle, missing: Array, is_hole: Array) -> _Choice:
    times, channels = np.flatnonzero(~missing.all(axis=1)), np.flatnonzero(~missing.all(axis=0))
    if not len(times) or missing.size <= _SMALL:
        return Entries, None
    span, exact = range(times[0], times[-1] + 1), int(np.count_nonzero(~is_hole))
    inside = len(span) * len(channels)
    dense_rows = min(inside - exact, int(np.count_nonzero(~missing)))
    if dense_rows > _FEW_HOLES and (band := _choose_band(whole, missing, is_hole, dense_rows)):
        return band
    if missing.size - inside <= _FEW_OUTSIDE * missing.shape[1] and missing.size <= 2 * exact:
        return whole, None
    return Rectangle(whole.covariance, span, channels) if inside <= 2 * exact else Entries, None
