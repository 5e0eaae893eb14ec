"""`solve`, `logdet` and `logpdf` for either framework: their shapes, and their bad items.

A matrix is *bad* if it is not finite, Hermitian and positive definite, and a vector if it is not
finite or its gradient would overflow. Each is replaced by a harmless one, and its result by NaN. So
no NaN flows backwards, and a gradient that several items share has just the good ones' parts.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base import checks
from .._linalg import batches
from .._linalg.adjoints import require_real_series
from . import algebra

Shape = tuple[int, ...]
NAMES = {
    "solve": ("b", "the solution"),
    "logpdf": ("x", "the log-density"),
    "logdet": ("", "the log-determinant"),
}
"""What each function's vectors and its result are called in an error."""
# Far enough below overflow to be summed by an FFT, and to be multiplied by a condition number.
_LARGEST_ENTRY, _LARGEST_GRADIENT = 1e300, 1e285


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


def with_one_batch(xp: Any, blocks: Any, loading: Any) -> tuple[Any, Any]:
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


class _Sharing:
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


class Matrices(NamedTuple):
    """A factored batch, as a framework presents it."""

    batch: Shape
    n: int
    m: int
    is_complex: bool
    is_bad: Any
    apply: Callable[[str, Any], Any]
    """Takes a kind and rows of the matrices' dtype. ``"logdet"`` takes None, and gives one row."""
    sizes: Any = None
    """As in `algebra.Inverse`. Given only where a solution that overflows would spoil gradients."""


def _screen_rows(
    xp: Any, rows: Any, matrices: Matrices, checks_rows: bool, kind: str
) -> tuple[Any, Any]:
    """The rows with bad ones zeroed; and which results are to be NaN."""
    is_bad = matrices.is_bad[..., None]
    if not checks_rows:
        return rows, is_bad
    is_good = xp.isfinite(rows)
    if (sizes := matrices.sizes) is not None:
        # The gradient in the matrix is the solution times itself, or times another solve.
        least = xp.amin(sizes, -2)[..., None]
        if kind == "logpdf":
            limits = _LARGEST_GRADIENT**0.5 * sizes * least
        else:
            limits = _LARGEST_GRADIENT * least.clip(max=1) ** 2 * sizes * least
        is_good = xp.abs(rows) < limits.clip(max=_LARGEST_ENTRY)[..., None, :, :]
    is_good = is_good.all(-1).all(-1)
    return xp.where(is_good[..., None, None], rows, 0), is_bad | ~is_good


def evaluate(xp: Any, kind: str, matrices: Matrices, x: Any, checks_rows: bool) -> Any:
    """The result that ``kind`` names, for vectors ``x`` in the caller's own shape."""
    if kind == "logdet":
        return xp.where(matrices.is_bad, math.nan, matrices.apply(kind, None)[..., 0])
    if kind == "logpdf":
        require_real_series(algebra.is_complex(x), matrices.is_complex)
    shape = as_columns(kind, tuple(x.shape), matrices.n, matrices.m)
    packing = _Sharing(matrices.batch, shape[:-3], NAMES[kind][0])
    x_library = library_for(xp, x)
    rows = packing.pack(x_library, x_library.swapaxes(x.reshape(shape), -1, -3))
    rows, is_bad = _screen_rows(x_library, rows, matrices, checks_rows, kind)
    if algebra.is_complex(rows) and not matrices.is_complex:
        # A real matrix solves the real and imaginary parts as separate rows.
        both = matrices.apply(kind, x_library.concatenate([rows.real, rows.imag], -3))
        result = both[..., : rows.shape[-3], :, :] + 1j * both[..., rows.shape[-3] :, :, :]
    else:
        result = matrices.apply(kind, rows + 0j if matrices.is_complex else rows)
    if kind == "logpdf":
        return packing.unpack(xp, xp.where(is_bad, math.nan, result), ())
    result = packing.unpack(xp, xp.where(is_bad[..., None, None], math.nan, result), shape[:-4:-1])
    return xp.swapaxes(result, -1, -3).reshape(packing.full + tuple(x.shape[-2:]))
