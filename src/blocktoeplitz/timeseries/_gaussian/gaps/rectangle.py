"""The support that is a rectangle of times and channels, and what follows from stationarity.

A set of entries, moved one step in time, keeps its covariance. The set and its moved copy differ
only where a *run* of entries with equal noise starts or ends. Let ``F`` be the columns of the set's
inverse ``Q`` at the starts, and ``G`` those at the ends, each made orthonormal under ``R``. With
``Z`` the shift, ``Q - Z Q Z^H = F F^H - Z G G^H Z^H``. For a set with no gaps, that is the
Bezoutian formula.
"""

from functools import partial

import numpy as np

from ...._base.arrays import EPS, Array, adjoint, lazy, squares
from ...._base.tolerances import SINGULAR
from ...._convolution.long_series import lag_sums
from ...._linalg.factorization import Factorization, factor, inverse_submatrix, system_of
from ...._solvers.columns import column_groups
from ...._solvers.short import Head, ShortSystem
from ..fisher import ends_and_ramp
from .covariance import Covariance, column_scales, inner_products, require_room, scatter
from .factors import dense_factor, factor_gram
from .supports import TOLERANCE, Solution, Support

_EXTREME_SCALE = 1e100  # past this, the inverse in the given units could leave float64's range
_PASSES = 3
_WELL_SCALED = 30  # the condition of a Cholesky factor that needs no further pass
_NEGLIGIBLE = 1e-9  # a relative error that is not worth a solve
_GROWTH = 1e4  # how much a running sum may magnify the error of its terms


class Rectangle(Support):
    """Some channels over a span of time. Their covariance is block Toeplitz too."""

    def __init__(
        self, covariance: Covariance, times: range, channels: Array, head: Head | None = None
    ) -> None:
        """A ``head`` is that of the whole ``covariance``, which is then used for it."""
        self.covariance, self.times, self.channels = covariance, times, channels
        self.places = np.add.outer(np.arange(times.start, times.stop) * covariance.m, channels)
        self.places = self.places.ravel()
        self._lags = np.ix_(np.arange(len(times)), channels, channels)
        self._is_whole, scales = len(self.places) == covariance.size, covariance.scales
        is_moderate = max(scales.max(), 1 / scales.min()) < _EXTREME_SCALE
        self._scales = np.ones(len(channels))
        if head:
            self._factorization = Factorization(ShortSystem(head, covariance.blocks, 0.0, "auto"))
        elif self._is_whole and is_moderate:
            self._factorization, self._scales = covariance.factorization, scales
        else:
            self._factorization = factor(covariance.blocks[self._lags], workers=covariance.workers)
        self.system = system_of(self._factorization)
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
        ends, ramp = ends_and_ramp(self._factorization)
        ends = scatter(ends * self._units, self.places, self.covariance.size)
        image = self.covariance.precise_product(ends)[self.places]
        return found + float(inner_products(ramp * ends[self.places], image).sum() - len(image))

    def inverse_sums(self) -> Array:
        sums = np.zeros_like(self.covariance.blocks)
        sums[self._lags] = self.system.inverse_sums() * np.outer(self._scales, self._scales)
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


def edges(support: Support) -> list[Array]:
    """The places where a run starts, and those where one ends."""
    m, weights = support.covariance.m, np.zeros(support.covariance.size)
    weights[support.places], weights[support.holes.lower.places] = np.inf, support.holes.weights.T
    padded = np.pad(weights, m)
    before, after = padded[: -2 * m], padded[2 * m :]
    return [np.flatnonzero((weights > 0) & (weights != other)) for other in (before, after)]


