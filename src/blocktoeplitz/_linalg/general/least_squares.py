"""Least squares with a block Toeplitz matrix, as the fitting of a filter.

``diagonals`` is ``(k, l, length)``: one ``(k, l)`` block for each block diagonal of a matrix with
``width`` block columns. Read it as ``k`` trials of ``l`` channels, and each row of the matrix is a
window of ``width`` samples of one trial. So a tall problem is a filter with ``mode="valid"``, and a
wide one needs the same normal equations for the adjoint.
"""

from contextlib import suppress

import numpy as np
from numpy.linalg import LinAlgError

from ..._base.arrays import Array, times_power_of_two
from ..._base.errors import NotPositiveDefiniteError
from ..._convolution.toeplitz import GeneralProduct, adjoint_diagonals
from ..._recordings import store
from ..._recordings.recording import Recording, Variable
from ..._solvers import columns
from ..._solvers.system import lengths
from ...timeseries._filters import iteration, solving
from ...timeseries._filters.problem import FilterProblem, NormalEquations
from ...timeseries._filters.rows import Window
from ...timeseries._var.estimators import regression

_WORDING = "the matrix is nearly rank deficient", "the unknowns", "Pass loading=, or a larger one"
_RANK_DEFICIENT = 1e13  # a condition
_EPS, _DOUBTFUL_LOADING = float(np.finfo(float).eps), 1e-12  # of the squared norm
_CORRECTIONS, _SETTLED = 5, 1e-11


def _equations(diagonals: Array, width: int, b: Array, workers: int) -> NormalEquations:
    """The normal equations of the filter whose taps are the unknowns, first to last."""
    k, _, length = diagonals.shape
    y = np.zeros((k, length, b.shape[1]), b.dtype)
    y[:, width - 1 :] = b.reshape(-1, k, b.shape[1]).swapaxes(0, 1)
    parts = diagonals.swapaxes(1, 2), y
    variables = [
        Variable(name, part.shape[2], None, True, part.dtype.kind == "c")
        for name, part in zip(("the matrix", "b"), parts, strict=True)
    ]
    recording = Recording(
        [store.Trials(list(parts))], variables, store.reduced, False, workers, False
    )
    problem = FilterProblem(recording, Window(0, width - 1, "valid"), False, "ridge")
    equations = NormalEquations(problem, problem.sums(iteration.suits(problem))[0])
    equations.wording, equations.refused_condition = _WORDING, _RANK_DEFICIENT
    return equations


def _tall(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Array:
    equations = _equations(diagonals, width, b, workers)
    return solving.solution(equations, loading / equations.rows).weights


def _least_norm(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Array:
    """``T^H y`` for ``(T T^H + loading) y = b``, corrected by the residuals of ``T`` itself."""
    (k, l, length), adjoint = diagonals.shape, adjoint_diagonals(diagonals)
    height = length - width + 1
    equations = _equations(adjoint, height, np.zeros((width * l, 1), b.dtype), workers)
    forward, back = (
        GeneralProduct(diagonals, width, workers),
        GeneralProduct(adjoint, height, workers),
    )
    for inverse, is_sound in solving.inverses(equations, loading / equations.rows):
        x, y, r = np.zeros((l, b.shape[1], width), b.dtype), np.zeros_like(b), b
        change = np.inf
        with suppress(iteration.Stalled):
            for _ in range(_CORRECTIONS):
                y = y + (step := inverse(r))
                x += (moved := back(columns.to_series(step, k)))
                change = float((lengths(moved) / (lengths(x) + 1e-300)).max())
                if change <= _SETTLED:
                    break
                r = b - columns.to_columns(forward(x)) - loading * y
        if (change := change if is_sound() else 1.0) <= regression.USUAL_ERROR:
            break
    # A small loading leaves much of `b` in `y`, whose rounding then swamps `x`.
    if 0 < loading < _DOUBTFUL_LOADING * (size := np.abs(diagonals).sum() / (k * l) ** 0.5) ** 2:
        change = max(
            change, float((_EPS * size * np.linalg.norm(y, axis=0) / (lengths(x) + 1e-300)).max())
        )
    if not change <= regression.DOUBTFUL_ERROR:
        regression.warn_of_error(equations, change)
    return columns.to_columns(x)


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
    x = None
    if amount or not _has_zero_column(*tall):
        with suppress(NotPositiveDefiniteError):
            x = (_least_norm if is_wide else _tall)(own, width, b, amount, workers)
    if x is None:
        raise LinAlgError(
            f"the matrix is rank deficient: its {'rows' if is_wide else 'columns'} are dependent, "
            f"to working precision. Pass {'a larger ' * bool(loading)}loading="
        )
    with np.errstate(over="ignore"):
        return times_power_of_two(x, sizes - np.tile(channels, width)[:, None])
