"""Chooses among the arrays of a file that holds several things, and makes one series of them."""

import math
import re
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._base.arrays import Array
from .. import channels
from ..source import Data, Refusal, Source, listed, orient, require_within_limit

NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
"""The bytes in each of MATLAB's classes of numbers."""
OBJECT, SPARSE = "a table, string or other object", "a sparse matrix"
DEEPEST = 20
"""How far into nested structs, cells and groups a reader looks."""
Describe = Callable[[str, Array], Data]
"""Adds to a named array what the file says of its axes and channels."""


def cell_of(name: str) -> str:
    """The cell array that holds an array; or its own name, if none does."""
    return re.sub(r"\{\d+\}$", "", name)


class Stored(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], Array]
    is_coordinate: bool = False
    """If so, it only labels another's axes, and is never taken unasked."""


class Contents:
    def __init__(self) -> None:
        self.arrays: dict[str, Stored] = {}
        """Each array of numbers, named as ``x``, ``EEG.data`` or ``data.trial{2}``."""
        self.unreadable: dict[str, str] = {}
        """What else might have been the data, such as a table, and what each is."""
        self.texts: dict[str, Callable[[], str]] = {}
        """What reads each of MATLAB's rows of characters."""

    def items(self, name: str) -> list[str]:
        """The array of that name, or else those in the cell array of that name."""
        return [name] if name in self.arrays else [n for n in self.arrays if cell_of(n) == name]

    def candidates(self) -> list[str]:
        """The arrays that may be the data."""
        own = [name for name, array in self.arrays.items() if not array.is_coordinate]
        return [name for name in own if math.prod(self.arrays[name].shape) > 1] or own

    def _listed(self) -> str:
        cells = defaultdict(list)
        for name in dict.fromkeys([*self.candidates(), *self.arrays]):
            cells[cell_of(name)].append(name)
        some = ", ".join(
            f"{cell} ({1 + len(more)} cells)" if more else f"{name} {self.arrays[name].shape}"
            for cell, (name, *more) in list(cells.items())[:20]
        )
        return some + f" and {len(cells) - 20} more" * (len(cells) > 20)

    def _others(self) -> str:
        return ", ".join(f"{name} ({what})" for name, what in list(self.unreadable.items())[:8])

    def find(self, wanted: str, takes_cells: bool) -> str:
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

    def only(self, source: Source) -> str:
        """The one array that is more than a scalar, besides that of ``--time``."""
        self._require_some()
        names = [n for n in self.candidates() if n != source.time_name] or self.candidates()
        chosen = names[0] if len(names) == 1 else cell_of(names[0])
        if len(names) > 1 and not (source.is_series and self.items(chosen) == names):
            how = "several, with commas, become channels"
            how = how if source.is_series else "for RHS, --rhs-variable"
            raise Refusal(f"choose one of {self._listed()} with --variable ({how})")
        if (others := self._others()) or any(m in name for name in self.arrays for m in ".{"):
            source.note(f"took {chosen}" + f", and passed over {others}" * bool(others))
        return chosen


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


def read(contents: Contents, source: Source, describe: Describe = lambda _, x: Data(x)) -> Data:
    if source.variable is None:
        wanted = [contents.only(source)]
    else:
        several = listed(source.variable, list(contents.arrays)) if source.is_series else []
        wanted = [contents.find(name, source.is_series) for name in several or [source.variable]]
    parts, size = {}, 0
    for name in wanted:
        is_cell, found = name not in contents.arrays, []
        axes = source.axes and tuple(a for a in source.axes if not (is_cell and a == "trial"))
        for item in contents.items(name):
            data = describe(item, contents.arrays[item].load())
            found.append(orient(data, source._replace(axes=axes)))
            require_within_limit(size := size + data.values.nbytes)
        parts[name] = _trials(name, found) if is_cell else found[0]
    data, time = _side_by_side(parts) if len(parts) > 1 else parts[wanted[0]], source.time_name
    if time not in contents.arrays or time in parts or (data.clock and data.clock.name == time):
        return data
    times, length = contents.arrays[time].load(), data.as_columns.shape[-2]
    if not times.size == max(times.shape, default=1) == length:
        raise Refusal(f"--time {time} has the shape {times.shape}, but there are {length} samples")
    clock = channels.named_clock(times.ravel(), None, f"variable {time!r}")
    return data._replace(clock=clock._replace(name=time))
