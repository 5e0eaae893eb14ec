"""Reads any supported file, telling its format by its first bytes.

Each reader is imported when its format is met, so that a command starts quickly.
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
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ... import Factorization
from ..._base import checks
from ..._base.arrays import Array
from ..._base.npz import DAMAGE, Archive, Header, read_header
from ..._linalg import storage
from .arrays import variables
from .axes import TIME_FIRST, orient
from .channels import Columns, arrange, places
from .source import STANDARD_INPUT, Data, Refusal, Source, require_within_limit

_PACKERS: dict[str, tuple[bytes, Callable[[BinaryIO], io.BufferedIOBase]]] = {
    ".gz": (rb"\x1f\x8b", lambda stream: gzip.GzipFile(fileobj=stream)),
    ".bz2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2File),
    ".xz": (rb"\xfd7zXZ\0", lzma.LZMAFile),
}
_SIGNATURES = {
    ".npz": rb"PK(\x03\x04|\x05\x06)",
    ".npy": rb"\x93NUMPY",
    "MATLAB 7.3": rb"MATLAB (7\.3|.{505}\x89HDF)",
    ".mat": rb"MATLAB .*MAT-file",
    "netCDF": rb"CDF[\x01\x02\x05]",
    "WAV": rb"(RIFF|RIFX|RF64)....WAVE",
    "EDF": rb"(0 {7}|\xffBIOSEMI)[^\n]{160}\d\d\D\d\d\D",
}
_BRAINVISION = "a BrainVision file with no samples; export the recording as EDF"
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or locked spreadsheet; save it as .xlsx or CSV",
    b"\x80\x04\x95": "a pickle, which is never opened; save it as .npy",
    b"\x80\x05\x95": "a pickle, which is never opened; save it as .npy",
    b"Brain Vision Data": _BRAINVISION,
    b"BrainVision Data": _BRAINVISION,
    b"# Created by Octave": "in Octave's text format; save it with save('-v7', ...)",
}
_NETCDF = (".nc", ".nc4", ".cdf")
_WITH_VARIABLES = (".mat", ".set", ".npz", ".h5", ".hdf5", ".hdf", *_NETCDF)
_NEVER_TEXT = (".npy", ".npz", ".wav", ".xlsx", ".edf", ".bdf", ".h5", ".hdf5", ".fdt")
_PIECE = 1 << 24


@contextmanager
def _reading(source: Source, form: str) -> Iterator[None]:
    try:
        yield
    except Refusal as refusal:
        raise source.error(str(refusal)) from None
    # The libraries let these out too, on a damaged file.
    except (
        *DAMAGE,
        lzma.LZMAError,
        struct.error,
        LookupError,
        ArithmeticError,
        AttributeError,
    ) as error:
        if str(error).startswith(f"{source.name}: "):
            raise
        raise source.error(f"this {form} file is truncated or damaged ({error})") from None


def _in_memory(stream: BinaryIO | io.BufferedIOBase) -> io.BytesIO:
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


@contextmanager
def _open_input(source: Source) -> Iterator[BinaryIO]:
    """Unpacked, and able to rewind."""
    with ExitStack() as stack:
        is_piped = source.path == STANDARD_INPUT
        stream = sys.stdin.buffer if is_piped else stack.enter_context(open(source.path, "rb"))
        with _reading(source, "input"):
            if is_piped or not os.path.isfile(source.path):
                stream = _in_memory(stream)
            require_within_limit(_size(stream))
        for form, (signature, unpacker) in _PACKERS.items():
            if re.match(signature, _start(stream)):
                with _reading(source, form):
                    stream = _in_memory(unpacker(stream))
        yield stream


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


def _form(stream: BinaryIO, source: Source) -> str:
    start = _start(stream)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise source.error(f"it is {what}")
    for form, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL) and (form != ".mat" or b"MAT-file" in start[:32]):
            return form
    if _is_hdf5(stream):
        return "HDF5"
    if (suffix := _suffix(source.path)) in _NEVER_TEXT:
        if suffix == ".fdt":
            raise source.error("it is half of an EEGLAB dataset; give the .set file beside it")
        raise source.error(f"this is not a {suffix} file" if start else "it is empty")
    return ".mat" if suffix == ".mat" and b"\0" in start[:32] else "table"


def _require_numbers(header: Header) -> None:
    if header.dtype.hasobject:
        raise Refusal("it holds pickled Python objects, which are never opened")
    if header.dtype.kind not in "biufc":
        raise Refusal(f"it holds {header.dtype}, not plain numbers")
    require_within_limit(header.nbytes)


def _read_npy(stream: BinaryIO) -> Array:
    _require_numbers(read_header(stream, _size(stream)))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(archive: Archive, source: Source) -> Data:
    if not archive.names:
        raise Refusal("this archive holds no NumPy arrays and is no .xlsx workbook; unpack it")
    headers = {name: archive.header(name) for name in archive.names}
    shapes = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufcM"}
    dated = {name for name in shapes if headers[name].dtype.kind == "M"}

    def load(name: str) -> Array:
        if name in dated and name == source.time:
            require_within_limit(headers[name].nbytes)
            return (archive.read(name) - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        _require_numbers(headers[name])
        return archive.read(name)

    contents = variables.Contents(load, shapes, coordinates=dated)
    return variables.read(contents, source, lambda name: Data(load(name)))


def _read_array(stream: BinaryIO, form: str, source: Source) -> Data:
    """With its axes in order."""
    if form == ".npy":
        return orient(Data(_read_npy(stream)), source)
    if form == ".npz":
        return _read_npz(Archive(stream), source)
    if form == "WAV":
        from . import wav

        return orient(wav.read(stream.read(), source), source)
    if form == ".mat":
        from .arrays import matlab

        return matlab.read(stream.read(), source)
    from .arrays import hdf5, netcdf

    if form == "netCDF" or (
        form == "HDF5" and (_suffix(source.path) in _NETCDF or hdf5.is_netcdf(stream))
    ):
        stream.seek(0)
        return netcdf.read(stream.read(), source)
    return hdf5.read(stream, source, from_matlab=form != "HDF5")


def _require_fitting_flags(form: str, source: Source) -> None:
    """A flag that could do nothing for this format is a mistake to point out."""
    if source.variable is not None and form in ("table", ".xlsx", ".npy", "WAV", "EDF"):
        raise source.error(
            "--variable chooses an array in a .mat, .npz, HDF5 or netCDF file; here, use --columns"
        )
    if source.sheet is not None and form != ".xlsx":
        raise source.error("--sheet chooses a sheet of a workbook, which this is not")
    if source.skip_rows and source.is_series and form not in ("table", ".xlsx"):
        raise source.error("--skip-rows skips lines of a table or a workbook, which this is not")
    if source.axes not in (None, TIME_FIRST) and form == "EDF":
        raise source.error("an EDF file's axes are fixed; leave out --axes")


def _read_table(text: bytes, source: Source) -> Data:
    from .text.table import read_table

    axes = source.axes
    if axes is None:
        return read_table(text, source)
    if len(axes) > 2:
        raise source.error(f"--axes names {len(axes)} axes, but a table has 2")
    data = read_table(text, replace(source, transpose=axes[0] != "time"))
    if "trial" in axes:
        return Data(data.values.T[..., None], axes=axes)
    return data._replace(axes=TIME_FIRST)


def read(source: Source) -> Data | Factorization:
    with _open_input(source) as stream:
        form = _form(stream, source)
        if form == ".npz":
            with _reading(source, ".xlsx" if holds_sheets(source.path) else form):
                archive = Archive(stream)
                is_saved = storage.is_factorization(archive)
            stream.seek(0)
            if is_saved:
                state = storage.read(stream, source.name, checks.worker_count(None))
                return Factorization(state)
            form = ".xlsx" if archive.holds("xl/workbook.xml") else form
        _require_fitting_flags(form, source)
        if form == "table":
            return _read_table(stream.read(), source)
        with _reading(source, form):
            if form == "EDF":
                from . import edf

                return edf.read(stream.read(), source)
            if form != ".xlsx":
                return _arrange_array(_read_array(stream, form, source), form == "WAV", source)
            from . import sheets

            text, decimal = sheets.as_text(stream, source)
    return _read_table(text, replace(source, delimiter="\t", decimal=decimal))


def _arrange_array(data: Data, is_sound: bool, source: Source) -> Data:
    """An array's chosen columns, and for a series its samples in order of time."""
    if not source.is_series and data.values.ndim < 2:
        source.selection(None, 1)
        return data
    values = data.as_columns
    if source.transpose and data.axes:
        source.note("the file tells its axes, so --transpose does nothing; --axes overrules it")
    is_own_time = data.clock and source.time_name in (data.clock.name, None)
    columns = Columns.selected(
        values, data.names, replace(source, time=None) if is_own_time else source
    )._replace(dated=[data.clock] if data.clock and is_own_time else [])
    starts, has_no_clock = data.trial_starts, is_sound or values.ndim > 2 or not source.is_series
    if starts is not None:  # whose rows must stay where they are
        columns, has_no_clock = columns._replace(dated=[]), True
    source.warn_of_pauses(data.pauses)
    has_no_clock = has_no_clock or len(values) < values.shape[1]
    found = arrange(
        columns, places("sample", range(values.shape[-2])), source, data.pauses, has_no_clock
    )
    if source.is_series and values.ndim == 3:
        shape = "read as {} trials of {} samples of {} channels".format(*values.shape)
        source.note(shape + "; --axes can say otherwise" * (source.axes is None))
    elif starts is not None:
        source.note(f"read as {len(starts) + 1} trials of {values.shape[1]} channels")
    return data._replace(values=found.values, names=found.names, positions=found.positions)


def read_numbers(source: Source) -> Data:
    data = read(source)
    if isinstance(data, Factorization):
        raise source.error("this is a saved factorization, which can only be the MATRIX")
    return data
