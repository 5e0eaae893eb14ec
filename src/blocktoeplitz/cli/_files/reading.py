"""Reads any supported file, telling its format by its first bytes."""

import io
import math
import os
import struct
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np
import scipy.io
import scipy.io.wavfile

from ... import Factorization, load
from ..._base.arrays import Array
from ..._base.npz import DAMAGE, Archive, Header, read_header
from ..._linalg.storage import is_factorization
from .._arguments import LARGEST_INPUT
from .source import Data, Source
from .table import read_table

_MATLAB_NUMBERS = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LOAD_MAT = """
import io, sys, numpy, scipy.io
name, out = sys.argv[1], io.BytesIO()
values = scipy.io.loadmat(io.BytesIO(sys.stdin.buffer.read()), variable_names=[name])[name]
numpy.save(out, values, allow_pickle=False)
sys.stdout.buffer.write(out.getbuffer())
"""
_UNKNOWN_LENGTH = 0x7FFF0000  # from here up, a WAV length is a streaming recorder's stand-in
_FOREIGN = {
    b"\x89HDF": "an HDF5 file; save it as .npy, or in MATLAB or Octave with save(..., '-v7')",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"\x80\x04\x95": "a pickle, which is never opened; save it as .npy",
    b"\x80\x05\x95": "a pickle, which is never opened; save it as .npy",
    b"# Created by Octave": "in Octave's text format; save it with save('-v7', ...)",
}


class _Refusal(Exception):
    """Why a well-formed file cannot be used."""


@contextmanager
def _reading(source: Source, form: str) -> Iterator[None]:
    try:
        yield
    except _Refusal as refusal:
        raise source.error(str(refusal)) from None
    # SciPy's readers let these out too, on a damaged file.
    except (
        *DAMAGE,
        scipy.io.matlab.MatReadError,
        struct.error,
        LookupError,
        ArithmeticError,
        NameError,
    ) as error:
        raise source.error(f"this {form} file is truncated or damaged ({error})") from None


def _require_within_limit(size: int) -> None:
    if size > LARGEST_INPUT:
        raise _Refusal(
            f"its {size / 1e9:,.1f} GB are past the limit of {LARGEST_INPUT / 1e9:g} GB; "
            "split it, or pass a memory map to the Python functions"
        )


def _require_numbers(header: Header) -> None:
    if header.dtype.hasobject:
        raise _Refusal("it holds pickled Python objects, which are never opened")
    if header.dtype.kind not in "biufc":
        raise _Refusal(f"it holds {header.dtype}, not plain numbers")
    _require_within_limit(header.nbytes)


def _pick(shapes: dict[str, tuple[int, ...]], wanted: str | None) -> str:
    """The named array, or else the only one that is more than a scalar."""
    listed = ", ".join(f"{name} {shape}" for name, shape in list(shapes.items())[:20])
    if not shapes:
        raise _Refusal(
            "it holds no plain array of numbers (only structs, cells, text or pickles, say)"
        )
    if wanted is not None and wanted not in shapes:
        raise _Refusal(f"it has no array of numbers named {wanted!r}, only {listed}")
    large = [name for name, shape in shapes.items() if math.prod(shape) > 1] or list(shapes)
    if wanted is None and len(large) > 1:
        raise _Refusal(
            f"choose one of {listed} with --variable (for a right-hand side, --rhs-variable)"
        )
    return wanted or large[0]


def _read_npy(stream: BinaryIO, size: int) -> Array:
    _require_numbers(read_header(stream, size))
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def _read_npz(archive: Archive, variable: str | None) -> Array:
    if not archive.names:
        raise _Refusal("this archive holds no NumPy arrays; if it is a spreadsheet, save it as CSV")
    headers = {name: archive.header(name) for name in archive.names}
    name = _pick(
        {name: h.shape for name, h in headers.items() if h.dtype.kind in "biufc"}, variable
    )
    _require_numbers(headers[name])
    return archive.read(name)


