"""From the columns that a reader found to the channels: without the clocks, and oldest first.

It tells the user whatever is amiss with time in the file.
"""

import shlex
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._recordings import clocks
from ..._recordings.clocks import Clock, finest, recognize
from ..._recordings.timeline import NO_ROWS, jump_size, other_places, timeline_of
from . import missing
from .source import NO_TIME, Data, Refusal, Source, column_label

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


def _examine(
    clocks: list[Clock], pauses: Array, place: Place, source: Source
) -> tuple[bool, Array]:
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


def places(noun: str, numbers: Sequence[int] | Array) -> Place:
    return lambda row: f"{noun} {numbers[row]}"


class Columns(NamedTuple):
    """Columns go by their positions in the file, as ``--columns`` counts them."""

    values: Array
    """Time by columns, with trials before them if there are any."""
    held: list[int]
    """Which columns those are."""
    channels: list[int]
    """Those that may be channels. The rest are held only in case they tell the time."""
    names: list[str]
    """Of all the file's columns, and empty where it gives none."""
    dated: Sequence[Clock] = ()
    """The clocks that are not among these columns, such as dates written as text."""
    place: Place = "sample {}".format
    lines: Array | None = None
    """If each column is a line of a table."""
    pauses: Array = NO_ROWS
    """The rows that follow a break which the file records."""

    def label(self, position: int) -> str:
        if self.lines is None:
            return column_label(position, self.names[position])
        return f"line {self.lines[position]}"


def _clocks_among(columns: Columns, timed: list[int], source: Source) -> dict[int, Clock]:
    by_position = dict(zip(columns.held, columns.values.swapaxes(0, -1), strict=True))
    order = sorted(by_position)
    each, names = [by_position[i] for i in order], [columns.names[i] for i in order]
    labels = list(map(columns.label, order))
    if not source.is_series:
        named = map(partial(clocks.recognize, by_steps=False), each, names, labels)
        return {i: clock for i, clock in zip(order, named, strict=True) if clock}
    is_too_wide = len(columns.channels) > 2 * len(columns.values) + 100  # ever to be fitted
    found = {} if is_too_wide else clocks.among(each, names, labels, bool(columns.dated))
    found = {order[k]: clock for k, clock in found.items()}
    if columns.lines is not None and 0 in found and found[0].kind == "date":
        found[0] = found[0]._replace(is_guess=False)  # a header, such as of years
    for i in sorted(by_position.keys() & timed):
        if i not in found or found[i].kind != "part" or len(timed) == 1:
            found[i] = named_clock(by_position[i], found.get(i), columns.label(i))
    return {i: c for i, c in found.items() if not (c.is_guess and source.time == NO_TIME)}


def _without_clocks(
    columns: Columns, found: dict[int, Clock], timed: list[int], source: Source
) -> list[int]:
    """``--columns`` keeps even a clock, and the last channel always stays."""
    left_out = [i for i in columns.channels if i in found and source.columns is None]
    del left_out[len(columns.channels) - 1 :]
    for i in left_out:
        why = "a time or index"
        if found[i].is_guess:
            why = "which steps like an index, but is not taken for the time without --time"
        if columns.lines is None and i not in timed:
            why += "; --columns can keep it"
        source.note(f"left out {columns.label(i)}, {why}")
    return [i for i in columns.channels if i not in left_out]


def _with_gaps(values: Array, kept: list[int], columns: Columns, source: Source) -> Array:
    """With NaN for the values that ``--missing`` names."""
    if not source.missing or not (marked := missing.marked(values, source.missing)).any():
        return values
    if source.skip_missing:
        return np.where(marked, np.nan, values)
    *_, row, column = first = np.unravel_index(marked.argmax(), marked.shape)
    raise Refusal(
        f"{values[first]:g} in {columns.label(kept[column])}, at {columns.place(int(row))}, is "
        "--missing; pass --skip-missing to fit around it"
    )


def arrange(
    columns: Columns, source: Source, gaps: Array = NO_ROWS, has_no_clock: bool = False
) -> Data:
    """``gaps`` are the rows after empty ones. If ``has_no_clock``, no column can be a clock."""
    is_apart = any(clock.name == source.time for clock in columns.dated)  # as another array
    values, timed = columns.values, [] if is_apart else source.timed(columns.names)
    if has_no_clock and timed:
        raise Refusal("--time needs one recording, with a column of times; pass --time none")
    found = {} if has_no_clock else _clocks_among(columns, timed, source)
    if (kept := _without_clocks(columns, found, timed, source)) != columns.held:
        index = {position: k for k, position in enumerate(columns.held)}
        values = values[..., [index[i] for i in kept]]
    names = [columns.names[i] or f"x{i}" for i in kept] if any(columns.names) else None
    if not source.is_series:
        return Data(values, names, positions=kept)
    values = _with_gaps(values, kept, columns, source)
    if source.time == NO_TIME:
        columns = columns._replace(dated=(), pauses=NO_ROWS)
    candidates = list(columns.dated)
    for i, clock in found.items():
        # A column that stays among the channels must be more plainly the time.
        is_plain = source.columns is not None and clock.kind != "counter" and not clock.is_guess
        if i in timed or (source.time is None and (is_plain or i not in kept)):
            name = clock.name if clock.kind == "part" else columns.names[i] or str(i)
            candidates.append(clock._replace(name=name))
    is_newest_first, breaks = _examine(candidates, columns.pauses, columns.place, source)
    if source.skip_missing and len(cuts := np.union1d(gaps, breaks)):
        values = np.insert(values.astype(np.result_type(values, float)), cuts, np.nan, axis=-2)
    return Data(np.flip(values, -2) if is_newest_first else values, names, positions=kept)
