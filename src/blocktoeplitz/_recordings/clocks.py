"""Tells clocks and counters from channels, by their names and by how their numbers move."""

import re
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from .._base.arrays import Array
from . import calendars
from .calendars import DAY, PARTS
from .motion import LEAST_ROWS, counts, evenness, is_whole, one_way, restarts, steps_of, unwrap

_YEAR = 366 * DAY  # that in which dates with no year are read
_RECENT = 10 * _YEAR, 70 * _YEAR  # since 1970

_TIME_UNIT = r"(?:[mµun]?s|secs?|seconds|millis|min|h|days|utc)"
_UNIT = rf"(?:[ _]*[(\[].*[)\]]|[ _/]?{_TIME_UNIT}?)?"
_TIME_NAME = re.compile(
    r"(?:t|(?:(?:unix|posix|epoch|elapsed|system|local|rel(?:ative)?|abs|lsl|gps|utc|sample|obs)"
    r"[ _]?)?(?:times?|time[ _]?stamps?)|date|date[ _]?time|seconds?|secs?|ms|millis|elapsed|zeit"
    rf"|datum|temps|tiempo|fecha|x_value|hhmm(?:ss)?){_UNIT}",
    re.IGNORECASE,
)
_TEMPERATURE = re.compile(rf"T|[tT][ _]*[(\[](?!(?i:{_TIME_UNIT})[)\]]).*")
_DATE_WORD = re.compile(r"(?<![a-z])(?<![tT]o[ _])(?i:date)(?![a-z])|[a-z]Date(?![a-z])")
_TIME_WORD = re.compile(
    r"time|date|stamp|unix|epoch|period|year"
    r"|(?:^|[ _])(?:ts|dt|at|f?yr?|utc|jahr|a[nñ]o|ann[eé]e)$",
    re.IGNORECASE,
)
_ANONYMOUS = re.compile(r"|x|(?:x|v|var|col|column|field|unnamed:?)[ _]?\d+", re.IGNORECASE)
_COUNT_NAME = re.compile(rf"(?:index|idx|sample|lag){_UNIT}", re.IGNORECASE)
_FIRST_ROWS = 300


class Clock(NamedTuple):
    label: str
    kind: Literal["date", "time of day", "month", "time", "counter", "part"]
    """The first three are in seconds. A part is a calendar's column, such as the year."""
    times: Array
    """NaN where there is none."""
    name: str = ""
    is_guess: bool = False
    """Whether only its steps suggest time. A battery's level may step as evenly."""


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def is_clock_name(name: str) -> bool:
    """Whether it names a time, a count of samples or a part of the calendar."""
    return is_time_name(name) or name.lower() in PARTS or bool(_COUNT_NAME.fullmatch(name))


def _as_date(values: Array, is_named: bool) -> Array | None:
    """The seconds of a column that is a date or a Unix time."""
    if np.nanmin(values) <= 0 or (len(values) < LEAST_ROWS and not is_named):
        return None
    if (seconds := calendars.packed(values)) is not None:
        moves = (steps := steps_of(seconds))[steps != 0]
        is_even = len(moves) > 2 and one_way(moves) >= 0.9 and evenness(moves, 0.15) >= 0.6
        # Four digits could be any quantity, so there the steps must be all alike.
        is_yearly = np.nanmax(values) > 9999 or (is_even and evenness(steps) >= 0.85)
        if is_named or (is_even and is_yearly):
            return seconds
    if (seconds := calendars.unix(values)) is None or one_way(steps := steps_of(seconds)) < 0.9:
        return None
    is_brief = 0 < np.nanmax(seconds) - np.nanmin(seconds) < 30 * DAY
    is_in_minutes = len(steps) and (steps % 60 == 0).mean() >= 0.9 and evenness(steps, 0.15) >= 0.6
    return seconds if is_named or is_brief or is_in_minutes else None


def _by_name(values: Array, name: str, label: str) -> Clock | None:
    """A column that is named like a clock, and moves like one."""
    steps, part = steps_of(values), name.lower()
    is_time, is_date = is_time_name(name), _DATE_WORD.search(name)
    if (is_time or part == "hour") and (seconds := calendars.time_of_day(values)) is not None:
        return Clock(label, "time of day", seconds)
    if part in PARTS and not is_time and (is_whole(values) or one_way(steps) == 1):
        return Clock(label, "part" if calendars.is_within(values, part) else "time", values, part)
    is_steady = (steps >= 0).all() or (steps < 0).all()
    if _COUNT_NAME.fullmatch(name) and is_steady and (is_whole(values) or counts(values)):
        return Clock(label, "counter", values)
    if is_date and (seconds := calendars.reordered(values)) is not None:
        return Clock(label, "date", seconds)
    # One letter says little, so such a column must be more plainly a clock.
    is_moving = is_steady or (len(name) > 1 and one_way(steps) >= 0.9)
    if not (is_time or is_date) or not (is_moving or restarts(values)):
        return None
    seconds = _as_date(values, True) if np.nanmin(values) > 1e5 else None
    if seconds is None and is_date:
        seconds = calendars.serial(values)
    if seconds is not None:
        return Clock(label, "date", seconds)
    is_guess = bool(_TEMPERATURE.fullmatch(name))
    if (is_guess or len(name) < 3) and len(steps) and steps[0] < 0 and evenness(steps, 0.15) < 0.6:
        return Clock(label, "counter", values, is_guess=True)  # cooling, perhaps
    return Clock(label, "time", values, is_guess=is_guess) if is_time else None


