"""The labels along a time axis as a clock, and what to tell the user about it."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from . import clocks
from .calendars import DAY
from .clocks import Clock
from .timeline import Timeline, jump_size, other_places, span, timeline_of

_SECOND = np.timedelta64(1, "s")
_FIRST_ROWS = 300
_FEWEST_STAMPS = 5  # to tell a usual step. The median of fewer steps may be a weekend
# The shares by which steps of one rate may differ: if they are stated, measured, or in a calendar.
_EXACT_SLACK, _DRIFT, _CALENDAR_SLACK = 0.001, 0.01, 0.2


class Stamps(NamedTuple):
    """The labels of an array's rows, and the times that they stand for."""

    labels: Any
    """As the user knows them, one for each row."""
    clock: Clock
    scale: str
    """What the times count from. Stamps on different scales cannot be compared."""
    origin: int = 0
    """Whole seconds taken from the clock's times, which could otherwise not hold nanoseconds."""
    is_regular: bool = False
    """Whether the index has a frequency of its own, so that nights and holidays are no jumps."""

    def take(self, rows: slice | Array) -> "Stamps":
        return self._replace(
            labels=self.labels[rows],
            clock=self.clock._replace(times=self.clock.times[rows]),
            is_regular=self.is_regular and isinstance(rows, slice),
        )

    def timeline(self) -> Timeline:
        found = timeline_of(self.clock)
        flawless = Timeline(found.is_falling, False, found.usual_step, found.spread)
        return flawless if self.is_regular else found


