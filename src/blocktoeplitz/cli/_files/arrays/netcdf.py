"""netCDF files, by netCDF4, which applies their conventions for missing and packed numbers.

A netCDF-3 header is first checked against the file's size, since the library allocates whatever a
damaged one counts. It also reads the header in blocks, and so fails on a sound file whose last
block passes the end of the file.
"""

import math
import re
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from ...._base.arrays import Array
from ...._recordings import dimensions
from ...._recordings.calendars import DAY
from ...._recordings.clocks import Clock, is_time_name
from .. import dates, missing
from ..source import Axes, Data, Refusal, Source, import_extra, require_within_limit, usable_names
from . import variables
from .variables import Contents, Stored

_SLACK = 1 << 16
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_SINCE = re.compile(r"\s*(\w+?)s?\s+since\b", re.IGNORECASE)
_SECONDS = {"day": DAY, "hour": 3600, "minute": 60, "second": 1, "millisecond": 1e-3}


def _padded(content: bytes) -> bytes:
    """The file with room after it; an `EOFError` if it is shorter than its header says."""
    version, end = content[3], 4
    width = 8 if version == 5 else 4  # of a count

    def skip(size: int) -> None:
        nonlocal end
        if (end := end + size + -size % 4) > len(content):
            raise EOFError("its header runs past its end")

    def number(size: int = width) -> int:
        skip(size)
        return int.from_bytes(content[end - size : end], "big")

    def entries() -> range:
        skip(4)  # what kind of list it is
        return range(number())

    def skip_attributes() -> None:
        for _ in entries():
            skip(number())  # the name
            skip(_TYPE_SIZES[number(4)] * number())

    records, lengths = number(), []
    for _ in entries():  # the dimensions; that of the records has length 0
        skip(number())
        lengths.append(number())
    skip_attributes()
    needed, in_records = 0, []
    for _ in entries():  # the variables
        skip(number())
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        size = _TYPE_SIZES[number(4)] * math.prod(filter(None, shape))
        skip(width)
        stop = number(4 if version == 1 else 8) + size
        if 0 in shape:
            in_records.append((size, stop))
        else:
            needed = max(needed, stop)
    if in_records and 0 < records < 256**width - 1:  # the largest count means "not known"
        sizes, stops = zip(*in_records, strict=True)
        stride = sum(size + -size % 4 for size in sizes) if len(sizes) > 1 else sizes[0]
        needed = max(needed, max(stops) + (records - 1) * stride)
    if needed > len(content):
        raise EOFError(f"it has {len(content)} of its {needed} bytes")
    # A count of records that is not known is found from the size, which must then stay.
    return content if records == 256**width - 1 else content + bytes(end + _SLACK)


