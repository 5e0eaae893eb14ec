"""The shapes of a call's arguments, and their packing into the rows that `algebra` takes."""

import math
from typing import Any

import numpy as np

from .._base import checks
from .._linalg import batches

Shape = tuple[int, ...]


def broadcast(first: Shape, second: Shape, names: str) -> Shape:
    rank = max(len(first), len(second))
    pairs = list(zip(padded(first, rank), padded(second, rank), strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(f"the batch shapes of {names}, {first} and {second}, do not broadcast")
    return tuple(b if a == 1 else a for a, b in pairs)


def padded(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def library_for(xp: Any, array: Any) -> Any:
    """``xp``, except for a NumPy array, which JAX without float64 would round."""
    return np if isinstance(array, np.ndarray) else xp


def matrices(xp: Any, blocks: Any, loading: Any) -> tuple[Any, Any]:
    """``(..., n, m, m)`` blocks and their loadings, with one batch shape."""
    shape = checks.block_shape(tuple(blocks.shape), "blocks", True)
    batch = broadcast(shape[:-3], tuple(loading.shape), "blocks and loading")
    blocks = library_for(xp, blocks).broadcast_to(blocks.reshape(shape), batch + shape[-3:])
    return blocks, library_for(xp, loading).broadcast_to(loading, batch)


def warn_if_loading_is_noise(blocks: Any, loading: Any, x: Any) -> None:
    """``x`` is the vectors or None. Symbolic lengths are not compared, as that would fix them."""
    *batch, n, m, _ = checks.block_shape(tuple(blocks.shape), "blocks", True)
    others = (*batch, *(() if x is None else x.shape[:-2]))
    if all(isinstance(length, int) for length in (*loading.shape, *others, n, m)):
        batches.warn_if_loading_is_noise(tuple(loading.shape), others, n, m)


class Packing:
    """Turns the batch axes along which vectors share one matrix into more rows for that matrix.

    So no matrix is copied by broadcasting, and none is worked on twice.
    """

    def __init__(self, full: Shape, own: Shape) -> None:
        """``full`` is the broadcast batch, and ``own`` is the matrices'."""
        self.full, self.own, rank = full, own, len(full)
        axes = tuple(i for i, length in enumerate(padded(own, rank)) if length == 1)
        # The axes along which a matrix is shared, and where they go.
        self._shared = axes, tuple(range(rank - len(axes), rank))

    def pack(self, xp: Any, x: Any) -> Any:
        """``(..., k, m, n)`` to ``(*own, rows, m, n)``."""
        axes, last = self._shared
        rows = x.shape[-3] * math.prod([self.full[axis] for axis in axes])
        x = xp.broadcast_to(x, self.full + tuple(x.shape[-3:]))
        return (xp.moveaxis(x, axes, last) if axes else x).reshape(*self.own, rows, *x.shape[-2:])

    def unpack(self, xp: Any, y: Any, each: Shape) -> Any:
        """``(*own, rows, ...)`` to ``(*full, *each)``."""
        axes, last = self._shared
        order = [i for i in range(len(self.full)) if i not in axes] + list(axes)
        y = y.reshape((*[self.full[i] for i in order], *each))
        return xp.moveaxis(y, last, axes) if axes else y


def from_columns(xp: Any, b: Any, batch: Shape, n: int, m: int) -> tuple[Any, Packing]:
    """The rows of an ``(N,)`` or ``(..., N, k)`` right-hand side."""
    checks.require_columns(tuple(b.shape), n * m, "b", True)
    given, k = tuple(b.shape[:-2]), b.shape[-1] if b.ndim > 1 else 1
    packing = Packing(broadcast(batch, given, "blocks and b"), batch)
    return packing.pack(xp, xp.swapaxes(b.reshape(*given, n, m, k), -1, -3)), packing


def to_columns(xp: Any, rows: Any, packing: Packing, shape: Shape) -> Any:
    """Undo `from_columns`, for a ``b`` of that shape."""
    m, n = rows.shape[-2:]
    x = packing.unpack(xp, rows, (shape[-1] if len(shape) > 1 else 1, m, n))
    return xp.swapaxes(x, -1, -3).reshape(packing.full + tuple(shape[-2:]))


def from_series(xp: Any, x: Any, batch: Shape, n: int, m: int) -> tuple[Any, Packing]:
    """The rows of ``(..., n, m)`` series."""
    shape = checks.series_shape(tuple(x.shape), n, m)
    packing = Packing(broadcast(batch, shape[:-2], "blocks and x"), batch)
    return packing.pack(xp, xp.swapaxes(x.reshape(shape), -1, -2)[..., None, :, :]), packing
