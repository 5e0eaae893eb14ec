"""The support that is just the observed entries, by a Cholesky factor of their covariance."""

import numpy as np

from ...._base.arrays import Array, adjoint, lazy
from ...._base.routines import lapack
from ...._base.tolerances import SINGULAR
from ...._convolution.toeplitz import Product, first_row
from ...._solvers.columns import column_groups
from .covariance import EPS, Covariance, inner_products, require_room, scatter
from .factors import BandFactor, Factor, cholesky
from .observed import Observed

_BOUND_ERROR = 1e-4  # a bound on the relative error that is worth sharpening


class Entries(Observed):
    """It has no holes, since the noise is part of the covariance that it factors."""

    _lower: Factor

    def __init__(self, covariance: Covariance, missing: Array, noise: Array) -> None:
        super().__init__(covariance, missing, noise)
        self.places, self.own_noise, self.condition = np.flatnonzero(~missing), noise[:, None], 1.0
        norm, self._inverse_norm = self._factor(noise[self.places])
        # The norm leaves out the noise, since large noise costs no accuracy.
        self._logdet, self.condition = self._lower.logdet, max(norm * self._inverse_norm, 1.0)

    def _factor(self, noise: Array) -> tuple[float, float]:
        """Set the factor, and estimate the norms of the matrix and of its inverse."""
        covariance, places = self.covariance, self.places
        require_room((3, len(places), len(places)), covariance.dtype)
        matrix = covariance.entries(places[:, None], places)
        self._lower = self._dense = cholesky(matrix, places, covariance, noise, shift=False)
        if not len(places):
            return 1.0, 1.0
        reciprocal = lapack("pocon", matrix.dtype)(self._dense.triangle, 1.0, uplo="L")[0]
        return np.abs(matrix).sum(axis=0).max(), 1 / reciprocal if reciprocal else np.inf

    def invert(self, x: Array) -> Array:
        if self.condition > SINGULAR:
            self.covariance.warn(f"the result may be inaccurate (condition {self.condition:.1e})")
        white = self._lower.substitute(x[self.places])
        return scatter(self._lower.substitute(white, transposed=True), self.places, len(x))

    def _sums(self) -> Array:
        sums, m = np.zeros_like(self.covariance.blocks, order="C"), self.covariance.m
        if not len(self.places):
            return sums
        triangle = lapack("potri", sums.dtype)(self._dense.triangle, lower=1)[0]
        times, channels = np.divmod(self.places, m)
        for group in column_groups(len(times), len(times)):
            lags = np.subtract.outer(times, times[group]).clip(0)  # it is zero above the diagonal
            targets = (lags * m + channels[:, None]) * m + channels[group]
            np.add.at(sums.reshape(-1), targets.ravel(), triangle[:, group].ravel())
        sums[0] += adjoint(np.tril(sums[0], -1))
        return sums

    @lazy
    def _diagonals(self) -> tuple[Array, Array]:
        own = self._lower.inverse_diagonal(self.covariance.size)
        return own, own

    @lazy
    def _variances(self) -> tuple[Array, Array]:
        places, size = np.flatnonzero(self._missing | (self._noise > 1)), self.covariance.size
        explained, weights = (scatter(own, places, size) for own in self._explain(places))
        return self.covariance.diagonal - explained, 4 * EPS * (1 + weights)

    def _bound_weights(self, places: Array, explained: Array) -> tuple[Array, Array]:
        """A bound on each predictor's squared weights, and whether it is too weak."""
        bound = self._inverse_norm * explained
        return bound, EPS * bound > _BOUND_ERROR * (self.covariance.diagonal[places] - explained)

    def _explain(self, places: Array) -> tuple[Array, Array]:
        """How much of each variance is explained; and a bound on its predictor's squared weights.

        The error grows with those weights, so they are found exactly where a bound is too weak.
        """
        explained, weights = np.empty((2, len(places)))
        for own in column_groups(len(places), len(self.places) + 1):
            cross = self.covariance.entries(self.places[:, None], places[own])
            white = self._lower.substitute(cross)
            explained[own] = inner_products(white, white)
            weights[own], doubtful = self._bound_weights(places[own], explained[own])
            predictors = self._lower.substitute(white[:, doubtful], transposed=True)
            weights[own][doubtful] = inner_products(predictors, predictors)
        return explained, weights


class BandedEntries(Entries):
    """The same by a banded factor, for a covariance whose lags soon vanish."""

    def _factor(self, noise: Array) -> tuple[float, float]:
        own = self.covariance
        self._lower = BandFactor(own, self.places, own.entries, own.reach, noise)
        return own.norm, own.norm_of(self.invert)

    def _sums(self) -> Array:
        return self._lower.sums(self.covariance, 0, lambda _: np.asarray)[0]

    def _explain(self, places: Array) -> tuple[Array, Array]:
        blocks, reach = self.covariance.blocks, self.covariance.reach
        found = self._lower.sums(self.covariance, reach, lambda n: Product(first_row(blocks[:n])))
        explained = found[1][places]
        weights, doubtful = self._bound_weights(places, explained)
        explained[doubtful], weights[doubtful] = super()._explain(places[doubtful])
        return explained, weights
