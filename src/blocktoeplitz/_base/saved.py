"""What every saved file has in common: a format, a version, a checksum, and no pickle."""

import hashlib
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .arrays import Array
from .atomic import replacing
from .memory import require_memory
from .npz import DAMAGE, Archive

_LONGEST_SCALAR = 1024
_LARGEST_EXPANSION = 1100  # a little past what deflate can achieve
_LABELS = ("format", "version", "checksum")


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
