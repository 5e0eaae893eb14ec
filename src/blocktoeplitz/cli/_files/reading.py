"""Reads any supported file, telling its format by its first bytes.

A reader that is slow to import waits until its format is met, so that a command starts quickly.
"""

import bz2
import gzip
import io
import lzma
import os
import re
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ... import Factorization
from ..._base import checks
from ..._base.arrays import Array
from ..._base.saved import DAMAGE, Archive, Header, read_header
from ..._linalg import storage
from . import edf, sheets
from .arrays import variables
from .arrays.variables import Stored
from .channels import Columns, arrange
from .source import STANDARD_INPUT, TIME_FIRST, Data, Refusal, Source, orient, require_within_limit

_PACKERS: dict[str, tuple[bytes, Callable[[BinaryIO], Any]]] = {
    ".gz": (rb"\x1f\x8b", gzip.open),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.open),
    ".xz": (rb"\xfd7zXZ\0", lzma.open),
}
_SIGNATURES = {
    ".npz": rb"PK(\x03\x04|\x05\x06)",
    ".npy": rb"\x93NUMPY",
    "MATLAB 7.3": rb"MATLAB (7\.3|.{505}\x89HDF)",
    ".mat": rb"MATLAB .{0,17}MAT-file",
    "netCDF": rb"CDF[\x01\x02\x05]",
    "WAV": rb"(RIFF|RIFX|RF64)....WAVE",
    "EDF": rb"(0 {7}|\xffBIOSEMI)[^\n]{160}\d\d\D\d\d\D",
}
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old or locked spreadsheet; save it as .xlsx or CSV",
    rb"\x80[\x04\x05]\x95": "a pickle, which is never opened; save it as .npy",
    rb"Brain ?Vision Data": "a BrainVision file with no samples; export the recording as EDF",
    rb"# Created by Octave": "in Octave's text format; save it with save('-v7', ...)",
}
_NETCDF = (".nc", ".nc4", ".cdf")
_WITH_VARIABLES = (".mat", ".set", ".npz", ".h5", ".hdf5", ".hdf", *_NETCDF)
_NEVER_TEXT = (".npy", ".npz", ".wav", ".xlsx", ".edf", ".bdf", ".h5", ".hdf5")
_DAMAGE = (*DAMAGE, lzma.LZMAError, struct.error, LookupError, ArithmeticError, AttributeError)
"""What the libraries let out on a damaged file."""
_PIECE = 1 << 24


@contextmanager
def _reading(form: str) -> Iterator[None]:
    try:
        yield
    except Refusal:
        raise
    except _DAMAGE as error:
        raise Refusal(f"this {form} file is truncated or damaged ({error})") from None


def _in_memory(stream: BinaryIO) -> io.BytesIO:
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        require_within_limit(content.tell() + len(piece))
        content.write(piece)
    content.seek(0)
    return content


def _start(stream: BinaryIO, place: int = 0) -> bytes:
    stream.seek(place)
    start = stream.read(520)
    stream.seek(0)
    return start


def _size(stream: BinaryIO) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


def _unpack(stream: BinaryIO, is_file: bool) -> BinaryIO:
    """What it returns can rewind."""
    with _reading("input"):
        stream = stream if is_file else _in_memory(stream)
        require_within_limit(_size(stream))
    for form, (signature, unpacker) in _PACKERS.items():
        if re.match(signature, _start(stream)):
            with _reading(form):
                stream = _in_memory(unpacker(stream))
    return stream


def _suffix(path: str) -> str:
    name = Path(path.lower())
    return (name.with_suffix("") if name.suffix in _PACKERS else name).suffix


def holds_variables(path: str) -> bool:
    return _suffix(path) in _WITH_VARIABLES


def holds_sheets(path: str) -> bool:
    return _suffix(path) in (".xlsx", ".xlsm")


def _is_hdf5(stream: BinaryIO) -> bool:
    """Its signature may follow a user's block, of 512 bytes times a power of two."""
    places = [0, *(1 << power for power in range(9, _size(stream).bit_length()))]
    return any(_start(stream, place).startswith(b"\x89HDF") for place in places)


def _form(stream: BinaryIO, suffix: str) -> str:
    start = _start(stream)
    for signature, what in _FOREIGN.items():
        if re.match(signature, start):
            raise Refusal(f"it is {what}")
    for form, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            return form
    if _is_hdf5(stream):
        return "HDF5"
    if suffix == ".fdt":
        raise Refusal("it is half of an EEGLAB dataset; give the .set file beside it")
    if suffix in _NEVER_TEXT:
        raise Refusal(f"this is not a {suffix} file" if start else "it is empty")
    return ".mat" if suffix == ".mat" and b"\0" in start[:32] else "table"


def _require_numbers(header: Header) -> None:
    if header.dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which are never opened")
    if header.dtype.kind not in "biufc":
        raise Refusal(f"it holds {header.dtype}, not plain numbers")
    require_within_limit(header.nbytes)


