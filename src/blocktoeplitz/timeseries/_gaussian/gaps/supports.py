"""The two kinds of support: a rectangle of times and channels, or just the observed entries.

A support's *inverse* is that of its own covariance, padded with zeros. Each kind can `solve` with
it, and has its `logdet`, an estimate of its `condition`, its `inverse_diagonal`, and
`inverse_sums`: the ``(n, m, m)`` sums of the inverse's block diagonals.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from ...._base.arrays import Array, adjoint, lazy
from ...._base.errors import warn_inaccurate
from ...._base.routines import cholesky_in_place
from ...._base.tolerances import SINGULAR
from ...._convolution.toeplitz import Product, first_row
from ...._linalg.entries import inverse_submatrix
from ...._linalg.factor import factor
from ...._linalg.factorization import system_of
from ...._solvers.columns import column_groups
from ...._solvers.power_iteration import largest_eigenvalue
from .bands import BandFactor
from .covariance import Covariance, column_scales, inner_products, require_room

_WELL_CONDITIONED = 1e3  # up to this, plain float64 needs no checks
_EXTREME_SCALE = 1e100  # past this, the inverse in the given units could leave float64's range


def cholesky(matrix: Array, places: Array, covariance: Covariance) -> Array:
    """The lower factor of a matrix that has a row for each of those entries of the covariance."""
    if not len(matrix):
        return matrix
    failed = cholesky_in_place(lower := np.array(matrix, order="F"))
    if failed or not np.isfinite(lower.diagonal()).all():
        raise covariance.refusal(places[failed - 1])
    return lower


def logdet_of(lower: Array | BandFactor) -> float:
    return 2 * float(np.log(lower.diagonal().real).sum())


def substitute(lower: Array | BandFactor, x: Array, transposed: bool = False) -> Array:
    """``lower^-1 x``, or ``lower^-H x``."""
    if not x.size:
        return x
    if isinstance(lower, BandFactor):
        return lower.substitute(x, transposed)
    return scipy.linalg.solve_triangular(lower, x, 2 * transposed, True, check_finite=False)


def diagonal_of_inverse(lower: Array) -> Array:
    """The diagonal of the inverse of ``lower @ lower^H``."""
    if not len(lower):
        return np.empty(0)
    root = scipy.linalg.get_lapack_funcs("trtri", (lower,))(lower, lower=1)[0]
    return inner_products(root, root)


def scatter(values: Array, places: Array, size: int) -> Array:
    """Columns with those values in those places, and zeros elsewhere."""
    columns = np.zeros((size, values.shape[1]), values.dtype)
    columns[places] = values
    return columns


def inverse_columns(lower: Array, places: Array, size: int) -> Iterator[Array]:
    """The columns of ``lower^-H``, put in their places, a group at a time."""
    for group in column_groups(len(places), size):
        units = np.eye(len(places), group.stop - group.start, -group.start, lower.dtype)
        yield scatter(substitute(lower, units, transposed=True), places, size)


class Rectangle:
    """Some channels over a span of time. Their covariance is block Toeplitz too."""

    noise = 0.0  # any is in its holes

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
        start, inverse = self.covariance.noise(1), partial(self.solve, refine=False)
        norm = largest_eigenvalue(self.covariance.product, start, steps=3)
        return norm * largest_eigenvalue(inverse, start, steps=3)

    def solve(self, x: Array, refine: bool = True) -> Array:
        own = x if self._is_whole else x[self.places]
        sizes = column_scales(own)  # a column may be so small that its solution would underflow
        solution = self._factorization.solve(own / sizes * self._units, refine=refine)
        solution = solution * self._units * sizes
        return solution if self._is_whole else scatter(solution, self.places, len(x))

    @lazy
    def logdet(self) -> float:
        found = self._factorization.logdet - 2 * float(np.log(self._units).sum())
        is_corrected = is_hard(self) and self.condition < SINGULAR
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
            columns = adjoint(substitute(lower, rows))
            image = self.covariance.precise_product(
                scatter(columns, self.places, self.covariance.size)
            )[self.places]
            products = (columns.conj() * image).real.reshape(n, -1).sum(axis=1)
            total -= (distances * products).sum()
            if not side:  # the prediction error's own log-determinant counts n times
                total += n * (products.sum() - m + logdet_of(lower) - np.log(pivots).sum())
        return float(total)

    def inverse_sums(self) -> Array:
        sums = np.zeros_like(self.covariance.blocks)
        sums[self._lags] = system_of(self._factorization).inverse_sums() * np.outer(
            self._scales, self._scales
        )
        return sums

    def inverse_diagonal(self) -> Array:
        own = np.einsum("tcc->tc", self._factorization.inverse_diagonal()).real * self._scales**2
        return scatter(own.reshape(-1, 1), self.places, self.covariance.size)[:, 0]

    def inverse_at(self, places: Array) -> Array:
        """Those rows and columns of the inverse."""
        own = np.searchsorted(self.places, places)
        inverse = inverse_submatrix(self._factorization, own)
        inverse *= self._units[own]
        inverse *= self._units[own].T
        return inverse


class Entries:
    """Any entries, by the dense Cholesky factor of their covariance, with the ``(N,)`` noise."""

    lower: Any

    def __init__(self, covariance: Covariance, places: Array, noise: Array) -> None:
        self.covariance, self.places, self.noise = covariance, places, noise[:, None]
        require_room((3, len(places), len(places)), covariance.dtype)
        matrix = covariance.entries(places[:, None], places)
        matrix.flat[:: len(places) + 1] += noise[places]
        self.lower = cholesky(matrix, places, covariance)
        self.logdet, self.condition = logdet_of(self.lower), 1.0
        if len(places):
            estimate = scipy.linalg.get_lapack_funcs("pocon", (matrix,))
            scales = (1 + noise[places]) ** -0.5  # large noise costs no accuracy
            norm = (scales @ np.abs(matrix) * scales).max()
            reciprocal = estimate(
                np.multiply(self.lower, scales[:, None], matrix.T), norm, uplo="L"
            )[0]
            self.condition = 1 / reciprocal if reciprocal else math.inf

    def solve(self, x: Array) -> Array:
        if self.condition > SINGULAR:
            warn_inaccurate(
                "the covariance of the observed entries is singular to working precision "
                f"(condition about {self.condition:.1e}), so the result may be inaccurate. "
                + self.covariance.advice
            )
        white = substitute(self.lower, x[self.places])
        return scatter(substitute(self.lower, white, transposed=True), self.places, len(x))

    def inverse_diagonal(self) -> Array:
        return scatter(diagonal_of_inverse(self.lower)[:, None], self.places, len(self.noise))[:, 0]

    def inverse_sums(self) -> Array:
        sums, m = np.zeros(self.covariance.blocks.shape, self.lower.dtype), self.covariance.m
        if not len(self.places):
            return sums
        invert = scipy.linalg.get_lapack_funcs("potri", (self.lower,))
        triangle, (times, channels) = invert(self.lower, lower=1)[0], np.divmod(self.places, m)
        for group in column_groups(len(times), len(times)):
            lags = np.subtract.outer(times, times[group]).clip(0)  # it is zero above the diagonal
            targets = (lags * m + channels[:, None]) * m + channels[group]
            np.add.at(sums.reshape(-1), targets.ravel(), triangle[:, group].ravel())
        sums[0] += adjoint(np.tril(sums[0], -1))
        return sums


class BandedEntries(Entries):
    """The same by a banded factor, for a covariance whose lags soon vanish."""

    def __init__(self, covariance: Covariance, places: Array, noise: Array) -> None:
        self.covariance, self.places, self.noise = covariance, places, noise[:, None]
        self.lower = BandFactor(
            covariance, places, covariance.entries, covariance.reach, noise[places]
        )
        self.logdet, self.condition, start = logdet_of(self.lower), 1.0, covariance.noise(1)
        self.inverse_norm = largest_eigenvalue(self.solve, start, steps=3)
        self.condition = self.inverse_norm * largest_eigenvalue(covariance.product, start, steps=3)

    @lazy
    def explained(self) -> Array:
        """How much of each entry's variance the support explains."""
        blocks = self.covariance.blocks
        return self.lower.sums(lambda terms: Product(first_row(blocks[:terms])))[1]

    @lazy
    def _sums(self) -> tuple[Array, Array]:
        return self.lower.sums(None)

    def inverse_diagonal(self) -> Array:
        return self._sums[1]

    def inverse_sums(self) -> Array:
        return self._sums[0]


Support = Rectangle | Entries


def is_hard(support: Support) -> bool:
    """Whether it is so ill conditioned that its results must be checked and refined."""
    return support.condition > _WELL_CONDITIONED
