"""The lagged samples as a regression sees them, without ever holding a row for each sample.

Row ``t`` is ``[x[t], x[t-1], ..., x[t-reach], y[t], 1]``, for each ``t`` whose window has no
gap. The outputs ``y`` and the constant are there only if they are wanted.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs, solve_triangular

from ...._base.arrays import Array, lazy, mirror_upper
from ...._base.memory import require_memory
from ...._recordings.piece import Piece
from ...._recordings.recording import Recording

_T = TypeVar("_T")
_SLAB_ENTRIES = 1 << 20
_PANEL, _SMALL_TRIANGLE = 48, 96
_EPS = float(np.finfo(float).eps)


class Shape(NamedTuple):
    """The columns of a row: ``reach + 1`` lags of the inputs, the outputs, and a constant.

    With no outputs it is an autoregression, whose targets are the inputs at lag 0.
    """

    reach: int
    inputs: int
    outputs: int
    constant: bool

    @property
    def lagged(self) -> int:
        return (self.reach + 1) * self.inputs

    @property
    def size(self) -> int:
        return self.lagged + self.outputs + self.constant

    @property
    def targets(self) -> slice:
        """The channels to predict: the outputs, or if there are none the inputs themselves."""
        return slice(self.inputs, None) if self.outputs else slice(self.inputs)

    @property
    def unknowns(self) -> int:
        return self.size - (self.outputs or self.inputs)

    def order(self) -> Array:
        """The columns as they are factored: the constant, the lags, and the targets last."""
        columns = np.arange(self.lagged + self.outputs)
        if not self.outputs:
            columns = np.roll(columns, -self.inputs)
        return np.append([self.size - 1] * self.constant, columns).astype(np.intp)

    def taps(self, weights: Array) -> Array:
        """``(unknowns, targets)`` weights as ``(lags, targets, inputs)``, less the constant."""
        lagged = weights[self.constant :]
        return lagged.reshape(-1, self.inputs, lagged.shape[1]).swapaxes(1, 2)


class GramSums(NamedTuple):
    """What fixes the Gram matrix: the rest of each block diagonal follows from the runs' ends."""

    correlations: Array
    """``(reach + 1, channels, inputs)``: the first block row, and the outputs' and constant's."""
    newest: Array
    """The Gram matrix of the outputs and the constant."""
    displacement: Any
    """What each block of the lagged columns adds to the one above and to its left."""

    def merged(self, other: "GramSums") -> "GramSums":
        return GramSums(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))


def products(shape: Shape, workers: int, piece: Piece) -> tuple[Array, Array]:
    """The first two of the `GramSums`."""
    windows = piece.inside()
    newest = np.empty((len(piece.data), piece.data.shape[1] + shape.constant), piece.data.dtype)
    newest[:, : piece.data.shape[1]], newest[:, piece.data.shape[1] :] = piece.data, 1
    newest[~windows.marked] = 0
    others = newest[:, shape.inputs :].copy()
    return windows.correlated(newest, shape.inputs, workers), _inner_products(others, others)


def _inner_products(x: Array, y: Array) -> Array:
    """``x^H y``, by the BLAS that will factor it: the idle threads of NumPy's own would spin."""
    if x.shape[1] < 4:
        return np.einsum("ti,tj->ij", x.conj(), y)
    return get_blas_funcs("gemm", (x, y))(1.0, y.T, x.T, trans_b=2).T


def ends(shape: Shape, piece: Piece) -> list[Array]:
    """The inputs of `Piece.edges` as rows, newest first."""
    width = shape.reach * shape.inputs
    return [part[:, ::-1, : shape.inputs].reshape(len(part), width) for part in piece.edges()]


def displacement(heads: Array, tails: Array) -> Any:
    """``heads^H heads - tails^H tails``, for the first and last samples of the runs as rows."""
    both = np.concatenate([heads, tails])
    return _inner_products(both, np.concatenate([heads, -tails])) if both.size else 0.0


def _sums(shape: Shape, workers: int, piece: Piece) -> GramSums:
    return GramSums(*products(shape, workers, piece), displacement(*ends(shape, piece)))


def gram_of(shape: Shape, sums: GramSums) -> Array:
    """The rows' Gram matrix, in the columns' `Shape.order`."""
    m, top = shape.inputs, sums.correlations.conj().swapaxes(0, 1).reshape(-1, shape.lagged)
    # A row and a column to spare, in front, save moving everything to put the constant there.
    spare: Array = np.zeros((shape.size + 1, shape.size + 1), top.dtype)
    gram = spare[1:, 1:]
    lagged = gram[: shape.lagged, : shape.lagged]
    lagged[:m], lagged[m:, m:] = top[:m], sums.displacement
    for row in range(m, shape.lagged, m):
        lagged[row : row + m, row:] += lagged[row - m : row, row - m : -m]
    gram[: shape.lagged, shape.lagged :] = top[m:].conj().T
    gram[shape.lagged :, shape.lagged :] = sums.newest
    mirror_upper(gram)
    if not shape.outputs:
        return gram[np.ix_(*[shape.order()] * 2)]
    spare[0] = spare[-1]
    spare[:, 0] = spare[:, -1]
    return spare[:-1, :-1] if shape.constant else gram


