"""From the columns that a reader found to the channels: without the clocks, and oldest first."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ...timeseries._samples import clocks
from . import timeline
from .source import Data, Source, column_label


def places(noun: str, numbers: Sequence[int] | Array) -> Callable[[int], str]:
    """Tells where in the file each sample is."""
    return lambda row: f"{noun} {numbers[row]}"


class Columns(NamedTuple):
    values: Array
    positions: list[int]
    names: list[str] | None
    wanted: int
    """How many of them may be channels. The rest are there only in case they tell the time."""
    are_chosen: bool
    """By ``--columns``, which keeps even a clock."""
    dated: Sequence[clocks.Clock] = ()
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
        labels = names and [names[i] for i in positions]
        return cls(values, positions, labels, len(wanted), chosen is not None)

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


def arranged(columns: Columns, place: Callable[[int], str], gaps: Array, source: Source) -> Data:
    """``gaps`` are the rows that follow an empty one."""
    kept, found = list(range(columns.wanted)), list(columns.dated)
    for i, values in enumerate(columns.values.T):
        name, label = columns.name(i), columns.label(i)
        clock = clocks.recognized(values, name, label, by_steps=source.is_series)
        is_spare = i >= columns.wanted or columns.are_chosen
        if clock and not is_spare and len(kept) > 1:
            keep = "; --columns can keep it" * (columns.lines is None)
            source.note(f"left out {label}, a time or index{keep}")
            kept.remove(i)
        if clock and (i not in kept or (columns.are_chosen and clock.kind != "counter")):
            found.append(clock)
    data = columns.data(kept)
    if not source.is_series:
        return data
    is_newest_first, breaks = timeline.examined(found, place, source)
    values = data.values
    if source.skip_missing and len(cuts := np.union1d(gaps, breaks)):
        values = np.insert(values.astype(np.result_type(values, float)), cuts, np.nan, axis=0)
    return data._replace(values=values[::-1] if is_newest_first else values)
