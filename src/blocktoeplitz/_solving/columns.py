"""Right-hand sides: between the caller's ``(N, k)`` and equilibrated ``(m, k, n)``."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, real_view
from .._base.threads import run_shared, split

_CHUNK_ENTRIES = 1 << 15
_LARGEST_CHUNK_ENTRIES = 1 << 22
_NO_EXPONENT = -5000


def like_matrix(apply: Callable[[Array], Array], b: Array, dtype: np.dtype) -> Array:
    """Apply a linear map of ``(N, k)`` arrays of one dtype to a vector or matrix of either."""
    columns = b[:, None] if b.ndim == 1 else b
    if columns.shape[1] == 0:
        return np.empty(b.shape, np.result_type(b, dtype))
    if b.dtype.kind == "c" and dtype.kind != "c":
        parts = apply(np.ascontiguousarray(columns).view(np.float64))
        return np.ascontiguousarray(parts).view(np.complex128).reshape(b.shape)
    return apply(columns.astype(dtype, copy=False)).reshape(b.shape)


def to_series(columns: Array, m: int) -> Array:
    return columns.reshape(-1, m, columns.shape[1]).transpose(1, 2, 0).copy()


def to_columns(series: Array) -> Array:
    return series.transpose(2, 0, 1).reshape(-1, series.shape[1])


def scale_in(columns: Array, exponents: Array) -> tuple[Array, Array]:
    """Equilibrated series of magnitude near 1, and the power of two taken out of each."""
    series = to_series(columns, len(exponents))
    parts = real_view(series)
    peaks = np.abs(parts).max(axis=2)
    sizes = np.where(peaks > 0, np.frexp(peaks)[1] - exponents[:, None], _NO_EXPONENT).max(axis=0)
    np.ldexp(parts, -(exponents[:, None] + sizes)[:, :, None], out=parts)
    return series, sizes


def scale_out(series: Array, exponents: Array, sizes: Array) -> Array:
    """Undo `scale_in` for a solution, which is overwritten."""
    parts = real_view(series)
    np.ldexp(parts, (sizes - exponents[:, None])[:, :, None], out=parts)
    return to_columns(series)


def for_each_chunk(
    task: Callable[[slice, int], object], shape: tuple[int, ...], m: int, workers: int
) -> None:
    """Call ``task(columns, workers)`` on groups of columns that stay in cache."""
    size, count = shape
    # The floor keeps enough columns to reuse each matrix entry while it is in a register.
    width = max(_CHUNK_ENTRIES // size, min(max(8, m // 2), _LARGEST_CHUNK_ENTRIES // size), 1)
    chunks = split(count, -(-count // width), 4 if width >= 8 else 1)
    if len(chunks) == 1:
        task(chunks[0], workers)
    else:
        run_shared(lambda chunk: task(chunk, 1), chunks, workers)
