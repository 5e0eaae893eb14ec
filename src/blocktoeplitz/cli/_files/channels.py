"""From the columns that a reader found to the channels: without the clocks, and oldest first."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._recordings import clocks
from ..._recordings.clocks import Clock
from ..._recordings.timeline import NO_ROWS
from . import missing, timeline
from .source import NO_TIME, Data, Source, column_label

Place = Callable[[int], str]


def places(noun: str, numbers: Sequence[int] | Array) -> Place:
    """Tells where in the file each sample is."""
    return lambda row: f"{noun} {numbers[row]}"


class Columns(NamedTuple):
    values: Array
    """Time by columns, with trials before them if there are any."""
    positions: list[int]
    names: list[str] | None
    wanted: int
    """How many of them may be channels. The rest are there only in case they tell the time."""
    are_chosen: bool
    """By ``--columns``, which keeps even a clock."""
    dated: Sequence[Clock] = ()
    """The clocks that are not among these columns, such as dates written as text."""
    timed: Sequence[int] = ()
    """The positions that ``--time`` names."""
    lines: Array | None = None
    """If each is a line of a table."""

    @classmethod
    def selected(cls, values: Array, names: list[str] | None, source: Source) -> "Columns":
        """All the columns of an array, in the order that the flags ask for."""
        count = values.shape[-1]
        chosen, excluded = source.selection(names, count)
        wanted = chosen or [i for i in range(count) if i not in excluded]
        if count and not wanted:
            raise source.error("--exclude leaves no column")
        positions = wanted + sorted(set(range(count)) - set(wanted))
        values = values if positions == list(range(count)) else values[..., positions]
        labels, timed = names and [names[i] for i in positions], source.timed(names, count)
        return cls(values, positions, labels, len(wanted), chosen is not None, timed=timed)

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def label(self, column: int) -> str:
        if self.lines is None:
            return column_label(self.positions[column], self.name(column))
        return f"line {self.lines[self.positions[column]]}"

    def data(self, kept: list[int]) -> Data:
        positions = [self.positions[i] for i in kept]
        names = self.names and [self.names[i] or f"x{self.positions[i]}" for i in kept]
        is_whole = len(kept) == self.values.shape[-1]
        return Data(self.values if is_whole else self.values[..., kept], names, positions=positions)


def _clocks_among(columns: Columns, source: Source) -> dict[int, Clock]:
    values = columns.values
    order = sorted(range(values.shape[-1]), key=columns.positions.__getitem__)
    each = [values[..., i] for i in order]
    names, labels = list(map(columns.name, order)), list(map(columns.label, order))
    if not source.is_series:
        named = (
            clocks.recognize(*c, by_steps=False) for c in zip(each, names, labels, strict=True)
        )
        return {i: clock for i, clock in zip(order, named, strict=True) if clock}
    is_too_wide = columns.wanted > 2 * len(values) + 100  # to be fitted, whatever is left out
    found = {} if is_too_wide else clocks.among(each, names, labels, bool(columns.dated))
    found = {order[k]: clock for k, clock in found.items()}
    if columns.lines is not None and order[0] in found and found[order[0]].kind == "date":
        found[order[0]] = found[order[0]]._replace(is_guess=False)  # a header, such as of years
    for i in (i for i in order if columns.positions[i] in columns.timed):
        if i not in found or found[i].kind != "part" or len(columns.timed) == 1:
            found[i] = timeline.named_clock(values[:, i], found.get(i), columns.label(i))
    return {i: c for i, c in found.items() if not (c.is_guess and source.time == NO_TIME)}


def _without_clocks(columns: Columns, found: dict[int, Clock], source: Source) -> list[int]:
    left_out: set[int] = set()
    for i in sorted(found):
        if i < columns.wanted and not columns.are_chosen and len(left_out) + 1 < columns.wanted:
            why = "a time or index"
            if found[i].is_guess:
                why = "which steps like an index, but is not taken for the time without --time"
            if columns.lines is None and columns.positions[i] not in columns.timed:
                why += "; --columns can keep it"
            source.note(f"left out {columns.label(i)}, {why}")
            left_out.add(i)
    return [i for i in range(columns.wanted) if i not in left_out]


def _with_gaps(values: Array, label: Callable[[int], str], place: Place, source: Source) -> Array:
    """With NaN for the values that ``--missing`` names."""
    if (marked := missing.marked(values, source)) is None:
        return values
    if source.skip_missing:
        return np.where(marked, np.nan, values)
    *_, row, column = first = np.unravel_index(marked.argmax(), marked.shape)
    raise source.error(
        f"{values[first]:g} in {label(int(column))}, at {place(int(row))}, is --missing; "
        "pass --skip-missing to fit around it"
    )


def arrange(
    columns: Columns,
    place: Place,
    source: Source,
    gaps: Array = NO_ROWS,
    has_no_clock: bool = False,
) -> Data:
    """``gaps`` are the rows that follow a break. If ``has_no_clock``, no column can be a clock."""
    if has_no_clock and columns.timed:
        raise source.error("--time needs one recording, with a column of times; pass --time none")
    found = {} if has_no_clock else _clocks_among(columns, source)
    data = columns.data(kept := _without_clocks(columns, found, source))
    if not source.is_series:
        return data
    values = _with_gaps(data.values, lambda i: columns.label(kept[i]), place, source)
    if source.time == NO_TIME:
        candidates = []
    elif source.time is not None:
        timed = [c for i, c in found.items() if columns.positions[i] in columns.timed]
        candidates = [*columns.dated, *timed]
    else:
        channels = set(kept)
        candidates = [*columns.dated] + [
            clock
            if clock.kind == "part"
            else clock._replace(name=columns.name(i) or str(columns.positions[i]))
            for i, clock in found.items()
            if i not in channels
            or (columns.are_chosen and clock.kind != "counter" and not clock.is_guess)
        ]
    is_newest_first, breaks = timeline.examine(candidates, place, source)
    if source.skip_missing and len(cuts := np.union1d(gaps, breaks)):
        values = np.insert(values.astype(np.result_type(values, float)), cuts, np.nan, axis=-2)
    return data._replace(values=np.flip(values, -2) if is_newest_first else values)
