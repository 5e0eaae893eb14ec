"""The matrix and its inverse, applied to ``(m, k, n)`` vectors.

The matrix is one convolution. The inversion formula (see `_solvers.factored`) is a correlation with
the generator, a weighting, and a convolution with the generator. They take a `Matrix` and an
`Inverse` record. With very few blocks those have no spectrum, and `direct` serves.

A band is applied to a long vector in overlapping *segments*, which stay in the cache.
"""

from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tuning import DIRECT_BLOCKS
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    dual_use,
    flush_subnormals,
    is_complex,
    kernel,
    linked,
    restore_mode,
    routine,
)
from ..._jit.signatures import Numbers3, Reals1, Reals2
from ..._jit.target import LANES
from ..fft.hermitian import complete
from ..fft.product import multiply_spectra, scratch_work
from ..fft.transform import forward_rows, inverse_rows, size_for, spectrum_doubles, spectrum_shape
from ..layouts import GeneralMatrix, Inverse, Matrix, new_forward, new_inverse, new_product
from ..loops import add_row, clear, scale_row
from .direct import apply_lattice, apply_stripe, lattice_work, operator_work

_BY_MATRIX, _INTO_FORMULA, _OUT_OF_FORMULA = range(3)


@dual_use
def spectrum_size(n: int, is_complex: bool) -> int:
    """The frequencies of either operator's spectrum; none if products are taken directly."""
    return size_for(2 * n, is_complex) if n > DIRECT_BLOCKS else 0


@tuning.remembered
def product_work(shape: tuple[int, int, int], rows: int, size: int, dtype: np.dtype) -> int:
    """For a product from ``(m, k, n)`` vectors to ``(rows, k, n)``, at ``size`` frequencies."""
    m, k, n = shape
    if not size:
        return operator_work(m * n, dtype)
    return spectrum_doubles(size, m * k) + spectrum_doubles(size, rows * k) + scratch_work(size)


@tuning.remembered
def inverse_work(shape: tuple[int, int, int], dtype: np.dtype, by_lattice: bool) -> int:
    m, k, n = shape
    size = spectrum_size(n, dtype.kind == "c")
    if by_lattice or not size:
        return lattice_work(shape, dtype)
    return doubles_in((2 * m, k, n), dtype) + product_work(shape, 2 * m, size, dtype)


def segment_work(m: int, size: int, dtype: np.dtype) -> int:
    """For a product by segments, at ``size`` frequencies."""
    return 2 * doubles_in((m, 2 * size)) + product_work((m, 1, 0), m, size, dtype)


@kernel
def complete_spectrum(spectrum: Reals2, lags: Numbers3) -> None:
    complete(spectrum, lags)


@routine
def _convolve(
    spectrum: Any, x: Any, out: Any, form: int, start: int, table: Any, work: Any
) -> None:
    """One FFT product: by a matrix, or as the formula's first or second half, as ``form`` says.

    ``out`` gets the terms from ``start``. The vectors are conjugated on their way into the formula
    and out of it, so that one spectrum of the generator serves both halves.
    """
    enters, leaves = form == _INTO_FORMULA, form == _OUT_OF_FORMULA
    (inner, k, n), rows, size = x.shape, len(out), len(spectrum) * LANES
    given, work = carve(work, spectrum_shape(size, inner * k), work)
    image, work = carve(work, spectrum_shape(size, rows * k), work)
    mode = flush_subnormals()
    forward_rows(x, given, new_forward(inner * k, stop=n, conjugate=enters), table, work)
    job = new_product(rows, inner, k, stop=len(spectrum), transpose=leaves, conjugate=enters)
    multiply_spectra(spectrum, given, image, job, work)
    inverse_rows(image, out, new_inverse(rows * k, start=start, conjugate=leaves), table, work)
    restore_mode(mode)


