"""What every reader takes and gives, and the order of its axes: trials, time, channels."""

import csv
import importlib
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._base.arrays import Array
from ..._recordings.clocks import Clock
from ..._recordings.timeline import NO_ROWS
from .._arguments import LARGEST_INPUT

STANDARD_INPUT = "-"
NO_TIME = "none"
"""The value of ``--time`` by which the rows are read as they stand."""

Axes = tuple[str, ...]
"""For each axis of an array: "trial", "time" or "channel"."""
TIME_FIRST, CHANNELS_FIRST = ("time", "channel"), ("channel", "time")


class Refusal(ValueError):
    """Why a file cannot be used. Whoever began the reading adds the file's name."""

    def __init__(self, message: str, line: int | None = None) -> None:
        super().__init__(message)
        self.line = line


def require_within_limit(size: int) -> None:
    if size > LARGEST_INPUT:
        raise Refusal(
            f"it is past the limit of {LARGEST_INPUT / 1e9:g} GB, as a file or unpacked; "
            "split it, or pass a memory map to the Python functions"
        )


def import_extra(package: str, form: str) -> Any:
    """The library that reads files of that form."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise Refusal(
            f"{form} needs {package}, of the 'files' extra: pip install {package}, or in a clone "
            'of blocktoeplitz pip install ".[files]"'
        ) from None


def column_label(position: int, name: str) -> str:
    return f"column {name!r}" if name else f"column {position}"


class Source(NamedTuple):
    """A file, and what the user said about it."""

    path: str
    say: Callable[[str], None]
    is_series: bool = False
    progress: Callable[[int, int], None] = lambda done, total: None
    transpose: bool = False
    skip_missing: bool = False
    columns: str | None = None
    exclude: str | None = None
    variable: str | None = None
    sheet: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    skip_rows: int = 0
    time: str | None = None
    missing: Sequence[str] = ()
    axes: Axes | None = None

    @property
    def name(self) -> str:
        return "standard input" if self.path == STANDARD_INPUT else self.path

    @property
    def time_name(self) -> str | None:
        """What ``--time`` names, if it names anything."""
        return None if self.time == NO_TIME else self.time

    def note(self, message: str) -> None:
        self.say(f"{self.name}: {message}")

    def warn(self, message: str, place: str) -> None:
        self.say(f"warning: {self.name}, {place}: {message}")

    def select(self, names: list[str]) -> list[int]:
        """The positions of ``--columns``, or else all, less those of ``--exclude``."""
        excluded = set(_positions("--exclude", self.exclude, names))
        chosen = _positions("--columns", self.columns, names) or range(len(names))
        if chosen and excluded.issuperset(chosen):
            raise Refusal("--exclude leaves no column")
        return [position for position in chosen if position not in excluded]

    def timed(self, names: list[str]) -> list[int]:
        """The positions that ``--time`` names."""
        return _positions("--time", self.time_name, names)


def _positions(flag: str, text: str | None, names: list[str]) -> list[int]:
    """Each column has a name, which may be empty. A name wins over a number or a range."""
    positions, known = [], names if any(names) else []
    for wanted in [] if text is None else listed(text, known):
        if known.count(wanted) > 1:
            raise Refusal(f"several columns are named {wanted!r}; give {flag} positions")
        span = re.fullmatch(r"(\d{1,18})(?: ?- ?(\d{1,18}))?", wanted)
        if wanted in known:
            positions.append(known.index(wanted))
        elif span and int(span[1]) <= (last := int(span[2] or span[1])) < len(names):
            positions += range(int(span[1]), last + 1)
        else:
            some = f"{', '.join(map(repr, known[:40]))}, or " if known else ""
            choices = f"{some}0 to {len(names) - 1}"
            raise Refusal(f"no column {wanted!r} for {flag}; choose from {choices}")
    return positions


def listed(text: str, names: Sequence[str]) -> list[str]:
    """The items of a flag such as ``--columns``."""
    cells = [text] if text in names else next(csv.reader([text]), [])
    return [cell.strip() for cell in cells or [""]]


def usable_names(labels: list[str], count: int) -> list[str] | None:
    """An array's labels as its channels' names. Numbers would hide the channels' positions."""
    is_usable = len(set(labels) - {""}) == len(labels) == count
    return labels if is_usable and not any(map(str.isdecimal, labels)) else None


class Data(NamedTuple):
    values: Array
    names: list[str] | None = None
    fs: float | None = None
    from_matlab: bool = False
    """If so, a 1-by-N array may have been a vector with no orientation."""
    positions: list[int] | None = None
    """Of each channel in the file, as ``--columns`` counts them."""
    axes: Axes | None = None
    """If the file or ``--axes`` tells them."""
    clock: Clock | None = None
    """If the file keeps its times apart from the values."""
    pauses: Array = NO_ROWS
    """The samples that follow a break which the file records."""
    trial_starts: Array | None = None
    """If ``values`` has trials end to end, where the second and the later ones begin."""

    @property
    def as_columns(self) -> Array:
        """The values, with a vector as one channel."""
        return self.values.reshape(-1, 1) if self.values.ndim < 2 else self.values


def orient(data: Data, source: Source) -> Data:
    """By ``--axes``; failing that, by what the file says; failing that, by ``--transpose``."""
    values, axes = data.values, source.axes or data.axes
    if axes is None:
        is_row = data.from_matlab and values.ndim == 2 and len(values) == 1
        if values.ndim > 1 and (source.transpose or (is_row and source.is_series)):
            values = values.swapaxes(-1, -2)
        return data._replace(values=values)
    values = values.squeeze() if values.ndim > len(axes) else values
    if data.from_matlab:  # which drops last axes of length 1
        values = values.reshape(values.shape + (1,) * (len(axes) - values.ndim))
    if values.ndim != len(axes):
        raise Refusal(f"--axes names {len(axes)} axes, but the shape is {data.values.shape}")
    roles = ("trial", *TIME_FIRST) if "trial" in axes else TIME_FIRST
    groups = [[axis for axis, named in enumerate(axes) if named == role] for role in roles]
    shape = [math.prod(values.shape[axis] for axis in group) for group in groups]
    values = values.transpose([axis for group in groups for axis in group]).reshape(shape)
    return data._replace(values=values, axes=roles)
