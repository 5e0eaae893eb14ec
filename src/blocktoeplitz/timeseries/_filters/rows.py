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
ENDS = "ends"
"""A mode with the rows that ``"full"`` has and ``"valid"`` lacks."""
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

    def take(self, some: Array) -> "Segments":
        return Segments(*(field[some] for field in self))

    def recorded(self, piece: Piece) -> int:
        """How many of the rows have their output in the run."""
        start = np.maximum(self.start, piece.starts[self.run])
        return int(np.maximum(np.minimum(self.stop, piece.stops[self.run]) - start, 0).sum())


def _ranges(piece: Piece, window: Window) -> tuple[Array, Array]:
    """Where each run's rows start and stop: in one column, or in one for each of its `ENDS`."""
    starts, stops = piece.starts[:, None], piece.stops[:, None]
    outer = starts - window.ahead, stops + window.behind
    inner = starts + window.behind, stops - window.ahead
    if window.mode == ENDS:
        return np.hstack([outer[0], np.maximum(*inner)]), np.hstack([inner[0], outer[1]])
    return {"full": outer, "same": (starts, stops), "valid": inner}[window.mode]


def segments(piece: Piece, window: Window, folds: Folds | None = None) -> Segments:
    """The rows whose newest sample is new here. Pieces must overlap by the window's span."""
    start, stop = _ranges(piece, window)
    fresh = np.where(piece.leads > 0, piece.starts + piece.leads - window.ahead, -_FAR)
    complete = np.where(piece.closes, _FAR, piece.stops - window.ahead)
    start, stop = np.maximum(start, fresh[:, None]), np.minimum(stop, complete[:, None])
    if folds is not None:
        trials, origins = piece.places()
        bounds = folds.bounds(trials) + origins[:, None]
        start, stop = np.maximum(start, bounds[:, :-1]), np.minimum(stop, bounds[:, 1:])
    run, column = kept = np.nonzero(start < stop)
    return Segments(run, column * (folds is not None), start[kept], stop[kept])


def _align(piece: Piece, window: Window, inputs: int, some: Segments) -> Windows:
    lengths = some.stop - some.start + window.reach
    data = np.zeros((lengths.sum(), piece.data.shape[1]), piece.data.dtype)
    marked, tops = np.ones(len(data), bool), lengths.cumsum() - lengths
    marked[tops[:, None] + np.arange(window.reach)] = False
    for channels, delay in ((slice(inputs), window.last), (slice(inputs, None), window.reach)):
        origins = some.start - delay  # the samples that belong at the tops
        firsts = np.maximum(origins, piece.starts[some.run])
        counts = np.minimum(origins + lengths, piece.stops[some.run]) - firsts
        copies = np.column_stack([tops + firsts - origins, firsts, counts])[counts > 0]
        for top, first, count in copies.tolist():
            data[top : top + count, channels] = piece.data[first : first + count, channels]
    return Windows(data, marked, window.reach)


def align(piece: Piece, window: Window, inputs: int, some: Segments) -> Iterator[Windows]:
    """Copy those segments' rows in order, a bounded number at a time."""
    groups = (some.stop - some.start + window.reach).cumsum() * piece.data.shape[1] // _ENTRIES
    return (_align(piece, window, inputs, some.take(groups == own)) for own in np.unique(groups))


ByFold = dict[int, tuple[Any, int]]
"""For each fold that has rows, a task's result and the number of recorded outputs."""


def _merge_folds(merge: Any, first: ByFold, second: ByFold) -> ByFold:
    both = first | second
    for fold in first.keys() & second.keys():
        both[fold] = merge(first[fold][0], second[fold][0]), first[fold][1] + second[fold][1]
    return both


class Layout(NamedTuple):
    """How samples, whose first channels are the ``inputs``, become rows."""

    window: Window
    inputs: int
    remainder: Array | None = None
    """What rounding left out of a large center. It is subtracted from the samples too."""
    folds: Folds | None = None

    def _on_piece(self, task: Any, merge: Any, piece: Piece) -> ByFold:
        found, results = segments(piece, self.window, self.folds), {}
        if self.remainder is not None:
            piece.data -= self.remainder
        for fold in np.unique(found.fold).tolist():
            own = found.take(found.fold == fold)
            each = map(task, align(piece, self.window, self.inputs, own))
            results[fold] = reduce(merge, each), own.recorded(piece)
        return results

    def read(self, samples: Samples, task: Callable[[Windows], Any], merge: Any) -> ByFold:
        """One pass. With no ``folds``, all the rows are in fold 0."""
        ends_only = self.window.mode == ENDS and not samples.omit
        on_piece, merge_folds = partial(self._on_piece, task, merge), partial(_merge_folds, merge)
        return samples.sum(on_piece, self.window.span, merge_folds, ends_only=ends_only)
