"""A rectangle with holes, and the factor of ``K``, which must be right in every direction.

The inversion formula and plain solves err in proportion to the largest eigenvalue of ``K``. But
the middle of a long gap is far less certain than its edges, and depends on the smallest. So the
factor ``L`` is tested, and if need be found again from ``L^-1 K L^-H``. That is near the identity,
so its errors are small beside every eigenvalue. Cholesky QR is repeated for the same reason.
"""

from functools import partial
from typing import cast

import numpy as np

from ...._base.arrays import EPS, Array, lazy, squares
from ...._base.routines import blas
from ...._kernels.probes import probe
from ...._solvers.columns import column_groups, to_columns, to_series
from ...._solvers.short import ShortFormula, ShortSystem
from .covariance import inner_products, require_room, scatter
from .factors import Factor, cholesky, dense_factor, factor_band, factor_gram
from .rectangle import Rectangle, edges, sums_from_edges, variances_given
from .supports import ONE_STEP, Holes, Observed

_PASSES = 3
_PROBES = 4
_EXACT, _TOLERABLE = 1e-11, 1e-3  # errors in K that never, and that always, call for another pass
_HARMLESS = 1e-8  # a bound on an error that no promise needs to know more closely
NEGLIGIBLE_ERROR = 1e-10  # an error that is not worth a slower method
_USUAL_CANCELLATION = 1.5  # the most for scattered gaps that leave the condition as it is
SEVERE_CANCELLATION = 4
_SOLVES_FOR_A_RUN = 32  # the cost of its two edges, in plain solves
_WINDOWS_FOR_A_RUN = 10  # the same, in windows as long as the series


