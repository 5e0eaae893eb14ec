"""Dates written as plain numbers, in one column or in several, as seconds since 1970."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.arrays import Array
from .motion import LEAST_ROWS, cycles, evenness, is_whole, one_way, steps_of, unwrap

DAY = 86_400.0
PARTS = {
    "year": (0, 9999, "#?(?:years?|yr|yy|yyyy|y|jahr|a[nñ]o|ann[eé]e)"),
    "quarter": (1, 4, "quarter|qtr|q"),
    "month": (1, 12, "month|mon|mo|mm|m|mn?th|mn|monat|mes|mois"),
    "week": (0, 53, "week|wk"),
    "day": (0, 366, "day|dy|dd|da|d|doy|jday|day[ _]of[ _]year|tag|d[ií]a|jour"),
    "hour": (0, 24, "hour|hr|hh|h|stunde|hora|heure"),
    "minute": (0, 59, "minute|min|mn|mi|mm"),
    "second": (0, 60, "second|sec|ss"),
}
"""The calendar's columns, coarsest first, with their least and greatest values and their names."""
_USUAL_ORDER = ("year", "month", "day", "hour", "minute", "second")
_YEARS = 1500, 2200
_EPOCH_SECONDS = 1e8, 4.2e9  # 1973 to 2103
_SERIAL_DAYS, _SERIAL_1970 = (10_000, 80_000), 25_569  # as spreadsheets count them, from 1900


def seconds_in_day(parts: Mapping[str, Array]) -> Array:
    hour, minute, second = (parts.get(name, np.zeros(1)) for name in _USUAL_ORDER[3:])
    return 3600 * hour + 60 * minute + second


def start_of_day(parts: Mapping[str, Array]) -> Array:
    """When each row's day begins, given the year and any finer parts."""
    year = parts["year"]
    year = 2000 + unwrap(year, 100) if np.nanmax(year) < 100 else year
    month = parts["month"] - 1 if "month" in parts else 3 * (parts.get("quarter", 1) - 1)
    if "day" in parts and np.nanmax(parts["day"]) > 31:  # the day of the year
        month = 0
    months = np.nan_to_num(12 * (year - 1970) + month).astype(np.int64)
    start = months.astype("datetime64[M]").astype("datetime64[s]").astype(float)
    weeks = 0 if "month" in parts else parts.get("week", 0)
    return start + DAY * (7 * weeks + parts.get("day", 1) - 1 + 0 * (year + month))  # keeps a NaN


def is_within(values: Array, part: str) -> bool:
    low, high, _ = PARTS[part]
    is_counted = part == "second" or is_whole(values)
    return is_counted and low <= np.nanmin(values) <= np.nanmax(values) <= high


def _is_part(values: Array, part: str) -> bool:
    if not np.isfinite(values).any() or not is_within(values, part) or not cycles(values):
        return False
    return part != "year" or np.nanmax(values) < 100 or _are_years(values)


def _are_years(values: Array) -> bool:
    return bool(_YEARS[0] <= np.nanmin(values) <= np.nanmax(values) <= _YEARS[1])


def _unnamed_parts(columns: Sequence[Array]) -> list[str]:
    """The parts that the first columns are, if a year is followed by finer ones in order."""
    year = columns[0]
    if len(year) < LEAST_ROWS or not _is_part(year, "year") or not _are_years(year):
        return []
    parts = {"year": year}
    for part, values in zip(_USUAL_ORDER[1:], columns[1:], strict=False):
        if not _is_part(values, part):
            part = "day" if part == "month" else part  # of the year
            if not _is_part(values, part):
                break
        coarse, finer = start_of_day(parts) + seconds_in_day(parts), parts | {part: values}
        steps = steps_of(start_of_day(finer) + seconds_in_day(finer))
        is_needed = not steps_of(coarse).all() or not steps_of(values).any()
        if part in parts or not is_needed or (steps.any() and one_way(steps) < 0.95):
            break
        parts = finer
    return list(parts) if len(parts) > 1 or not steps_of(year).any() else []


