"""Bounded views of a recording: an excerpt spread over it, and the sum of its trials."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from . import store
from .piece import Block, Piece
from .recording import Recording

_STRETCHES = 4  # of a long trial
_FEW_TRIALS = 3  # in which a second search would find more by chance than in truth


def _places(lengths: Array, samples: int, least: int) -> list[tuple[int, int, int]]:
    """The trial, start and stop of stretches with about that many samples, evenly spread."""
    usable = np.flatnonzero(lengths > least)
    total, width = int(lengths[usable].sum()), max(samples // _STRETCHES, 3 * least)
    if total <= max(samples, _STRETCHES * width):
        return [(int(trial), 0, int(lengths[trial])) for trial in usable]
    count = max(_STRETCHES, samples * len(usable) // total)
    stops = lengths[usable].cumsum()
    middles = (2 * np.arange(count) + 1) * total // (2 * count)
    within = np.searchsorted(stops, middles, "right")
    sizes = lengths[usable[within]]
    tops = stops[within] - sizes
    starts = np.clip(middles - tops - width // 2, 0, np.maximum(sizes - width, 0))
    places = zip(usable[within], starts, np.minimum(starts + width, sizes), strict=True)
    return sorted({(int(trial), int(start), int(stop)) for trial, start, stop in places})


def _sliced(part: Any, trials: slice, start: int, stop: int) -> Any:
    return part[trials, start:stop]


def excerpt(recording: Recording, samples: int, reach: int) -> Piece:
    """About that many samples, from stretches longer than ``reach`` that gaps may still cut."""
    groups = recording._groups
    firsts = np.cumsum([0, *(store.shape_of(trials.parts[0])[0] for trials in groups)])
    places = _places(recording.lengths, samples, reach)
    owners = np.searchsorted(firsts, [place[0] for place in places], "right") - 1
    reads: list[list[int]] = []
    for (trial, start, stop), owner in zip(places, owners.tolist(), strict=True):
        own = trial - int(firsts[owner])
        if reads and reads[-1][0] == owner and reads[-1][2:] == [own, start, stop]:
            reads[-1][2] += 1  # neighbouring trials are read together
        else:
            reads.append([owner, own, own + 1, start, stop])
    read: Any = _sliced if recording.is_scheduled else store.read
    parts = [
        [read(part, slice(first, last), start, stop) for part in groups[owner].parts]
        for owner, first, last, start, stop in reads
    ]
    if recording.is_scheduled:
        import dask

        (parts,) = dask.compute(parts)
    blocks = [Block(own, 0, 0, 0, True) for own in parts]
    return Piece(blocks, recording.center, recording.omit, reach)


class Tiles(NamedTuple):
    """Trials added up from their starts or their ends, in overlapping tiles of time.

    A trial counts in a tile only if it covers all of it. So filtering a tile gives the sum of
    the trials' own residuals, whatever their lengths and gaps.
    """

    sums: Array
    """``(tiles, hop + reach, m)``, where ``hop`` is the time from one tile's start to the next."""
    counts: Array
    """How many trials each tile is a sum of."""

    def merged(self, other: "Tiles") -> "Tiles":
        return Tiles(self.sums + other.sums, self.counts + other.counts)


def _tiles(
    center: Array, omit: bool, shape: tuple[int, int], hop: int, blocks: list[Block]
) -> Tiles:
    count, width = shape
    if all(block.start >= count * hop for block in blocks):
        return Tiles(np.zeros(()), np.zeros(()))
    sums, counts = np.zeros((*shape, len(center)), center.dtype), np.zeros(count)
    times = hop * np.arange(count)[:, None] + np.arange(width)
    for block in blocks:
        part = np.ma.concatenate(block.parts, 2) if len(block.parts) > 1 else block.parts[0]
        # A tile belongs to the block in which its last sample is new.
        first = max(0, (block.start + block.lead - width) // hop + 1)
        stop = min(count, (block.start + part.shape[1] - width) // hop + 1)
        if first >= stop:
            continue
        own = times[first:stop] - block.start
        part = part[:, : own[-1, -1] + 1]
        values = np.asarray(part)
        total = values.sum(axis=0, dtype=center.dtype) if len(values) > 1 else values[0]
        if omit and (np.ma.is_masked(part) or np.isnan(total).any()):
            missing = (np.isnan(values) | np.ma.getmaskarray(part)).any(axis=2)
            whole = ~missing[:, own].any(axis=2)
            values = np.where(missing[:, :, None], 0, values)
            sums[first:stop] += np.einsum("ri,ritc->itc", whole * 1.0, values.take(own, 1))
            counts[first:stop] += whole.sum(axis=0)
        else:
            sums[first:stop] += total.take(own, 0)
            counts[first:stop] += len(values)
    sums -= counts[:, None, None] * center
    return Tiles(sums, counts)


def _from_the_ends(
    task: Callable[[list[Block]], Tiles], span: int, width: int, blocks: list[Block]
) -> Tiles:
    """The same tiles, with each trial moved so as to end where they do."""
    tails = [[part[:, -span:] for part in block.parts] for block in blocks if block.is_last]
    return task([Block(tail, 0, span - tail[0].shape[1], width - 1, True) for tail in tails])


def summed_trials(recording: Recording, samples: int, reach: int) -> Iterator[Tiles]:
    """The `Tiles` of the trials' first ``samples`` and, if their lengths differ, of their last.

    Each takes a pass. There are none without two trials longer than ``reach``.
    """
    lengths = np.sort(recording.lengths[recording.lengths > reach])
    if len(lengths) < 2:
        return
    # Longer tiles overlap less, but more is lost to each gap and at the end of each trial.
    median = int(lengths[len(lengths) // 2])
    hop = max(1, min(reach if recording.omit else 4 * reach, (median - reach) // 8))
    shape = max(1, (min(int(lengths[-2]), samples) - reach) // hop), hop + reach
    task = partial(_tiles, recording.center, recording.omit, shape, hop)
    yield recording._reduced(recording._groups, task, Tiles.merged, store.Scan(hop + reach - 1))
    if lengths[0] < lengths[-1] and len(lengths) > _FEW_TRIALS:
        span = shape[0] * hop + reach
        task = partial(_from_the_ends, task, span, hop + reach)
        scan = store.Scan(span - 1, ends_only=True)
        yield recording._reduced(recording._groups, task, Tiles.merged, scan)
