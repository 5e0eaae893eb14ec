"""Least squares with a general block Toeplitz matrix.

``diagonals`` is ``(k, l, length)``: one ``(k, l)`` block for each block diagonal of a matrix with
``width`` block columns. Read it as ``k`` series of ``l`` channels, and each row of the matrix is a
window of ``width`` samples of one series. So a tall problem is a regression on lagged samples, and
a wide one needs the same normal equations for the adjoint.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from ..._base.arrays import EPS, Array, squares, times_power_of_two
from ..._base.errors import NotPositiveDefiniteError, warn_inaccurate
from ..._convolution.toeplitz import GeneralProduct, adjoint_diagonals, has_zero_column
from ..._kernels.probes import probe
from ..._solvers import columns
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
from ..._solvers.least_squares.iteration import Augmented
from ..._solvers.least_squares.windows import Shape, Windows
from ..diagnosis import suggest_penalty

_PROMISED_ERROR = 1e-8
_DENSE_MEMORY_RATIO = 32  # of the Gram matrix to the solution
_RANK_DEFICIENT = 1e13  # a condition
_DOUBTFUL_LOADING = 1e-12  # of the squared norm


def _equations(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Equations:
    (k, l, length), count = diagonals.shape, b.shape[1]
    data = np.zeros((k, length, l + count), b.dtype)
    data[:, :, :l] = diagonals.swapaxes(1, 2)
    data[:, width - 1 :, l:] = b.reshape(-1, k, count).swapaxes(0, 1)
    rows = Windows(
        data.reshape(k * length, -1), np.tile(np.arange(length) >= width - 1, k), width - 1
    )
    shape = Shape(width - 1, l, count, False)
    # Many columns can make a dense factor a little quicker, but not worth its memory.
    counted = shape._replace(outputs=1) if _DENSE_MEMORY_RATIO * count < width * l else shape
    iterates = iteration.is_quicker(counted, b.dtype, workers, k)
    return Equations(Design(shape, lambda task, _: task(rows), 1, workers, iterates), loading)


def _solve_tall(
    diagonals: Array, width: int, b: Array, loading: float, workers: int
) -> tuple[Solution, solving.Inverse]:
    """The solution, and the inverse that gave it.

    Every correction has the same rounding in the matrix's spectrum, so their steps cannot show its
    error. It adds white noise to the normal equations, in proportion to the residual.
    """
    rounding, count = EPS * squares(diagonals).mean() ** 0.5, width * diagonals.shape[1]

    def solve_by(inverse: solving.Inverse) -> Solution:
        x, error, scatter = found = inverse.solve()
        if scatter is None or not inverse.has_converged:
            return found
        misfits, sizes = np.abs(scatter.diagonal()) ** 0.5, np.linalg.norm(x, axis=0)
        noise = rounding * (misfits[sizes > 0] / sizes[sizes > 0]).max(initial=0)
        if noise * count**0.5 <= USUAL_ERROR * loading:  # the inverse is at most 1 / loading
            return found
        response = np.linalg.norm(inverse(probe(1, 2, count, b.dtype)[0].T))
        return found._replace(error=max(error, float(noise * response)))

    return solving.solve(_equations(diagonals, width, b, loading, workers), diagonals, solve_by)


def _solve_wide(
    diagonals: Array, width: int, b: Array, loading: float, workers: int
) -> tuple[Solution, solving.Inverse, float]:
    """The solution, the inverse that gave it, and a bound on an error that corrections miss.

    ``x = T^H y``, where ``(T T^H + loading) y = b``. Residuals of ``T`` itself correct that.
    """
    (k, l, length), mirrored = diagonals.shape, adjoint_diagonals(diagonals)
    height, count = length - width + 1, width * l
    forward = GeneralProduct(diagonals, width, workers)
    back = GeneralProduct(mirrored, height, workers)

    def correction(inverse: solving.Inverse, both: Array) -> Array:
        x, y = np.split(both, [count])
        step = inverse(b - columns.to_columns(forward(columns.to_series(x, l))) - loading * y)
        return np.vstack([columns.to_columns(back(columns.to_series(step, k))), step])

    def solve_by(inverse: solving.Inverse) -> Solution:
        start = np.zeros((count + len(b), b.shape[1]), b.dtype)
        return refine(start, partial(correction, inverse), np.arange(len(start)) < count)

    equations = _equations(mirrored, height, np.zeros((count, 1), b.dtype), loading, workers)
    (both, error, _), inverse = solving.solve(equations, mirrored, solve_by)
    (x, y), bound = np.split(both, [count]), 0.0
    # A small loading leaves much of `b` in `y`, whose rounding then swamps `x`.
    if 0 < loading < _DOUBTFUL_LOADING * (size := np.abs(diagonals).sum() / (k * l) ** 0.5) ** 2:
        ratios = np.linalg.norm(y, axis=0) / (np.linalg.norm(x, axis=0) + 1e-300)
        bound = float(EPS * size * ratios.max())
    return Solution(x, error), inverse, bound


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


def solve(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Array:
    """`GeneralBlockToeplitz.lstsq`, for a two-dimensional ``b`` of the diagonals' dtype.

    A causal response that is delayed or cut off leaves block rows and columns of zeros. Those
    change nothing, but spoil the condition. So they are left out, unless they make it singular.
    """
    (k, l, length), x = diagonals.shape, np.zeros((width * diagonals.shape[1], b.shape[1]), b.dtype)
    used = np.asarray(diagonals.any(axis=(0, 1)))
    above, below = int(used.argmax()), int(used[::-1].argmax())  # the zero diagonals in each corner
    height = length - width + 1
    top, bottom = max(0, above - width + 1), min(height, length - below)
    left, right = max(0, below - height + 1), min(width, length - above)
    if not loading and min((bottom - top) * k, (right - left) * l) < min(len(b), len(x)):
        top, bottom, left, right = 0, height, 0, width
    own = diagonals[:, :, top + width - right : bottom + width - left - 1]
    x[left * l : right * l] = _solve(own, right - left, b[top * k : bottom * k], loading, workers)
    return x


def _solve(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Array:
    """Bring the problem to unit size, solve it, and raise or warn if it is nearly singular."""
    _, l, length = diagonals.shape
    is_wide, height = len(b) < width * l, length - width + 1
    rows, channels = _exponents(diagonals, loading, len(b) <= width * l, not is_wide)
    own = times_power_of_two(diagonals, -(rows[:, None] + channels)[..., None])
    each = np.tile(rows, height)[:, None]
    sizes = np.where(b != 0, np.frexp(np.abs(b))[1] - each, -5000).max(axis=0)
    b, amount = times_power_of_two(b, -each - sizes), float(np.ldexp(loading, -2 * rows[0]))
    tall = (adjoint_diagonals(own), height) if is_wide else (own, width)
    suggest = partial(suggest_penalty, diagonals.transpose(2, 0, 1), loading)
    found, bound = None, 0.0
    if amount or not has_zero_column(*tall):
        with suppress(NotPositiveDefiniteError):
            if is_wide:
                found, inverse, bound = _solve_wide(own, width, b, amount, workers)
            else:
                found, inverse = _solve_tall(own, width, b, amount, workers)
    if found is None or (isinstance(inverse, QR) and inverse.norms[1] > _RANK_DEFICIENT):
        raise np.linalg.LinAlgError(
            f"the matrix is rank deficient: its {'rows' if is_wide else 'columns'} are dependent, "
            f"to working precision. Pass {suggest()}"
        )
    # The rounding of FFT products can leave a few times the error that QR would.
    allowed = _PROMISED_ERROR if isinstance(inverse, Augmented) else DOUBTFUL_ERROR
    if not (found.error <= allowed and bound <= DOUBTFUL_ERROR):
        error = max(found.error, bound)
        amiss = f"they may be off by {error:.0e} of their size"
        if not error < 1:
            amiss = "their error is unknown"
        elif bound > found.error or isinstance(inverse, QR):  # a bound can be far too large
            amiss = f"their error is unknown, but may reach {error:.0e} of their size"
        warn_inaccurate(
            f"the matrix is nearly rank deficient, so the unknowns are in doubt: {amiss}. "
            f"Pass {suggest()}"
        )
    return times_power_of_two(found.weights, sizes - np.tile(channels, width)[:, None])
