"""Which way a clock runs, and where it jumps, restarts or repeats.

This is the one judge of time, for the command's files and for labelled data alike.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .calendars import DAY
from .clocks import Clock

_JUMP = 1.75  # usual steps
_LONGEST_HOLIDAY = 7  # days between two rows
_EVEN = 1.3  # the longest step over the shortest, below which nothing can be amiss
_IN_SECONDS = ("date", "time of day", "month")
NO_ROWS = np.empty(0, int)


class Timeline(NamedTuple):
    """Each array lists the rows that do not follow on from the row above."""

    is_falling: bool = False
    is_unordered: bool = False
    """If so, only the restarts are given."""
    usual_step: float = np.nan
    """The mean of the ordinary steps, since times may be rounded; from a day up, their median."""
    spread: float = np.inf
    """The range of the ordinary steps, as a share of their mean."""
    jumps: Array = NO_ROWS
    restarts: Array = NO_ROWS
    repeats: Array = NO_ROWS
    pauses: Array = NO_ROWS
    """Missing days that are short and frequent enough to be weekends and holidays."""
    has_weekends: bool = False
    """Whether the pauses do leave out the same day of each week."""


def timeline_of(clock: Clock) -> Timeline:
    """Find the clock's direction and its flaws. One that never moves is taken to have none."""
    steps = np.diff(clock.times)
    if len(steps):
        low, high = float(steps.min()), float(steps.max())
        if 0 < high < _EVEN * low or _EVEN * high < low < 0:
            usual = abs(float(steps.mean()))
            return Timeline(low < 0, False, usual, (high - low) / usual)
    rows = np.flatnonzero(np.isfinite(clock.times))
    steps, rows = np.diff(clock.times[rows]), rows[1:]
    if not steps.any():
        return Timeline()
    is_falling = bool((steps < 0).sum() > (steps > 0).sum())
    steps = -steps if is_falling else steps
    if (steps < 0).sum() > max(2, 0.25 * np.count_nonzero(steps)):
        return Timeline(is_unordered=True, restarts=rows[steps < 0])
    usual = float(np.median(steps[steps > 0]))
    found = Timeline(is_falling, False, usual, restarts=rows[steps < 0], repeats=rows[steps == 0])
    ordinary = steps[np.abs(steps / usual - 1) < _JUMP - 1]
    if len(ordinary) and (clock.kind not in _IN_SECONDS or usual < 0.9 * DAY):
        mean = float(ordinary.mean())
        found = found._replace(usual_step=mean, spread=float(np.ptp(ordinary)) / mean)
    if clock.kind == "date" and 0.9 * DAY < usual < 1.1 * DAY:
        days = np.round(steps / DAY)
        pauses = (days > 1) & (days <= _LONGEST_HOLIDAY)
        if pauses.sum() >= max(1, days[days > 0].clip(max=_LONGEST_HOLIDAY).sum() // 14):
            weekdays = np.bincount((np.append(0, days.cumsum()) % 7).astype(int), minlength=7)
            return found._replace(
                jumps=rows[days > _LONGEST_HOLIDAY],
                pauses=rows[pauses],
                has_weekends=bool(10 * weekdays.min() <= weekdays.max()),
            )
    # One late stamp is made up for by the next step, and is no jump.
    made_up = steps + np.append(steps[1:], usual) < (_JUMP + 1) * usual
    return found._replace(jumps=rows[(steps > _JUMP * usual) & ~made_up])


def span(size: float, kind: str) -> str:
    if kind not in _IN_SECONDS:
        return f"{size:.6g}"
    return f"{size / DAY:.4g} day{'s' * (size != DAY)}" if size >= DAY else f"{size:.4g} s"


def jump_size(clock: Clock, row: int, usual_step: float) -> str:
    before = clock.times[:row]
    size = abs(float(clock.times[row] - before[np.isfinite(before)][-1]))
    return f"by {span(size, clock.kind)}, where the usual step is {span(usual_step, clock.kind)}"


def other_places(rows: Array) -> str:
    return f" (and at {len(rows) - 1} more places)" * (len(rows) > 1)