def _by_steps(values: Array, name: str, label: str) -> Clock | None:
    is_named = is_clock_name(name) and not _TEMPERATURE.fullmatch(name)
    if (seconds := _as_date(values, False)) is not None:
        # yyyymm and longer show by their digits what they are. Years and Unix times do not.
        is_shown = np.nanmax(values) > 9999 and calendars.packed(values) is not None
        is_likely = _ANONYMOUS.fullmatch(name) and _RECENT[0] < np.nanmax(seconds) < _RECENT[1]
        is_sure = is_shown or is_likely or is_named or _TIME_WORD.search(name)
        return Clock(label, "date", seconds, is_guess=not is_sure)
    if not counts(values):
        return None
    is_time = is_time_name(name) or not is_whole(values)
    return Clock(label, "time" if is_time else "counter", values, is_guess=not is_named)


def _real(values: Array) -> Array:
    """With NaN for all that is not a finite real number."""
    is_complex = values.dtype.kind == "c" and values.imag.any()
    return np.where(np.isfinite(values) & (not is_complex), values.real, np.nan).astype(float)


def recognize(values: Array, name: str, label: str, *, by_steps: bool = True) -> Clock | None:
    """The column as a clock, if it is one. Without ``by_steps``, its name must say so."""
    found = None
    # The first rows dismiss an ordinary channel at no cost.
    for part in (values[:_FIRST_ROWS], values)[len(values) <= _FIRST_ROWS :]:
        if not np.isfinite(numbers := _real(part)).any():
            return None
        if by_steps and (seconds := calendars.dotted(numbers)) is not None:
            found = Clock(label, "date", seconds)
        elif not (found := _by_name(numbers, name, label)) and by_steps:
            found = _by_steps(numbers, name, label)
        if not found:
            return None
    return found


def among(
    columns: Sequence[Array], names: Sequence[str], labels: Sequence[str], has_dates: bool
) -> dict[int, Clock]:
    """The clocks among a table's columns of numbers, which come in the table's order."""
    found = {
        i: clock
        for i, column in enumerate(zip(columns, names, labels, strict=True))
        if (clock := recognize(*column))
    }
    has_dates = has_dates or any(c.kind == "date" and not c.is_guess for c in found.values())
    firsts = [_real(values[:_FIRST_ROWS]) for values in columns]
    for i, part in calendars.parts_among(firsts, names, has_dates).items():
        if calendars.is_within(values := _real(columns[i]), part):
            found[i] = Clock(labels[i], "part", values, part)
    return found


def _readings(clocks: list[Clock]) -> Iterator[Clock]:
    """Each clock, and each that several columns make together."""
    parts = {clock.name: clock for clock in clocks if clock.kind == "part"}
    values = {name: clock.times for name, clock in parts.items()}
    months = [clock for clock in clocks if clock.kind == "month"]
    daily = [clock.times for clock in clocks if clock.kind == "time of day"]
    if "hour" in values:
        daily.append(calendars.seconds_in_day(values))
    whole = [clock for clock in clocks if clock.kind == "date"]
    if "year" in parts:
        if months:
            values.setdefault("month", 1 + np.round(months[0].times / _YEAR * 12))
        whole.append(Clock(parts["year"].label, "date", calendars.start_of_day(values)))
    for clock in whole:
        yield clock
        if not np.nanmax(clock.times % DAY):
            yield from (clock._replace(times=clock.times + times) for times in daily)
    for clock in clocks:
        if clock.kind == "time":
            yield clock
        elif clock.kind == "month" and not whole:
            yield clock._replace(times=unwrap(clock.times, _YEAR))
        elif clock.kind == "time of day":  # or minutes and seconds, read as hours and minutes
            period = DAY if np.nanmax(clock.times) <= DAY else 60 * 3600
            yield clock._replace(times=unwrap(clock.times, period))


def _unwrap_counter(clock: Clock) -> Clock:
    """A counter that does not wrap."""
    steps = steps_of(clock.times)
    if (steps > 0).sum() < (steps < 0).sum() or not (steps < 0).any():
        return clock
    times, known = clock.times.copy(), np.isfinite(clock.times)
    period = np.ptp(times[known]) + np.median(steps[steps > 0])
    times[known] += period * np.append(0, (steps < 0).cumsum())
    return clock._replace(times=times)


def _moves(clock: Clock) -> Array:
    """Whether it rises, stays or falls at each step, as 1, 0 or -1."""
    return np.sign(steps_of(clock.times))


def finest(clocks: list[Clock]) -> Clock | None:
    """Of these clocks and those that they make together, the one that repeats least."""
    counters = [_unwrap_counter(clock) for clock in clocks if clock.kind == "counter"]
    parts = [clock._replace(kind="time") for clock in clocks if clock.kind == "part"]
    counters += [clock for clock in parts if abs(_moves(clock).sum()) == len(_moves(clock))]
    readings = list(_readings(clocks))
    if any(_moves(clock).sum() > 0 for clock in readings):  # then a falling number is not the time
        readings = [c for c in readings if c.kind != "time" or _moves(c).sum() >= 0]
    for options in (readings, counters):
        if moving := [clock for clock in options if _moves(clock).any()]:
            return min(moving, key=lambda clock: (_moves(clock) == 0).mean())
    return None
