"""Multiplying by a Hermitian block Toeplitz matrix, through its spectrum."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import workspace
from .._base.arrays import Array
from .._base.threads import run_all, split
from .._base.workspace import doubles_in
from .._jit.target import LINE
from .._kernels.fft import hermitian
from .._kernels.fft.passes import PAIR
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.solve import operators
from .spectral import Transform, scratch_doubles, spectrum_doubles, spectrum_of

DIRECT_BLOCKS = 4
"""Up to this many blocks, direct products beat the shortest transform."""
NO_SPECTRUM = np.empty((0, 0))
THREAD_DOUBLES = 300_000
"""The least of a spectrum that repays a thread. Less than twice as much stays in cache."""
_LARGE_BLOCK, _FEW_COLUMNS, _LONG = 12, 4, 250_000


def first_row(blocks: Array) -> Array:
    """The ``(m, m, n)`` first block row, from the ``(n, m, m)`` first block column."""
    return np.conjugate(blocks.transpose(2, 1, 0), order="C")


@functools.lru_cache(maxsize=1024)
def needs(shape: tuple[int, int, int], dtype: np.dtype) -> tuple[int, int]:
    """The longest transform, and the workspace, for any kernel on ``(m, k, n)`` vectors."""
    m, k, n = shape
    size, vectors = size_for(2 * n, dtype.kind == "c"), doubles_in(shape, dtype)
    products = spectrum_doubles(size, m * k) + spectrum_doubles(size, 2 * m * k)
    products = n * vectors if n <= DIRECT_BLOCKS else products + scratch_doubles(size)
    return size, 6 * vectors + doubles_in((k,)) + products


@functools.lru_cache(maxsize=1024)
def needs_afresh(shape: tuple[int, int, int], dtype: np.dtype) -> tuple[int, int]:
    """As `needs`, with room to make the operators' spectra and norms as well."""
    (m, k, n), (size, doubles) = shape, needs(shape, dtype)
    return size, doubles + 3 * spectrum_doubles(size, m * m) + 4 * (m * m + n) + m + k + 8 * LINE


def applied(kernel: Callable[..., None], operator: tuple[Any, ...], x: Array) -> Array:
    """The result of one of `_kernels.operators` on ``(m, k, n)`` vectors."""
    size, doubles = needs(x.shape, x.dtype)
    work, result = workspace.borrow(doubles), np.empty(x.shape, x.dtype)
    kernel(operator, np.ascontiguousarray(x), result, twiddles(size), work)
    workspace.give_back(work)
    return result


def hermitian_spectrum(lags: Array, least: int, workers: int) -> Array:
    """Of the matrix with that first block row. It wraps round unless ``least`` is ``2n - 1``."""
    size = size_for(least, lags.dtype.kind == "c")
    spectrum = spectrum_of(lags, size, workers, range(1, lags.shape[2]), conjugate=True)
    operators.complete_spectrum(spectrum, lags)
    return spectrum


def is_shared(shape: tuple[int, ...], workers: int) -> bool:
    """Whether a few ``(m, k, n)`` vectors are so long that threads should share each product."""
    m, k, n = shape
    return workers > 1 and m > 1 and k <= _FEW_COLUMNS and n > DIRECT_BLOCKS and m * n >= _LONG


def by_upper_triangle(spectrum: Array, x: Array, workers: int) -> Array:
    """`operators.apply_matrix`, reading half of the spectrum, which threads share out."""
    m, k, n = x.shape
    transform = Transform.of(spectrum, x.dtype, workers)
    given, image = transform.forward(np.ascontiguousarray(x)), transform.blank(m, k)

    def multiply(part: slice) -> None:
        work, job = workspace.borrow(m * k * PAIR + LINE), (m, k, part.start, part.stop)
        hermitian.multiply(spectrum, given.values, image.values, job, work)
        workspace.give_back(work)

    run_all(multiply, split(len(spectrum), min(workers, spectrum.size // THREAD_DOUBLES)))
    return transform.inverse(image, range(n))


def multiplied(matrix: tuple[Array, Array], x: Array, workers: int) -> Array:
    """The product with ``(m, k, n)`` vectors, given the first block row and the spectrum."""
    (m, k, _), spectrum = x.shape, matrix[1]
    mostly_reads = spectrum.size >= 2 * THREAD_DOUBLES and m >= _LARGE_BLOCK and k <= _FEW_COLUMNS
    if mostly_reads or is_shared(x.shape, workers):
        return by_upper_triangle(spectrum, x, workers)
    return applied(operators.apply_matrix, matrix, x)


class Product:
    def __init__(self, lags: Array, workers: int = 1) -> None:
        n = lags.shape[2]
        spectrum = (
            NO_SPECTRUM if n <= DIRECT_BLOCKS else hermitian_spectrum(lags, 2 * n - 1, workers)
        )
        self.matrix = lags, spectrum
        """As the kernels take it."""
        self._workers = workers

    def __call__(self, x: Array) -> Array:
        return multiplied(self.matrix, x, self._workers)
