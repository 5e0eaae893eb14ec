"""What every saved file has in common: a format, a version, a checksum, and no pickle.

A NumPy file is not trusted, so its headers are read first.
"""

import hashlib
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from .arrays import Array
from .atomic import replacing
from .resources import require_memory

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
_LONGEST_SCALAR = 1024
_LARGEST_EXPANSION = 1100  # a little past what deflate can achieve
_LABELS = ("format", "version", "checksum")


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


class Format(NamedTuple):
    name: str
    version: int
    """The version to write, or the newest to read."""


class Refusal(Exception):
    """What is wrong with a file, worded to follow the file's name in a message."""


def require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise Refusal(f"is inconsistent: {otherwise}")


def little_endian(array: Array) -> Array:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def _checksum(arrays: Mapping[str, Array]) -> str:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.str[1:]} {list(array.shape)}\n".encode())
        digest.update(little_endian(array).tobytes())
    return digest.hexdigest()


def write(form: Format, arrays: Mapping[str, Any], path: str | os.PathLike[str]) -> None:
    with replacing(os.fspath(path)) as stream:
        np.savez(
            stream, format=form.name, version=form.version, checksum=_checksum(arrays), **arrays
        )


class File(NamedTuple):
    archive: Archive
    size: int

    def scalar(self, name: str, kinds: str) -> Any:
        """A small scalar entry, or None if there is no such thing."""
        if name not in self.archive.names:
            return None
        header = self.archive.header(name)
        fits = header.shape == () and header.dtype.kind in kinds
        return self.archive.read(name).item() if fits and header.nbytes <= _LONGEST_SCALAR else None

    def holds(self, form: Format) -> bool:
        return bool(self.scalar("format", "U") == form.name)

    def require_version(self, form: Format) -> None:
        version = self.scalar("version", "iu")
        if version is not None and version > form.version:
            raise Refusal(
                f"has format version {version}, newer than the {form.version} that this release "
                "reads; upgrade blocktoeplitz"
            )
        require(version is not None and version >= 1, "it has no valid format version")

    def arrays(self, names: Sequence[str]) -> dict[str, Array]:
        """Those arrays, read only if their headers show that the file and memory can hold them."""
        total = sum(self.archive.header(name).nbytes for name in names)
        require(total <= _LARGEST_EXPANSION * self.size, "its arrays are too large for the file")
        require_memory((total,), 1, "the file's arrays, in bytes,", "load it on a larger machine")
        return {name: self.archive.read(name) for name in names}

    def entries(self, form: Format) -> dict[str, Array]:
        """The arrays that were given to `write`, after checking the version and the checksum."""
        self.require_version(form)
        arrays = self.arrays([name for name in self.archive.names if name not in _LABELS])
        is_whole = self.scalar("checksum", "U") == _checksum(arrays)
        require(is_whole, "its arrays do not match their checksum")
        return {name: x.astype(x.dtype.newbyteorder("="), copy=False) for name, x in arrays.items()}


@contextmanager
def opened(stream: BinaryIO, name: str) -> Iterator[File]:
    """Within the block, a `Refusal` or any sign of damage becomes a `ValueError` with the name."""
    try:
        if not b"PK".startswith(stream.read(2)):
            raise Refusal("is not a saved factorization or model: it is not an .npz archive")
        size = stream.seek(0, os.SEEK_END)
        yield File(Archive(stream), size)
    except Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    except DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from None
