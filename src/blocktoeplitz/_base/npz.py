"""Reads NumPy files without trusting them: headers first, and never a pickle."""

import math
import tokenize
import zipfile
import zlib
from typing import IO, NamedTuple

import numpy as np

from .arrays import Array

DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    EOFError,
    NotImplementedError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)
"""What `zipfile` and NumPy raise on a damaged file."""


class Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


def read_header(stream: IO[bytes], size: int) -> Header:
    """The header of a ``.npy`` stream of ``size`` bytes, which must hold what it promises."""
    npy = np.lib.format
    read = (
        npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read(stream)
    header = Header(shape, dtype)
    if not dtype.hasobject and not 0 <= header.nbytes <= size - stream.tell():
        raise EOFError(f"it is too short for its array of shape {shape}")
    return header


class Archive:
    """The arrays of an open ``.npz`` file."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._zip = zipfile.ZipFile(stream)
        self.names = [name[:-4] for name in self._zip.namelist() if name.endswith(".npy")]

    def holds(self, member: str) -> bool:
        return member in self._zip.namelist()

    def header(self, name: str) -> Header:
        member = self._zip.getinfo(name + ".npy")
        with self._zip.open(member) as stream:
            return read_header(stream, member.file_size)

    def read(self, name: str) -> Array:
        with self._zip.open(name + ".npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)
