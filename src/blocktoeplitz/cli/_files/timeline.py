"""Tells the user what is amiss with time in a file, and decides how its rows are read."""

import shlex
from collections.abc import Callable

import numpy as np

from ..._base.arrays import Array
from ..._recordings.clocks import Clock, finest, recognize
from ..._recordings.timeline import jump_size, other_places, timeline_of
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
    elif len(rows := np.union1d(found.jumps, found.restarts)):
        source.note(f"{guess.label} is uneven at {place(rows[0])}; if it is the time, pass {flag}")


def examine(clocks: list[Clock], pauses: Array, place: Place, source: Source) -> tuple[bool, Array]:
    """Say what is amiss. Return whether the rows run newest first, and those that follow a break.

    ``pauses`` are the breaks that the file records. A guess moves no sample.
    """
    remedy = "the fit runs across it unless you pass --skip-missing, which cuts the series there"
    remedy = "the series is cut there" if source.skip_missing else remedy
    remedy += " (--time none ignores the times)" * (source.time is None)

    def report(rows: Array, what: str, remedy: str = remedy) -> None:
        if len(rows):
            source.warn(f"{what}{other_places(rows)}; {remedy}", place(rows[0]))

    report(pauses, "the recording resumes after a pause")
    if (clock := finest([clock for clock in clocks if not clock.is_guess])) is None:
        if source.time_name is not None:
            raise Refusal(f"--time {source.time} does not tell one row's time from the next")
        for guess in (clock for clock in clocks if clock.is_guess):
            _mention(guess, place, source)
        return False, pauses
    found, label = timeline_of(clock), clock.label
    if found.is_unordered:
        message = f"{label} is not in order, but the rows are fitted as they stand; sort them"
        source.warn(message, place(found.restarts[0]))
        return False, pauses
    is_turned = found.is_falling and clock.kind != "counter"
    done = "so the samples are read in reverse; --time none keeps their order"
    if is_turned and clock.kind == "time" and source.time_name is None:  # only by its name
        source.warn(f"{label} is taken for a time that runs newest first, {done}", place(0))
    elif is_turned:
        source.note(f"{label} runs newest first, {done}")
    elif found.is_falling:
        source.note(f"{label} counts down; if the rows run newest first, name it with --time")
    elif clock.kind == "counter":
        counts = next(own.times for own in clocks if own.label == label)  # before unwrapping
        for row in 1 + np.flatnonzero(np.diff(counts) < 0)[:1]:
            source.note(
                f"took {label} to wrap round at {place(row)}; if a new trial begins there, "
                f"pass --time {shlex.quote(clock.name)} --skip-missing"
            )
    if len(found.pauses):
        source.note("took the missing days for weekends and holidays")
    if len(found.jumps):
        report(found.jumps, f"{label} jumps {jump_size(clock, found.jumps[0], found.usual_step)}")
    report(found.restarts, f"{label} restarts")
    interleaved = "if the rows interleave several series, give each a column of its own"
    report(found.repeats, f"{label} repeats", interleaved)
    return is_turned, np.concatenate([pauses, found.jumps, found.restarts])
