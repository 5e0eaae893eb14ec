"""Bounded views of a recording: an excerpt spread over it, and the sum of its trials."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from .._base.arrays import Array
from .piece import Piece
from .recording import Recording, Stretch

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


def excerpt(recording: Recording, samples: int, reach: int) -> Piece:
    """About that many samples, from stretches longer than ``reach`` that gaps may still cut."""
    stacked, first = len(recording.lengths) // len(recording.groups), 0
    stretches: list[Stretch] = []
    for trial, start, stop in _places(recording.lengths, samples, reach):
        group, own = divmod(trial, stacked)
        if stretches and stretches[-1] == (group, slice(first, own), start, stop):
            stretches.pop()  # neighbouring trials are read together
        else:
            first = own
        stretches.append((group, slice(first, own + 1), start, stop))
    return recording.read(stretches, recording.omit, reach)


class Tiles(NamedTuple):
    """Trials added up from their starts or their ends, in overlapping tiles of time.

    A trial counts in a tile only if it covers all of it. So filtering a tile gives the sum of
    the trials' own residuals, whatever their lengths and gaps.
    """

    sums: Array
    """``(tiles, hop + reach, m)``, where ``hop`` is the time from one tile's start to the next."""
    counts: Array
    """How many trials each tile is a sum of."""


def _tiles(numbers: Array, origins: Array, count: int, hop: int, piece: Piece) -> list[Tiles]:
    """The `Tiles` for each row of ``origins``, which has the time of each trial's first tile."""
    (trials, zeros), width, found = piece.places(), piece.reach + 1, []
    for rows in zeros + origins[:, np.searchsorted(numbers, trials)]:
        # A run covers the tiles from its first up to its stop.
        firsts = np.maximum(-((rows - piece.starts) // hop), 0)
        stops = np.minimum((piece.stops - width - rows) // hop + 1, count)
        sizes = np.maximum(stops - firsts, 0)
        tiles = np.arange(sizes.sum()) + (stops - sizes.cumsum()).repeat(sizes)
        sources = (rows.repeat(sizes) + hop * tiles)[:, None] + np.arange(width)
        targets = width * tiles[:, None] + np.arange(width)
        entries = np.ones(sources.size), (targets.ravel(), sources.ravel())
        sums = coo_array(entries, (count * width, len(piece.data))) @ piece.data
        found.append(Tiles(sums.reshape(count, width, -1), np.bincount(tiles, minlength=count)))
    return found


def _merged(first: list[Tiles], second: list[Tiles]) -> list[Tiles]:
    return [Tiles(a.sums + b.sums, a.counts + b.counts) for a, b in zip(first, second, strict=True)]


def summed_trials(recording: Recording, samples: int, reach: int) -> list[Tiles]:
    """The `Tiles` of the trials' first ``samples`` and, if their lengths differ, of their last.

    They take one pass. There are none without two trials longer than ``reach``.
    """
    lengths = np.sort(recording.lengths[recording.lengths > reach])
    if len(lengths) < 2:
        return []
    # Longer tiles overlap less, but more is lost to each gap and at the end of each trial.
    median = int(lengths[len(lengths) // 2])
    hop = max(1, min(reach if recording.omit else 4 * reach, (median - reach) // 8))
    count = max(1, (min(int(lengths[-2]), samples) - reach) // hop)
    origins = [0 * recording.lengths]
    if lengths[0] < lengths[-1] and len(lengths) > _FEW_TRIALS:
        origins.append(recording.lengths - (count * hop + reach))
    task = partial(_tiles, recording.numbers, np.array(origins), count, hop)
    return recording.sum(task, hop + reach - 1, _merged)
