"""What every reader takes and gives."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..._base.arrays import Array


@dataclass(frozen=True)
class Source:
    """A file, and what the user said about it."""

    path: str
    say: Callable[[str], None]
    is_series: bool = False
    transpose: bool = False
    columns: str | None = None
    variable: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None

    def note(self, message: str) -> None:
        self.say(f"{self.path}: {message}")

    def error(self, message: str, line: int | None = None) -> ValueError:
        return ValueError(f"{self.path}{f', line {line}' if line else ''}: {message}")

    def chosen(self, names: Sequence[str] | None, count: int) -> list[int] | None:
        """The positions that ``--columns`` picks, if it was given. A name wins over a number."""
        if self.columns is None:
            return None
        known, positions = list(names or []), []
        cells = [self.columns] if self.columns in known else next(csv.reader([self.columns]), [])
        for wanted in map(str.strip, cells or [""]):
            if known.count(wanted) > 1:
                raise self.error(f"several columns are named {wanted!r}; give --columns positions")
            if wanted not in known and not (wanted.isdecimal() and int(wanted) < count):
                listed = f"{', '.join(map(repr, known[:40]))}, or " if known else ""
                raise self.error(f"no column {wanted!r}; choose from {listed}0 to {count - 1}")
            positions.append(known.index(wanted) if wanted in known else int(wanted))
        return positions


class Data(NamedTuple):
    values: Array
    names: list[str] | None = None
    fs: float | None = None
    from_matlab: bool = False
    """If so, a 1-by-N array may have been a vector with no orientation."""