@kernel
def apply_by_segments(
    band: tuple[Reals2, int, int], x: Numbers3, out: Numbers3, table: Reals2, work: Reals1
) -> None:
    """``out = T x``. The band is a spectrum, and its diagonals below and above the main one."""
    spectrum, below, above = band
    (m, k, n), length = x.shape, len(spectrum) * LANES * (2 - is_complex(x))
    hop = length - below - above
    given, work = carve(work, (m, 1, length), x)
    image, work = carve(work, (m, 1, hop), x)
    clear(out)
    for j in range(k):
        for start in range(0, n, hop):
            clear(given)
            for c in range(m):
                add_row(given, c, x, c * k + j, start - below, n, 1.0)
            _convolve(spectrum, given, image, _BY_MATRIX, below, table, work)
            for c in range(m):
                add_row(out, c * k + j, image, c, -start, hop, 1.0)


_by_segments = linked(apply_by_segments)


@kernel
def apply_matrix(matrix: Matrix, x: Numbers3, out: Numbers3, table: Reals2, work: Reals1) -> None:
    """``out = R x``."""
    lags, spectrum, stripe = matrix
    if lags.shape[2] < x.shape[2]:
        reach = lags.shape[2] - 1
        _by_segments((spectrum, reach, reach), x, out, table, work)
    elif len(spectrum):
        _convolve(spectrum, x, out, _BY_MATRIX, 0, table, work)
    else:
        apply_stripe(stripe, x, out, table, work)


@routine
def apply_general_matrix(matrix: GeneralMatrix, x: Any, out: Any, table: Any, work: Any) -> None:
    """``out = T x``."""
    _convolve(matrix.spectrum, x, out, _BY_MATRIX, x.shape[2] - 1, table, work)


@routine
def _by_formula(inverse: Inverse, b: Any, out: Any, table: Any, work: Any) -> None:
    (m, k, n), variances = b.shape, inverse.record.current
    inner, work = carve(work, (2 * m, k, n), b)
    _convolve(inverse.spectrum, b, inner, _INTO_FORMULA, 0, table, work)
    for r in range(2 * m):
        weight = 1.0 / variances[0, r] if r < m else -1.0 / variances[1, r - m]
        for row in range(r * k, (r + 1) * k):
            scale_row(inner, row, weight)
    _convolve(inverse.spectrum, inner, out, _OUT_OF_FORMULA, 0, table, work)


@routine
def _replace_ends(inverse: Inverse, b: Any, out: Any, table: Any, work: Any) -> None:
    """Replace the first and last terms of ``out``, where the inverse is not Toeplitz.

    The first are those of ``P^H V'^-1 P b``, where the rows of ``P`` are shifts of the p
    polynomials. The last come likewise from the q polynomials.
    """
    (m, k, n), reach, variances = b.shape, inverse.reach, inverse.record.current
    end, work = carve(work, (m, k, 2 * reach + 1), b)
    inner, work = carve(work, (2 * m, k, reach), b)
    for side in range(2):
        origin, first = side * (n - end.shape[2]), side * (reach + 1)
        clear(end)
        for row in range(m * k):
            add_row(end, row, b, row, origin, n, 1.0)
        _convolve(inverse.spectrum, end, inner, _INTO_FORMULA, 0, table, work)
        for row in range(2 * m * k):
            r = row // k
            scale_row(inner, row, (r // m == side) / variances[side, r % m])
        _convolve(inverse.spectrum, inner, end, _OUT_OF_FORMULA, 0, table, work)
        for row in range(m * k):
            for t in range(first, first + reach):
                out[row // k, row % k, origin + t] = end[row // k, row % k, t]


@kernel
def apply_inverse(
    inverse: Inverse, b: Numbers3, out: Numbers3, table: Reals2, work: Reals1
) -> None:
    """``out = R^-1 b``."""
    if not len(inverse.spectrum):
        apply_lattice(inverse.record, b, out, work)
    elif not len(inverse.band):
        _by_formula(inverse, b, out, table, work)
    else:
        _by_segments((inverse.band, inverse.reach, inverse.reach), b, out, table, work)
        _replace_ends(inverse, b, out, table, work)


times_inverse = linked(apply_inverse)
