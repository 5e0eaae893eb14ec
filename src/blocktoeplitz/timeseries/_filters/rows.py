"""Which times a filter's error is summed over, and the samples that each of them needs.

A *row* is a time ``t`` with ``y[t]`` and the window ``x[t - first]`` back to ``x[t - last]``. A
*segment* is the consecutive rows that one run has in one piece and one fold. `aligned` copies
segments into a piece of their own, with ``y`` moved beside the newest input and with zeros for
what is outside the run. There every mode looks like ``"valid"`` with lags from 0.
"""

import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._recordings.piece import Piece

MODES = ("full", "same", "valid")
_FAR = 1 << 60
_ENTRIES = 1 << 21  # of an aligned piece, which short runs and long windows would inflate


class Window(NamedTuple):
    """The lags, both included, and the edge convention."""

    first: int
    last: int
    mode: str

    @property
    def reach(self) -> int:
        """The number of taps, less one."""
        return self.last - self.first

    @property
    def ahead(self) -> int:
        return max(-self.first, 0)

    @property
    def behind(self) -> int:
        return max(self.last, 0)

    @property
    def span(self) -> int:
        """How many steps a row covers, from its oldest sample to its newest, output included."""
        return self.ahead + self.behind

    def margins(self) -> tuple[int, int]:
        """How far a run's rows start after it starts, and stop after it stops."""
        if self.mode == "same":
            return 0, 0
        return (self.behind, -self.ahead) if self.mode == "valid" else (-self.ahead, self.behind)


class Folds(NamedTuple):
    """``size`` folds: `numpy.array_split` of the trials or, if too few, of each one's time."""

    size: int
    numbers: Array
    lengths: Array
    """Both as in `Recording`: each trial's number and its length."""

    def bounds(self, trials: Array) -> Array:
        """``(len(trials), size + 1)``: the time at which each fold starts in those trials."""
        own, folds = np.searchsorted(self.numbers, trials)[:, None], np.arange(self.size + 1)
        by_trial = len(self.numbers) >= self.size
        each, extra = np.divmod(len(self.numbers) if by_trial else self.lengths[own], self.size)
        starts = folds * each + np.minimum(folds, extra)
        if by_trial:
            return np.where(starts <= own, -_FAR, _FAR)
        starts[:, 0], starts[:, -1] = -_FAR, _FAR
        return starts


class Segments(NamedTuple):
    """Each is the rows ``start:stop`` of a piece's ``data``, which may overhang its run."""

    run: Array
    fold: Array
    start: Array
    stop: Array
    opens: Array
    closes: Array
    """Whether no piece before this one, or after it, has rows that join on."""

    def take(self, some: slice | Array) -> "Segments":
        return Segments(*(field[some] for field in self))

    def recorded(self, piece: Piece) -> int:
        """How many of the rows have their output in the run."""
        start = np.maximum(self.start, piece.starts[self.run])
        return int(np.maximum(np.minimum(self.stop, piece.stops[self.run]) - start, 0).sum())


def _within(piece: Piece, window: Window, start: Array, stop: Array) -> Segments:
    """Of ``(runs, folds)`` ranges, the rows whose newest sample is new in this piece."""
    fresh = np.where(piece.leads > 0, piece.starts + piece.leads - window.ahead, -_FAR)[:, None]
    complete = np.where(piece.closes, _FAR, piece.stops - window.ahead)[:, None]
    first, last = np.maximum(start, fresh), np.minimum(stop, complete)
    opens, closes = start > fresh, stop <= complete
    # A segment with no rows here may still have its head or its tail here.
    has_one_end = (first == last) & (opens != closes) & (window.reach > 0)
    run, fold = kept = np.nonzero((first < last) | has_one_end)
    return Segments(run, fold, first[kept], last[kept], opens[kept], closes[kept])


def segments(piece: Piece, window: Window, folds: Folds | None = None) -> Segments:
    """The piece's rows, by run and fold. It must overlap the one before by the window's span."""
    early, late = window.margins()
    start, stop = piece.starts + early, np.where(piece.closes, piece.stops + late, 2 * _FAR)
    if folds is None:
        return _within(piece, window, start[:, None], stop[:, None])
    trials, origins = piece.places()
    bounds = folds.bounds(trials) + origins[:, None]
    start, stop = (
        np.maximum(start[:, None], bounds[:, :-1]),
        np.minimum(stop[:, None], bounds[:, 1:]),
    )
    found = _within(piece, window, start, stop)
    # A fold that ends where the piece's new rows begin was closed in the piece before.
    return found.take(found.opens | (bounds[found.run, found.fold + 1] > found.start))


def overhanging(piece: Piece, window: Window) -> Segments:
    """The rows that ``"full"`` has and ``"valid"`` lacks."""
    inner = piece.starts + window.behind
    start = np.column_stack(
        [piece.starts - window.ahead, np.maximum(piece.stops - window.ahead, inner)]
    )
    found = _within(piece, window, start, np.column_stack([inner, piece.stops + window.behind]))
    return found.take(found.start < found.stop)


def _copy(source: Array, start: int, target: Array) -> None:
    """``target[i] = source[start + i]``, or zero where there is no such sample."""
    first = min(max(-start, 0), len(target))
    stop = max(min(len(source) - start, len(target)), first)
    target[:first] = target[stop:] = 0
    target[first:stop] = source[start + first : start + stop]


def _aligned(piece: Piece, window: Window, inputs: int, some: Segments) -> Piece:
    result, reach = copy.copy(piece), window.reach
    lengths = some.stop - some.start + reach
    result.reach, result.stops = reach, lengths.cumsum()
    result.starts = result.stops - lengths
    result.leads, result.closes = np.where(some.opens, 0, reach), some.closes
    result.data = np.empty((result.stops[-1], piece.data.shape[1]), piece.data.dtype)
    places = piece.starts[some.run], piece.stops[some.run], some.start, result.starts, result.stops
    for first, last, start, top, bottom in zip(*(p.tolist() for p in places), strict=True):
        run, own = piece.data[first:last], result.data[top:bottom]
        _copy(run[:, :inputs], start - first - window.last, own[:, :inputs])
        _copy(run[:, inputs:], start - first - reach, own[:, inputs:])
    return result


def aligned(piece: Piece, window: Window, inputs: int, some: Segments) -> Iterator[Piece]:
    """Pieces whose `Piece.inside` windows are those segments' rows, in order."""
    sizes = (some.stop - some.start + window.reach).cumsum() * piece.data.shape[1]
    cuts = np.flatnonzero(np.diff(sizes // _ENTRIES)) + 1
    for group in np.split(np.arange(len(sizes)), cuts) if len(sizes) else ():
        yield _aligned(piece, window, inputs, some.take(group))
