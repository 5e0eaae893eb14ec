"""The support that is just the observed entries, by a Cholesky factor of their covariance."""

import math

import numpy as np

from ...._base.arrays import Array, adjoint, lazy
from ...._base.errors import warn_inaccurate
from ...._base.routines import lapack
from ...._base.tolerances import SINGULAR
from ...._convolution.toeplitz import Product, first_row
from ...._solvers.columns import column_groups
from .covariance import EPS, Covariance, inner_products, require_room, scatter
from .factors import BandFactor, Factor, cholesky
from .observed import Observed, Variances

_BOUND_ERROR = 1e-4  # a bound on the relative error that is worth sharpening


class Entries(Observed):
    """It has no holes, since the noise is part of the covariance that it factors."""

    _lower: Factor

    def __init__(self, covariance: Covariance, missing: Array, noise: Array) -> None:
        super().__init__(covariance, missing, noise)
        self.places, self.own_noise, self.condition = np.flatnonzero(~missing), noise[:, None], 1.0
        self._factor(noise[self.places])
        self._logdet = self._lower.logdet

    def _factor(self, noise: Array) -> None:
        """Set the factor and the condition."""
        covariance, places = self.covariance, self.places
        require_room((3, len(places), len(places)), covariance.dtype)
        matrix = covariance.entries(places[:, None], places)
        matrix.flat[:: len(places) + 1] += noise
        self._lower = lower = cholesky(matrix, places, covariance)
        self._triangle = lower.triangle
        if len(places):
            scales = (1 + noise) ** -0.5  # large noise costs no accuracy
            norm = (scales @ np.abs(matrix) * scales).max()
            scaled = np.multiply(lower.triangle, scales[:, None], matrix.T)
            reciprocal = lapack("pocon", matrix.dtype)(scaled, norm, uplo="L")[0]
            self.condition = 1 / reciprocal if reciprocal else math.inf

    def invert(self, x: Array) -> Array:
        if self.condition > SINGULAR:
            warn_inaccurate(
                "the covariance of the observed entries is singular to working precision "
                f"(condition about {self.condition:.1e}), so the result may be inaccurate. "
                + self.covariance.advice
            )
        white = self._lower.substitute(x[self.places])
        return scatter(self._lower.substitute(white, transposed=True), self.places, len(x))

    def _sums(self) -> Array:
        sums, m = np.zeros_like(self.covariance.blocks, order="C"), self.covariance.m
        if not len(self.places):
            return sums
        triangle = lapack("potri", sums.dtype)(self._triangle, lower=1)[0]
        times, channels = np.divmod(self.places, m)
        for group in column_groups(len(times), len(times)):
            lags = np.subtract.outer(times, times[group]).clip(0)  # it is zero above the diagonal
            targets = (lags * m + channels[:, None]) * m + channels[group]
            np.add.at(sums.reshape(-1), targets.ravel(), triangle[:, group].ravel())
        sums[0] += adjoint(np.tril(sums[0], -1))
        return sums

    @lazy
    def _diagonals(self) -> tuple[Array, Array]:
        own = scatter(self._lower.inverse_diagonal(), self.places, self.covariance.size)
        return own, own

    @lazy
    def _is_uncertain(self) -> Array:
        return self._missing | (self._noise > 1)

    @lazy
    def _variances(self) -> Variances:
        places, size = np.flatnonzero(self._is_uncertain), self.covariance.size
        explained, weights = (scatter(own, places, size) for own in self._explain(places))
        return Variances(self.covariance.diagonal - explained, 4 * EPS * (1 + weights))

    def _is_doubtful(self, places: Array, explained: Array, weights: Array) -> Array:
        return EPS * weights > _BOUND_ERROR * (self.covariance.diagonal[places] - explained)

    def _explain(self, places: Array) -> tuple[Array, Array]:
        """How much of each variance is explained; and a bound on its predictor's squared weights.

        The error grows with those weights, so they are found exactly where a bound is too weak.
        """
        explained, weights = np.empty((2, len(places)))
        for own in column_groups(len(places), len(self.places) + 1):
            cross = self.covariance.entries(self.places[:, None], places[own])
            white = self._lower.substitute(cross)
            explained[own] = inner_products(white, white)
            weights[own] = self.condition * explained[own]
            doubtful = self._is_doubtful(places[own], explained[own], weights[own])
            predictors = self._lower.substitute(white[:, doubtful], transposed=True)
            weights[own][doubtful] = inner_products(predictors, predictors)
        return explained, weights


class BandedEntries(Entries):
    """The same by a banded factor, for a covariance whose lags soon vanish."""

    def _factor(self, noise: Array) -> None:
        covariance = self.covariance
        self._lower = BandFactor(
            covariance, self.places, covariance.entries, covariance.reach, noise
        )
        self._inverse_norm = covariance.norm_of(self.invert)
        self.condition = self._inverse_norm * covariance.norm_of(covariance.product)

    def _sums(self) -> Array:
        return self._lower.sums(self.covariance, 0, lambda _: np.asarray)[0]

    def _explain(self, places: Array) -> tuple[Array, Array]:
        blocks, reach = self.covariance.blocks, self.covariance.reach
        found = self._lower.sums(self.covariance, reach, lambda n: Product(first_row(blocks[:n])))
        explained = found[1][places]
        weights = self._inverse_norm * explained
        doubtful = self._is_doubtful(places, explained, weights)
        explained[doubtful], weights[doubtful] = super()._explain(places[doubtful])
        return explained, weights
