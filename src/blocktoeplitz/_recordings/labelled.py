"""One array of samples, not yet read, with whatever its labels tell."""

from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.errors import FitWarning, warn
from .stamps import Stamps
from .store import is_dask, is_xarray, shape_of


class Notes(dict[tuple[str, str], str]):
    """The warnings to give: the first of each kind about each argument, however many trials."""

    def add(self, kind: str, name: str, message: str) -> None:
        self.setdefault((kind, name.rpartition(" ")[2]), message)

    def issue(self) -> None:
        for message in self.values():
            warn(message, FitWarning)


class Labelled(NamedTuple):
    data: Any
    """Of one to three dimensions."""
    names: tuple[str, ...] | None = None
    stamps: Stamps | None = None
    index: Any = None
    """The rows' labels as a pandas index, whether or not they tell the time."""
    trials: tuple[str, ...] | None = None
    """The trials' labels."""
    has_time: bool = False
    """Whether the labels say which axis is time."""
    is_moved: bool = False
    """Whether its axes were reordered to follow their names."""
    rows: range | Array | None = None
    """Each sample's row in the caller's array, if the samples were reversed or cut."""
    has_marked_gaps: bool = False
    """Whether its NaN were put there for spans that the caller marked as bad."""
    is_mne: bool = False
    """If so, its channels depend on which are marked bad, and must be matched by name."""
    events: dict[str, float] | None = None
    """The time of each epoch's event, by the trial's label."""
    name: str = "x"
    """The argument that it came in."""

    @property
    def length(self) -> int:
        return shape_of(self.data)[1]

    def take(self, rows: slice | Array) -> "Labelled":
        if not isinstance(rows, slice) and (np.diff(rows) == 1).all():  # a slice copies nothing
            rows = slice(int(rows[0]), int(rows[-1]) + 1)
        data = self.data
        if not (is_dask(data) or is_xarray(data)):
            data = checks.maybe_masked(data[:], "x")  # an array on disk may not step backwards
        before = range(self.length) if self.rows is None else self.rows
        return self._replace(
            data=data[:, rows] if data.ndim == 3 else data[rows],
            stamps=self.stamps and self.stamps.take(rows),
            index=None if self.index is None else self.index[rows],
            rows=before[rows] if isinstance(rows, slice) else np.asarray(before)[rows],
        )
