"""The saved form of a factorization, which ``docs/format.md`` describes."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from .._base.arrays import Array
from .._base.atomic import replacing
from .._base.memory import require_memory
from .._base.npz import DAMAGE, Archive, Header
from .._kernels.layouts import Record
from .._recursion.record import current_after
from .._solvers.factored import FactoredSystem
from .._solvers.system import System
from .matrix import BlockToeplitz
from .state import State

FORMAT = "blocktoeplitz.Factorization"
VERSION = 1

_NUMBERS = ("loading", "blocks", "coefficients", "variances", "polynomials")
_TEXTS = ("method", "checksum")
_LONGEST_SCALAR = 1024
_LARGEST_EXPANSION = 1100  # a little past what deflate can achieve


class _Refusal(Exception):
    """What is wrong with a file, to follow its name."""


def to_arrays(state: State) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": state.method,
        "loading": np.float64(state.loading),
        "blocks": state.matrix.blocks,
        "coefficients": state.factored.record.coefs,
        "variances": state.factored.record.variances,
        "polynomials": state.factored.polynomials,
    }


def from_arrays(arrays: Mapping[str, Any], workers: int) -> State:
    matrix = BlockToeplitz(arrays["blocks"])
    coefs, variances, polynomials = (
        np.require(arrays[name], dtype, ["C", "A", "W"])
        for name, dtype in zip(_NUMBERS[2:], (matrix.dtype, np.float64, matrix.dtype), strict=True)
    )
    record = Record(coefs, variances, current_after(variances, -1))
    factored = FactoredSystem(System(matrix.blocks, workers), record, polynomials)
    return State(matrix, float(arrays["loading"]), str(arrays["method"]), factored)


def _checksum(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in _NUMBERS:
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def write(state: State, path: str | os.PathLike[str]) -> None:
    arrays = to_arrays(state)
    with replacing(os.fspath(path)) as stream:
        np.savez(stream, checksum=_checksum(arrays), **arrays)


def read(path: str | os.PathLike[str], workers: int) -> State:
    with open(name := os.fspath(path), "rb") as stream:
        return read_stream(stream, name, workers)


def read_stream(stream: BinaryIO, name: str, workers: int) -> State:
    try:
        if not b"PK".startswith(stream.read(2)):
            raise _Refusal("is not a saved factorization: it is not an .npz archive")
        size = stream.seek(0, os.SEEK_END)
        arrays = _read_checked(Archive(stream), size)
    except _Refusal as refusal:
        raise ValueError(f"{name} {refusal}") from None
    except DAMAGE as error:
        raise ValueError(f"{name} is truncated or damaged: {error}") from None
    return from_arrays(arrays, workers)


def _scalar(archive: Archive, name: str, kinds: str) -> Any:
    """A small scalar entry, or None if there is no such thing."""
    if name not in archive.names:
        return None
    header = archive.header(name)
    fits = header.shape == () and header.dtype.kind in kinds and header.nbytes <= _LONGEST_SCALAR
    return archive.read(name).item() if fits else None


def is_factorization(archive: Archive) -> bool:
    return bool(_scalar(archive, "format", "U") == FORMAT)


def _read_checked(archive: Archive, file_size: int) -> dict[str, Any]:
    if not is_factorization(archive):
        raise _Refusal("is not a saved factorization: it is some other archive")
    version = _scalar(archive, "version", "iu")
    if version is not None and version > VERSION:
        raise _Refusal(
            f"has format version {version}, newer than the {VERSION} that this release reads; "
            "upgrade blocktoeplitz"
        )
    _require(version == VERSION, "it has no valid format version")
    arrays = {name: _scalar(archive, name, "U") for name in _TEXTS}
    _require(arrays["method"] in ("quadratic", "superfast"), "it has no valid method")
    for name in _NUMBERS:
        _require(name in archive.names, f"{name} is missing")
    headers = {name: archive.header(name) for name in _NUMBERS}
    _check_headers(headers)
    total = sum(header.nbytes for header in headers.values())
    _require(total <= _LARGEST_EXPANSION * file_size, "its arrays are too large for the file")
    require_memory((total,), 1, "the factorization, in bytes,", "load it on a larger machine")
    arrays |= {name: archive.read(name) for name in _NUMBERS}
    _require(arrays["checksum"] == _checksum(arrays), "its arrays do not match their checksum")
    _check_values(arrays)
    return arrays


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise _Refusal(f"is inconsistent: {otherwise}")


def _check_headers(headers: Mapping[str, Header]) -> None:
    shape, dtype = headers["blocks"]
    _require(len(shape) == 3 and min(shape) > 0, f"blocks has shape {shape}")
    n, m, _ = shape
    number = np.dtype(np.complex128 if dtype.kind == "c" else np.float64)
    expected = {
        "loading": ((), np.dtype(np.float64)),
        "blocks": ((n, m, m), number),
        "coefficients": ((n, m, m, 2), number),
        "variances": ((n, m, m, 2), np.dtype(np.float64)),
        "polynomials": ((2 * m, m, n), number),
    }
    for name, (shape, dtype) in expected.items():
        found = headers[name]
        _require(
            found.shape == shape and found.dtype.newbyteorder("=") == dtype,
            f"{name} is {found.dtype} of shape {found.shape}, not {dtype} of shape {shape}",
        )


def _check_values(arrays: Mapping[str, Array]) -> None:
    for name in _NUMBERS:
        _require(np.isfinite(arrays[name]).all(), f"{name} is not finite")
    _require(arrays["loading"] >= 0, "the loading is negative")
    first, variances = arrays["blocks"][0], arrays["variances"]
    _require((first == first.conj().T).all(), "the first block is not Hermitian")
    used = variances[0][np.triu_indices(len(first))]
    _require((used > 0).all() and (variances[1:] > 0).all(), "a variance is not positive")
