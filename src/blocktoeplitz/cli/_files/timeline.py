"""Which way time runs in a file, and where it jumps, restarts or repeats."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from .clocks import DAY, Clock, calendar_seconds
from .source import Source

_YEAR = 366 * DAY  # that in which dates with no year are read
_JUMP = 1.75  # usual steps
_LONGEST_HOLIDAY = 7  # days between two rows


class Timeline(NamedTuple):
    is_newest_first: bool
    breaks: Array
    """The rows that do not follow on from the row above."""


def _unwrapped(times: Array, period: float) -> Array:
    result, known = times.copy(), np.isfinite(times)
    result[known] = np.unwrap(times[known], period=period)
    return result


def _readings(clocks: list[Clock]) -> Iterator[Clock]:
    """Each clock, and each that several columns make together."""
    parts = {clock.name: clock for clock in clocks if clock.kind == "part"}
    values = {name: clock.times for name, clock in parts.items()}
    months = [clock for clock in clocks if clock.kind == "month"]
    daily = [clock.times for clock in clocks if clock.kind == "time of day"]
    if "hour" in values:
        daily.append(3600 * values["hour"] + 60 * values.get("minute", 0))
    whole = [clock for clock in clocks if clock.kind == "date"]
    if "year" in parts:
        if months:
            values.setdefault("month", 1 + np.round(months[0].times / _YEAR * 12))
        dated = {name: part for name, part in values.items() if name not in ("hour", "minute")}
        whole.append(Clock(parts["year"].label, "date", calendar_seconds(dated)))
    for clock in whole:
        yield clock
        if not np.nanmax(clock.times % DAY):
            yield from (clock._replace(times=clock.times + times) for times in daily)
    for clock in clocks:
        if clock.kind == "time":
            yield clock
        elif clock.kind == "month" and not whole:
            yield clock._replace(times=_unwrapped(clock.times, _YEAR))
        elif clock.kind == "time of day":  # or minutes and seconds, read as hours and minutes
            period = DAY if np.nanmax(clock.times) < DAY else 60 * 3600
            yield clock._replace(times=_unwrapped(clock.times, period))


def _counted(clock: Clock) -> Clock:
    """A counter that does not wrap."""
    span = np.nanmax(clock.times) - np.nanmin(clock.times)
    steps = np.diff(clock.times[np.isfinite(clock.times)])
    if (steps > 0).sum() < (steps < 0).sum() or not (steps < 0).any():
        return clock
    period = span + np.median(steps[steps > 0])
    times, known = clock.times.copy(), np.isfinite(clock.times)
    times[known] += period * np.append(0, (steps < 0).cumsum())
    return clock._replace(times=times)


def _repeats(clock: Clock) -> float:
    steps = np.diff(clock.times[np.isfinite(clock.times)])
    return float((steps == 0).mean()) if len(steps) else 1.0


def _best(clocks: list[Clock]) -> Clock | None:
    counters = [_counted(clock) for clock in clocks if clock.kind == "counter"]
    counters += [c._replace(kind="time") for c in clocks if c.kind == "part" and _is_monotonic(c)]
    for options in (list(_readings(clocks)), counters):
        if moving := [clock for clock in options if _repeats(clock) < 1]:
            return min(moving, key=_repeats)
    return None


def _is_monotonic(clock: Clock) -> bool:
    steps = np.diff(clock.times[np.isfinite(clock.times)])
    return bool((steps > 0).all() or (steps < 0).all())


def _span(size: float, clock: Clock) -> str:
    if clock.kind not in ("date", "time of day", "month"):
        return f"{size:.6g}"
    return f"{size / DAY:.4g} day{'s' * (size != DAY)}" if size >= DAY else f"{size:.4g} s"


def _jumps(steps: Array, usual: float, clock: Clock, source: Source) -> Array:
    if clock.kind == "date" and 0.9 * DAY < usual < 1.1 * DAY:
        days = np.round(steps / DAY)
        pauses = (days > 1) & (days <= _LONGEST_HOLIDAY)
        if pauses.sum() >= max(1, days[days > 0].clip(max=_LONGEST_HOLIDAY).sum() // 14):
            source.note("took the missing days for weekends and holidays")
            return days > _LONGEST_HOLIDAY
    # One late stamp is made up for by the next step, and is no jump.
    made_up = steps + np.append(steps[1:], usual) < (_JUMP + 1) * usual
    return (steps > _JUMP * usual) & ~made_up


def examined(clocks: list[Clock], place: Callable[[int], str], source: Source) -> Timeline:
    """Say what is amiss. ``place`` tells where a row is in the file."""
    if (clock := _best(clocks)) is None:
        return Timeline(False, np.empty(0, int))
    rows = np.flatnonzero(np.isfinite(clock.times))
    steps, rows, label = np.diff(clock.times[rows]), rows[1:], clock.label
    is_falling = (steps < 0).sum() > (steps > 0).sum()
    steps = -steps if is_falling else steps
    if (steps < 0).sum() > max(2, 0.25 * np.count_nonzero(steps)):
        message = f"{label} is not in order, but the rows are fitted as they stand; sort them"
        source.warn(message, place(rows[(steps < 0).argmax()]))
        return Timeline(False, np.empty(0, int))
    is_turned = is_falling and clock.kind != "counter"
    if is_turned:
        source.note(f"{label} runs newest first, so the samples are read in reverse")
    elif is_falling:
        source.note(f"{label} counts down; if the rows run newest first, name it 'time'")

    def report(found: Array, what: str, remedy: str) -> None:
        if found.any():
            more = f" (and at {found.sum() - 1} more places)" * bool(found.sum() > 1)
            source.warn(f"{label} {what}{more}; {remedy}", place(rows[found.argmax()]))

    usual = float(np.median(steps[steps > 0]))
    jumps = _jumps(steps, usual, clock, source)
    cut = "the series is cut there"
    across = "the fit runs across it unless you pass --skip-missing, which cuts the series there"
    remedy = cut if source.skip_missing else across
    size = _span(float(steps[jumps.argmax()]), clock)
    report(jumps, f"jumps by {size}, where the usual step is {_span(usual, clock)}", remedy)
    report(steps < 0, "restarts", remedy)
    interleaved = "if the rows interleave several series, give each a column of its own"
    report(steps == 0, "repeats", interleaved)
    return Timeline(bool(is_turned), rows[jumps | (steps < 0)])
