"""The support that is just the observed entries, by a Cholesky factor of their covariance."""

from collections.abc import Iterator

import numpy as np

from ...._base.arrays import EPS, Array, adjoint, lazy
from ...._base.routines import lapack
from ...._base.tolerances import SINGULAR
from ...._convolution.toeplitz import Product, first_row
from ...._solvers.columns import column_groups
from .covariance import Covariance, inner_products, require_room, scatter
from .factors import Bounds, Factor, cholesky, dense_factor, factor_band
from .supports import Observed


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
        self._triangle = cholesky(matrix, places, covariance, noise, shift=False)
        self._lower = dense_factor(places, self._triangle)
        if not len(places):
            return 1.0, 1.0
        reciprocal = lapack("pocon", matrix.dtype)(self._triangle, 1.0, uplo="L")[0]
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
        own = self._lower.inverse_diagonal(self.covariance.size)
        return own, own

    @lazy
    def _variances(self) -> tuple[Array, Array]:
        """An error grows with the squared weights of its predictor, which are only bounded here."""
        places = np.flatnonzero(self._missing | (self._noise > 1))
        explained = scatter(self._explain(places), places, self.covariance.size)
        return self.covariance.diagonal - explained, 4 * EPS * (1 + self._inverse_norm * explained)

    def _whitened(self, places: Array) -> Iterator[tuple[Array, Array]]:
        """Groups of the places, each with ``L^-1`` times its covariance with what is observed."""
        for own in column_groups(len(places), len(self.places) + 1):
            cross = self.covariance.entries(self.places[:, None], places[own])
            yield places[own], self._lower.substitute(cross)

    def _explain(self, places: Array) -> Array:
        """How much of each variance the observed entries explain."""
        return np.hstack([[], *(inner_products(own, own) for _, own in self._whitened(places))])

    def _sharpen(self, places: Array) -> None:
        values, errors = self._variances
        for own, white in self._whitened(places):
            predictors = self._lower.substitute(white, transposed=True)
            values[own] = self.covariance.diagonal[own] - inner_products(white, white)
            errors[own] = 4 * EPS * (1 + inner_products(predictors, predictors))


class BandedEntries(Entries):
    """The same by a banded factor, for a covariance whose lags soon vanish."""

    def _factor(self, noise: Array) -> tuple[float, float]:
        own = self.covariance

        def upper_rows(places: Array, bounds: list[Bounds]) -> Iterator[Array]:
            return (own.entries(places[a:b, None], places[a:end]) for a, b, end in bounds)

        self._lower = factor_band(upper_rows, self.places, own, noise, own.reach)
        return own.norm, own.norm_of(self.invert)

    def _sums(self) -> Array:
        return self._lower.sums(self.covariance, 0, lambda _: np.asarray)[0]

    def _explain(self, places: Array) -> Array:
        blocks, reach = self.covariance.blocks, self.covariance.reach
        found = self._lower.sums(self.covariance, reach, lambda n: Product(first_row(blocks[:n])))
        return found[1][places]
