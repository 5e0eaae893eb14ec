"""Exact inverses of matrices with few diagonals, or with none on one side of the main one."""

import functools
import itertools

import numpy as np

from ..._base import tuning, workspace
from ..._base.arrays import Array
from ..._base.routines import lapack
from ..._base.threads import split
from ..._convolution.toeplitz import GeneralProduct, apply_operator, dense_of
from ..._kernels.fft.twiddles import twiddles
from ..._kernels.layouts import Triangle
from ..._kernels.solve import banded
from ..._recursion import costs
from ..._recursion.costs import Size
from ..columns import to_columns, to_series
from ..krylov import Operator
from ..system import lengths
from .system import GeneralSystem, Reach

_STRETCHES = 8  # of a product, each of which must be large beside its rounding
_ROUNDING_RATIO = 30  # the most units of rounding that an FFT may leave in a stretch


def _widths(m: int, reach: Reach) -> tuple[int, int]:
    """The scalar diagonals below the main one, and above it."""
    return (reach.below + 1) * m - 1, (reach.above + 1) * m - 1


def lu_bytes(size: Size, reach: Reach) -> int:
    below, above = _widths(size.m, reach)
    return (2 * below + above + 1) * size.rows * size.dtype.itemsize


def lu_cost(size: Size, reach: Reach) -> float:
    below, above = _widths(size.m, reach)
    flops = costs.dense_flops(size._replace(workers=1), 2 * size.rows * below * (below + above))
    passes = tuning.DENSE_LU_PASSES * lu_bytes(size, reach) / 8 * tuning.DENSE_ENTRY_COST
    return size.rows * tuning.BAND_ROW_SECONDS + flops + passes


def by_banded_lu(system: GeneralSystem) -> Operator | None:
    """LAPACK's LU with partial pivoting; None if a pivot is zero."""
    (m, n, *_), dtype, diagonals = system.size, system.dtype, system.diagonals
    (below, above), middle = _widths(m, system.reach), diagonals.shape[2] // 2
    if (below, above) == (1, 1) and m == 1 < n - 1:  # for which LAPACK has a far quicker routine
        lower, main, upper = (np.full(n - abs(s), diagonals[0, 0, 1 + s]) for s in (1, 0, -1))
        *parts, info = lapack("gttrf", dtype)(lower, main, upper, 1, 1, 1)
        solve = functools.partial(lapack("gttrs", dtype), *parts)
    else:
        # LAPACK stores each column by its distance from the diagonal, so all block columns agree.
        a, b, lag = np.ogrid[:m, :m, -system.reach.above : system.reach.below + 1]
        first = np.zeros((m, 2 * below + above + 1), dtype)
        first[b, below + above + lag * m + a - b] = diagonals[a, b, middle + lag]
        packed, pivots, info = lapack("gbtrf", dtype)(
            np.tile(first, (n, 1)).T, below, above, overwrite_ab=1
        )
        solve = functools.partial(lapack("gbtrs", dtype), packed, below, above, ipiv=pivots)

    def inverse(r: Array) -> Array:
        x = solve(b=r.transpose(1, 2, 0).reshape(r.shape[1], -1).T)[0]
        return np.ascontiguousarray(x.T.reshape(-1, n, m).transpose(2, 0, 1))

    return None if info else inverse


def is_short(m: int, terms: int) -> bool:
    """Whether substitution across that many terms is quicker than halving them."""
    return terms <= max(8, tuning.TRIANGLE_LEAF_TERMS // m)


def by_substitution(system: GeneralSystem) -> Operator | None:
    """The inverse of a triangular matrix; None if its main diagonal's block is singular.

    A long system is halved: the first half is solved, and taken from the second by an FFT product.
    No entry then depends on a later one, so none gets the rounding errors of later, larger ones.
    """
    (m, _, _, workers), reach = system.size, max(system.reach)
    order = slice(None, None, -1 if system.reach.above else 1)  # which makes the matrix lower
    diagonals = np.ascontiguousarray(system.diagonals[:, :, order])
    middle = diagonals.shape[2] // 2
    try:
        triangle = Triangle(diagonals, np.linalg.inv(diagonals[:, :, middle]), reach, 0)
    except np.linalg.LinAlgError:
        return None

    @functools.cache
    def corner(lag: int, rows: int, width: int) -> tuple[Array, Operator, float]:
        """Of a part of the matrix that begins at that lag: the diagonals, product and norm."""
        own = diagonals[:, :, middle + lag - width + 1 : middle + lag + rows].copy()
        return own, GeneralProduct(own, width, workers), float(np.linalg.norm(own))

    def subtract(r: Array, x: Array, lag: int) -> None:
        """Take that part times ``x`` from ``r``: in quarters, if rounding would swamp a part."""
        rows, width = r.shape[2], x.shape[2]
        own, product, norm = corner(lag, rows, width)
        if not (errors := norm * lengths(x) / (rows + width) ** 0.5).any():
            return
        if is_short(m, 2 * rows):
            r -= to_series(dense_of(own, width) @ to_columns(x), m)
            return
        image, starts = product(x), np.arange(_STRETCHES) * rows // _STRETCHES
        least = np.maximum.reduceat(np.abs(r) + np.abs(image), starts, 2).max(axis=0).min(axis=1)
        if not (errors > _ROUNDING_RATIO * least).any() or not np.isfinite(errors).all():
            r -= image
            return
        for part, other in itertools.product(split(rows, 2), split(width, 2)):
            subtract(r[:, :, part], x[:, :, other], lag + part.start - other.start)

    def solve(r: Array) -> Array:
        if is_short(m, min(terms := r.shape[2], reach)):
            doubles = workspace.doubles_in((m,), r.dtype)
            return apply_operator(banded.substitute, doubles, triangle, r.copy(), twiddles(0))
        first, rest = solve(r[:, :, : terms // 2]), r[:, :, terms // 2 :].copy()
        subtract(rest, first, terms // 2)
        return np.concatenate([first, solve(rest)], axis=2)

    return lambda r: np.ascontiguousarray(solve(r[:, :, order])[:, :, order])