def _read_npz(archive: Archive, source: Source) -> Data:
    if not archive.names:
        raise Refusal("this archive holds no NumPy arrays and is no .xlsx workbook; unpack it")

    def load(name: str, header: Header) -> Array:
        if header.dtype.kind == "M" and name == source.time:
            require_within_limit(header.nbytes)
            return (archive.read(name) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        _require_numbers(header)
        return archive.read(name)

    contents = variables.Contents()
    for name in archive.names:
        if (kind := (header := archive.header(name)).dtype.kind) in "biufcM":
            contents.arrays[name] = Stored(header.shape, partial(load, name, header), kind == "M")
    return variables.read(contents, source)


def _read_array(stream: BinaryIO, form: str, source: Source) -> Data:
    """With its axes in order."""
    if form == ".npy":
        _require_numbers(read_header(stream, _size(stream)))
        stream.seek(0)
        return orient(Data(np.lib.format.read_array(stream, allow_pickle=False)), source)
    if form == ".npz":
        return _read_npz(Archive(stream), source)
    if form == "WAV":
        from . import wav

        return orient(wav.read(stream.read(), source), source)
    if form == ".mat":
        from .arrays import matlab

        return matlab.read(stream.read(), source)
    from .arrays import hdf5, netcdf

    is_netcdf4 = form == "HDF5" and (_suffix(source.path) in _NETCDF or hdf5.is_netcdf(stream))
    if form == "netCDF" or is_netcdf4:
        stream.seek(0)
        return netcdf.read(stream.read(), source)
    return hdf5.read(stream, source, from_matlab=form != "HDF5")


def _require_fitting_flags(form: str, source: Source) -> None:
    """A flag that could do nothing for this format is a mistake to point out."""
    if source.variable is not None and form in ("table", ".xlsx", ".npy", "WAV", "EDF"):
        raise Refusal(
            "--variable chooses an array in a .mat, .npz, HDF5 or netCDF file; here, use --columns"
        )
    if source.sheet is not None and form != ".xlsx":
        raise Refusal("--sheet chooses a sheet of a workbook, which this is not")
    if source.skip_rows and source.is_series and form not in ("table", ".xlsx"):
        raise Refusal("--skip-rows skips lines of a table or a workbook, which this is not")
    if source.axes not in (None, TIME_FIRST) and form == "EDF":
        raise Refusal("an EDF file's axes are fixed; leave out --axes")


def _read_table(text: bytes, source: Source) -> Data:
    from .text.table import read_table

    axes = source.axes
    if axes is None:
        return read_table(text, source)
    if len(axes) > 2:
        raise Refusal(f"--axes names {len(axes)} axes, but a table has 2")
    data = read_table(text, source._replace(transpose=axes[0] != "time"))
    if "trial" in axes:
        return Data(data.values.T[..., None], axes=axes)
    return data._replace(axes=TIME_FIRST)


def _read(stream: BinaryIO, source: Source) -> Data | Factorization:
    form = _form(stream, _suffix(source.path))
    if form == ".npz":
        with _reading(".xlsx" if holds_sheets(source.path) else form):
            archive = Archive(stream)
            is_saved = storage.is_factorization(archive)
        stream.seek(0)
        if is_saved:
            return Factorization(storage.read(stream, source.name, checks.worker_count(None)))
        form = ".xlsx" if archive.holds("xl/workbook.xml") else form
    _require_fitting_flags(form, source)
    if form == "table":
        return _read_table(stream.read(), source)
    with _reading(form):
        if form == "EDF":
            return edf.read(stream.read(), source)
        if form != ".xlsx":
            return _arrange_array(_read_array(stream, form, source), form == "WAV", source)
        text, decimal = sheets.as_text(stream, source)
    return _read_table(text, source._replace(delimiter="\t", decimal=decimal))


def read(source: Source) -> Data | Factorization:
    try:
        if source.path == STANDARD_INPUT:
            return _read(_unpack(sys.stdin.buffer, is_file=False), source)
        with open(source.path, "rb") as stream:
            return _read(_unpack(stream, os.path.isfile(source.path)), source)
    except Refusal as refusal:
        place = f", line {refusal.line}" if refusal.line else ""
        raise ValueError(f"{source.name}{place}: {refusal}") from None


def _arrange_array(data: Data, is_sound: bool, source: Source) -> Data:
    """An array's chosen columns, and for a series its samples in order of time."""
    values, starts = data.as_columns, data.trial_starts
    names = data.names or [""] * values.shape[-1]
    chosen = source.select(names)
    columns = Columns(values, list(range(len(names))), chosen, names, pauses=data.pauses)
    if not source.is_series and data.values.ndim < 2:
        return data
    if source.transpose and data.axes:
        source.note("the file tells its axes, so --transpose does nothing; --axes overrules it")
    # The rows of trials that lie end to end must stay where they are.
    if data.clock and starts is None and source.time_name in (data.clock.name, None):
        columns = columns._replace(dated=[data.clock])
    is_one_series = source.is_series and values.ndim == 2 and starts is None
    has_no_clock = is_sound or not is_one_series or len(values) < values.shape[1]
    found = arrange(columns, source, has_no_clock=has_no_clock)
    if source.is_series and values.ndim == 3:
        shape = "read as {} trials of {} samples of {} channels".format(*values.shape)
        source.note(shape + "; --axes can say otherwise" * (source.axes is None))
    elif starts is not None:
        source.note(f"read as {len(starts) + 1} trials of {values.shape[1]} channels")
    return data._replace(values=found.values, names=found.names, positions=found.positions)


def read_numbers(source: Source) -> Data:
    data = read(source)
    if isinstance(data, Factorization):
        raise ValueError(f"{source.name}: a saved factorization can only be the MATRIX")
    return data
