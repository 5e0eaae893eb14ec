"""Dates and times of day in any usual spelling, as seconds. dateutil does the reading."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import ClassVar

import numpy as np
from dateutil import parser

from ..._base.arrays import Array
from ..._recordings.calendars import DAY
from ..._recordings.clocks import Clock

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?")
_TIME = re.compile(r"(?<![\d:+])(\d{1,3}):(\d\d)(?::(\d\d))?([.,]\d+)?(?= ?([ap]m\b)?)", re.I)
_DAYS = re.compile(r"(-?\d+) days?,?")
_AMBIGUOUS = re.compile(r"\b\d\d?[-/.]\d\d?[-/.]\d|\b\d\d[- ][a-z]{3}|[a-z]{3}[- ]\d\d\b", re.I)
_NO_YEAR = datetime(1604, 1, 1, tzinfo=UTC)  # a leap year, and none that a recording has
_CENTURY = 36_525 * DAY
_PROBED_CELLS = 12
_ORDERLY = 0, 0, 4  # as much `_disorder` as weekends and holidays bring
_LONGEST = 80


class _Names(parser.parserinfo):
    _OTHERS = (
        "Januar Jän janv janvier ene enero",
        "Februar févr février febrero",
        "Mär März Mrz mars marzo",
        "avr avril abr abril",
        "Mai mayo",
        "Juni juin junio",
        "Juli juil juillet julio",
        "août ago agosto",
        "septembre septiembre",
        "Okt Oktober octobre octubre",
        "novembre noviembre",
        "Dez Dezember déc décembre dic diciembre",
    )
    MONTHS: ClassVar = [
        (*english, *others.split())
        for english, others in zip(parser.parserinfo.MONTHS, _OTHERS, strict=True)
    ]


_PARSER = parser.parser(_Names())


def _respelt(text: str) -> str:
    """Quarters, numbered months and East Asian dates, which dateutil does not know."""
    text = re.sub(r"^q([1-4])[- ]?(\d{4})$", r"\2q\1", text.strip(), flags=re.I)
    if quarter := re.fullmatch(r"(\d{4})[-: ]?q0?([1-4])", text, re.I):
        return f"{quarter[1]}-{3 * int(quarter[2]) - 2}"
    return re.sub(r"^(\d{4})[-: ]?[mM](?=\d\d?$)", r"\1-", re.sub("[年月日]", "-", text).strip("-"))


def _parsed(text: str, order: dict[str, bool]) -> float:
    if len(text) > _LONGEST or not text.strip():
        return math.nan
    if days := _DAYS.match(text):
        return DAY * int(days[1])
    with suppress(ValueError, OverflowError):
        if week := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)", text.strip(), re.I):
            monday = datetime.fromisocalendar(int(week[1]), int(week[2]), 1)
            return monday.replace(tzinfo=UTC).timestamp()
        return _PARSER.parse(_respelt(text).replace("_", " "), _NO_YEAR, **order).timestamp()
    return math.nan


def _without_time(cell: str) -> tuple[str, float]:
    """The cell at the start of its day or half day, which many cells share; and the rest."""
    if not (found := _TIME.search(cell)):
        return cell, 0.0
    hours, minutes, seconds = (int(part or 0) for part in found.groups()[:3])
    fraction = float(f"0.{found[4][1:]}") if found[4] else 0.0
    start = f"{cell[: found.start()]}{'12' if found[5] else '00'}:00{cell[found.end() :]}"
    return start, 3600 * (hours % 12 if found[5] else hours) + 60 * minutes + seconds + fraction


def _disorder(times: Array) -> tuple[int, int, float]:
    """How unlike a series these times are. The wrong order of day and month adds to it."""
    steps = np.diff(times[np.isfinite(times)])
    backwards, sizes = min((steps < 0).sum(), (steps > 0).sum()), np.abs(steps[steps != 0])
    unevenness = sizes.max() / sizes.min() // 1.5 if len(sizes) else 0
    return int(np.isnan(times).sum()), int(backwards), unevenness


def _readings(texts: list[str]) -> Iterator[Array]:
    """The seconds under each order of day, month and year that the first text allows."""
    first = next((text.strip() for text in texts if text.strip()), "")
    ways: list[tuple[str, dict[str, bool]]] = [("", {})]
    if _AMBIGUOUS.search(first):
        ways.insert(int(not re.match(r"\d+\.", first)), ("", {"dayfirst": True}))
        ways.append(("", {"yearfirst": True}))
    if re.fullmatch(r"\D+[- ]\d\d", first):  # Jan-05 may be a month of 2005
        ways.insert(0, ("1-", {"dayfirst": True}))
    for prefix, order in ways:
        times = np.array([_parsed(prefix + text, order) for text in texts])
        if not re.search(r"\d{4}", first) and (known := np.isfinite(times)).any():
            times[known] = np.unwrap(times[known], period=_CENTURY)
        yield times


def _seconds(cells: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):  # of time zones
        if _ISO.fullmatch(cells[0]):
            with suppress(ValueError):
                since = cells.astype("datetime64[us]") - np.datetime64(0, "s")
                return since / np.timedelta64(1, "s")
        starts, rests = zip(*map(_without_time, cells), strict=True)
        places, options = {text: place for place, text in enumerate(dict.fromkeys(starts))}, []
        texts = list(places)
        if any(map(_DAYS.match, texts)):  # a duration gives its days only once it has some
            texts = ["0 days" if _TIME.match(text.strip()) else text for text in texts]
        for times in _readings(texts):
            options.append(times)
            if _disorder(times) <= _ORDERLY:
                break
    return min(options, key=_disorder)[[places[text] for text in starts]] + np.array(rests)


def clock(cells: Array, label: str) -> Clock:
    times = _seconds(cells)
    since = times[np.isfinite(times)] - _NO_YEAR.timestamp()
    if len(since) and np.abs(since).max() < 367 * DAY:
        is_month = since.max() > 27 * DAY and not _TIME.match(str(cells[0]).strip())
        return Clock(label, "month" if is_month else "time of day", times - _NO_YEAR.timestamp())
    return Clock(label, "date", times)


def are_dates(cells: Sequence[str]) -> bool:
    """Whether cells of text, in no spelling that we know by sight, are dates to the library."""
    probed = [cell for cell in cells[:: 1 + len(cells) // _PROBED_CELLS] if cell.strip()]
    # It would take a ticker such as "T 5", or a weekday, for a date too.
    is_likely = all(len(cell) > 5 and re.search(r"\d\D+\d|\D{3}.*\d\d", cell) for cell in probed)
    is_likely = is_likely or all(_PARSER.info.month(cell.strip(" .")) for cell in probed)
    return bool(probed and is_likely and np.isfinite(_seconds(np.array(probed, object))).all())
