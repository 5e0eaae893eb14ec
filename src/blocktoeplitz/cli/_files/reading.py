"""Reads any supported file, telling its format by its first bytes."""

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
from . import hdf5, matlab, recordings, sheets
from .channels import Columns, arranged, places
from .source import STANDARD_INPUT, Data, Refusal, Source, require_within_limit
from .text.table import read_table
from .variables import Contents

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
    "HDF5": rb"\x89HDF|.{512}\x89HDF",
    "WAV": rb"(RIFF|RIFX|RF64)....WAVE",
    "EDF": rb"(0 {7}|\xffBIOSEMI)[^\n]{160}\d\d\D\d\d\D",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or locked spreadsheet; save it as .xlsx or CSV",
    b"\x80\x04\x95": "a pickle, which is never opened; save it as .npy",
    b"\x80\x05\x95": "a pickle, which is never opened; save it as .npy",
    b"# Created by Octave": "in Octave's text format; save it with save('-v7', ...)",
}
_WITH_VARIABLES = (".mat", ".npz", ".h5", ".hdf5", ".hdf", ".nc")
_NEVER_TEXT = (".npy", ".npz", ".wav", ".xlsx", ".edf", ".bdf", ".h5", ".hdf5")
_PIECE = 1 << 24

Progress = Callable[[int, int], None]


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
        NameError,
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


def _start(stream: BinaryIO) -> bytes:
    start = stream.read(520)
    stream.seek(0)
    return start


def _size(stream: BinaryIO) -> int:
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    return size


@contextmanager
def _opened(source: Source) -> Iterator[BinaryIO]:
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


def _form(start: bytes, source: Source) -> str:
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise source.error(f"it is {what}")
    for form, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL) and (form != ".mat" or b"MAT-file" in start[:32]):
            return form
    if (suffix := _suffix(source.path)) in _NEVER_TEXT:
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


def _read_npz(archive: Archive, source: Source) -> Array:
    if not archive.names:
        raise Refusal("this archive holds no NumPy arrays and is no .xlsx workbook; unpack it")
    headers = {name: archive.header(name) for name in archive.names}
    shapes = {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}
    name = Contents(shapes).pick(source.variable, source.note)
    _require_numbers(headers[name])
    return archive.read(name)


def _read_array(stream: BinaryIO, form: str, source: Source) -> Data:
    if form == "WAV":
        return recordings.read_wav(stream.read())
    if form == ".npy":
        return Data(_read_npy(stream))
    if form == ".npz":
        return Data(_read_npz(Archive(stream), source))
    if form == ".mat":
        return Data(matlab.read(stream, source.variable, source.note), from_matlab=True)
    from_matlab = form != "HDF5"
    return Data(
        hdf5.read(stream, source.variable, source.note, from_matlab), None, None, from_matlab
    )


def read(source: Source, progress: Progress) -> Data | Factorization:
    with _opened(source) as stream:
        form = _form(_start(stream), source)
        if form == ".npz":
            with _reading(source, ".xlsx" if holds_sheets(source.path) else form):
                archive = Archive(stream)
                is_saved = storage.is_factorization(archive)
            stream.seek(0)
            if is_saved:
                state = storage.read(stream, source.name, checks.worker_count(None))
                return Factorization(state)
            form = ".xlsx" if archive.holds("xl/workbook.xml") else form
        if source.variable is not None and form in ("table", ".xlsx", ".npy", "WAV", "EDF"):
            raise source.error(
                "--variable chooses an array in a .mat, .npz or HDF5 file; here, use --columns"
            )
        if source.sheet is not None and form != ".xlsx":
            raise source.error("--sheet chooses a sheet of a workbook, which this is not")
        if form == "table":
            return read_table(stream.read(), source, progress)
        with _reading(source, form):
            if form == "EDF":
                return recordings.read_edf(stream.read(), source)
            if form != ".xlsx":
                return _arranged(_read_array(stream, form, source), source)
            text = sheets.as_text(stream, source)
    as_table = replace(source, delimiter="\t", decimal=source.decimal or ".")
    return read_table(text, as_table, progress)


def _arranged(data: Data, source: Source) -> Data:
    """An array with ``--transpose`` and the choice of columns applied."""
    values = data.values
    is_row = data.from_matlab and values.ndim == 2 and len(values) == 1
    if values.ndim > 1 and (source.transpose or (is_row and source.is_series)):
        values = values.swapaxes(-1, -2)
    if values.ndim < 2:
        source.selection(None, 1)
        return data
    columns = Columns.selected(values, None, source)
    if source.is_series and values.ndim == 2 and len(values) >= values.shape[1] and not data.fs:
        found = arranged(columns, places("sample", range(len(values))), np.empty(0, int), source)
    else:
        found = columns.data(list(range(columns.wanted)))
    if source.is_series and values.ndim == 3:
        source.note("read as {} trials of {} samples of {} channels".format(*values.shape))
    return data._replace(values=found.values, positions=found.positions)


def read_numbers(source: Source, progress: Progress) -> Data:
    data = read(source, progress)
    if isinstance(data, Factorization):
        raise source.error("this is a saved factorization, which can only be the MATRIX")
    return data
