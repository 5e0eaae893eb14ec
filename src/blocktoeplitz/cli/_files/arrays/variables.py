"""Chooses among the arrays of a file that holds several things, and makes one series of them."""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...._base.arrays import Array
from .. import timeline
from ..axes import orient
from ..source import Data, Refusal, Source, listed, require_within_limit

NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
"""The bytes in each of MATLAB's classes of numbers."""
OBJECT = "a table, string or other object"
_ITEM = re.compile(r"(.*)\{\d+\}")


@dataclass
class Contents:
    load: Callable[[str], Array]
    arrays: dict[str, tuple[int, ...]] = field(default_factory=dict)
    """The shape of each array of numbers, named as ``x``, ``EEG.data`` or ``data.trial{2}``."""
    unreadable: dict[str, str] = field(default_factory=dict)
    """What else might have been the data, such as a table, and what each is."""
    texts: dict[str, Callable[[], str]] = field(default_factory=dict)
    """What reads each of MATLAB's rows of characters."""
    coordinates: set[str] = field(default_factory=set)
    """The arrays that only label another's axes, and so are never taken unasked."""

    def items(self, cell: str) -> list[str]:
        """The names of a cell array's arrays."""
        return [name for name in self.arrays if (at := _ITEM.fullmatch(name)) and at[1] == cell]

    def candidates(self) -> list[str]:
        """The arrays that may be the data."""
        own = [name for name in self.arrays if name not in self.coordinates]
        return [name for name in own if math.prod(self.arrays[name]) > 1] or own

    def _listed(self) -> str:
        cells = Counter(at[1] for at in map(_ITEM.fullmatch, self.arrays) if at)
        order = sorted(
            self.arrays, key=lambda n: (n in self.coordinates, math.prod(self.arrays[n]) <= 1)
        )
        entries = {}
        for name in order:
            cell = at[1] if (at := _ITEM.fullmatch(name)) and cells[at[1]] > 1 else None
            entries[cell or name] = f"({cells[cell]} cells)" if cell else str(self.arrays[name])
        some = ", ".join(f"{name} {shape}" for name, shape in list(entries.items())[:20])
        return some + f" and {len(entries) - 20} more" * (len(entries) > 20)

    def _others(self) -> str:
        return ", ".join(f"{name} ({what})" for name, what in list(self.unreadable.items())[:8])

    def find(self, wanted: str, takes_cells: bool = False) -> str:
        for name in (wanted, dotted(wanted)):
            if name in self.arrays or (takes_cells and self.items(name)):
                return name
            if name in self.unreadable:
                raise Refusal(f"{name} is {self.unreadable[name]}; save it as a plain array")
        self._require_some()
        raise Refusal(f"it has no array of numbers named {name!r}, only {self._listed()}")

    def _require_some(self) -> None:
        if not self.candidates():
            held = self._others() or "only text or pickles, say"
            raise Refusal(f"it holds no plain array of numbers ({held})")

    def only(self, source: Source, besides: str | None) -> str:
        """The one array that is more than a scalar."""
        self._require_some()
        first, *more = [name for name in self.candidates() if name != besides] or self.candidates()
        cell = _ITEM.fullmatch(first)
        if more and source.is_series and cell and self.items(cell[1]) == [first, *more]:
            first, more = cell[1], []
        if more:
            how = "several, with commas," if source.is_series else "for RHS, --rhs-variable"
            raise Refusal(
                f"choose one of {self._listed()} with --variable "
                f"({how}{' become channels' * source.is_series})"
            )
        if (others := self._others()) or any(m in name for name in self.arrays for m in ".{"):
            source.note(f"took {first}" + f", and passed over {others}" * bool(others))
        return first


def dotted(path: str) -> str:
    """An HDF5 path, as we name its array."""
    return path.strip("/").replace("/", ".")


def _trials(name: str, items: list[Data]) -> Data:
    trials = [item.as_columns for item in items]
    if len({trial.shape[1:] for trial in trials}) > 1 or trials[0].ndim != 2:
        shapes = " and ".join(list(dict.fromkeys(str(trial.shape) for trial in trials))[:2])
        raise Refusal(
            f"the cells of {name} are not trials of the same channels: as samples by channels "
            f"they are {shapes}; if each has a row for each channel, pass --transpose"
        )
    starts = np.cumsum([len(trial) for trial in trials[:-1]], dtype=int)
    return items[0]._replace(values=np.concatenate(trials), trial_starts=starts)


def _side_by_side(parts: dict[str, Data]) -> Data:
    """Several series of the same times, as the channels of one."""
    each = {name: part.as_columns for name, part in parts.items()}
    first, names = next(iter(parts.values())), []
    for name, part in parts.items():
        is_alike = np.array_equal(part.trial_starts, first.trial_starts)  # type: ignore[arg-type]
        if not is_alike or each[name].shape[:-1] != first.as_columns.shape[:-1]:
            shapes = ", ".join(f"{name} {values.shape}" for name, values in each.items())
            raise Refusal(f"as samples by channels, the series differ in length: {shapes}")
        if part.clock and first.clock and part.clock.label != first.clock.label:
            raise Refusal(
                f"the series have different times: {first.clock.label}, {part.clock.label}"
            )
        own = part.names or range(each[name].shape[-1])
        names += [f"{name}[{label}]" for label in own] if len(own) > 1 else [name]
    return first._replace(values=np.concatenate(list(each.values()), axis=-1), names=names)


def read(contents: Contents, source: Source, describe: Callable[[str], Data] | None = None) -> Data:
    """``describe`` gives an array, with what the file says of its axes and names."""
    time = source.time_name if source.time_name in contents.arrays else None
    if source.variable is None:
        wanted = [contents.only(source, time)]
    else:
        several = listed(source.variable, list(contents.arrays)) if source.is_series else []
        wanted = [contents.find(name, source.is_series) for name in several or [source.variable]]
    parts, size = {}, 0
    for name in wanted:
        items = [name] if name in contents.arrays else contents.items(name)
        axes = source.axes and tuple(a for a in source.axes if a != "trial" or items == [name])
        found = []
        for item in items:
            data = describe(item) if describe else Data(contents.load(item))
            found.append(orient(data, replace(source, axes=axes)))
            require_within_limit(size := size + found[-1].values.nbytes)
        parts[name] = found[0] if items == [name] else _trials(name, found)
    data = _side_by_side(parts) if len(parts) > 1 else parts[wanted[0]]
    if time is None or (data.clock and data.clock.name == time) or time in parts:
        return data
    times, length = contents.load(time), data.as_columns.shape[-2]
    if not times.size == max(times.shape, default=1) == length:
        raise Refusal(f"--time {time} has the shape {times.shape}, but there are {length} samples")
    clock = timeline.named_clock(times.ravel(), None, f"variable {time!r}")
    return data._replace(clock=clock._replace(name=time))
