"""Trials, perhaps with gaps, and the sums over them that the estimators need."""

import operator
import sys
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base import checks
from .._base.arrays import COMPLEX, REAL, Array, real_view
from .._convolution import long_series
from .._linalg.diagnosis import channel_label
from . import store
from .labelled import Labelled
from .piece import Block, Piece, count_beyond
from .store import Scan, shape_of

_T = TypeVar("_T")
_CACHED_ENTRIES = 1 << 17
_Fault = tuple[tuple[int, int, int], str]
"""A trial, a sample and a channel, and what is there."""
Stretch = tuple[int, slice, int, int]
"""A group, some of its trials, and the start and stop of some samples."""


class Variable(NamedTuple):
    """One signal that the caller passed: ``x``, a filter's ``y``, or a VAR's ``exog``."""

    name: str
    m: int
    names: tuple[str, ...] | None
    has_trials: bool
    listed: int
    """The length of its list of trials, or 0 if it is not one."""
    given: Labelled | None = None
    """Its samples and labels as they are read, unless they are in several arrays."""
    step: tuple[float, str] | None = None
    """Its clock's usual step, and the kind of that clock."""


class Census(NamedTuple):
    """What a first pass finds: how many samples there are, and their mean and scatter."""

    counts: Array
    """Entry ``k`` is the number of samples that follow ``k`` others with no gap between."""
    mean: Array
    scatter: Array
    """Each channel's sum of squares about the mean."""

    def merged(self, other: "Census") -> "Census":
        ours, theirs = int(self.counts[0]), int(other.counts[0])
        if not ours or not theirs:
            return self if ours else other
        step, share = other.mean - self.mean, theirs / (ours + theirs)
        scatter = self.scatter + other.scatter + ours * share * np.abs(step) ** 2
        return Census(self.counts + other.counts, self.mean + share * step, scatter)


def census_of(new: Array) -> Census:
    """The census of ``(T, m)`` samples, which it overwrites. It has only the first count."""
    # Summed about the first sample: safe with a large offset, and exact for a constant.
    origin = new[:1].sum(axis=0)
    new -= origin
    step = np.einsum("tc->c", new) / max(1, len(new))
    squares = np.einsum("tc,tc->c", real_view(new), real_view(new)).reshape(len(step), -1).sum(1)
    return Census(np.array([len(new)]), origin + step, squares - len(new) * np.abs(step) ** 2)


def _census(piece: Piece) -> Census:
    counts = piece.counts()
    new = piece.data if counts[0] == len(piece.data) else piece.data[piece.marks(0)]
    return census_of(new)._replace(counts=counts)


def _faults(omit: bool, blocks: list[Block]) -> list[_Fault]:
    """The first in each part of each block."""
    found = []
    for block in blocks:
        channel = 0
        for part in block.parts:
            values, hidden = checks.floating(np.asarray(part), "x"), np.ma.getmaskarray(part)
            bad = np.isinf(values) & ~hidden if omit else ~np.isfinite(values) | hidden
            if bad.any():
                index = checks.first_true(bad)
                kind = "infinity" if np.isinf(values[index]) else "NaN"
                place = (block.trial + index[0], block.start + index[1], channel + index[2])
                found.append((place, "masked entries, the first" if hidden[index] else kind))
            channel += part.shape[2]
    return found


