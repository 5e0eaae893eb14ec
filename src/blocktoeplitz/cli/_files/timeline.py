"""Tells the user what is amiss with time in a file, and decides how its rows are read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ...timeseries._samples.clocks import Clock, finest
from ...timeseries._samples.timeline import judged, jump_size, other_places
from .source import Source


class RowOrder(NamedTuple):
    is_newest_first: bool
    breaks: Array
    """The rows that do not follow on from the row above."""


def examined(clocks: list[Clock], place: Callable[[int], str], source: Source) -> RowOrder:
    """Say what is amiss. ``place`` tells where a row is in the file."""
    if (clock := finest(clocks)) is None:
        return RowOrder(False, np.empty(0, int))
    found, label = judged(clock), clock.label
    if found.is_unordered:
        message = f"{label} is not in order, but the rows are fitted as they stand; sort them"
        source.warn(message, place(found.restarts[0]))
        return RowOrder(False, np.empty(0, int))
    is_turned = found.is_falling and clock.kind != "counter"
    if is_turned:
        source.note(f"{label} runs newest first, so the samples are read in reverse")
    elif found.is_falling:
        source.note(f"{label} counts down; if the rows run newest first, name it 'time'")
    if len(found.pauses):
        source.note("took the missing days for weekends and holidays")

    def report(rows: Array, what: str, remedy: str) -> None:
        if len(rows):
            source.warn(f"{label} {what}{other_places(rows)}; {remedy}", place(rows[0]))

    cut = "the series is cut there"
    across = "the fit runs across it unless you pass --skip-missing, which cuts the series there"
    remedy = cut if source.skip_missing else across
    if len(found.jumps):
        report(found.jumps, f"jumps {jump_size(clock, found.jumps[0], found.usual_step)}", remedy)
    report(found.restarts, "restarts", remedy)
    interleaved = "if the rows interleave several series, give each a column of its own"
    report(found.repeats, "repeats", interleaved)
    return RowOrder(is_turned, np.union1d(found.jumps, found.restarts))