def parts_among(columns: Sequence[Array], names: Sequence[str], has_dates: bool) -> dict[int, str]:
    """Which columns are the year, the month and so on, by short names or by their order.

    ``HR`` may be a heart rate and ``mm`` rain, so such a name counts only beside another part.
    """
    if not any(names):
        for first in range(min(3, len(columns))):  # a station's number may come before the year
            if found := _unnamed_parts(columns[first:]):
                return dict(enumerate(found, first))
    parts: dict[int, str] = {}
    for part, (_, _, spellings) in PARTS.items():
        spelt = re.compile(spellings, re.IGNORECASE).fullmatch
        options = (i for i, name in enumerate(names) if spelt(name) and i not in parts)
        coarser = {"minute": "hour", "second": "minute"}.get(part)
        if coarser is None or coarser in parts.values():
            parts |= dict.fromkeys([i for i in options if _is_part(columns[i], part)][:1], part)
    return parts if len(parts) + has_dates > 1 else {}


def packed(values: Array) -> Array | None:
    """The seconds of numbers written as yyyy, yyyymm, and so on up to yyyymmddhhmmss."""
    fields = (len(str(int(np.nanmax(values)))) - 4) / 2
    if fields not in range(6) or not is_whole(values):
        return None
    parts, rest = {}, values
    for name in reversed(_USUAL_ORDER[1 : 1 + int(fields)]):
        rest, parts[name] = np.divmod(rest, 100)
    limits = PARTS | {"year": _YEARS, "day": (1, 31)}
    parts["year"] = rest
    if any(((part < limits[n][0]) | (part > limits[n][1])).any() for n, part in parts.items()):
        return None
    return start_of_day(parts) + seconds_in_day(parts)


def reordered(values: Array) -> Array | None:
    """The seconds of yymmdd, ddmmyyyy or mmddyyyy, if they step more evenly than the numbers do."""
    if not is_whole(values) or np.nanmin(values) < 101 or not len(steps := steps_of(values)):
        return None
    if packed(values) is not None:
        return None
    is_short = np.nanmax(values) < 1e6
    first, rest = np.divmod(values, 1e4 if is_short else 1e6)
    middle, last = np.divmod(rest, 100 if is_short else 1e4)
    best, most = None, evenness(steps)
    orders = [(first, middle, last)] if is_short else [(last, middle, first), (last, first, middle)]
    for year, month, day in orders:
        is_day = 1 <= np.nanmin(day) <= np.nanmax(day) <= 31
        if is_day and is_within(month, "month") and (is_short or _are_years(year)):
            seconds = start_of_day({"year": year, "month": month, "day": day})
            if (share := evenness(steps_of(seconds), 0.15)) > most:
                best, most = seconds, share
    return best


def dotted(values: Array) -> Array | None:
    """Months written as 1871.01, or quarters as 1871.1, whose steps as numbers are uneven."""
    if len(values) < LEAST_ROWS or not _YEARS[0] <= np.nanmin(values) <= _YEARS[1]:
        return None
    for name, scale in (("quarter", 10), ("month", 100)):
        years, parts = np.divmod((values * scale).round(6), scale)
        if set(parts[np.isfinite(parts)]) <= set(range(1, PARTS[name][1] + 1)):
            seconds = start_of_day({"year": years, name: parts})
            if len(steps := steps_of(seconds)) and evenness(steps, 0.15) >= 0.85:
                return seconds
    return None


def unix(values: Array) -> Array | None:
    """Unix time, in any unit from seconds to nanoseconds."""
    for unit in (1, 1e3, 1e6, 1e9):
        if _EPOCH_SECONDS[0] < np.nanmedian(values) / unit < _EPOCH_SECONDS[1]:
            return values / unit
    return None


def serial(values: Array) -> Array | None:
    """A spreadsheet's count of days."""
    is_likely = _SERIAL_DAYS[0] < np.nanmin(values) <= np.nanmax(values) < _SERIAL_DAYS[1]
    return DAY * (values - _SERIAL_1970) if is_likely else None


def time_of_day(values: Array) -> Array | None:
    """The seconds of hhmm or hhmmss, if they step more evenly than the numbers as they stand."""
    if not is_whole(values) or np.nanmin(values) < 0 or not 100 <= np.nanmax(values) <= 240_000:
        return None
    rest, second = np.divmod(values, 100) if np.nanmax(values) > 2400 else (values, 0 * values)
    hour, minute = np.divmod(rest, 100)
    if max(np.nanmax(minute), np.nanmax(second)) > 59 or not len(steps := steps_of(values)):
        return None
    seconds = seconds_in_day({"hour": hour, "minute": minute, "second": second})
    return seconds if evenness(steps_of(unwrap(seconds, DAY))) > evenness(steps) else None
