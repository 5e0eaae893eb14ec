"""Least squares with a general block Toeplitz matrix.

``diagonals`` is ``(k, l, length)``: one ``(k, l)`` block for each block diagonal of a matrix with
``width`` block columns. Read it as ``k`` series of ``l`` channels, and each row of the matrix is a
window of ``width`` samples of one series. So a tall problem is a regression on lagged samples, and
a wide one needs the same normal equations for the adjoint.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from ..._base.arrays import Array, times_power_of_two
from ..._base.errors import NotPositiveDefiniteError, warn_inaccurate
from ..._convolution.toeplitz import GeneralProduct, adjoint_diagonals
from ..._solvers import columns
from ..._solvers.conjugate_gradients import Operator
from ..._solvers.least_squares import iteration, solving
from ..._solvers.least_squares.dense import QR
from ..._solvers.least_squares.design import Design
from ..._solvers.least_squares.equations import (
    DOUBTFUL_ERROR,
    USUAL_ERROR,
    Equations,
    Solution,
    refine,
)
from ..._solvers.least_squares.windows import Shape, Windows
from ..diagnosis import suggest_loading

_RANK_DEFICIENT = 1e13  # a condition
_EPS, _DOUBTFUL_LOADING = float(np.finfo(float).eps), 1e-12  # of the squared norm
_SUGGESTED_LOADING = 1e-8


def _equations(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Equations:
    (k, l, length), count = diagonals.shape, b.shape[1]
    data = np.zeros((k, length, l + count), b.dtype)
    data[:, :, :l] = diagonals.swapaxes(1, 2)
    data[:, width - 1 :, l:] = b.reshape(-1, k, count).swapaxes(0, 1)
    rows = Windows(
        data.reshape(k * length, -1), np.tile(np.arange(length) >= width - 1, k), width - 1
    )
    shape = Shape(width - 1, l, count, False)
    iterates = iteration.is_quicker(shape, b.dtype, workers, k)
    return Equations(Design(shape, lambda task, _: task(rows), 1, workers, iterates), loading)


def _tall(
    diagonals: Array, width: int, b: Array, loading: float, workers: int
) -> tuple[Solution, Operator]:
    return solving.solve(_equations(diagonals, width, b, loading, workers))


def _wide(
    diagonals: Array, width: int, b: Array, loading: float, workers: int
) -> tuple[Solution, Operator]:
    """``x = T^H y`` for ``(T T^H + loading) y = b``, corrected by the residuals of ``T`` itself."""
    (k, l, length), adjoint = diagonals.shape, adjoint_diagonals(diagonals)
    height, count = length - width + 1, width * l
    forward = GeneralProduct(diagonals, width, workers)
    back = GeneralProduct(adjoint, height, workers)

    def correction(inverse: Operator, both: Array) -> Array:
        x, y = np.split(both, [count])
        step = inverse(b - columns.to_columns(forward(columns.to_series(x, l))) - loading * y)
        return np.vstack([columns.to_columns(back(columns.to_series(step, k))), step])

    start = np.zeros((count + len(b), b.shape[1]), b.dtype)
    equations = _equations(adjoint, height, start[:count, :1], loading, workers)
    for inverse in solving.inverses(equations):
        found = refine(start, partial(correction, inverse), np.arange(len(start)) < count)
        if (error := found.error if inverse.has_converged else 1.0) <= USUAL_ERROR:
            break
    x, y = np.split(found.weights, [count])
    # A small loading leaves much of `b` in `y`, whose rounding then swamps `x`.
    if 0 < loading < _DOUBTFUL_LOADING * (size := np.abs(diagonals).sum() / (k * l) ** 0.5) ** 2:
        ratios = np.linalg.norm(y, axis=0) / (np.linalg.norm(x, axis=0) + 1e-300)
        error = max(error, float(_EPS * size * ratios.max()))
    return Solution(x, error), inverse


def _has_zero_column(diagonals: Array, width: int) -> bool:
    counts = np.pad(diagonals.any(axis=0).cumsum(axis=1), ((0, 0), (1, 0)))
    return bool((counts[:, -width:] == counts[:, :width]).any())


def _exponents(
    diagonals: Array, loading: float, by_row: bool, by_column: bool
) -> tuple[Array, Array]:
    """Powers of two for the channels of the rows and of the columns, to keep squares in range.

    Channels get their own only where that leaves the answer as it is.
    """
    peaks = np.abs(diagonals).max(axis=2)
    k, l = peaks.shape
    rows = np.frexp(
        peaks.max(axis=1) if by_row and not loading else np.full(k, max(peaks.max(), loading**0.5))
    )[1]
    if loading or not by_column:
        return rows, np.zeros(l, rows.dtype)
    return rows, np.frexp(np.ldexp(peaks, -rows[:, None]).max(axis=0))[1]


def suggest_penalty(blocks: Array, loading: float = 0.0) -> str:
    """`suggest_loading` for `lstsq`, whose loading is in the squared units of the ``blocks``."""
    with np.errstate(over="ignore"):
        squares = np.abs(blocks).sum(axis=(0, 1)) ** 2
    return suggest_loading(np.diag(squares)[None], _SUGGESTED_LOADING, loading)


def solve(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Array:
    """`GeneralBlockToeplitz.lstsq`, for a two-dimensional ``b`` of the diagonals' dtype."""
    _, l, length = diagonals.shape
    is_wide, height = len(b) < width * l, length - width + 1
    rows, channels = _exponents(diagonals, loading, len(b) <= width * l, not is_wide)
    own = times_power_of_two(diagonals, -(rows[:, None] + channels)[..., None])
    each = np.tile(rows, height)[:, None]
    sizes = np.where(b != 0, np.frexp(np.abs(b))[1] - each, -5000).max(axis=0)
    b = times_power_of_two(b, -each - sizes)
    amount = float(np.ldexp(loading, -2 * rows[0]))
    tall = (adjoint_diagonals(own), height) if is_wide else (own, width)
    found = inverse = None
    if amount or not _has_zero_column(*tall):
        with suppress(NotPositiveDefiniteError):
            found, inverse = (_wide if is_wide else _tall)(own, width, b, amount, workers)
    if found is None or (isinstance(inverse, QR) and inverse.norms[1] > _RANK_DEFICIENT):
        raise LinAlgError(
            f"the matrix is rank deficient: its {'rows' if is_wide else 'columns'} are dependent, "
            f"to working precision. Pass {suggest_penalty(diagonals.transpose(2, 0, 1), loading)}"
        )
    if not found.error <= DOUBTFUL_ERROR:
        warn_inaccurate(
            "the matrix is nearly rank deficient, so the unknowns may be off by "
            f"{min(found.error, 1):.0e} of their size. "
            f"Pass {suggest_penalty(diagonals.transpose(2, 0, 1), loading)}"
        )
    return times_power_of_two(found.weights, sizes - np.tile(channels, width)[:, None])