class Holed(Observed):
    """``Q`` is ``P - P K^-1 P``, with ``P`` the inverse of a rectangle within the ``whole`` one."""

    def __init__(
        self, whole: Rectangle, rectangle: Rectangle, missing: Array, noise: Array
    ) -> None:
        super().__init__(whole.covariance, missing, noise)
        self._whole, self._rectangle = whole, rectangle
        self.places, self.condition = rectangle.places, rectangle.condition
        self._refines, places = self.is_hard, self.places[(missing | (noise > 0))[self.places]]
        if len(places):
            self.holes = self._factor(places)

    def invert(self, x: Array) -> Array:
        return self._rectangle.invert(x)

    def _factor(self, places: Array) -> Holes:
        covariance, weights = self.covariance, self._weights[places]
        require_room((4, len(places), len(places)), covariance.dtype)
        lower = cholesky(self._rectangle.inverse_at(places), places, covariance, weights)
        holes = self._test(dense_factor(places, lower), _EXACT)
        attainable = min(max(4 * EPS * self.condition, _EXACT), _TOLERABLE)
        for _ in range(_PASSES):
            if holes.error <= attainable:
                break
            lower = blas("trmm", lower.dtype)(1.0, lower, self._correct(holes.lower), lower=1)
            before, holes = holes, self._test(dense_factor(places, lower), _EXACT)
            if before.error / 4 < holes.error < 0.5:  # it has stalled
                return min(before, holes, key=lambda found: found.error)
        return holes

    def _whiten(self, lower: Factor, columns: Array, tolerance: float | None) -> Array:
        """``L^-1 K`` times the columns."""
        places = lower.places
        found = self._rectangle.solve(scatter(columns, places, self.covariance.size), tolerance)
        return lower.substitute(found.solution[places] + self._weights[places, None] * columns)

    def _correct(self, lower: Factor) -> Array:
        """The lower factor of ``L^-1 K L^-H``."""
        groups = lower.inverse_columns(self.covariance.size)
        whitened = np.hstack([self._whiten(lower, own, None) for _, own in groups])
        return factor_gram(whitened, lower.places, self.covariance)

    def _test(self, lower: Factor, enough: float) -> Holes:
        """The `Holes`, with the norm and trace of ``L^-1 K L^-H - I`` from a few precise solves.

        A bound serves for the norm, if it is small ``enough``.
        """
        count, weights = len(lower.places), self._weights[lower.places, None]
        if not self.is_hard:
            return Holes(lower, weights, lower.logdet)

        def departure(z: Array) -> Array:
            return self._whiten(lower, lower.substitute(z, transposed=True), ONE_STEP) - z

        if count <= _PROBES:
            probes = np.eye(count) * count**0.5
        else:
            probes = np.sign(probe(1, _PROBES, count, np.dtype(float))[0].T)
        first = departure(probes)
        # The rounding error is much the same at each hole, so the estimated trace removes most.
        logdet = lower.logdet + float(inner_products(probes, first).mean())
        lengths = np.linalg.norm(first, axis=0)
        if (error := lengths.max()) >= enough:
            error = np.linalg.norm(departure(first[:, [lengths.argmax()]] / error), axis=0)[0]
        return Holes(lower, weights, logdet, float(error))

    @lazy
    def _logdet(self) -> float:
        of_noise = float(np.log(self._noise[self._noise > 0]).sum())
        return self._rectangle.logdet + self.holes.logdet + of_noise

    @lazy
    def cancellation(self) -> float:
        """It is large if the rectangle is nearly singular, but is not so without the holes."""
        if not len(self.holes.weights):
            return 1.0
        # It must cover the gaps too, since the gradient cancels there.
        noise = self.covariance.probes(2)
        own = squares(self.solve(noise).solution).sum() / np.mean(~self._missing)
        return float(squares(self.invert(noise)).sum() / own) ** 0.5

    @lazy
    def _removed(self) -> tuple[Array, Array]:
        """`Factor.sums` for ``P K^-1 P``."""
        holes, places = self.holes, self.holes.lower.places
        is_precise = self.is_hard and (
            len(places) < _SOLVES_FOR_A_RUN
            or self.cancellation > _USUAL_CANCELLATION
            or holes.error > max(EPS * self.condition / 2, NEGLIGIBLE_ERROR)
        )

        def invert(series: Array) -> Array:
            columns = to_columns(series)
            if not is_precise:
                return to_series(self.invert(columns), len(series))
            image = self._rectangle.solve(columns, ONE_STEP).solution
            # A step of Newton's iteration for K^-1, half of it on each side.
            columns[places] -= holes.excess(image, columns[places])[0]
            return to_series(image + self.invert(columns) / 2, len(series))

        return holes.lower.sums(self.covariance, self.covariance.n, lambda _: invert)

    @lazy
    def _from_edges(self) -> tuple[Array, Array] | None:
        """`sums_from_edges`, if that is cheap or if subtracting would lose digits."""
        if not self.is_hard:
            return None
        runs = len(edges(self)[0]) - len(self._rectangle.channels)
        if _SOLVES_FOR_A_RUN * runs < len(self.holes.weights) or (
            self.cancellation > SEVERE_CANCELLATION
            and EPS * self.condition * self.cancellation > _HARMLESS
        ):
            return sums_from_edges(self)
        return None

    def _sums(self) -> Array:
        if self._from_edges:
            return self._from_edges[0]
        if self.is_hard:
            return sums_from_edges(self._rectangle)[0] - self._removed[0]
        return self._rectangle.inverse_sums() - self._removed[0]

    def _diagonal(self) -> Array:
        diagonal, weights = (self._from_edges or self._diagonals)[1], self._weights
        # Its errors are in proportion to its largest entry, which a very noisy one is far below.
        if (is_noisy := self._noise * diagonal.max() > 1).any():
            return np.where(is_noisy, weights * (1 - weights * self._variances[0]), diagonal)
        return diagonal

    @lazy
    def _diagonals(self) -> tuple[Array, Array]:
        own = self._rectangle.inverse_diagonal()
        return own, own - self._removed[1]

    @lazy
    def _variances(self) -> tuple[Array, Array]:
        values = self.holes.lower.inverse_diagonal(self.covariance.size)
        errors = np.zeros_like(values)
        if len(outside := np.flatnonzero(self.is_outside)):
            given_all, errors = variances_given(self._rectangle, self._whole.condition)
            values[outside] = given_all[outside] + self._from_holes(outside)
        return values, errors + self.holes.error * np.abs(values)

    def _from_holes(self, outside: Array) -> Array:
        """What not knowing the holes adds to the variances in those places outside the rectangle.

        It takes a solve for each place or for each hole, whichever are fewer.
        """
        covariance, added, size = self.covariance, np.zeros(len(outside)), self.covariance.size
        if len(outside) < len(self.holes.weights):
            for group in column_groups(len(outside), size):
                columns = covariance.entries(np.arange(size)[:, None], outside[group])
                added[group] = self.holes.excess(self.invert(columns))[1]
        else:
            for places, columns in self.holes.lower.inverse_columns(size):
                image = covariance.product(self.invert(scatter(columns, places, size)))
                added += squares(image[outside]).sum(axis=1)
        return added


class ShortHoled(Holed):
    """The whole rectangle, with a factorization that stopped early. ``P`` and ``K`` are bands."""

    @property
    def _short(self) -> ShortSystem:
        return cast(ShortSystem, self._rectangle.system)

    def _factor(self, places: Array) -> Holes:
        # Its entries are short sums, whose errors are no larger than a corrected factor's.
        formula, weights = self._short.formula, self._weights[places]
        lower = factor_band(formula.upper_rows, places, self.covariance, weights, formula.reach)
        return self._test(lower, _HARMLESS)

    @lazy
    def _removed(self) -> tuple[Array, Array]:
        in_window = partial(ShortFormula, self._short.head)
        return self.holes.lower.sums(self.covariance, self._short.formula.reach, in_window)

    @lazy
    def _from_edges(self) -> tuple[Array, Array] | None:
        """For a few long gaps, since each hole's window may be as long as its gap."""
        covariance, runs, holes = self.covariance, len(edges(self)[0]), len(self.holes.weights)
        windows = holes * (2 * self._short.formula.reach + holes / runs)  # their terms
        is_quicker = _WINDOWS_FOR_A_RUN * runs * covariance.n < windows
        return sums_from_edges(self) if is_quicker else None

    def _sums(self) -> Array:
        if self._from_edges:
            return self._from_edges[0]
        # Both terms come from one head, so that its errors cancel.
        return self._rectangle.inverse_sums() - self._removed[0]
