"""HDF5 files, MATLAB 7.3 among them, by h5py."""

from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ...._base.arrays import Array
from .. import missing
from ..source import Data, Source, import_extra, require_within_limit
from . import toolboxes, variables
from .variables import NUMBERS, OBJECT, Contents

_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_NETCDF_ONLY = {"_Unsigned", "valid_range", "valid_min", "valid_max"}
_DEEPEST = 20
_MOST_ITEMS = 10_000  # of a cell array, or an array of structs


def _matlab_class(node: Any) -> str | None:
    held = node.attrs.get("MATLAB_class")
    return held.decode(errors="replace") if isinstance(held, bytes) else held


def _members(h5py: Any, group: Any) -> Iterator[tuple[str, Any]]:
    """Those that it holds itself. Any other kind of link could lead to another file."""
    for key in group:
        name = key.decode("latin-1") if isinstance(key, bytes) else key  # if it is not UTF-8
        link = group.id.links.get_info(key if isinstance(key, bytes) else key.encode())
        if not name.startswith("#") and link.type == h5py.h5l.TYPE_HARD:
            yield name, group[key]


def is_netcdf(stream: BinaryIO) -> bool:
    with (h5py := import_extra("h5py", "HDF5")).File(stream, "r") as file:
        nodes = [file, *(node for _, node in _members(h5py, file))]
        return any(_NETCDF_MARKS & set(node.attrs) for node in nodes)


def _walk(h5py: Any, file: Any, wanted: str) -> Iterator[tuple[str, Any]]:
    """Each dataset of numbers or characters, and what stands in the way of any other."""
    entered = set()

    def is_new(name: str, node: Any) -> bool:
        """Links may go round in a circle, so a second name is followed only if it is asked for."""
        is_known = node.id in entered
        entered.add(node.id)
        return not is_known or name in wanted

    def inside(name: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
        held = _matlab_class(node)
        if depth > _DEEPEST or held == "function_handle" or "MATLAB_empty" in node.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            yield name, "a sparse matrix"
        elif held not in (None, "struct", "cell", "char", *NUMBERS):
            yield name, OBJECT
        elif isinstance(node, h5py.Group):
            for key, member in _members(h5py, node) if is_new(name, node) else ():
                yield from inside(f"{name}.{key}".lstrip("."), member, depth + 1)
        elif not isinstance(node, h5py.Dataset) or not node.size:
            return
        elif node.is_virtual or node.external:
            yield name, "kept in another file"
        elif node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
            yield name, node
        elif node.dtype.names:
            yield name, "a table of records"
        elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= _MOST_ITEMS:
            items = filter(None, np.ravel(node[()])) if is_new(name, node) else ()
            for index, item in enumerate(items, 1):
                yield from inside(f"{name}{{{index}}}", file[item], depth + 4)

    return inside("", file, 0)


def _text(dataset: Any) -> str:
    require_within_limit(dataset.size * dataset.dtype.itemsize)
    return np.asarray(dataset[()], "<u2").tobytes().decode("utf-16-le", "replace").strip()


def _values(dataset: Any) -> Array:
    require_within_limit(dataset.size * dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    return missing.decode(values, dataset.attrs)  # plain HDF5 often borrows netCDF's attributes


def read(stream: BinaryIO, source: Source, from_matlab: bool) -> Data:
    h5py = import_extra("h5py", "MATLAB 7.3" if from_matlab else "HDF5")
    order = -1 if from_matlab else 1  # MATLAB's axes are stored last first

    def load(name: str) -> Array:
        if ignored := " and ".join(sorted(_NETCDF_ONLY & set(found[name].attrs))):
            message = f"its {ignored} is not applied; to read it as netCDF, name the file .nc"
            source.warn(message, f"variable {name!r}")
        return _values(found[name]).T if from_matlab else _values(found[name])

    with h5py.File(stream, "r") as file:
        found = dict(_walk(h5py, file, variables.dotted(source.variable or "")))
        contents = Contents(load)
        for name, node in found.items():
            if isinstance(node, str):
                contents.unreadable[name] = node
            elif _matlab_class(node) == "char":
                contents.texts[name] = partial(_text, node)
            else:
                contents.arrays[name] = node.shape[::order]
                if node.attrs.get("CLASS") == b"DIMENSION_SCALE":
                    contents.coordinates.add(name)
        return (toolboxes if from_matlab else variables).read(contents, source)
