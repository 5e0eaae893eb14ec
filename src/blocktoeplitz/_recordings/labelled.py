"""One array of samples, not yet read, with whatever its labels tell."""

from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import Array
from . import dimensions, frames, mne_data, stamps
from .stamps import Stamps
from .store import is_dask, shape_of


class Notes(dict[tuple[str, str], str]):
    """The warnings to give: the first of each kind about each argument, however many trials."""

    def add(self, kind: str, name: str, message: str) -> None:
        self.setdefault((kind, name.rpartition(" ")[2]), message)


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
    unused: tuple[str, ...] = ()
    """The channels of an MNE object that were left out for their type."""
    name: str = "x"
    """The argument that it came in."""

    @property
    def length(self) -> int:
        return shape_of(self.data)[1]

    def take(self, rows: slice | Array) -> "Labelled":
        data = self.data
        if not (is_dask(data) or dimensions.is_xarray(data)):
            data = checks.maybe_masked(data[:], "x")  # an array on disk may not step backwards
        before = range(self.length) if self.rows is None else self.rows
        return self._replace(
            data=data[:, rows] if data.ndim == 3 else data[rows],
            stamps=self.stamps and self.stamps.take(rows),
            index=None if self.index is None else self.index[rows],
            rows=before[rows] if isinstance(rows, slice) else np.asarray(before)[rows],
        )


def _is_stored(x: Any) -> bool:
    """Whether slices of it can be read on their own, as from HDF5, Zarr or netCDF."""
    has_shape = isinstance(getattr(x, "shape", None), tuple) and len(x.shape) > 0
    return (
        has_shape and isinstance(getattr(x, "dtype", None), np.dtype) and hasattr(x, "__getitem__")
    )


def _read_as(name: str, dims: tuple[Any, ...], layout: dimensions.Layout) -> str:
    roles = ("trials", "time", "channels")[len(dims) < 3 and not layout.lacks_channels :]
    taken = ", ".join(f"{dims[a]!r} as {role}" for a, role in zip(layout.axes, roles, strict=False))
    return f"the dimensions of {name} are {dims}, and it is read with {taken}"


def _of_xarray(x: Any, name: str, notes: Notes, may_move: bool) -> Labelled:
    layout, dims = dimensions.layout(x), tuple(x.dims)
    if layout.is_moved and not may_move:
        layout = dimensions.by_position(x.ndim)
        why = "since the order that their names ask for does not fit the other arguments"
        notes.add("axes", name, f"{_read_as(name, dims, layout)}, {why}")
    elif layout.is_doubtful:
        remedy = "to say what is meant, name them 'trial', 'time' and 'channel'"
        notes.add("axes", name, f"{_read_as(name, dims, layout)}; {remedy}")
    ordered, time = [dims[axis] for axis in layout.axes], dims[layout.time]
    # The variable stays on disk if it is there, and slices faster without its coordinates.
    data = getattr(x, "variable", x).to_base_variable()
    data = data.transpose(*ordered) if layout.is_moved else data
    if layout.lacks_channels:
        data = data.set_dims((*ordered, f"{ordered} channel"))
    if is_dask(data):
        from . import chunked

        data = chunked.as_array(data.data)
    return Labelled(
        data,
        dimensions.channel_names(x, None if ordered[-1] == time else ordered[-1]),
        dimensions.time_stamps(x, time),
        dimensions.index(x, time),
        dimensions.labels(x, ordered[0]) if data.ndim == 3 else None,
        layout.has_time,
        layout.is_moved,
    )


def _of_stored(x: Any, name: str, notes: Notes) -> Labelled:
    dims, layout, found = dimensions.of_stored(x)
    if layout.is_moved:
        remedy = "open it with xarray to have their names followed"
        taken = _read_as(name, dims, dimensions.by_position(len(dims)))
        notes.add("axes", name, f"{taken}; {remedy}")
    return Labelled(x, stamps=found)


def _of_frame(x: Any, name: str, notes: Notes) -> Labelled:
    if is_dask(x):
        from . import chunked

        data, names, index = chunked.of_frame(x, name)
        found = None if index is None else stamps.of_index(index)
    else:
        table, found = frames.split_dates(x)
        data, names = frames.values(table, name), frames.column_names(table)
        index = table.index if frames.is_pandas(table) else None
    if is_dask(x) or frames.is_table(x):
        # A clock among the outside inputs is there to fit a trend.
        if not name.endswith("exog") and (column := frames.clock_among_channels(data, names)):
            notes.add(
                "clock",
                name,
                f"column {column!r} of {name} looks like time, but is read as a channel; "
                "drop it, or make it the index",
            )
        if not found and frames.has_dated_columns(x):
            message = f"the columns of {name} are dates, but its rows are read as time"
            notes.add("axes", name, f"{message}; transpose it")
    return Labelled(data, names, found, index)


def _of_mne(x: Any, name: str) -> Labelled:
    names, unused = mne_data.channels(x, name)
    values, is_marked = mne_data.samples(x, names)
    found = stamps.of_numbers(x.times + getattr(x, "first_time", 0), "time")
    if found and mne_data.is_raw(x):
        found = found._replace(scale=mne_data.RAW_SCALE)
    return Labelled(
        values,
        names,
        found,
        trials=mne_data.trials(x),
        has_time=True,
        has_marked_gaps=is_marked,
        is_mne=True,
        unused=unused,
    )


def read_labels(x: Any, name: str, notes: Notes, may_move: bool = True) -> Labelled:
    """Any one array or table as a `Labelled`. ``name`` is what messages call it.

    Unless ``may_move``, named dimensions are read in the order in which they stand.
    """
    x = frames.collect(x)
    if mne_data.is_mne(x):
        given = _of_mne(x, name)
    elif dimensions.is_xarray(x) and 1 <= x.ndim <= 3:
        given = _of_xarray(x, name, notes, may_move)
    elif is_dask(x) and not hasattr(x, "to_dask_array"):
        from . import chunked

        given = Labelled(chunked.as_array(x))
    elif is_dask(x) or frames.is_frame(x):
        given = _of_frame(x, name, notes)
    elif _is_stored(x) and not isinstance(x, np.ndarray):
        given = _of_stored(x, name, notes)
    else:
        given = Labelled(checks.maybe_masked(x, name))
    checks.numeric(np.empty(0, given.data.dtype), name)
    return given._replace(name=name.rpartition(" ")[2])
