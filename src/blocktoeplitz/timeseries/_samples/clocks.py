"""Tells clocks and counters from channels, by their names and by how their numbers move."""

import re
from collections.abc import Iterator, Mapping
from typing import Literal, NamedTuple

import numpy as np

from ..._base.arrays import Array

DAY = 86_400.0
_YEAR = 366 * DAY  # that in which dates with no year are read

_UNIT = r"(?:[ _]*[(\[].*[)\]]|[ _/]?(?:[mµun]?s|secs?|seconds|millis|min|h|days|utc))?"
_TIME_NAME = re.compile(
    r"(?:t|(?:(?:unix|posix|epoch|elapsed|system|local|rel(?:ative)?|abs|lsl|gps|utc)[ _]?)?"
    r"(?:times?|time[ _]?stamps?)|date|date[ _]?time|seconds?|secs?|ms|millis|elapsed|zeit|datum"
    rf"|temps|x_value){_UNIT}",
    re.IGNORECASE,
)
_COUNT_NAME = re.compile(rf"(?:index|idx|sample|lag){_UNIT}", re.IGNORECASE)
_PARTS = {
    "year": (0, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "week": (0, 53),
    "day": (0, 366),
    "hour": (0, 24),
    "minute": (0, 59),
}
_YEARS = 1500, 2200
_EPOCH_SECONDS = 1e8, 4.2e9  # 1973 to 2103
_LEAST_RAMP, _LEAST_JITTERED = 8, 30  # rows, before a column's steps alone can tell
_FIRST_ROWS = 300


class Clock(NamedTuple):
    label: str
    kind: Literal["date", "time of day", "month", "time", "counter", "part"]
    """The first three are in seconds. A part is a calendar's column, such as the year."""
    times: Array
    """NaN where there is none."""
    name: str = ""


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(name))


def is_clock_name(name: str) -> bool:
    """Whether it names a time, a count of samples or a part of the calendar."""
    return is_time_name(name) or name.lower() in _PARTS or bool(_COUNT_NAME.fullmatch(name))


def calendar_seconds(parts: Mapping[str, Array]) -> Array:
    """Since 1970, given the year and any finer parts."""
    month = parts["month"] - 1 if "month" in parts else 3 * (parts.get("quarter", 1) - 1)
    months = np.nan_to_num(12 * (parts["year"] - 1970) + month).astype(np.int64)
    start = months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    weeks = 0 if "month" in parts else parts.get("week", 0)
    days = 7 * weeks + parts.get("day", 1) - 1 + 0 * (parts["year"] + month)  # which keeps a NaN
    return start + DAY * days + 3600 * parts.get("hour", 0) + 60 * parts.get("minute", 0)


def _packed_dates(values: Array) -> Array | None:
    """The seconds of numbers written as yyyy, yyyymm, and so on up to yyyymmddhhmmss."""
    fields = (len(str(int(np.nanmax(values)))) - 4) / 2
    if fields not in range(6) or np.nanmax(values % 1):
        return None
    parts, rest = {}, values
    for name in reversed(("month", "day", "hour", "minute", "second")[: int(fields)]):
        rest, parts[name] = np.divmod(rest, 100)
    limits = _PARTS | {"year": _YEARS, "day": (1, 31), "second": (0, 60)}
    parts["year"] = rest
    if any(((part < limits[n][0]) | (part > limits[n][1])).any() for n, part in parts.items()):
        return None
    return calendar_seconds(parts) + parts.get("second", 0)


def _dotted_dates(values: Array, label: str) -> Clock | None:
    """Months written as 1871.01, or quarters as 1871.1, whose steps as numbers are uneven."""
    if len(values) < _LEAST_RAMP or not _YEARS[0] <= np.nanmin(values) <= _YEARS[1]:
        return None
    for name, scale in (("quarter", 10), ("month", 100)):
        years, parts = np.divmod((values * scale).round(6), scale)
        if set(parts[np.isfinite(parts)]) <= set(range(1, _PARTS[name][1] + 1)):
            seconds = calendar_seconds({"year": years, name: parts})
            if len(steps := _steps(seconds)) and _even(steps, 0.15) >= 0.85:
                return Clock(label, "date", seconds)
    return None


def _epoch_seconds(values: Array) -> Array | None:
    for unit in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] < np.nanmedian(values) / unit < _EPOCH_SECONDS[1]:
            return values / unit
    return None


def _steps(values: Array) -> Array:
    return np.diff(values[np.isfinite(values)])


def _one_way(steps: Array) -> float:
    """The share of the moves that go in the commoner direction."""
    return max((steps > 0).sum(), (steps < 0).sum()) / max(1, np.count_nonzero(steps))


def _even(steps: Array, tolerance: float = 0.01) -> float:
    """The share of the steps that are the usual one."""
    usual = np.median(steps)
    return float((np.abs(steps - usual) < tolerance * abs(usual)).mean())


def _wraps(values: Array, steps: Array) -> bool:
    """Whether it counts up to some limit and starts again, however often."""
    if not (steps > 0).any() or (steps % 1).any():
        return False
    known = values[np.isfinite(values)]
    is_wrap = (known[:-1] == known.max()) & (known[1:] == known.min())
    return bool((is_wrap | (steps == np.median(steps[steps > 0]))).mean() >= 0.95)


