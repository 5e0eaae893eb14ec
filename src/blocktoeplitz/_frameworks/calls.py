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
    """A factored batch, as a framework presents it. Its functions take rows of its own dtype."""

    batch: shapes.Shape
    n: int
    m: int
    is_complex: bool
    is_bad: Any
    solve: Callable[[Any], Any]
    logpdf: Callable[[Any], Any]
    logdet: Callable[[], Any]
    sizes: Any = None
    """As in `algebra.Inverse`. Given only where a solution that overflows would spoil gradients."""


def _screened(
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
    is_bad = is_bad | ~is_good.all(-1).all(-1)
    return xp.where(is_bad[..., None, None], 0, rows), is_bad


def solve(xp: Any, matrices: Matrices, b: Any, checks_rows: bool) -> Any:
    rows, packing = shapes.from_columns(xp, b, *matrices[:3])
    rows, is_bad = _screened(xp, rows, matrices, checks_rows, "solve")
    if algebra.is_complex(rows) and not matrices.is_complex:
        x = algebra.on_real_rows(xp, matrices.solve, rows)
    else:
        x = matrices.solve(rows + 0j if matrices.is_complex else rows)
    return shapes.to_columns(
        xp, xp.where(is_bad[..., None, None], math.nan, x), packing, tuple(b.shape)
    )


def logdet(xp: Any, matrices: Matrices) -> Any:
    return xp.where(matrices.is_bad, math.nan, matrices.logdet())


def logpdf(xp: Any, matrices: Matrices, x: Any, checks_rows: bool) -> Any:
    require_real_series(algebra.is_complex(x), matrices.is_complex)
    rows, packing = shapes.from_series(xp, x, *matrices[:3])
    rows, is_bad = _screened(xp, rows, matrices, checks_rows, "logpdf")
    values = matrices.logpdf(rows + 0j if matrices.is_complex else rows)
    return packing.unpack(xp, xp.where(is_bad, math.nan, values), ())
