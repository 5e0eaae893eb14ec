"""Tells the user what is amiss with time in a file, and decides how its rows are read."""

import shlex
from collections.abc import Callable

import numpy as np

from ..._base.arrays import Array
from ..._recordings.clocks import Clock, finest, recognize
from ..._recordings.timeline import NO_ROWS, jump_size, other_places, timeline_of
from .source import Refusal, Source

Place = Callable[[int], str]
"""Tells where in the file a sample is."""


def named_clock(values: Array, known: Clock | None, label: str) -> Clock:
    """Numbers that ``--time`` names. ``known`` is what they were taken for without it."""
    if known is None or known.kind not in ("date", "time of day"):
        known = recognize(values, "time", label) or Clock(label, "time", values.real.astype(float))
    return known._replace(is_guess=False)


def _mention(guess: Clock, place: Place, source: Source) -> None:
    """Say what would be done if this column were known to be the time."""
    found, flag = timeline_of(finest([guess]) or guess), f"--time {shlex.quote(guess.name)}"
    if found.is_falling:
        source.note(f"{guess.label} falls; if it is the time, and runs newest first, pass {flag}")
    elif len(breaks := np.union1d(found.jumps, found.restarts)):
        source.note(
            f"{guess.label} is uneven at {place(breaks[0])}; if it is the time, pass {flag}"
        )


def _mention_wrap(counter: Clock, place: Place, source: Source) -> None:
    if len(rows := 1 + np.flatnonzero(np.diff(counter.times) < 0)):
        source.note(
            f"took {counter.label} to wrap round at {place(rows[0])}; if a new trial begins there, "
            f"pass --time {shlex.quote(counter.name)} --skip-missing"
        )


def examine(clocks: list[Clock], place: Place, source: Source) -> tuple[bool, Array]:
    """Say what is amiss. Return whether the rows run newest first, and those that follow a break.

    A guess moves no sample.
    """
    if (clock := finest([clock for clock in clocks if not clock.is_guess])) is None:
        if source.time_name is not None:
            raise Refusal(f"--time {source.time} does not tell one row's time from the next")
        for guess in (clock for clock in clocks if clock.is_guess):
            _mention(guess, place, source)
        return False, NO_ROWS
    found, label = timeline_of(clock), clock.label
    if found.is_unordered:
        message = f"{label} is not in order, but the rows are fitted as they stand; sort them"
        source.warn(message, place(found.restarts[0]))
        return False, NO_ROWS
    is_turned = found.is_falling and clock.kind != "counter"
    if is_turned:
        done = "so the samples are read in reverse; --time none keeps their order"
        if clock.kind == "time" and source.time_name is None:  # only its name says that it is time
            source.warn(f"{label} is taken for a time that runs newest first, {done}", place(0))
        else:
            source.note(f"{label} runs newest first, {done}")
    elif found.is_falling:
        source.note(f"{label} counts down; if the rows run newest first, name it with --time")
    elif clock.kind == "counter":
        _mention_wrap(next(own for own in clocks if own.label == label), place, source)
    if len(found.pauses):
        source.note("took the missing days for weekends and holidays")

    def report(rows: Array, what: str, remedy: str) -> None:
        if len(rows):
            source.warn(f"{label} {what}{other_places(rows)}; {remedy}", place(rows[0]))

    remedy = source.at_a_break + " (--time none ignores the times)" * (source.time is None)
    if len(found.jumps):
        report(found.jumps, f"jumps {jump_size(clock, found.jumps[0], found.usual_step)}", remedy)
    report(found.restarts, "restarts", remedy)
    interleaved = "if the rows interleave several series, give each a column of its own"
    report(found.repeats, "repeats", interleaved)
    return is_turned, np.union1d(found.jumps, found.restarts)
