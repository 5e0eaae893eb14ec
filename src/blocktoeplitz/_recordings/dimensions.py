"""Which of an array's named dimensions are trials, time and channels, importing no xarray."""

import re
from typing import Any, NamedTuple

import numpy as np

from . import clocks, stamps
from .labelled import Labelled, Notes
from .stamps import Stamps
from .store import package_of

_ROLES = {
    "trial": r"(?:trial|epoch)s?",
    "batch": r"(?:run|segment|window|session|subject|rep|repeat|repetition|reali[sz]ation|member"
    r"|ensemble|chain|batch|event)s?",
    "channel": r"(?:ch|chan|channel|sensor|electrode|variable|var|feature|station|signal|component"
    r"|node|roi|region|column|serie|ticker|asset)s?(?:_names?)?",
    "time": r"(?:.*_)?times?(?:_.*)?|dates",
    # These count time in some arrays and trials in others, so they move nothing.
    "count": r"(?:sample|step|frame|year|month|day|hour|minute|second|lag|offset)s?",
}
# Of the two axes that are not time, the one whose role ranks higher holds the channels.
_CHANNEL_RANKS: dict[str | None, int] = {"trial": -2, "batch": -1, "channel": 1}
_DASK_TOKEN = re.compile(r".*-[0-9a-f]{32}")  # an unnamed array takes Dask's name for its data


class AxisOrder(NamedTuple):
    axes: tuple[int, ...]
    """The array's axes in the order trials, time, channels."""
    has_time: bool
    """Whether the labels say which axis is time."""
    lacks_channels: bool = False
    """Whether the two axes are trials and time, of one channel."""
    is_doubtful: bool = False
    """Whether the labels allow another reading, which calls for a warning."""

    @property
    def is_moved(self) -> bool:
        return self.lacks_channels or list(self.axes) != sorted(self.axes)

    @property
    def time(self) -> int:
        return self.axes[len(self.axes) == 3 or self.lacks_channels]


def role_of(dimension: Any) -> str | None:
    if clocks.is_time_name(name := str(dimension)):
        return "time"
    return next((r for r, names in _ROLES.items() if re.fullmatch(names, name, re.I)), None)


def _by_position(count: int, is_doubtful: bool = False) -> AxisOrder:
    return AxisOrder(tuple(range(count)), False, is_doubtful=is_doubtful)


def axis_order_of(roles: list[str | None]) -> AxisOrder:
    count, usual = len(roles), int(len(roles) == 3)
    times = [axis for axis, role in enumerate(roles) if role == "time"]
    if count not in (2, 3):
        return AxisOrder(tuple(range(count)), bool(times))
    options = times or [axis for axis, role in enumerate(roles) if role in (None, "count")]
    if not options or (usual in options and not times and roles[0] != "channel"):
        return _by_position(count, not options if count == 3 else "trial" in roles)
    if usual not in options and (len(options) > 1 or roles[usual] == "count"):
        return _by_position(count, is_doubtful=True)
    time = usual if usual in options else options[0]
    others = [axis for axis in range(count) if axis != time]
    if count == 2 and roles[others[0]] == "trial":
        of_one_channel = AxisOrder((*others, time), bool(times), lacks_channels=True)
        return of_one_channel if roles[time] else _by_position(count, is_doubtful=True)
    if count == 2:
        is_doubtful = time != usual and roles[usual] == "batch"
        return AxisOrder((time, *others), bool(times), is_doubtful=is_doubtful)
    first, second = (_CHANNEL_RANKS.get(roles[axis], 0) for axis in others)
    trial, channel = others[::-1] if first > second else others
    found = AxisOrder((trial, time, channel), bool(times))
    # A second axis with a name that we do not know may be the time within trials that have dates.
    is_named = min(first, second) < 0
    is_sure = first != second and ((is_named or not trial) if times else first * second < 0)
    return found._replace(is_doubtful=found.is_moved and not is_sure)


def _coordinates(x: Any, dimension: Any) -> list[Any]:
    """The coordinates that run along the dimension, with the one of its name first."""
    found = [c for c in getattr(x, "coords", {}).values() if c.dims == (dimension,)]
    return sorted(found, key=lambda coordinate: coordinate.name != dimension)


def _holds_dates(coordinate: Any) -> bool:
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return coordinate.dtype.kind in "mM"
    return hasattr(coordinate.values[0], "year")


