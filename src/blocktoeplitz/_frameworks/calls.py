"""`solve`, `logdet` and `logpdf` for either framework: their shapes, and their bad items.

A matrix is *bad* if it is not finite, Hermitian and positive definite, and a vector if it is not
finite or its gradient would overflow. Each is replaced by a harmless one, and its result by NaN. So
no NaN flows backwards, and a gradient that several items share has just the good ones' parts.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from .._linalg.adjoints import require_real_series
from . import algebra, shapes

NAMES = {
    "solve": ("b", "the solution"),
    "logpdf": ("x", "the log-density"),
    "logdet": ("", "the log-determinant"),
}
"""What each function's vectors and its result are called in an error."""
# Far enough below overflow to be summed by an FFT, and to be multiplied by a condition number.
_LARGEST_ENTRY, _LARGEST_GRADIENT = 1e300, 1e285


class Matrices(NamedTuple):
    """A factored batch, as a framework presents it."""

    batch: shapes.Shape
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
    shape = shapes.as_columns(kind, tuple(x.shape), matrices.n, matrices.m)
    packing = shapes.Packing(matrices.batch, shape[:-3], NAMES[kind][0])
    x_library = shapes.library_for(xp, x)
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
