"""The support that is a rectangle of times and channels."""

from functools import partial

import numpy as np

from ...._base.arrays import Array, adjoint, lazy
from ...._base.tolerances import SINGULAR
from ...._linalg.entries import inverse_submatrix
from ...._linalg.factor import factor
from ...._linalg.factorization import system_of
from .covariance import Covariance, column_scales, scatter
from .factors import cholesky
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
        norm_of = self.covariance.norm_of
        return norm_of(self.covariance.product) * norm_of(partial(self.invert, refine=False))

    def invert(self, x: Array, refine: bool = True) -> Array:
        own = x if self._is_whole else x[self.places]
        sizes = column_scales(own)  # a column may be so small that its solution would underflow
        solution = self._factorization.solve(own / sizes * self._units, refine=refine)
        solution = solution * self._units * sizes
        return solution if self._is_whole else scatter(solution, self.places, len(x))

    @lazy
    def logdet(self) -> float:
        found = self._factorization.logdet - 2 * float(np.log(self._units).sum())
        is_corrected = self.is_hard and self.condition < SINGULAR
        return found + self._logdet_correction() if is_corrected else found

    def _logdet_correction(self) -> float:
        """A first-order correction for the recursion's rounding errors in the log-determinant.

        Its predictors and log-determinant are exact for a matrix ``S`` near ``R``, so the
        correction is ``tr(S^-1 R) - N``. By the Bezoutian formula that trace needs only the
        precise product of ``R`` with each predictor.
        """
        n, m, scales = len(self.times), len(self.channels), self._scales
        found, unit = self._factorization.predictors(), np.eye(m)[None]
        sides = (
            (np.concatenate([unit, found.backward]), found.backward_error, np.arange(n)),
            (np.concatenate([found.forward[::-1], unit]), found.forward_error, np.arange(n)[::-1]),
        )
        pivots = self._factorization.reflection.v[0, -m:] / scales / scales
        total = 0.0
        for side, (terms, error, distances) in enumerate(sides):
            lower = cholesky(error / scales / scales[:, None], self.places, self.covariance)
            rows = (terms * scales / scales[:, None]).swapaxes(0, 1).reshape(m, -1)
            columns = adjoint(lower.substitute(rows))
            image = self.covariance.precise_product(
                scatter(columns, self.places, self.covariance.size)
            )[self.places]
            products = (columns.conj() * image).real.reshape(n, -1).sum(axis=1)
            total -= (distances * products).sum()
            if not side:  # the prediction error's own log-determinant counts n times
                total += n * (products.sum() - m + lower.logdet - np.log(pivots).sum())
        return float(total)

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
