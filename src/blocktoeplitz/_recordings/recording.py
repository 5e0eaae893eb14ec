"""Trials, perhaps with gaps, and the sums over them that the estimators need."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._base import checks
from .._base.arrays import COMPLEX, REAL, Array, real_view
from .._convolution import correlation
from .._linalg.diagnosis import channel_label
from . import store
from .labelled import Labelled
from .piece import Block, Piece, count_beyond
from .store import Scan, shape_of

_T = TypeVar("_T")
_CACHED_ENTRIES = 1 << 17
_Fault = tuple[tuple[int, int, int], str]
"""A trial, a sample and a channel, and what is there."""


class Variable(NamedTuple):
    """One signal that the caller passed: ``x``, a filter's ``y``, or a VAR's ``exog``."""

    name: str
    m: int
    names: tuple[str, ...] | None
    has_trials: bool
    is_complex: bool
    given: Labelled | None = None
    """Its samples and labels as they are read, unless they are in several arrays."""
    step: tuple[float, str] | None = None
    """Its clock's usual step, and the kind of that clock."""
    listed: int = 0
    """The length of its list of trials, if it is one."""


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


def _on_piece(task: Callable[[Piece], _T], settings: tuple[Any, ...], blocks: list[Block]) -> _T:
    return task(Piece(blocks, *settings))


def _faults(omit: bool, blocks: list[Block]) -> list[_Fault]:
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
    return _earliest(found, [])


def _earliest(first: list[_Fault], second: list[_Fault]) -> list[_Fault]:
    return sorted(first + second)[:1]


class Recording:
    """The trials of ``x``, or of ``x`` and ``y`` side by side, and passes over them.

    The samples are left in the dtype and the storage that they came in. ``reduced`` makes a
    pass: it is `store.reduced` or `chunked.reduced`. ``omit`` says that gaps cut the trials.
    """

    def __init__(
        self,
        groups: list[Block],
        variables: list[Variable],
        reduced: Callable[..., Any],
        omit: bool,
        workers: int,
    ) -> None:
        self._groups, self._reduced = groups, reduced
        self.variables, self.omit = variables, omit
        self.workers = workers
        self.is_scheduled = reduced is not store.reduced
        self.task_workers = 1 if self.is_scheduled else workers
        """The threads for the work on one piece. Dask's scheduler brings its own."""
        self.m, self.names = sum(variable.m for variable in variables), variables[0].names
        dtypes = [part.dtype for trials in groups for part in trials.parts]
        self.dtype = COMPLEX if any(variable.is_complex for variable in variables) else REAL
        self.is_low_precision = any(d.kind in "fc" and np.finfo(d).eps > 1e-10 for d in dtypes)
        counts, lengths = np.array([shape_of(trials.parts[0])[:2] for trials in groups]).T
        self.lengths = lengths.repeat(counts)
        firsts = np.array([trials.trial for trials in groups]) - (counts.cumsum() - counts)
        self.numbers = firsts.repeat(counts) + np.arange(len(self.lengths))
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
        on_blocks = partial(_on_piece, task, (self.center, self.omit, reach))
        return self._reduced(self._groups, on_blocks, merge, Scan(reach, **scan))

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
        inputs, parts = self.variables[0].m, self._groups[0].parts
        is_numpy = all(type(part) in (np.ndarray, np.memmap) for part in parts)
        if self.omit or len(self._groups) > 1 or not is_numpy:
            task = partial(Piece.lagged_products, inputs=inputs, workers=self.task_workers)
            return self.checked(self.sum(task, max_lag))
        signals = [
            correlation.Signal(
                part.reshape(shape_of(part)),
                None if not center.any() else center if part.dtype.kind == "c" else center.real,
            )
            for part, center in zip(parts, np.split(self.center, [inputs]), strict=False)
        ]
        return self.checked(correlation.lagged_products(signals, signals[0], max_lag, self.workers))

    def trials(self, last: int | None = None) -> list[Array]:
        """The samples of each trial in memory, or its last few; NaN where one is missing."""
        found: list[Array] = []
        for trials in self._groups:
            count, length, _ = shape_of(trials.parts[0])
            if (start := 0 if last is None else length - last) == length:
                found += [np.empty((0, self.m), self.dtype)] * count
                continue
            parts = [store.read(part, slice(count), start, length) for part in trials.parts]
            with np.errstate(all="ignore"):
                found += np.split(
                    Piece([Block(parts, 0, start, 0, True)], self.center, False, 0).data, count
                )
        return found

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
        task = partial(_faults, self.omit)
        for (trial, sample, channel), kind in self._reduced(self._groups, task, _earliest, Scan()):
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