def _inside(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    yield from ((prefix + name, variable) for name, variable in group.variables.items())
    for name, inner in group.groups.items():
        yield from _inside(inner, f"{prefix}{name}.")


def _since(variable: Any) -> re.Match[str] | None:
    """Whether its units are like "days since 2020"; the match's group is the unit."""
    return _SINCE.match(str(getattr(variable, "units", "")))


def _holds_numbers(variable: Any) -> bool:
    return isinstance(variable.datatype, np.dtype) and variable.datatype.kind in "biuf"


def _is_complex(variable: Any) -> bool:
    return getattr(variable.dtype, "names", None) in (("r", "i"), ("real", "imag"))


def _values(variable: Any) -> Array:
    """The library finds the gaps, but passes over a mark of another type, and unpacks coarsely."""
    require_within_limit(int(variable.size) * variable.dtype.itemsize)
    variable.set_auto_maskandscale(True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f"WARNING: ({'|'.join(missing.MARKS)}) not used")
        decoded = variable[...]
    stored = np.ma.getdata(decoded)
    if _is_complex(variable):
        return missing.decode(stored, {})
    keys = {*missing.MARKS, *missing.PACKING, "_Unsigned"}.intersection(variable.ncattrs())
    attributes = {key: variable.getncattr(key) for key in keys}
    if keys.intersection(missing.PACKING):
        variable.set_auto_maskandscale(False)
        stored = variable[...]
        if str(attributes.get("_Unsigned")).lower() == "true":
            stored = stored.view(stored.dtype.str.replace("i", "u"))
    return missing.decode(stored, attributes, np.ma.getmask(decoded))


def _along(variable: Any, dimension: str) -> list[Any]:
    """The other variables that label one of its dimensions; the dimension's own comes first."""
    found, group = [], variable.group()
    while group is not None:
        found += [
            other
            for other in group.variables.values()
            if other is not variable
            and other.dimensions[:1] == (dimension,)
            and other.ndim == 1 + (other.dtype == "S1")  # netCDF-3's strings are rows of letters
        ]
        group = group.parent
    return sorted(found, key=lambda other: other.name != dimension)


def _is_time(variable: Any) -> bool:
    # T or ts is as likely a temperature, so a short name is not enough.
    is_named = len(variable.name) > 2 and is_time_name(variable.name)
    return bool(_since(variable) or is_named or str(getattr(variable, "axis", "")) == "T")


def _texts(variable: Any) -> list[str]:
    rows = np.ma.filled(variable[:], b"")
    if rows.ndim == 2:
        return [row.tobytes().decode(errors="replace").strip("\0 ") for row in rows]
    return [str(row).strip() for row in rows]


def _clock(variable: Any, dimension: str, wanted: str | None) -> Clock | None:
    for other in _along(variable, dimension):
        is_own = other.name == dimension and dimensions.role_of(dimension) == "time"
        if other.name == wanted if wanted else is_own or _is_time(other):
            label = f"variable {other.name!r}"
            if other.dtype in (str, "S1"):
                return dates.clock(np.array(_texts(other), object), label)._replace(name=other.name)
            if _holds_numbers(other):
                since = _since(other)
                unit = _SECONDS.get(since[1].lower()) if since else None
                times = _values(other).astype(float) * (unit or 1)
                return Clock(label, "date" if unit else "time", times, other.name)
    return None


def _axes(variable: Any, own: list[str], source: Source) -> Axes | None:
    """What each of the dimensions ``own`` is, if their names or their coordinates tell."""
    roles, along = list(map(dimensions.role_of, own)), [_along(variable, d) for d in own]
    timed = [source.time in {other.name for other in others} for others in along]
    if any(timed):  # which overrules the names
        roles = [None if role == "time" else role for role in roles]
    elif "time" not in roles:
        pairs = zip(roles, along, strict=True)
        timed = [role in (None, "count") and any(map(_is_time, others)) for role, others in pairs]
    roles = ["time" if is_time else role for role, is_time in zip(roles, timed, strict=True)]
    if len(own) > 3:
        raise Refusal(
            f"{variable.name} has the dimensions {', '.join(own)}; say what each is with --axes, "
            "in which trial and channel may repeat"
        )
    order = dimensions.axis_order_of(roles)
    if not own or not (order.has_time or order.is_moved):
        return None
    names = ("trial", "time", "channel")[len(own) < 3 and not order.lacks_channels :]
    axes = tuple(names[order.axes.index(axis)] for axis in range(len(own)))
    if order.is_doubtful:
        message = f"took the dimensions {', '.join(own)} as --axes {','.join(axes)}"
        other = ",".join(axis.replace("trial", "channel") for axis in axes)
        grid = f"; for a channel at each point of a grid, pass --axes {other}" * (len(own) > 2)
        source.warn(message + grid, f"variable {variable.name!r}")
    return axes


def _describe(variable: Any, values: Array, source: Source) -> Data:
    own = list(variable.dimensions)
    if not source.is_series:
        return Data(values)
    if len(own) > 2 and len(source.axes or ()) != len(own):  # such as the one level of a surface
        own = [d for d, size in zip(own, values.shape, strict=True) if size != 1]
        values = values.squeeze()
    axes = source.axes or _axes(variable, own, source)
    if axes is None or len(axes) != len(own):
        return Data(values)
    clock, names = _clock(variable, own[axes.index("time")], source.time_name), None
    if axes.count("channel") == 1:
        axis = axes.index("channel")
        labels = (_texts(v) for v in _along(variable, own[axis]) if v.dtype in (str, "S1"))
        names = usable_names(next(labels, []), values.shape[axis])
    return Data(values, names, axes=axes, clock=clock)


def read(content: bytes, source: Source) -> Data:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of NumPy's sizes
        netcdf4 = import_extra("netCDF4", "netCDF")
    if content.startswith(b"CDF"):
        content = _padded(content)
    try:
        # From memory: it could take a path for a web address.
        file = netcdf4.Dataset("input.nc", memory=content)
    except OSError as error:
        raise EOFError(error.strerror) from None
    with file:
        found, contents = dict(_inside(file)), Contents()
        labelling = {
            name
            for variable in found.values()
            for attribute in ("bounds", "climatology", "coordinates")
            for name in str(getattr(variable, attribute, "")).split()
        }
        for name, variable in found.items():
            if variable.size and (_holds_numbers(variable) or _is_complex(variable)):
                is_time = variable.ndim == 1 and bool(_since(variable))
                is_label = is_time or variable.name in {*labelling, *variable.dimensions}
                contents.arrays[name] = Stored(variable.shape, partial(_values, variable), is_label)
        return variables.read(contents, source, lambda name, x: _describe(found[name], x, source))