def _read_mat(stream: BinaryIO, variable: str | None) -> Array:
    if stream.read(10) == b"MATLAB 7.3" or scipy.io.matlab.matfile_version(stream)[0] == 2:
        raise _Refusal(
            "version 7.3 files are not read; in MATLAB, save it again with save(..., '-v7')"
        )
    stream.seek(0)
    entries = {name: (shape, held) for name, shape, held in scipy.io.whosmat(stream)}
    name = _pick(
        {name: shape for name, (shape, held) in entries.items() if held in _MATLAB_NUMBERS},
        variable,
    )
    shape, held = entries[name]
    _require_within_limit(math.prod(shape) * _MATLAB_NUMBERS[held])
    stream.seek(0)
    # One wrong byte can crash SciPy's reader, so it runs in a process of its own.
    command = [sys.executable, "-P", "-c", _LOAD_MAT, name]
    child = subprocess.run(command, input=stream.read(), capture_output=True)
    if child.returncode:
        said = child.stderr.decode(errors="replace").strip().splitlines()
        raise ValueError(said[-1] if said and child.returncode > 0 else "its tags are corrupt")
    return np.load(io.BytesIO(child.stdout), allow_pickle=False)


def _read_wav(stream: BinaryIO, start: bytes, size: int) -> Data:
    declared = int.from_bytes(start[4:8], "big" if start.startswith(b"RIFX") else "little")
    if size + 1 < declared + 8 < _UNKNOWN_LENGTH:
        raise EOFError(f"it has {size} of its {declared + 8} bytes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)  # tags, mostly
        try:
            rate, samples = scipy.io.wavfile.read(io.BytesIO(stream.read()))
        except ValueError as error:
            raise _Refusal(f"this WAV file cannot be read ({error}); save it as PCM") from None
    if rate <= 0:
        raise ValueError("its sampling rate is 0")
    return Data(samples, fs=float(rate))


def holds_variables(path: str) -> bool:
    return Path(path).suffix.lower() in (".mat", ".npz")


def _read_binary(stream: BinaryIO, size: int, source: Source) -> Data | Archive | None:
    """None for a text table, and the archive for a saved factorization."""
    start, suffix = stream.read(32), Path(source.path).suffix.lower()
    stream.seek(0)
    if start.startswith(b"PK\x03\x04") or start.startswith(b"PK\x05\x06"):
        with _reading(source, ".npz"):
            archive = Archive(stream)
            return (
                archive if is_factorization(archive) else Data(_read_npz(archive, source.variable))
            )
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise source.error(f"it is {what}")
    if (start.startswith(b"MATLAB ") and b"MAT-file" in start) or (
        suffix == ".mat" and b"\0" in start
    ):
        with _reading(source, ".mat"):
            return Data(_read_mat(stream, source.variable), from_matlab=True)
    if source.variable is not None:
        raise source.error(
            "--variable chooses an array in a .mat or .npz file; for a table, use --columns"
        )
    if start.startswith(b"\x93NUMPY"):
        with _reading(source, ".npy"):
            return Data(_read_npy(stream, size))
    if start[:4] in (b"RIFF", b"RIFX", b"RF64") and start[8:12] == b"WAVE":
        with _reading(source, "WAV"):
            return _read_wav(stream, start, size)
    if suffix in (".npy", ".npz", ".wav"):
        raise source.error(f"this is not a {suffix} file" if start else "it is empty")
    return None


def read(source: Source, progress: Callable[[int, int], None]) -> Data | Factorization:
    with open(source.path, "rb") as file:
        with _reading(source, "input"):
            _require_within_limit(size := os.fstat(file.fileno()).st_size)
            stream: BinaryIO = file
            if not os.path.isfile(source.path):  # a pipe cannot be rewound
                stream = io.BytesIO(content := file.read(LARGEST_INPUT + 1))
                _require_within_limit(size := len(content))
        found = _read_binary(stream, size, source)
        if found is None:
            table = read_table(stream.read(), source, progress)
            return Data(table.values.T) if source.transpose else table
    if isinstance(found, Archive):
        return load(source.path)
    return found._replace(values=_arranged(found, source))


def _arranged(data: Data, source: Source) -> Array:
    """An array with ``--transpose`` and ``--columns`` applied."""
    values = data.values
    is_row = data.from_matlab and values.ndim == 2 and len(values) == 1
    if values.ndim > 1 and (source.transpose or (is_row and source.is_series)):
        values = values.swapaxes(-1, -2)
    chosen = source.chosen(None, values.shape[-1] if values.ndim > 1 else 1)
    return values[..., chosen] if chosen and values.ndim > 1 else values


def read_numbers(source: Source, progress: Callable[[int, int], None]) -> Data:
    data = read(source, progress)
    if isinstance(data, Factorization):
        raise source.error("this is a saved factorization, which can only be the MATRIX")
    return data