def of_datetimes(values: Array, zone: Any = None, labels: Any = None) -> Stamps:
    """From ``timedelta64``; or from ``datetime64``, which are in UTC if they had a ``zone``."""
    scale = "durations" if values.dtype.kind == "m" else "UTC" if zone else "dates"
    since = values - np.datetime64(0, "s") if values.dtype.kind == "M" else values
    known = ~np.isnat(since)
    origin = int(since[known.argmax()] // _SECOND) if known.any() else 0
    if since.dtype == "m8[ns]":  # whose differences overflow past 292 years
        whole = since.astype("m8[s]")
        times = (whole - origin * _SECOND) / _SECOND + (since - whole) / _SECOND
    else:
        times = (since - origin * _SECOND) / _SECOND
    return Stamps(values if labels is None else labels, Clock("", "date", times), scale, origin)


def _named(values: Array, name: str) -> Clock | None:
    """Labels that are named as time are a clock, however they move."""
    plain = Clock("", "time", values.astype(float)) if clocks.is_time_name(name) else None
    return clocks.recognize(values, name, "") or plain


def of_numbers(values: Array, name: str) -> Stamps | None:
    """Numbers as a clock, if their name or their steps say so; None if they only number rows."""
    if not np.isfinite(values).any():
        return None
    if clocks.is_clock_name(name):
        clock = _named(values, name)
        clock = clock and clocks.finest([clock])
    elif (first := clocks.recognize(values[:_FIRST_ROWS], "", "")) and first.kind != "counter":
        # Years or seconds, by their steps alone: enough for a warning, but not to move samples.
        clock = clocks.recognize(values, "", "")
        clock = clock and clock._replace(kind="counter")
    else:
        return None
    return clock and Stamps(values, clock, f"numbers as a {clock.kind}")


def _of_dates(index: Any, day_first: bool = False) -> Stamps:
    """From text or objects that pandas can read as dates."""
    pandas = sys.modules["pandas"]
    zone = pandas.DatetimeIndex(pandas.to_datetime(index[:1], dayfirst=day_first)).tz
    dates = pandas.DatetimeIndex(pandas.to_datetime(index, dayfirst=day_first, utc=True))
    return of_datetimes(dates.tz_convert(None).to_numpy(), zone, index)


def has_digits(index: Any) -> bool:
    """Whether its text may be dates. pandas would take a bare "may" for one too."""
    return all(any(map(str.isdigit, str(cell))) for cell in index[:2])


def _of_text(index: Any) -> Stamps | None:
    readings: list[Stamps] = []
    for day_first in (False, True):
        if all(map(_flaws, readings)):  # a flawless reading needs no other
            with warnings.catch_warnings(action="ignore"), suppress(ValueError, OverflowError):
                readings.append(_of_dates(index, day_first))
    return min(readings, key=_flaws, default=None)


def _flaws(stamps: Stamps) -> int:
    """The number of jumps and restarts, which the wrong order of day and month adds to."""
    found = stamps.timeline()
    return len(found.jumps) + len(found.restarts)


def _of_levels(index: Any) -> Stamps | None:
    """The levels that tell the time make one clock, as a file's columns do."""
    dated, found = [], []
    for position, name in enumerate(index.names):
        level = index.get_level_values(position)
        if level.dtype.kind in "iuf" and clocks.is_clock_name(str(name)):
            if part := _named(level.to_numpy(float, na_value=np.nan), str(name)):
                found.append(part)
        elif level.dtype.kind not in "iuf" and (stamps := of_index(level)):
            dated.append(stamps)
            kind: Any = "time of day" if stamps.scale == "durations" else "date"
            found.append(Clock("", kind, stamps.clock.times + stamps.origin))
    if len(found) == len(dated) == 1:
        return dated[0]._replace(is_regular=False)
    clock = clocks.finest(found)
    return clock and Stamps(index, clock, f"levels as a {clock.kind}")


def of_index(index: Any, name: str | None = None) -> Stamps | None:
    """From a pandas index, which xarray has too. None if it does not tell the time."""
    if not len(index):
        return None
    if index.nlevels > 1:
        return _of_levels(index)
    pandas = sys.modules["pandas"]
    kind = pandas.api.types.infer_dtype(index, skipna=True)
    if isinstance(index, pandas.IntervalIndex):
        return of_index(index.left.rename(index.name), name)
    if isinstance(index, pandas.CategoricalIndex):
        return of_index(pandas.Index(np.asarray(index), name=index.name), name)
    if type(index[0]).__module__.startswith("cftime"):
        day = index[0].replace(hour=0, minute=0, second=0, microsecond=0)
        since = np.asarray(index) - day.replace(year=1970, month=1, day=1)
        stamps = of_datetimes(since.astype("m8[us]"), labels=index)
        return stamps._replace(scale=f"the {index[0].calendar} calendar")
    if isinstance(index, pandas.PeriodIndex):
        unit = index.freqstr[-2:] if index.freqstr.endswith(("ms", "us", "ns")) else "s"
        return of_datetimes(index.asfreq(unit, "start").asi8.view(f"M8[{unit}]"), labels=index)
    if kind.startswith("timedelta") or index.dtype.kind == "m":
        return of_datetimes(pandas.TimedeltaIndex(index).to_numpy(), labels=index)
    if isinstance(index, pandas.DatetimeIndex):
        in_utc = (index.tz_convert(None) if index.tz else index).to_numpy()
        return of_datetimes(in_utc, index.tz, index)._replace(is_regular=index.freq is not None)
    if kind.startswith("date") or index.dtype.kind == "M":
        try:
            return _of_dates(index)
        except (ValueError, OverflowError):  # before pandas 3, outside the years 1678 to 2261
            return of_datetimes(np.asarray(index).astype("M8[us]"), labels=index)
    if kind == "time":
        seconds = pandas.to_timedelta(index.astype(str), errors="coerce").total_seconds()
        clock = clocks.finest([Clock("", "time of day", np.asarray(seconds))])
        return clock and Stamps(index, clock, "durations")
    if index.dtype.kind in "iuf":
        name = name or str(index.name)
        is_default = isinstance(index, pandas.RangeIndex) and index.step > 0
        if is_default and not clocks.is_clock_name(name):
            return None
        found = of_numbers(index.to_numpy(float, na_value=np.nan), name)
        return found and found._replace(labels=index)
    return _of_text(index) if kind == "string" and has_digits(index) else None


def complaints(stamps: Stamps, found: Timeline, last: int | None) -> Iterator[tuple[str, str]]:
    """The kind of each flaw, and a sentence's end. Only jumps in the ``last`` rows count."""

    def where(rows: Array) -> str:
        label = str(stamps.labels[rows[0]]).removesuffix(" 00:00:00")
        return f"at {label}{other_places(rows)}"

    def used(rows: Array) -> Array:
        return rows if last is None else rows[rows > len(stamps.clock.times) - last]

    remedy = 'put rows of NaN there and use nan_policy="omit", or pass the pieces as trials'
    remedy = remedy if last is None else "fill in the missing samples"
    across = f"but its rows are read as evenly spaced; {remedy}"
    if found.is_unordered:
        yield "order", "are not in order, but its rows are read as they stand; sort them"
    elif len(found.restarts):
        done = "but its rows are read as they stand; sort them, or pass the pieces as trials"
        yield "restarts", f"are not in order: they restart {where(found.restarts)}, {done}"
    if found.is_falling:
        yield "falls", "count down; if its rows run newest first, name the index 'time'"
    if len(jumps := used(found.jumps)):
        size = jump_size(stamps.clock, jumps[0], found.usual_step)
        yield "jumps", f"jump {size}, {where(jumps)}, {across}"
    if len(pauses := used(found.pauses)) and not found.has_weekends:
        yield "pauses", f"skip days that are not weekends, {where(pauses)}, {across}"
    if len(found.repeats):
        remedy = "if its rows interleave several series, give each a column of its own"
        yield "repeats", f"repeat {where(found.repeats)}; {remedy}"


Step = tuple[float, str]
"""A clock's usual step, and its kind."""


def rate_of(step: Step | None) -> float | None:
    """The samples in a second, if the clock tells that.

    Days and months are not counted in seconds. Plain numbers are, if they step by less than 1.
    """
    if step is None or step[1] == "counter" or step[0] >= (1 if step[1] == "time" else 0.9 * DAY):
        return None
    return float(f"{1 / step[0]:.10g}")  # without the rounding of the times


class Pace(NamedTuple):
    """A `Step`, and the share by which it may be off."""

    step: float
    kind: str
    doubt: float


def pace_of(clock: Clock, found: Timeline) -> Pace | None:
    if (count := len(clock.times)) < _FEWEST_STAMPS or not found.usual_step > 0:
        return None
    # The ends of each run may be rounded by a step, and jitter averages out only slowly.
    runs = 1 + len(found.jumps) + len(found.restarts) + len(found.repeats)
    return Pace(found.usual_step, clock.kind, runs / count + found.spread / count**0.5)


def unequal_steps(paces: list[Pace], are_exact: bool) -> str | None:
    """Words for the shortest and longest steps, in their given order, if their rates differ.

    A step counts if it is of the first one's kind, or if both are in seconds.
    """
    if not paces:
        return None
    has_rate = rate_of(paces[0][:2])
    paces = [p for p in paces if p.kind == paces[0].kind or (has_rate and rate_of(p[:2]))]
    short, long = min(paces), max(paces)
    slack = _CALENDAR_SLACK
    if rate_of(long[:2]):
        slack = min(slack, _DRIFT + short.doubt + long.doubt)
    if long.step < (1 + (_EXACT_SLACK if are_exact else slack)) * short.step:
        return None
    return " and ".join(span(*pace[:2]) for pace in sorted((short, long), key=paces.index))
