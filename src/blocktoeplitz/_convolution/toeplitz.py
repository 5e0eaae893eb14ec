"""Multiplying by a block Toeplitz matrix, through its spectrum.

A Hermitian one is given by its first block row. Any other, of ``r`` by ``c`` blocks that are each
``k`` by ``l``, is given by ``c`` and its ``(k, l, r + c - 1)`` *diagonals*, which run from the top
right corner to the bottom left.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._jit.target import LANES
from .._kernels.layouts import Matrix, Stripe
from .._kernels.solve import operators
from .spectral import Spectrum, Transform

NO_SPECTRUM = np.empty((0, 0))


def first_row(blocks: Array) -> Array:
    """The ``(m, m, n)`` first block row, from the ``(n, m, m)`` first block column."""
    return np.conjugate(blocks.transpose(2, 1, 0), order="C")


def segment_length(reach: int, n: int) -> int:
    """The least length of the segments for a band of that reach, on vectors of ``n`` terms."""
    return min(max(tuning.SEGMENT_TERMS, tuning.SEGMENT_REACHES * reach), n + 2 * reach)


def apply_operator(
    kernel: Callable[..., None], doubles: int, operator: Any, x: Array, table: Array
) -> Array:
    """The result of one of `operators` on ``(m, k, n)`` vectors."""
    result = np.empty(x.shape, x.dtype)
    workspace.call(kernel, doubles, operator, np.ascontiguousarray(x), result, table)
    return result


class Product:
    """Multiplies by the Hermitian matrix with that first block row.

    Given ``length``, the lags wrap round instead, in a circulant of at least that length. On
    vectors with more terms than there are lags, that circulant serves for each segment of a band.
    """

    def __init__(self, lags: Array, workers: int = 1, length: int | None = None) -> None:
        m, _, n = lags.shape
        self._transform = Transform(length or 2 * n - 1, lags.dtype, workers)
        self.table = self._transform.table
        if length is None and n <= tuning.DIRECT_BLOCKS:
            rows = lags.swapaxes(1, 2).copy().reshape(m, -1)
            self.matrix = Matrix(lags, NO_SPECTRUM, Stripe(rows))
        else:
            spectrum = self._transform.forward(lags, terms=range(1, n), conjugate=True).values
            parts = split(len(spectrum), min(workers, spectrum.size // tuning.THREAD_DOUBLES))
            run_shared(lambda own: operators.complete_spectrum(spectrum[own], lags), parts, workers)
            self.matrix = Matrix(lags, spectrum, Stripe(lags[0, :0]))

    def _is_band(self, n: int) -> bool:
        return self.matrix.lags.shape[2] < n

    def work(self, shape: tuple[int, int, int]) -> int:
        """The doubles of workspace for vectors of that shape."""
        (m, _, n), (lags, spectrum, _) = shape, self.matrix
        if self._is_band(n):
            return operators.segment_work(m, len(spectrum) * LANES, lags.dtype)
        return operators.product_work(shape, m, len(spectrum) * LANES, lags.dtype)

    def __call__(self, x: Array) -> Array:
        """The product with ``(m, k, n)`` vectors."""
        (m, _, n), spectrum, transform = x.shape, self.matrix.spectrum, self._transform
        threads = min(transform.workers, spectrum.size // tuning.THREAD_DOUBLES)
        if threads > 1 and not self._is_band(n):
            return transform.convolve(Spectrum(spectrum, m, m), np.ascontiguousarray(x), range(n))
        doubles = self.work(x.shape)
        return apply_operator(operators.apply_matrix, doubles, self.matrix, x, self.table)


def causal_filter(taps: Array, n: int) -> Callable[[Array], Array]:
    """The product of ``(m, k, n)`` vectors with the causal filter of ``(w, m, m)`` taps."""
    below, m = len(taps) - 1, taps.shape[1]
    transform = Transform(segment_length(-(-below // 2), n), taps.dtype)
    band = transform.forward(taps.transpose(1, 2, 0).copy()).values, below, 0
    doubles = operators.segment_work(m, transform.size, taps.dtype)
    kernel = operators.apply_by_segments
    return partial(apply_operator, kernel, doubles, band, table=transform.table)


def diagonals_of(column: Array, row: Array) -> Array:
    return np.concatenate([row[:0:-1], column]).transpose(1, 2, 0).copy()


def adjoint_diagonals(diagonals: Array) -> Array:
    return np.conjugate(diagonals.swapaxes(0, 1)[:, :, ::-1], order="C")


def has_zero_column(diagonals: Array, width: int) -> bool:
    counts = np.pad(diagonals.any(axis=0).cumsum(axis=1), ((0, 0), (1, 0)))
    return bool((counts[:, -width:] == counts[:, :width]).any())


def block_rows(diagonals: Array, width: int) -> Array:
    """An ``(r, k, width * l)`` view of the block rows, each a window on the diagonals."""
    k, l, _ = diagonals.shape
    flat = diagonals[:, :, ::-1].swapaxes(1, 2).reshape(k, -1)
    return np.lib.stride_tricks.sliding_window_view(flat, width * l, axis=1)[:, ::-l].swapaxes(0, 1)


def dense_of(diagonals: Array, width: int) -> Array:
    """The matrix with that many block columns."""
    return block_rows(diagonals, width).copy().reshape(-1, width * diagonals.shape[1])


class GeneralProduct:
    """Multiplies by the matrix that has those diagonals, and ``width`` block columns."""

    def __init__(self, diagonals: Array, width: int, workers: int) -> None:
        self._transform = Transform(diagonals.shape[2], diagonals.dtype, workers)
        self._spectrum = self._transform.forward(diagonals)
        self._terms = range(width - 1, diagonals.shape[2])

    def __call__(self, x: Array) -> Array:
        """The product with ``(l, count, c)`` vectors."""
        return self._transform.convolve(self._spectrum, np.ascontiguousarray(x), self._terms)
