"""The matrix and the inversion formula, applied to ``(m, k, n)`` vectors.

Each takes its ``(rows, m, n)`` sequence and that sequence's spectrum. With very few blocks the
spectrum has no rows, and the products are taken directly.
"""

from typing import Any

from ..._jit.compiler import inner_kernel, linked, routine, vectorized
from ..._jit.mode import flush_subnormals, restore_mode
from ..._jit.scalars import smaller
from ..._jit.target import LANES
from ..._jit.views import carve, reshaped
from ..fft import product, transform
from ..fft.hermitian import complete
from ..fft.transform import spectrum_shape
from ..loops import add_conjugate, clear, dot, scale_row

_RUNNING_TERMS = 16  # in one sum; more like terms would round the same way too often

_forward, _inverse = linked(transform.forward), linked(transform.inverse)
_multiply = linked(product.multiply)


@inner_kernel
def complete_spectrum(spectrum: Any, lags: Any) -> None:
    complete(spectrum, lags)


@linked
@vectorized
def _upper_directly(row: Any, x: Any, out: Any, work: Any) -> None:
    """``out[t] = sum_s row[s] @ x[t+s]``."""
    m, k, n = x.shape
    ahead, _ = carve(work, (k * n, m * n), x)
    for j in range(k):
        for t in range(n):
            for c in range(m):
                for s in range(n):
                    ahead[j * n + t, c * n + s] = x[c, j, t + s] if t + s < n else 0.0
    rows, results = reshaped(row, (len(row), m * n)), reshaped(out, (len(row), k * n))
    for r in range(len(row)):
        for i in range(k * n):
            results[r, i] = dot(rows[r], ahead[i])


@linked
@vectorized
def _add_lower_directly(row: Any, y: Any, out: Any, least: int, work: Any) -> None:
    """``out[t+s] += row[s]^H @ y[t]``, for ``s`` from ``least``."""
    m, k, n = out.shape
    terms, _ = carve(work, (m * n,), out)
    rows = reshaped(row, (len(row), m * n))
    for top in range(0, len(row), _RUNNING_TERMS):
        for j in range(k):
            for t in range(n - least):
                clear(terms)
                for r in range(top, smaller(top + _RUNNING_TERMS, len(row))):
                    add_conjugate(terms, y[r, j, t], rows[r])
                for s in range(least, n - t):
                    for c in range(m):
                        out[c, j, t + s] += terms[c * n + s]


@routine
def _convolve(
    spectrum: Any, x: Any, out: Any, form: tuple[int, ...], table: Any, work: Any
) -> None:
    """``form`` is whether to transpose and to conjugate the spectrum, ``x`` and ``out``."""
    transpose, conjugate, conjugate_x, conjugate_out = form
    (inner, k, n), rows, size = x.shape, len(out), len(spectrum) * LANES
    given, work = carve(work, spectrum_shape(size, inner * k), work)
    image, work = carve(work, spectrum_shape(size, rows * k), work)
    mode = flush_subnormals()
    _forward(x, given, (0, inner * k, 0, 0, n, 0, conjugate_x), table, work)
    job = (rows, inner, k, 0, transpose, conjugate, 0, len(spectrum))
    _multiply(spectrum, given, image, job, work)
    _inverse(image, out, (0, rows * k, 0, 0, conjugate_out), table, work)
    restore_mode(mode)


@inner_kernel
def apply_matrix(matrix: Any, x: Any, out: Any, table: Any, work: Any) -> None:
    """``out = R x``, given ``matrix = (lags, spectrum)``."""
    lags, spectrum = matrix
    if len(spectrum):
        _convolve(spectrum, x, out, (0, 0, 0, 0), table, work)
    else:
        _upper_directly(lags, x, out, work)
        _add_lower_directly(lags, x, out, 1, work)


@inner_kernel
def apply_formula(formula: Any, b: Any, out: Any, table: Any, work: Any) -> None:
    """``out = R^-1 b``, given ``formula = (generator, spectrum, variances)``."""
    generator, spectrum, variances = formula
    m, k, n = b.shape
    inner, work = carve(work, (2 * m, k, n), b)
    if len(spectrum):
        # Conjugating the vectors on the way in and out spares conjugating the generator.
        _convolve(spectrum, b, inner, (0, 1, 1, 0), table, work)
    else:
        _upper_directly(generator, b, inner, work)
    for r in range(2 * m):
        weight = 1.0 / variances[0, r] if r < m else -1.0 / variances[1, r - m]
        for row in range(r * k, (r + 1) * k):
            scale_row(inner, row, weight)
    if len(spectrum):
        _convolve(spectrum, inner, out, (1, 0, 0, 1), table, work)
    else:
        clear(out)
        _add_lower_directly(generator, inner, out, 0, work)
