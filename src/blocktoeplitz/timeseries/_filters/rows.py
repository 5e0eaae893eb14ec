"""Which times a filter's error is summed over, and the samples that each of them needs.

A *row* is a time ``t`` with ``y[t]`` and the window ``x[t - first]`` back to ``x[t - last]``. A
*segment* is the consecutive rows that one run has in one piece and one fold. `align` copies
segments into an array of their own, with ``y`` moved beside the newest input and with zeros for
what is outside the run. There every mode looks like ``"valid"`` with lags from 0.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._fitting.samples import Samples
from ..._recordings.piece import Piece
from ..._solvers.least_squares.windows import Windows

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
    """Each trial's number, as the caller counts them, and its length."""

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
    run, fold = kept = np.nonzero(first < last)
    return Segments(run, fold, first[kept], last[kept])


def segments(piece: Piece, window: Window, folds: Folds | None = None) -> Segments:
    """The piece's rows, by run and fold. It must overlap the one before by the window's span."""
    early, late = window.margins()
    start, stop = piece.starts + early, np.where(piece.closes, piece.stops + late, 2 * _FAR)
    if folds is None:
        return _within(piece, window, start[:, None], stop[:, None])
    trials, origins = piece.places()
    bounds = folds.bounds(trials) + origins[:, None]
    start = np.maximum(start[:, None], bounds[:, :-1])
    return _within(piece, window, start, np.minimum(stop[:, None], bounds[:, 1:]))


def overhanging(piece: Piece, window: Window) -> Segments:
    """The rows that ``"full"`` has and ``"valid"`` lacks."""
    inner = piece.starts + window.behind
    start = np.column_stack(
        [piece.starts - window.ahead, np.maximum(piece.stops - window.ahead, inner)]
    )
    return _within(piece, window, start, np.column_stack([inner, piece.stops + window.behind]))


def _copy(source: Array, start: int, target: Array) -> None:
    """``target[i] = source[start + i]``, or zero where there is no such sample."""
    first = min(max(-start, 0), len(target))
    stop = max(min(len(source) - start, len(target)), first)
    target[:first] = target[stop:] = 0
    target[first:stop] = source[start + first : start + stop]


def _align(piece: Piece, window: Window, inputs: int, some: Segments) -> Windows:
    lengths = some.stop - some.start + window.reach
    data, top = np.empty((lengths.sum(), piece.data.shape[1]), piece.data.dtype), 0
    marked = np.ones(len(data), bool)
    places = piece.starts[some.run], piece.stops[some.run], some.start, lengths
    for first, last, start, length in zip(*(p.tolist() for p in places), strict=True):
        run, own = piece.data[first:last], data[top : top + length]
        _copy(run[:, :inputs], start - first - window.last, own[:, :inputs])
        _copy(run[:, inputs:], start - first - window.reach, own[:, inputs:])
        marked[top : top + window.reach] = False
        top += length
    return Windows(data, marked, window.reach)


def align(piece: Piece, window: Window, inputs: int, some: Segments) -> Iterator[Windows]:
    """Copy those segments' rows in order, a bounded number at a time."""
    sizes = (some.stop - some.start + window.reach).cumsum() * piece.data.shape[1]
    cuts = np.flatnonzero(np.diff(sizes // _ENTRIES)) + 1
    for group in np.split(np.arange(len(sizes)), cuts) if len(sizes) else ():
        yield _align(piece, window, inputs, some.take(group))


ByFold = dict[int, tuple[Any, int]]
"""For each fold that has rows, a task's result and the number of recorded outputs."""


def _on_folds(
    layout: tuple[Window, int, Folds | None], task: Any, merge: Any, piece: Piece
) -> ByFold:
    window, inputs, folds = layout
    found, results = segments(piece, window, folds), {}
    for fold in np.unique(found.fold).tolist():
        own = found.take(found.fold == fold)
        each = map(task, align(piece, window, inputs, own))
        results[fold] = reduce(merge, each), own.recorded(piece)
    return results


def _merge_folds(merge: Any, first: ByFold, second: ByFold) -> ByFold:
    both = first | second
    for fold in first.keys() & second.keys():
        both[fold] = merge(first[fold][0], second[fold][0]), first[fold][1] + second[fold][1]
    return both


def read(
    samples: Samples,
    layout: tuple[Window, int, Folds | None],
    task: Callable[[Windows], Any],
    merge: Any,
) -> ByFold:
    """One pass. ``layout`` is the window, the number of inputs, and the folds, or None for one."""
    on_piece = partial(_on_folds, layout, task, merge)
    return samples.sum(on_piece, layout[0].span, partial(_merge_folds, merge))
