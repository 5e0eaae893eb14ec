"""The saved form of a factorization, which ``docs/format.md`` describes."""

import hashlib
import os
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from .._base import saved
from .._base.arrays import COMPLEX, REAL, for_kernels
from .._base.atomic import replacing
from .._base.checks import hermitian_blocks
from .._base.saved import Archive, require
from .._kernels.layouts import Record
from .._recursion.record import current_after
from .._solvers.factored import FactoredSystem
from .._solvers.stopping import shorten
from .._solvers.system import System

FORMAT = saved.Format("blocktoeplitz.Factorization", 1)

_NUMBERS = ("loading", "blocks", "coefficients", "variances", "polynomials")


def to_arrays(system: FactoredSystem) -> dict[str, Any]:
    return {
        "format": FORMAT.name,
        "version": FORMAT.version,
        "method": system.method,
        "loading": np.float64(system.loading),
        "blocks": system.blocks,
        "coefficients": system.record.coefs,
        "variances": system.record.variances,
        "polynomials": system.polynomials,
    }


def from_arrays(arrays: Mapping[str, Any], workers: int) -> FactoredSystem:
    blocks = hermitian_blocks(arrays["blocks"])
    coefs, variances, polynomials = (
        for_kernels(np.asarray(arrays[name]), REAL if name == "variances" else blocks.dtype)
        for name in _NUMBERS[2:]
    )
    record = Record(coefs, variances, current_after(variances, -1))
    settings = float(arrays["loading"]), str(arrays["method"])
    return shorten(FactoredSystem(System(blocks, workers), blocks, *settings, record, polynomials))


def _checksum(arrays: Mapping[str, Any]) -> str:
    digest = hashlib.sha256()
    for name in _NUMBERS:
        digest.update(saved.little_endian(arrays[name]).data)
    return digest.hexdigest()


def write(system: FactoredSystem, path: str | os.PathLike[str]) -> None:
    arrays = to_arrays(system)
    with replacing(os.fspath(path)) as stream:
        np.savez(stream, checksum=_checksum(arrays), **arrays)


def read(stream: BinaryIO, name: str, workers: int) -> FactoredSystem:
    with saved.opened(stream, name) as file:
        arrays = checked_arrays(file)
    return from_arrays(arrays, workers)


def is_factorization(archive: Archive) -> bool:
    return saved.File(archive, 0).holds(FORMAT)


def checked_arrays(file: saved.File) -> dict[str, Any]:
    if not file.holds(FORMAT):
        raise saved.Refusal("is not a saved factorization or model: it is some other archive")
    file.require_version(FORMAT)
    method = file.scalar("method", "U")
    require(method in ("quadratic", "superfast"), "it has no valid method")
    _check_headers(file.archive)
    arrays = file.arrays(_NUMBERS)
    is_whole = file.scalar("checksum", "U") == _checksum(arrays)
    require(is_whole, "its arrays do not match their checksum")
    for name in _NUMBERS:
        require(np.isfinite(arrays[name]).all(), f"{name} is not finite")
    require(arrays["loading"] >= 0, "the loading is negative")
    first, variances = arrays["blocks"][0], arrays["variances"]
    require((first == first.conj().T).all(), "the first block is not Hermitian")
    used = variances[0][np.triu_indices(len(first))]
    require((used > 0).all() and (variances[1:] > 0).all(), "a variance is not positive")
    return arrays | {"method": method}


def _check_headers(archive: Archive) -> None:
    for name in _NUMBERS:
        require(name in archive.names, f"{name} is missing")
    shape, dtype = archive.header("blocks")
    require(len(shape) == 3 and min(shape) > 0, f"blocks has shape {shape}")
    (n, m, _), number = shape, COMPLEX if dtype.kind == "c" else REAL
    expected = {
        "loading": ((), REAL),
        "blocks": ((n, m, m), number),
        "coefficients": ((n, m, m, 2), number),
        "variances": ((n, m, m, 2), REAL),
        "polynomials": ((2 * m, m, n), number),
    }
    for name, (shape, dtype) in expected.items():
        found = archive.header(name)
        require(
            found.shape == shape and found.dtype.newbyteorder("=") == dtype,
            f"{name} is {found.dtype} of shape {found.shape}, not {dtype} of shape {shape}",
        )
