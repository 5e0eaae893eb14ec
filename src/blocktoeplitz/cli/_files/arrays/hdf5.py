"""HDF5 files, MATLAB 7.3 among them, by h5py."""

from collections.abc import Iterator
from functools import partial
from typing import Any, BinaryIO

import numpy as np

from ...._base.arrays import Array
from .. import missing
from ..source import Data, Source, import_extra, require_within_limit
from . import toolboxes, variables
from .variables import DEEPEST, NUMBERS, OBJECT, SPARSE, Contents, Stored

_NETCDF_MARKS = {"_NCProperties", "_Netcdf4Dimid", "_Netcdf4Coordinates"}
_NETCDF_ONLY = {"_Unsigned", "valid_range", "valid_min", "valid_max"}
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


def _whole(dataset: Any) -> Array:
    require_within_limit(dataset.nbytes)
    return np.asarray(dataset[()])


def _text(dataset: Any) -> str:
    return _whole(dataset).astype("<u2").tobytes().decode("utf-16-le", "replace").strip()


def read(stream: BinaryIO, source: Source, from_matlab: bool) -> Data:
    h5py = import_extra("h5py", "MATLAB 7.3" if from_matlab else "HDF5")
    contents, entered, wanted = Contents(), set(), variables.dotted(source.variable or "")

    def load(name: str, dataset: Any) -> Array:
        if ignored := " and ".join(sorted(_NETCDF_ONLY & set(dataset.attrs))):
            message = f"its {ignored} is not applied; to read it as netCDF, name the file .nc"
            source.warn(message, f"variable {name!r}")
        values = missing.decode(_whole(dataset), dataset.attrs)
        return values.T if from_matlab else values  # MATLAB's axes are stored last first

    def add(name: str, node: Any, depth: int) -> None:
        # Links may go round in a circle, so a second name is followed only if it is asked for.
        held, is_followed = _matlab_class(node), node.id not in entered or name in wanted
        if depth > DEEPEST or held == "function_handle" or "MATLAB_empty" in node.attrs:
            return
        entered.add(node.id)
        if "MATLAB_sparse" in node.attrs:
            contents.unreadable[name] = SPARSE
        elif held not in (None, "struct", "cell", "char", *NUMBERS):
            contents.unreadable[name] = OBJECT
        elif isinstance(node, h5py.Group):
            for key, member in _members(h5py, node) if is_followed else ():
                add(f"{name}.{key}".lstrip("."), member, depth + 1)
        elif not isinstance(node, h5py.Dataset) or not node.size:
            return
        elif node.is_virtual or node.external:
            contents.unreadable[name] = "kept in another file"
        elif held == "char":
            contents.texts[name] = partial(_text, node)
        elif node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
            shape = node.shape[::-1] if from_matlab else node.shape
            is_scale = node.attrs.get("CLASS") == b"DIMENSION_SCALE"
            contents.arrays[name] = Stored(shape, partial(load, name, node), is_scale)
        elif node.dtype.names:
            contents.unreadable[name] = "a table of records"
        elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= _MOST_ITEMS:
            items = filter(None, np.ravel(node[()])) if is_followed else ()
            for index, item in enumerate(items, 1):
                add(f"{name}{{{index}}}", file[item], depth + 4)

    with h5py.File(stream, "r") as file:
        add("", file, 0)
        return toolboxes.read(contents, source) if from_matlab else variables.read(contents, source)
