"""Right-hand sides: between the caller's ``(N, k)`` and equilibrated ``(m, k, n)``."""

from collections.abc import Callable

import numpy as np

from .._base import checks, tuning
from .._base.arrays import Array, for_kernels
from .._base.threads import split
from .._base.tolerances import SMALLEST_FULL_PRECISION
from .._kernels.solve import checked
from .._recursion.costs import Size


def like_matrix(apply: Callable[[Array], Array], b: Array, dtype: np.dtype) -> Array:
    """Apply a linear map of ``(N, k)`` arrays of ``dtype`` to a vector or matrix, real or complex.

    A real map takes the real and imaginary parts of a complex ``b`` as separate columns.
    """
    columns = b[:, None] if b.ndim == 1 else b
    if columns.shape[1] == 0:
        return np.empty(b.shape, np.result_type(b, dtype))
    if b.dtype.kind == "c" and dtype.kind != "c":
        parts = apply(np.ascontiguousarray(columns).view(np.float64))
        return np.ascontiguousarray(parts).view(np.complex128).reshape(-1, *b.shape[1:])
    return apply(columns.astype(dtype, copy=False)).reshape(-1, *b.shape[1:])


def to_series(columns: Array, m: int) -> Array:
    return columns.reshape(-1, m, columns.shape[1]).transpose(1, 2, 0).copy()


def to_columns(series: Array) -> Array:
    return series.transpose(2, 0, 1).reshape(-1, series.shape[1])


def scale_in(columns: Array, exponents: Array) -> tuple[Array, Array]:
    """Equilibrated series of magnitude near 1, and the power of two taken out of each."""
    (size, count), m = columns.shape, len(exponents)
    series, sizes = np.empty((m, count, size // m), columns.dtype), np.empty(count, np.intp)
    checked.scale_in(for_kernels(columns), exponents, series, sizes)
    return series, sizes


def scale_out(series: Array, exponents: Array, sizes: Array) -> Array:
    """Undo `scale_in` for a solution."""
    m, count, n = series.shape
    columns = np.empty((m * n, count), series.dtype)
    checked.scale_out(for_kernels(series), exponents, sizes, columns)
    return columns


def chunks(shape: tuple[int, ...], m: int) -> list[slice]:
    """Groups of columns that stay in cache."""
    (size, count), (usual, most) = shape, tuning.CHUNK_ENTRIES
    # The floor keeps enough columns to reuse each matrix entry while it is in a register.
    width = max(usual // size, min(max(8, m // 2), most // size), 1)
    if count <= width:
        return [slice(count)]
    return split(count, -(-count // width), 4 if width >= 8 else 1)


def is_one_chunk(size: Size, count: int) -> bool:
    return len(chunks((size.rows, count), size.m)) == 1


def underflows(x: Array, b: Array) -> bool:
    """Whether the solution of some column that is not zero is too small to keep its digits."""
    tiny = np.abs(x).max(axis=0) < SMALLEST_FULL_PRECISION
    return bool(tiny.any() and (tiny & b.any(axis=0)).any())


def column_groups(count: int, size: int) -> list[slice]:
    """Cut ``count`` vectors of ``size`` entries into groups small enough to hold at once."""
    return split(count, -(-count * size // tuning.GROUP_ENTRIES)) if count else []


def in_chunks(
    product: Callable[[Array], Array], x: Array, rows: int, m: int, dtype: np.dtype
) -> Array:
    """Apply ``product``, a map of ``(m, k, n)`` vectors, to the real or complex columns ``x``.

    The matrix has that many ``rows`` and that ``dtype``. The columns go in cache-sized groups.
    """

    def multiply(b: Array) -> Array:
        result = np.empty((rows, b.shape[1]), b.dtype)
        for chunk in chunks(b.shape, m):
            result[:, chunk] = to_columns(product(to_series(b[:, chunk], m)))
        return result

    if not x.shape[1]:
        return np.empty((rows, 0), np.result_type(x, dtype))
    with np.errstate(over="ignore", invalid="ignore"):
        return checks.representable(like_matrix(multiply, x, dtype), "the product")