def _axis_order(x: Any) -> AxisOrder:
    """An xarray's axis order, from its dimensions' names and from which of them hold dates.

    Dates may also label trials and channels, so they alone do not settle a doubtful reading.
    """
    named, usual = list(map(role_of, x.dims)), int(x.ndim == 3)
    # Among two dimensions, dated epochs are time unless the other one is.
    may_be_time = (None, "count", *["trial"] * (x.ndim == 2 and not {"time", "count"} & {*named}))
    roles = [
        "time" if role in may_be_time and any(map(_holds_dates, _coordinates(x, d)[:1])) else role
        for d, role in zip(x.dims, named, strict=True)
    ]
    found = axis_order_of(roles)
    if found.time != usual and roles[usual] in (None, "count", "batch"):
        is_unsure = found.is_doubtful or (x.ndim == 2 and not found.lacks_channels)
        is_short = x.shape[found.time] < x.shape[usual]
        if (is_unsure and is_short) or (found.is_doubtful and named[found.time] != "time"):
            return _by_position(x.ndim, is_doubtful=True)
    return found


def _time_stamps(x: Any, dimension: Any) -> Stamps | None:
    """Dates if it has any, and otherwise the numbers of a clock."""
    for coordinate in sorted(_coordinates(x, dimension), key=_holds_dates, reverse=True):
        name, is_own = str(coordinate.name), coordinate.name == dimension
        if is_own and role_of(name) == "time" and not clocks.is_time_name(name):
            name = "time"
        is_likely = is_own or _holds_dates(coordinate) or clocks.is_time_name(name)
        if is_likely and (found := stamps.of_index(coordinate.to_index(), name)):
            return found
    return None


def _only_channel(x: Any) -> tuple[str, ...] | None:
    """The name of an xarray that has no dimension of channels, if it has one."""
    for name, coordinate in getattr(x, "coords", {}).items():
        if not coordinate.ndim and role_of(name) == "channel":
            return (str(coordinate.item()),)
    name = getattr(x, "name", None)
    return None if name in (None, "") or _DASK_TOKEN.fullmatch(str(name)) else (str(name),)


def _read_as(name: str, dims: tuple[Any, ...], order: AxisOrder) -> str:
    roles = ("trials", "time", "channels")[len(dims) < 3 and not order.lacks_channels :]
    taken = ", ".join(f"{dims[a]!r} as {role}" for a, role in zip(order.axes, roles, strict=False))
    return f"the dimensions of {name} are {dims}, and it is read with {taken}"


def read_xarray(x: Any, name: str, notes: Notes, may_move: bool) -> Labelled:
    """Unless ``may_move``, its dimensions are read in the order in which they stand."""
    order, dims = _axis_order(x), tuple(x.dims)
    if order.is_moved and not may_move:
        order = _by_position(x.ndim)
        why = "since the order that their names ask for does not fit the other arguments"
        notes.add("axes", name, f"{_read_as(name, dims, order)}, {why}")
    elif order.is_doubtful:
        remedy = "to say what is meant, name them 'trial', 'time' and 'channel'"
        notes.add("axes", name, f"{_read_as(name, dims, order)}; {remedy}")
    ordered, time = [dims[axis] for axis in order.axes], dims[order.time]
    # The variable stays on disk if it is there, and slices faster without its coordinates.
    data = getattr(x, "variable", x).to_base_variable()
    data = data.transpose(*ordered) if order.is_moved else data
    if order.lacks_channels:
        data = data.set_dims((*ordered, f"{ordered} channel"))
    indexes = getattr(x, "indexes", {})
    labels = {d: tuple(map(str, indexes[d])) for d in dims if d != time and d in indexes}
    names = _only_channel(x) if ordered[-1] == time else labels.get(ordered[-1])
    found, trials = _time_stamps(x, time), labels.get(ordered[0])
    return Labelled(data, names, found, indexes.get(time), trials, order.has_time, order.is_moved)


def _netcdf_stamps(x: Any) -> Stamps | None:
    time = x.dimensions[len(x.dimensions) == 3]
    variable = x.group().variables.get(time) if hasattr(x, "group") else None  # if one file
    if role_of(time) != "time" or variable is None or variable.dimensions != (time,):
        return None
    if (times := np.ma.asarray(variable[:])).dtype.kind not in "iuf":
        return None
    found = stamps.of_numbers(np.ma.filled(times.astype(float), np.nan), "time")
    return found and found._replace(scale=str(getattr(variable, "units", found.scale)))


def read_stored(x: Any, name: str, notes: Notes) -> Labelled:
    """A netCDF, Zarr or HDF5 array, by position whatever its dimensions are called."""
    package, found = package_of(x), None
    dims: Any = ()
    if package == "netCDF4":
        dims, found = x.dimensions, _netcdf_stamps(x)
    elif package == "zarr":
        dims = getattr(getattr(x, "metadata", None), "dimension_names", None)
        dims = dims or x.attrs.get("_ARRAY_DIMENSIONS", ())
    elif package == "h5py":
        dims = [dimension.label for dimension in x.dims]
    if axis_order_of(list(map(role_of, dims))).is_moved:
        taken = _read_as(name, tuple(dims), _by_position(len(dims)))
        notes.add("axes", name, f"{taken}; open it with xarray to have their names followed")
    return Labelled(x, stamps=found)