def _jitters(steps: Array) -> bool:
    """Whether it rises evenly but for rounding or jitter. A trend's steps would drift instead."""
    if len(steps) < _LEAST_JITTERED or _even(steps, 0.6) < 0.95:
        return False
    usual = np.median(steps)
    errors = np.where(np.abs(steps / usual - 1) < 0.6, steps / usual - 1, 0)
    errors -= errors.mean()
    return bool(np.ptp(errors.cumsum()) < 1 and errors[1:] @ errors[:-1] < -0.1 * errors @ errors)


def _as_date(values: Array, is_named: bool) -> Array | None:
    """The seconds of a column that is a date or a Unix time."""
    if np.nanmin(values) <= 0 or (len(values) < _LEAST_RAMP and not is_named):
        return None
    if (seconds := _packed_dates(values)) is not None:
        moves = (steps := _steps(seconds))[steps != 0]
        is_even = len(moves) > 2 and _one_way(moves) >= 0.9 and _even(moves, 0.15) >= 0.6
        # Four digits could be any quantity, so there the steps must be all alike.
        is_yearly = np.nanmax(values) > 9999 or (is_even and _even(steps) >= 0.85)
        if is_named or (is_even and is_yearly):
            return seconds
    if (seconds := _epoch_seconds(values)) is not None and _one_way(
        steps := _steps(seconds)
    ) >= 0.9:
        is_brief = 0 < np.nanmax(seconds) - np.nanmin(seconds) < 30 * DAY
        if is_named or is_brief or ((steps % 60 == 0).mean() >= 0.9 and _even(steps, 0.15) >= 0.6):
            return seconds
    return None


def by_name(values: Array, name: str, label: str) -> Clock | None:
    """A column that is named like a clock, and moves like one."""
    steps = _steps(values)
    if name.lower() in _PARTS and (not np.nanmax(values % 1) or _one_way(steps) == 1):
        low, high = _PARTS[name.lower()]
        is_part = (
            not np.nanmax(values % 1) and low <= np.nanmin(values) <= np.nanmax(values) <= high
        )
        return Clock(label, "part" if is_part else "time", values, name.lower())
    is_steady = (steps >= 0).all() or (steps < 0).all()
    if _COUNT_NAME.fullmatch(name) and is_steady:
        return Clock(label, "counter", values)
    # T may be a temperature, so it must be more plainly a clock.
    if is_time_name(name) and (is_steady or (len(name) > 1 and _one_way(steps) >= 0.9)):
        if name == "T" and len(steps) and steps[0] < 0 and _even(steps, 0.15) < 0.6:
            return Clock(label, "counter", values)  # cooling, perhaps: no reason to turn the rows
        seconds = _as_date(values, True) if np.nanmin(values) > 1e5 else None
        return Clock(label, "time", values) if seconds is None else Clock(label, "date", seconds)
    return None


def _by_steps(values: Array, name: str, label: str) -> Clock | None:
    if (seconds := _as_date(values, False)) is not None:
        return Clock(label, "date", seconds)
    if len(steps := _steps(values)) < _LEAST_RAMP - 1:
        return None
    if _even(steps) >= 0.85 or _wraps(values, steps) or _jitters(steps):
        is_time = is_time_name(name) or np.nanmax(values % 1) > 0
        return Clock(label, "time" if is_time else "counter", values)
    return None


def recognized(values: Array, name: str, label: str, *, by_steps: bool = True) -> Clock | None:
    if values.dtype.kind == "c" and values.imag.any():
        return None
    # The first rows dismiss an ordinary channel at no cost.
    for part in (values[:_FIRST_ROWS], values)[len(values) <= _FIRST_ROWS :]:
        numbers = np.where(np.isfinite(part), part.real, np.nan).astype(float)
        if not np.isfinite(numbers).any():
            return None
        found = (
            (by_steps and _dotted_dates(numbers, label))
            or by_name(numbers, name, label)
            or (by_steps and _by_steps(numbers, name, label))
        )
        if not found:
            return None
    return found or None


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
    steps = _steps(clock.times)
    if (steps > 0).sum() < (steps < 0).sum() or not (steps < 0).any():
        return clock
    period = span + np.median(steps[steps > 0])
    times, known = clock.times.copy(), np.isfinite(clock.times)
    times[known] += period * np.append(0, (steps < 0).cumsum())
    return clock._replace(times=times)


def _repeats(clock: Clock) -> float:
    steps = _steps(clock.times)
    return float((steps == 0).mean()) if len(steps) else 1.0


def finest(clocks: list[Clock]) -> Clock | None:
    """Of these clocks and those that they make together, the one that repeats least."""
    counters = [_counted(clock) for clock in clocks if clock.kind == "counter"]
    counters += [c._replace(kind="time") for c in clocks if c.kind == "part" and _is_monotonic(c)]
    for options in (list(_readings(clocks)), counters):
        if moving := [clock for clock in options if _repeats(clock) < 1]:
            return min(moving, key=_repeats)
    return None


def _is_monotonic(clock: Clock) -> bool:
    steps = _steps(clock.times)
    return bool((steps > 0).all() or (steps < 0).all())