def cholesky_of(gram: Array, ridge: Array) -> tuple[Array, float]:
    """The upper Cholesky factor of ``gram + diag(ridge)``, and its condition at unit diagonal.

    The factor errs by about that condition times the rounding unit.
    """
    diagonal = gram.diagonal().real + ridge
    if not (diagonal > 0).all():
        return gram, math.inf
    scales = np.sqrt(diagonal)
    scaled = gram / scales
    scaled /= scales[:, None]
    np.fill_diagonal(scaled, 1)
    norm = np.abs(scaled).sum(axis=0).max()
    factorize, estimate = get_lapack_funcs(("potrf", "pocon"), (gram,))
    lower, failed = factorize(scaled.T, lower=1, overwrite_a=1)
    reciprocal = 0.0 if failed else estimate(lower, norm, "L")[0]
    return lower.T * scales, 1 / reciprocal if reciprocal > 0 else math.inf


def substituted(triangle: Array, b: Array) -> Array:
    """``triangle^-1 b``. SciPy's threads would wake even for a small one, and fight NumPy's."""
    if len(triangle) <= _SMALL_TRIANGLE:
        return np.linalg.solve(np.triu(triangle), b)  # which finds nothing to eliminate
    return solve_triangular(triangle, b, check_finite=False)


def triangle_of(*parts: Array) -> Array:
    """The R of a QR factorization of some rows, with no more rows than columns."""
    stacked = np.empty((sum(map(len, parts)), parts[0].shape[1]), np.result_type(*parts), "F")
    np.concatenate(parts, out=stacked)
    if not stacked.size:
        return stacked
    factorize = get_lapack_funcs("geqrt", (stacked,))
    packed = factorize(min(_PANEL, *stacked.shape), stacked, overwrite_a=True)[0]
    return np.triu(packed[: stacked.shape[1]])


def triangle_of_rows(shape: Shape, piece: Piece) -> Array:
    times, order = np.flatnonzero(piece.inside().marked), shape.order()
    triangle = np.empty((0, shape.size), piece.data.dtype)
    height = max(2 * shape.size, _SLAB_ENTRIES // shape.size)
    for first in range(0, len(times), height):
        some = times[first : first + height]
        lags = piece.data[some[:, None] - np.arange(shape.reach + 1), : shape.inputs]
        rest = piece.data[some, shape.inputs :], np.ones((len(some), int(shape.constant)))
        triangle = triangle_of(triangle, np.hstack([lags.reshape(len(some), -1), *rest])[:, order])
    return triangle


class Design:
    """Triangular factors of the rows: quickly from their sums, or accurately by QR."""

    wording = (
        "the lagged samples are nearly dependent",
        "the coefficients",
        "Use fewer lags, or pass loading=",
    )
    """For a warning: the cause, what may be wrong, and what to do."""
    refused_condition = math.inf
    """The rows' condition past which they count as dependent, even if no one column shows it."""

    def __init__(self, recording: Recording, shape: Shape, rows: int) -> None:
        self.recording, self.shape, self.rows = recording, shape, rows

    def sum(self, task: Callable[[Piece], _T], merge: Callable[[_T, _T], _T] = operator.add) -> _T:
        """One pass, over pieces whose `Piece.inside` windows are the rows."""
        return self.recording.sum(task, self.shape.reach, merge)

    @lazy
    def gram(self) -> Array:
        """The rows' Gram matrix, in the columns' `Shape.order`, for the cost of a correlation."""
        shape, recording = self.shape, self.recording
        sizes, instead = (3, shape.size, shape.size), 'use fewer lags, or method="yule-walker"'
        require_memory(sizes, recording.dtype.itemsize, "the normal equations", instead)
        task = partial(_sums, shape, recording.task_workers)
        sums = self.sum(task, GramSums.merged)
        recording.checked(sums.correlations)
        recording.checked(sums.newest)
        return gram_of(shape, sums)

    @property
    def covariance(self) -> Array:
        """The inputs' covariance at lag 0, over the rows."""
        return self.gram[-self.shape.inputs :, -self.shape.inputs :].T / self.rows

    def _rows_triangle(self) -> Array:
        return self.sum(partial(triangle_of_rows, self.shape), triangle_of)

    @lazy
    def _data_triangle(self) -> Array:
        return self._rows_triangle()

    @property
    def has_qr(self) -> bool:
        """Whether `by_qr` has already made its pass."""
        return "_data_triangle" in vars(self)

    def ridge(self, loading: float) -> Array:
        """What white noise of that variance would add to the diagonal of the Gram matrix."""
        return np.where(np.arange(self.shape.size) < self.shape.constant, 0, loading * self.rows)

    def penalties(self, loading: float, weights: Array) -> Array:
        """The penalty's matrix times the weights."""
        return self.ridge(loading)[: len(weights), None] * weights

    def by_sums(self, loading: float, size: int | None = None) -> tuple[Array, float]:
        """`cholesky_of` the Gram matrix of the first ``size`` columns, with the loading."""
        return cholesky_of(self.gram[:size, :size], self.ridge(loading)[:size])

    def by_qr(self, loading: float) -> Array:
        """The same factor with no condition squared, in one pass and O(T (m p)^2).

        A column that depends on the others gets a pivot the size of its rounding, and not zero.
        """
        floor = _EPS * np.sqrt(np.abs(self.gram.diagonal())) + np.finfo(float).tiny ** 0.5
        return triangle_of(
            self._data_triangle, np.diag(np.hypot(self.ridge(loading) ** 0.5, floor))
        )
