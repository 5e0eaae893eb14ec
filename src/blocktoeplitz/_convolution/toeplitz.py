"""Multiplying by a block Toeplitz matrix, through its spectrum.

A Hermitian one is given by its first block row. Any other, of ``r`` by ``c`` blocks that are each
``k`` by ``l``, is given by ``c`` and its ``(k, l, r + c - 1)`` *diagonals*, which run from the top
right corner to the bottom left.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array
from .._jit.target import LANES
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Matrix
from .._kernels.solve import operators
from .spectral import Spectrum, Transform, spectrum_of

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


def hermitian_spectrum(lags: Array, least: int, workers: int) -> Array:
    """The spectrum, for at least ``least`` terms, of the matrix with that first block row.

    Products with it may wrap round, as a circulant's do, unless ``least`` is ``2n - 1`` or more.
    """
    size = size_for(least, lags.dtype.kind == "c")
    spectrum = spectrum_of(lags, size, workers, range(1, lags.shape[2]), conjugate=True)
    operators.complete_spectrum(spectrum, lags)
    return spectrum


class Product:
    """Multiplies by the Hermitian matrix with that first block row.

    Given ``length``, the lags wrap round instead, in a circulant of at least that length. On
    vectors with more terms than there are lags, that circulant serves for each segment of a band.
    """

    def __init__(self, lags: Array, workers: int = 1, length: int | None = None) -> None:
        n = lags.shape[2]
        is_direct = length is None and n <= tuning.DIRECT_BLOCKS
        spectrum = (
            NO_SPECTRUM if is_direct else hermitian_spectrum(lags, length or 2 * n - 1, workers)
        )
        self.matrix, self._workers = Matrix(lags, spectrum), workers
        self.table = twiddles(len(spectrum) * LANES)  # held, so that a long one is made only once

    def _is_band(self, n: int) -> bool:
        return self.matrix.lags.shape[2] < n

    def work(self, shape: tuple[int, int, int]) -> int:
        """The doubles of workspace for vectors of that shape."""
        (m, _, n), (lags, spectrum) = shape, self.matrix
        if self._is_band(n):
            return operators.segment_work(m, len(spectrum) * LANES, lags.dtype)
        return operators.product_work(shape, m, len(spectrum) * LANES, lags.dtype)

    def __call__(self, x: Array) -> Array:
        """The product with ``(m, k, n)`` vectors."""
        (m, _, n), spectrum = x.shape, self.matrix.spectrum
        if min(self._workers, spectrum.size // tuning.THREAD_DOUBLES) > 1 and not self._is_band(n):
            transform = Transform.of(spectrum, x.dtype, self._workers)
            return transform.convolve(Spectrum(spectrum, m, m), np.ascontiguousarray(x), range(n))
        doubles = self.work(x.shape)
        return apply_operator(operators.apply_matrix, doubles, self.matrix, x, self.table)


def diagonals_of(column: Array, row: Array) -> Array:
    return np.concatenate([row[:0:-1], column]).transpose(1, 2, 0).copy()


def adjoint_diagonals(diagonals: Array) -> Array:
    return np.conjugate(diagonals.swapaxes(0, 1)[:, :, ::-1], order="C")


def has_zero_column(diagonals: Array, width: int) -> bool:
    counts = np.pad(diagonals.any(axis=0).cumsum(axis=1), ((0, 0), (1, 0)))
    return bool((counts[:, -width:] == counts[:, :width]).any())


def dense_of(diagonals: Array, width: int) -> Array:
    """The matrix with that many block columns. Each of its rows is a window on the diagonals."""
    k, l, _ = diagonals.shape
    flat = diagonals[:, :, ::-1].swapaxes(1, 2).reshape(k, -1)
    windows = np.lib.stride_tricks.sliding_window_view(flat, width * l, axis=1)
    return windows[:, ::-l].swapaxes(0, 1).copy().reshape(-1, width * l)


class GeneralProduct:
    """Multiplies by the matrix that has those diagonals, and ``width`` block columns."""

    def __init__(self, diagonals: Array, width: int, workers: int) -> None:
        self._transform = Transform(diagonals.shape[2], diagonals.dtype, workers)
        self._spectrum = self._transform.forward(diagonals)
        self._terms = range(width - 1, diagonals.shape[2])

    def __call__(self, x: Array) -> Array:
        """The product with ``(l, count, c)`` vectors."""
        return self._transform.convolve(self._spectrum, np.ascontiguousarray(x), self._terms)
