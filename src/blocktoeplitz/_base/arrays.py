"""Array types and small helpers that every layer shares."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
REAL, COMPLEX, _BYTE = np.dtype(np.float64), np.dtype(np.complex128), np.dtype(np.uint8)
EPS = float(np.finfo(float).eps)
_T = TypeVar("_T")


def aligned(shape: tuple[int, ...], dtype: np.dtype, *, zero: bool = False) -> Array:
    """An array that starts on a cache line."""
    raw = (np.zeros if zero else np.empty)(math.prod(shape) * dtype.itemsize + 64, _BYTE)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # quicker than raw.ctypes
    return np.ndarray(shape, dtype, raw, -address % 64)


def for_kernels(array: Array, dtype: np.dtype | None = None) -> Array:
    """``array``, copied unless it is contiguous, aligned, writeable and of that dtype.

    Numba would compile a kernel again for any other kind of array.
    """
    if array.flags.carray and (dtype is None or array.dtype == dtype):
        return array
    return np.array(array, dtype, order="C")


def real_view(x: Array) -> Array:
    """``x`` with real and imaginary parts interleaved along its (contiguous) last axis."""
    return x.view(np.float64) if x.dtype.kind == "c" else x


def squares(x: Array) -> Array:
    """The squared magnitude of each entry."""
    return x.real**2 + x.imag**2 if x.dtype.kind == "c" else x**2


def energies(x: Array) -> Array:
    """Sums of squared magnitudes along the last axis."""
    flat = real_view(x)
    return np.einsum("...t,...t->...", flat, flat)


def times_power_of_two(x: Array, exponents: Array) -> Array:
    """``x * 2**exponents`` for a real or complex ``x``, as a new array."""
    result = np.array(x, order="C")
    parts = real_view(result[..., None])
    with np.errstate(over="ignore", under="ignore"):
        np.ldexp(parts, exponents[..., None], out=parts)
    return result


def adjoint(x: Array) -> Array:
    """The conjugate transpose of each matrix in a stack."""
    return x.conj().swapaxes(-1, -2)


def frozen(x: Array) -> Array:
    x.flags.writeable = False
    return x


class lazy(Generic[_T]):
    """A property computed once.

    Unlike `functools.cached_property` on Python 3.11 it takes no lock, which would serialise
    unrelated objects and could be held across a fork. Racing threads compute equal values.
    """

    def __init__(self, compute: Callable[[Any], _T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: object, owner: type | None = None) -> _T:
        if instance is None:
            return self  # type: ignore[return-value]
        return instance.__dict__.setdefault(self._compute.__name__, self._compute(instance))


def mirror_upper(matrix: Array, tile: int = 128) -> Array:
    """Make the matrix Hermitian from its upper triangle, in place."""
    for start in range(0, len(matrix), tile):
        rows, rest = slice(start, start + tile), slice(start + tile, None)
        strict = np.triu(matrix[rows, rows], 1)
        matrix[rows, rows] = strict + adjoint(strict) + np.diag(matrix[rows, rows].diagonal().real)
        matrix[rest, rows] = adjoint(matrix[rows, rest])
    return matrix


def white_noise(rng: np.random.Generator, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Independent Gaussians of unit variance, circular if complex."""
    if dtype.kind != "c":
        return rng.standard_normal(shape)
    return rng.normal(scale=0.5**0.5, size=(*shape, 2)).view(np.complex128)[..., 0]
