"""The support that is a rectangle of times and channels."""

from functools import partial

import numpy as np

from ...._base.arrays import Array, lazy
from ...._base.tolerances import SINGULAR
from ...._linalg.entries import inverse_submatrix
from ...._linalg.factor import factor
from ...._linalg.factorization import system_of
from ..fisher import inverse_ends
from .covariance import Covariance, column_scales, inner_products, scatter
from .supports import Support

_EXTREME_SCALE = 1e100  # past this, the inverse in the given units could leave float64's range


class Rectangle(Support):
    """Some channels over a span of time. Their covariance is block Toeplitz too."""

    def __init__(self, covariance: Covariance, times: range, channels: Array) -> None:
        self.covariance, self.times, self.channels = covariance, times, channels
        self.places = np.add.outer(np.arange(times.start, times.stop) * covariance.m, channels)
        self.places = self.places.ravel()
        self._lags = np.ix_(np.arange(len(times)), channels, channels)
        self._is_whole, scales = len(self.places) == covariance.size, covariance.scales
        if self._is_whole and max(scales.max(), 1 / scales.min()) < _EXTREME_SCALE:
            self._factorization, self._scales = covariance.factorization, scales
        else:
            self._factorization = factor(covariance.blocks[self._lags], workers=covariance.workers)
            self._scales = np.ones(len(channels))
        self._units = np.tile(self._scales, len(times))[:, None]

    @lazy
    def condition(self) -> float:
        return self.covariance.norm * self.covariance.norm_of(partial(self.invert, refine=False))

    def invert(self, x: Array, refine: bool = True) -> Array:
        own = x if self._is_whole else x[self.places]
        sizes = column_scales(own)  # a column may be so small that its solution would underflow
        solution = self._factorization.solve(own / sizes * self._units, refine=refine)
        solution = solution * self._units * sizes
        return solution if self._is_whole else scatter(solution, self.places, len(x))

    @lazy
    def logdet(self) -> float:
        """The recursion's, with a first-order correction for its rounding errors.

        Its predictors and log-determinant are exact for a matrix ``S`` near ``R``, so the
        correction is ``tr(S^-1 R) - N``. By the Bezoutian formula that trace needs only the
        precise product of ``R`` with each predictor.
        """
        found = self._factorization.logdet - 2 * float(np.log(self._units).sum())
        if not self.is_hard or self.condition >= SINGULAR:
            return found
        ends, ramp = inverse_ends(self._factorization)
        ends = scatter(ends * self._units, self.places, self.covariance.size)
        image = self.covariance.precise_product(ends)[self.places]
        return found + float(inner_products(ramp * ends[self.places], image).sum() - len(image))

    def inverse_sums(self) -> Array:
        sums = np.zeros_like(self.covariance.blocks)
        sums[self._lags] = system_of(self._factorization).inverse_sums() * np.outer(
            self._scales, self._scales
        )
        return sums

    def inverse_diagonal(self) -> Array:
        own = np.einsum("tcc->tc", self._factorization.inverse_diagonal()).real * self._scales**2
        return scatter(own.ravel(), self.places, self.covariance.size)

    def inverse_at(self, places: Array) -> Array:
        """Those rows and columns of the inverse."""
        own = np.searchsorted(self.places, places)
        inverse = inverse_submatrix(self._factorization, own)
        inverse *= self._units[own]
        inverse *= self._units[own].T
        return inverse
