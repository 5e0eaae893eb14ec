"""Multiplying by a Hermitian block Toeplitz matrix, through its spectrum."""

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


def applied(kernel: Callable[..., None], doubles: int, operator: Any, x: Array) -> Array:
    """The result of one of `operators` on ``(m, k, n)`` vectors."""
    result, table = np.empty(x.shape, x.dtype), twiddles(len(operator.spectrum) * LANES)
    workspace.call(kernel, doubles, operator, np.ascontiguousarray(x), result, table)
    return result


def hermitian_spectrum(lags: Array, least: int, workers: int) -> Array:
    """Of the matrix with that first block row. It wraps round unless ``least`` is ``2n - 1``."""
    size = size_for(least, lags.dtype.kind == "c")
    spectrum = spectrum_of(lags, size, workers, range(1, lags.shape[2]), conjugate=True)
    operators.complete_spectrum(spectrum, lags)
    return spectrum


class Product:
    """The matrix with that first block row, or with ``length`` a circulant of about that length."""

    def __init__(self, lags: Array, workers: int = 1, length: int | None = None) -> None:
        n = lags.shape[2]
        is_direct = length is None and n <= tuning.DIRECT_BLOCKS
        spectrum = (
            NO_SPECTRUM if is_direct else hermitian_spectrum(lags, length or 2 * n - 1, workers)
        )
        self.matrix, self._workers = Matrix(lags, spectrum), workers
        self._table = twiddles(len(spectrum) * LANES)  # held, so that a long one is made only once

    def __call__(self, x: Array) -> Array:
        """The product with ``(m, k, n)`` vectors."""
        (m, _, n), spectrum = x.shape, self.matrix.spectrum
        if min(self._workers, spectrum.size // tuning.THREAD_DOUBLES) > 1:
            transform = Transform.of(spectrum, x.dtype, self._workers)
            return transform.convolve(Spectrum(spectrum, m, m), np.ascontiguousarray(x), range(n))
        doubles = operators.product_work(x.shape, m, len(spectrum) * LANES, x.dtype)
        return applied(operators.apply_matrix, doubles, self.matrix, x)