def _generator(support: Support, places: Array) -> Solution:
    """``F`` or ``G``, for ``places`` at the starts or the ends. ``filled`` is ``R`` times it."""
    size, dtype = support.covariance.size, support.covariance.dtype
    require_room((6, size, len(places)), dtype)
    basis = np.eye(len(places), dtype=dtype)
    filled, solution = np.empty((2, size, len(places)), dtype)
    for _ in range(_PASSES):
        for group in column_groups(len(places), size):
            columns = scatter(basis[:, group], places, size)
            filled[:, group], solution[:, group], *_ = support.solve(columns, TOLERANCE)
        lower = factor_gram(adjoint(basis) @ solution[places], places, support.covariance)
        inverse = dense_factor(places, lower).substitute(np.eye(len(places)), transposed=True)
        basis = basis @ inverse
        if np.linalg.norm(lower, 1) * np.linalg.norm(inverse, 1) < _WELL_SCALED:
            break
    return Solution(filled @ inverse, solution @ inverse)


def sums_from_edges(support: Support) -> tuple[Array, Array]:
    """The sum of each block diagonal of ``Q``, and its diagonal, for a few solves at each edge.

    A term of ``F F^H`` recurs down its diagonal to the last time, so each sum has a ramp.
    """
    (n, m, _), workers = support.covariance.blocks.shape, support.covariance.workers
    f, g = (_generator(support, places).solution.T.reshape(-1, n, m) for places in edges(support))
    ramp = np.arange(n, 0, -1)[:, None]
    # In one correlation the two cancel at each frequency, so weak frequencies keep their digits.
    sums = lag_sums(np.concatenate([ramp * f, (1 - ramp) * g]), np.concatenate([f, g]), workers)
    starts, ends = squares(f).sum(axis=0), squares(g).sum(axis=0)
    return sums, (np.cumsum(starts - ends, axis=0) + ends).ravel()


def variances_given(support: Rectangle, condition: float) -> tuple[Array, Array]:
    """Every entry's variance given the support, and its error, for a few solves in all.

    From time ``t`` to ``t + 1``, a variance grows by ``|R G|^2`` at ``t`` and shrinks by
    ``|R F|^2`` at ``t + 1``. So each channel's are summed both ways from times where they are
    known. A sum that falls from large variances to small ones has lost its digits, and starts anew
    from a solve. ``condition`` is that of the whole of ``R``.
    """
    covariance, n, m = support.covariance, support.covariance.n, support.covariance.m
    starts, ends = (
        squares(_generator(support, places).filled).sum(axis=1).reshape(n, m)
        for places in edges(support)
    )
    steps, sizes = ends[:-1] - starts[1:], ends[:-1] + starts[1:]
    precision = 4 * EPS + covariance.precision * condition
    values, errors = np.zeros((n, m)), np.full((n, m), np.inf)
    errors.flat[support.places] = 0

    def sum_from(time: int, channel: int, value: float, error: float) -> None:
        own = value + _sum_outwards(steps[:, channel], time)
        larger = np.maximum(np.abs(own[:-1]), np.abs(own[1:]))
        slips = precision * (sizes[:, channel] + np.sqrt(sizes[:, channel] * larger))
        own_errors = error + np.abs(_sum_outwards(slips, time))
        better = own_errors < errors[:, channel]
        better[time] = True
        values[better, channel], errors[better, channel] = own[better], own_errors[better]

    for channel in support.channels:
        for time in support.times[0], support.times[-1]:
            sum_from(time, channel, 0.0, 0.0)
    tolerance = max(_NEGLIGIBLE, _GROWTH * precision)
    while len(doubtful := np.flatnonzero(errors > tolerance * np.abs(values) + 16 * EPS)):
        least = doubtful[values.flat[doubtful] == values.flat[doubtful].min()]
        place = least[len(least) // 2]
        column = covariance.entries(np.arange(covariance.size)[:, None], np.array([place]))
        value = covariance.diagonal[place] - support.solve(column, TOLERANCE).filled[place, 0].real
        sum_from(place // m, place % m, value, 4 * EPS + precision * abs(value))
    return values.ravel(), errors.ravel()


def _sum_outwards(steps: Array, time: int) -> Array:
    """The sequence that has those differences, and is zero at that time."""
    return np.concatenate([-np.cumsum(steps[:time][::-1])[::-1], [0], np.cumsum(steps[time:])])