class Recording:
    """The trials of ``x``, or of ``x`` and ``y`` side by side, and passes over them.

    The ``groups`` are one stack of trials, or several single trials, left in the dtype and the
    storage that they came in. ``omit`` says that gaps cut the trials.
    """

    def __init__(
        self, groups: list[Block], variables: list[Variable], omit: bool, workers: int
    ) -> None:
        self.variables, self.omit, self.workers = variables, omit, workers
        self._reduced: Callable[..., Any] = store.reduced
        self.is_scheduled = store.needs_scheduler([part for each in groups for part in each.parts])
        if self.is_scheduled:
            from . import chunked

            groups = [each._replace(parts=[chunked.side_by_side(each.parts)]) for each in groups]
            self._reduced = chunked.reduced
        self.groups = groups
        self.task_workers = 1 if self.is_scheduled else workers
        """The threads for the work on one piece. Dask's scheduler brings its own."""
        self.m, self.names = sum(variable.m for variable in variables), variables[0].names
        dtypes = [part.dtype for trials in groups for part in trials.parts]
        self.dtype = COMPLEX if any(d.kind == "c" for d in dtypes) else REAL
        self.is_low_precision = any(d.kind in "fc" and np.finfo(d).eps > 1e-10 for d in dtypes)
        count = shape_of(groups[0].parts[0])[0]
        self.lengths = np.repeat([shape_of(trials.parts[0])[1] for trials in groups], count)
        self.numbers = np.add.outer([trials.trial for trials in groups], np.arange(count)).ravel()
        """The caller's number for each trial. Empty ones are left out."""
        self.center: Array = np.zeros(self.m, self.dtype)
        """What is subtracted from the samples as they are read."""

    def sum(
        self,
        task: Callable[[Piece], _T],
        reach: int,
        merge: Callable[[_T, _T], _T] = operator.add,
        **scan: Any,
    ) -> _T:
        """One pass: the merged results of ``task`` on pieces that overlap by ``reach``."""
        pack = partial(Piece, center=self.center, omit=self.omit, reach=reach)
        cuts = Scan(reach, **scan)
        return self._reduced(self.groups, lambda blocks: task(pack(blocks)), merge, cuts)

    def census(self, reach: int) -> Census:
        """One pass, which also finds any sample that is not finite."""
        reach = min(reach, int(self.lengths.max()))
        found = self.sum(_census, reach * self.omit, Census.merged, entries=_CACHED_ENTRIES)
        self.checked(found.mean)
        if not found.counts[0]:
            raise ValueError(f"every sample of {self._subject} has a missing entry")
        return found if self.omit else found._replace(counts=count_beyond(self.lengths, reach))

    def prepare(self, reach: int, demean: bool, *, check: bool = False) -> Array:
        """Set the center, and return the counts of a `Census` up to ``reach`` or a first zero."""
        if not (demean or check or self.omit):
            return count_beyond(self.lengths, min(reach, int(self.lengths.max())))
        census = self.census(reach)
        if demean:
            self.center = census.mean
        return census.counts

    def lagged_products(self, max_lag: int) -> Array:
        """``sum_t z[t+k] x[t]^H`` within each run, where ``z`` is all the variables."""
        inputs, parts = self.variables[0].m, self.groups[0].parts
        is_numpy = all(type(part) in (np.ndarray, np.memmap) for part in parts)
        if self.omit or len(self.groups) > 1 or not is_numpy:
            task = partial(Piece.lagged_products, inputs=inputs, workers=self.task_workers)
            return self.checked(self.sum(task, max_lag))
        signals = [
            long_series.Signal(
                part.reshape(shape_of(part)),
                None if not center.any() else center if part.dtype.kind == "c" else center.real,
            )
            for part, center in zip(parts, np.split(self.center, [inputs]), strict=False)
        ]
        return self.checked(long_series.lagged_products(signals, signals[0], max_lag, self.workers))

    def read(self, stretches: Iterable[Stretch], omit: bool, reach: int) -> Piece:
        """Those stretches in memory, as one piece."""
        wanted = [(self.groups[stretch[0]].parts, stretch[1:]) for stretch in stretches]
        if self.is_scheduled:  # all at once, so that no chunk is computed twice
            lazy = [[whole[trials, start:stop]] for (whole,), (trials, start, stop) in wanted]
            found = sys.modules["dask"].compute(*lazy)
        else:
            found = [[store.read(part, *place) for part in parts] for parts, place in wanted]
        with np.errstate(all="ignore"):
            return Piece(list(map(Block, found)), self.center, omit, reach)

    def trials(self, last: int | None = None) -> list[Array]:
        """The samples of each trial in memory, or its last few; NaN where one is missing."""
        stops = enumerate(self.lengths[: len(self.groups)].tolist())
        ends = [(i, slice(None), 0 if last is None else stop - last, stop) for i, stop in stops]
        piece = self.read(ends, False, 0)
        return np.split(piece.data, piece.starts[1:])

    def shaped(self, results: list[Array]) -> Any:
        """A result for each trial, as the caller gave those: alone, stacked, or in a list."""
        variable = self.variables[0]
        if not variable.listed:
            return np.array(results) if variable.has_trials else results[0]
        given = dict(zip(self.numbers.tolist(), results, strict=True))
        return [given.get(number, results[0][:0]) for number in range(variable.listed)]

    @property
    def _subject(self) -> str:
        return " and ".join(variable.name for variable in self.variables)

    def require_finite(self, remedy: str | None = None) -> None:
        if found := self._reduced(self.groups, partial(_faults, self.omit), operator.add, Scan()):
            (trial, sample, channel), kind = min(found)
            variable = self.variables[channel >= self.variables[0].m]
            channel -= self.variables[0].m * (variable is not self.variables[0])
            if variable.given and variable.given.rows is not None:
                sample = int(variable.given.rows[sample])
            if kind == "infinity":
                remedy = 'replace it, for instance with NaN and nan_policy="omit"'
            remedy = remedy or 'fill the gap, or pass nan_policy="omit" to cut the recording there'
            raise ValueError(
                f"{variable.name} has {kind} at {f'trial {trial}, ' * variable.has_trials}"
                f"sample {sample}, {channel_label(channel, variable.names)}; {remedy}"
            )

    def checked(self, sums: Array) -> Array:
        """Return those sums over the samples. If they are not finite, find why and raise."""
        if not np.isfinite(sums).all():
            self.require_finite()
        return checks.representable(sums, f"the covariance of {self._subject}")
