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

    def __init__(self, own: Shape, given: Shape, name: str) -> None:
        """``own`` is the matrices' batch, and ``given`` is that of the vectors of that name."""
        self.full, self.own = broadcast(own, given, f"blocks and {name}"), own
        rank = len(self.full)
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


def as_columns(kind: str, shape: Shape, n: int, m: int) -> Shape:
    """``(..., n, m, k)``, for series or right-hand sides of that shape."""
    if kind == "logpdf":
        return (*checks.series_shape(shape, n, m), 1)
    checks.require_columns(shape, n * m, "b", True)
    return (*shape[:-2], n, m, shape[-1] if len(shape) > 1 else 1)
