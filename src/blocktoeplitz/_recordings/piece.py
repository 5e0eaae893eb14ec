"""A part of a recording that fits in memory, as runs of consecutive samples."""

import copy
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._convolution.long_series import Signal, filtered, lagged_products
from .._solvers.least_squares.windows import Windows

_END_ENTRIES = 1 << 20


class Block(NamedTuple):
    """Some trials of equal length, or one stretch of time from them."""

    parts: list[Any]
    """Arrays side by side. Once read they are ``(trials, time, channels)``, and may be masked."""
    trial: int = 0
    """The number of its first trial."""
    start: int = 0
    """The time, within each trial, of its first sample."""
    lead: int = 0
    """How many of its first samples repeat the end of the block before."""
    is_last: bool = True
    """Whether it reaches the end of its trials."""


class Piece:
    """Rows ``starts[i]:stops[i]`` of ``data`` are a run, and the rows between runs are zero.

    A run may have begun in an earlier piece, which has counted its first ``leads[i]`` samples,
    and it goes on in a later one unless ``closes[i]``. So every sum below adds up over the
    pieces, provided that they overlap by ``reach`` samples.
    """

    def __init__(self, blocks: Sequence[Block], center: Array, omit: bool, reach: int) -> None:
        self.reach = reach
        counts, lengths = np.array([block.parts[0].shape[:2] for block in blocks]).T
        self.stops = lengths.repeat(counts).cumsum()
        self.starts = np.append(0, self.stops[:-1])
        self.leads = np.repeat([block.lead for block in blocks], counts)
        self.closes = np.repeat([block.is_last for block in blocks], counts)
        self._stretches = self.starts, counts, [(block.trial, block.start) for block in blocks]
        self.data = np.empty((self.stops[-1], len(center)), center.dtype)
        for block, top in zip(blocks, self.starts[counts.cumsum() - counts].tolist(), strict=True):
            _fill(self.data[top:], block, center)
        if omit and (gaps := np.isnan(self.data)).any():
            missing = np.asarray(gaps.any(axis=1) & ~np.isinf(self.data).any(axis=1))
            self.data[missing] = 0
            self._cut(missing)

    def _cut(self, missing: Array) -> None:
        opens, ends = np.append(True, missing[:-1]), np.append(missing[1:], True)
        opens[self.starts] = ends[self.stops - 1] = True
        starts, stops = np.flatnonzero(opens & ~missing), np.flatnonzero(ends & ~missing) + 1
        trial = np.searchsorted(self.starts, starts, "right") - 1
        fresh = (self.starts + self.leads)[trial]
        closes = self.closes[trial] | (stops < self.stops[trial])
        kept = stops >= fresh  # the others were closed in the piece before
        self.starts, self.stops, self.closes = starts[kept], stops[kept], closes[kept]
        self.leads = np.maximum(fresh - starts, 0)[kept]

    def places(self) -> tuple[Array, Array]:
        """Each run's trial, and the row of ``data`` at which that trial's time would be 0."""
        tops, counts, firsts = self._stretches
        trials, times = np.repeat(firsts, counts, axis=0).T
        trials += np.arange(len(tops)) - (counts.cumsum() - counts).repeat(counts)
        own = np.searchsorted(tops, self.starts, "right") - 1
        return trials[own], (tops - times)[own]

    def marks(self, least_age: int) -> Array:
        """Which rows are new in this piece, and have ``least_age`` or more of their run before."""
        firsts = self.starts + np.maximum(self.leads, least_age)
        steps = np.zeros(len(self.data) + 1, np.int8)
        steps[firsts[firsts < self.stops]] += 1
        steps[self.stops[firsts < self.stops]] -= 1
        return steps[:-1].cumsum(dtype=np.int8).view(np.bool_)

    def ages(self) -> Array:
        """For each new row, how many of its run come before it; -1 for the other rows."""
        origins = np.zeros(len(self.data), np.intp)
        origins[self.starts] = self.starts
        return np.where(self.marks(0), np.arange(len(origins)) - np.maximum.accumulate(origins), -1)

    def counts(self) -> Array:
        """The number of `marks` for each age from 0 to ``reach``."""
        lengths = self.stops - self.starts
        return count_beyond(lengths, self.reach) - count_beyond(self.leads, self.reach)

    def inside(self) -> Windows:
        """The windows that lie wholly within a run."""
        return Windows(self.data, self.marks(self.reach), self.reach)

    @property
    def opens(self) -> Array:
        """The runs whose first ``reach`` samples, or all if fewer, are first complete here."""
        return (self.leads < self.reach) & (self.closes | (self.stops - self.starts >= self.reach))

    def heads(self) -> Iterator[Array]:
        """The samples before each run's first window: ``(runs, length, m)`` for each length."""
        lengths = np.minimum(self.stops - self.starts, self.reach) * self.opens
        for length in np.unique(lengths[lengths > 0]):
            yield self.data[self.starts[lengths == length, None] + np.arange(length)]

    def overhanging(self) -> Iterator[Windows]:
        """The windows that reach past either end of a run, where the samples count as zero."""
        reach, opens = self.reach, self.opens
        runs = np.append(np.flatnonzero(opens), np.flatnonzero(self.closes))
        middles = np.append(self.starts[opens], self.stops[self.closes])
        group = max(1, _END_ENTRIES // max(1, 2 * reach * self.data.shape[1]))
        for first in range(0, len(runs) if reach else 0, group):
            run, middle = runs[first : first + group, None], middles[first : first + group, None]
            rows = middle + np.arange(-reach, reach)
            within = (rows >= self.starts[run]) & (rows < self.stops[run])
            marked = (rows >= middle) & (within | (middle == self.stops[run]))
            data = self.data.take(rows.ravel(), 0, mode="clip") * within.reshape(-1, 1)
            yield Windows(data, marked.ravel(), reach)

    def residuals(self, taps: Array, offset: Array, workers: int) -> "Piece":
        """A piece of the filtered samples less ``offset``. Runs start at their first window."""
        order, result = len(taps) - 1, copy.copy(self)
        kept = self.stops - self.starts > order
        result.starts, result.stops = self.starts[kept] + order, self.stops[kept]
        result.leads, result.closes = np.zeros_like(result.stops), self.closes[kept]
        result.data = np.zeros((len(self.data), len(offset)), np.result_type(taps, self.data))
        result.data[order:] = filtered(taps, self.data, workers) - offset
        result.data[~result.marks(0)] = 0
        result.leads, result.reach = np.maximum(self.leads[kept] - order, 0), self.reach - order
        return result

    def lagged_products(self, inputs: int, workers: int) -> Array:
        """``sum_t data[t+k] x[t]^H`` within the runs; ``x`` is the first ``inputs`` channels."""
        total = np.zeros((self.reach + 1, self.data.shape[1], inputs), self.data.dtype)
        if (windows := self.inside()).marked.any():
            total += windows.correlated(windows.newest(), inputs, workers)
        for heads in self.heads():
            lags = heads.shape[1]
            total[:lags] += lagged_products(
                [Signal(heads)], Signal(heads[:, :, :inputs]), lags - 1, workers
            )
        return total


def _fill(rows: Array, block: Block, center: Array) -> None:
    (count, length, _), first = block.parts[0].shape, 0
    target = rows[: count * length].reshape(count, length, len(center))
    for part in block.parts:
        own = slice(first, first + part.shape[2])
        np.subtract(np.asarray(part), center[own], out=target[:, :, own], dtype=center.dtype)
        if np.ma.is_masked(part):
            target[:, :, own][np.ma.getmask(part)] = np.nan
        first = own.stop


def count_beyond(lengths: Array, reach: int) -> Array:
    """``sum(max(lengths - k, 0))`` for ``k`` from 0 to ``reach``."""
    ended = np.bincount(np.minimum(lengths, reach), minlength=reach + 1).cumsum()
    return lengths.sum() - np.append(0, (len(lengths) - ended[:-1]).cumsum())
