"""Conditional variances, each with an estimate of its rounding error."""

from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array
from ...._solvers.columns import column_groups
from .bands import BandFactor
from .covariance import EPS, inner_products, squares
from .displacement import generator
from .solving import NO_HOLES, TOLERANCE, Holes, solve
from .supports import (
    BandedEntries,
    Entries,
    Rectangle,
    diagonal_of_inverse,
    inverse_columns,
    substitute,
)

_NEGLIGIBLE = 1e-9  # a relative error that is not worth a solve
_BOUND_ERROR = 1e-4  # a bound on the relative error that is worth sharpening
_GROWTH = 1e4  # how much a running sum may magnify the error of its terms


class Variances(NamedTuple):
    values: Array
    errors: Array


def given_entries(support: Entries, places: Array) -> Variances:
    """The variances of the entries in those places, given the support."""
    covariance = support.covariance
    values, weights = covariance.diagonal[places], np.full(len(places), np.inf)
    if isinstance(support, BandedEntries):
        explained = support.explained[places]
        weights = support.inverse_norm * explained  # a bound on the predictor's squared weights
        weights[EPS * weights > _BOUND_ERROR * (values - explained)] = np.inf
        values -= explained * (weights < np.inf)
    rest = np.flatnonzero(weights == np.inf)
    for group in (rest[own] for own in column_groups(len(rest), len(support.places) + 1)):
        white = substitute(
            support.lower, covariance.entries(support.places[:, None], places[group])
        )
        explained = inner_products(white, white)
        values[group] -= explained
        # The error grows with the predictor's weights, so find them where a bound is too weak.
        bounds = support.condition * explained
        doubtful = EPS * bounds > _BOUND_ERROR * values[group]
        predictors = substitute(support.lower, white[:, doubtful], transposed=True)
        bounds[doubtful] = inner_products(predictors, predictors)
        weights[group] = bounds
    return Variances(values, 4 * EPS * (1 + weights))


def given_rectangle(support: Rectangle, condition: float) -> Variances:
    """The variance of every entry given the support, for a few solves however many they are.

    From time ``t`` to ``t + 1``, a variance grows by ``|R G|^2`` at ``t`` and shrinks by
    ``|R F|^2`` at ``t + 1``, with the generators of `displacement`. ``condition`` is that of
    the whole of ``R``.
    """
    covariance, width = support.covariance, len(support.channels)
    n, m = covariance.n, covariance.m
    starts, ends = (
        squares(generator(support, NO_HOLES, places).filled).sum(axis=1).reshape(n, m)
        for places in (support.places[:width], support.places[-width:])
    )
    precision = 4 * EPS + covariance.precision * condition
    values, errors = np.zeros((2, n, m))
    first, last = support.times[0], support.times[-1]
    for channel in range(m):
        spans = [range(n)]
        if is_inside := channel in support.channels:
            spans = [range(first + 1), range(last, n)]
        for span, known in zip(spans, (first, last), strict=False):
            sums = _RunningSums(
                ends[span.start : span.stop - 1, channel],
                starts[span.start + 1 : span.stop, channel],
                precision,
            )
            if is_inside:
                sums.start_at(known - span.start, 0.0, 0.0)
            while (time := sums.most_doubtful()) is not None:
                variance = _one_variance(support, span[time] * m + channel)
                sums.start_at(time, variance, 4 * EPS + precision * abs(variance))
            values[span.start : span.stop, channel] = sums.values
            errors[span.start : span.stop, channel] = sums.errors
    return Variances(values.ravel(), errors.ravel())


def _one_variance(support: Rectangle, place: int) -> float:
    covariance = support.covariance
    column = covariance.entries(np.arange(covariance.size)[:, None], np.array([place]))
    explained = solve(support, NO_HOLES, column, TOLERANCE).filled[place, 0].real
    return float(covariance.diagonal[place] - explained)


class _RunningSums:
    """A channel's variances, summed both ways from times where they are known.

    A sum that falls from large variances to small ones has lost its digits, and must start anew.
    """

    def __init__(self, gains: Array, losses: Array, precision: float) -> None:
        self._steps, self._sizes, self._precision = gains - losses, gains + losses, precision
        self.values, self.errors = np.zeros(len(gains) + 1), np.full(len(gains) + 1, np.inf)

    def start_at(self, time: int, value: float, error: float) -> None:
        before, after = self._outwards(self._steps, time)
        values = value + np.concatenate([-before, [0], after])
        larger = np.maximum(np.abs(values[:-1]), np.abs(values[1:]))
        slips = self._precision * (self._sizes + np.sqrt(self._sizes * larger))
        before, after = self._outwards(slips, time)
        errors = error + np.concatenate([before, [0], after])
        better = errors < self.errors
        better[time] = True
        self.values[better], self.errors[better] = values[better], errors[better]

    @staticmethod
    def _outwards(terms: Array, time: int) -> tuple[Array, Array]:
        return np.cumsum(terms[:time][::-1])[::-1], np.cumsum(terms[time:])

    def most_doubtful(self) -> int | None:
        """The time of the least variance that is so inaccurate as to need a solve, if any."""
        tolerance = max(_NEGLIGIBLE, _GROWTH * self._precision)
        doubtful = np.flatnonzero(self.errors > tolerance * np.abs(self.values) + 16 * EPS)
        if not len(doubtful):
            return None
        least = self.values[doubtful].min()
        ties = doubtful[self.values[doubtful] == least]
        return int(ties[len(ties) // 2])


def at_holes(holes: Holes) -> Array:
    """The variances of the holes: the diagonal of ``K^-1``."""
    lower = holes.lower
    return lower.variances if isinstance(lower, BandFactor) else diagonal_of_inverse(lower)


def from_holes(support: Rectangle, holes: Holes, places: Array) -> Array:
    """What not knowing the holes adds to the variances in those places outside the support.

    It takes a solve for each place or for each hole, whichever are fewer.
    """
    covariance, added = support.covariance, np.zeros(len(places))
    if len(places) < len(holes.places):
        for group in column_groups(len(places), covariance.size):
            columns = covariance.entries(np.arange(covariance.size)[:, None], places[group])
            added[group] = holes.excess(support.solve(columns))[1]
    else:
        for columns in inverse_columns(np.asarray(holes.lower), holes.places, covariance.size):
            added += squares(covariance.product(support.solve(columns))[places]).sum(axis=1)
    return added
