"""HDF5 files, MATLAB 7.3 and netCDF-4 among them, by h5py."""

from collections.abc import Callable, Iterator
from typing import Any, BinaryIO

import numpy as np

from ..._base.arrays import Array
from .matlab import NUMBERS, OBJECT
from .source import missing_extra, require_within_limit
from .variables import Contents

_DEEPEST = 20
_MOST_ITEMS = 10_000  # of a cell array, or an array of structs


def _matlab_class(node: Any) -> str | None:
    held = node.attrs.get("MATLAB_class")
    return held.decode(errors="replace") if isinstance(held, bytes) else held


def _inside(h5py: Any, name: str, node: Any, depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each dataset of numbers at or below a node, and what stands in the way of any other."""
    held = _matlab_class(node)
    if depth > _DEEPEST or held in ("char", "function_handle") or "MATLAB_empty" in node.attrs:
        return
    if "MATLAB_sparse" in node.attrs:
        yield name, "a sparse matrix"
    elif held not in (None, "struct", "cell", *NUMBERS):
        yield name, OBJECT
    elif isinstance(node, h5py.Group):
        for key in node:
            # A link could lead round in a circle, or to another file.
            if not key.startswith("#") and isinstance(node.get(key, getlink=True), h5py.HardLink):
                yield from _inside(h5py, f"{name}.{key}".lstrip("."), node[key], depth + 1)
    elif not isinstance(node, h5py.Dataset) or not node.size:
        return
    elif node.is_virtual or node.external:
        yield name, "kept in another file"
    elif node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"):
        if node.attrs.get("CLASS") != b"DIMENSION_SCALE":  # an axis, in netCDF
            yield name, node
    elif node.dtype.names:
        yield name, "a table of records"
    elif h5py.check_ref_dtype(node.dtype) is h5py.Reference and node.size <= _MOST_ITEMS:
        for index, item in enumerate(filter(None, np.ravel(node[()])), 1):
            yield from _inside(h5py, f"{name}{{{index}}}", node.file[item], depth + 4)


def _values(dataset: Any) -> Array:
    require_within_limit(dataset.size * dataset.dtype.itemsize)
    values, attributes = np.asarray(dataset[()]), dataset.attrs
    if values.dtype.names:
        values = values["real"] + 1j * values["imag"]
    # netCDF's conventions for missing and for packed numbers
    fills = [
        np.ravel(attributes[key]) for key in ("_FillValue", "missing_value") if key in attributes
    ]
    if fills and (missing := np.isin(values, np.concatenate(fills))).any():
        values = np.where(missing, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        values = values * np.float64(np.ravel(scale)[0]) + np.ravel(offset)[0]
    return values


def read(
    stream: BinaryIO, variable: str | None, note: Callable[[str], None], from_matlab: bool
) -> Array:
    try:
        import h5py
    except ImportError:
        raise missing_extra("MATLAB 7.3" if from_matlab else "HDF5", "h5py") from None
    contents, order = Contents(), -1 if from_matlab else 1  # MATLAB's axes are stored last first
    with h5py.File(stream, "r") as file:
        found = dict(_inside(h5py, "", file))
        for name, node in found.items():
            if isinstance(node, str):
                contents.unreadable[name] = node
            else:
                contents.arrays[name] = node.shape[::order]
        values = _values(found[contents.pick(variable, note)])
    return values.T if from_matlab else values
