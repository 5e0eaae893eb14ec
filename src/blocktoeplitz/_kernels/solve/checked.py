"""Checked solves of a definite system, each in one call, from the caller's columns and back.

The caller's ``(N, k)`` columns become equilibrated ``(m, k, n)`` series of magnitude near 1, which
`refinement` solves for. `solve` takes operators that are ready to multiply.

`solve_uncached` gives the same bits, but makes its own spectra in the workspace. A small matrix may
never be solved with again, and to keep its spectra costs as much as to make them.

`solve_dense` takes the ``(m, N)`` rows of a `Stripe`, and the ``(N, N)`` upper triangle ``L^H`` of
a Cholesky factor, whether the recursion made it or LAPACK did.
"""

import math
from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SINGULAR, SMALLEST_FULL_PRECISION, TARGET
from ..._base.workspace import doubles_in
from ..._jit.language import (
    carve,
    helper,
    is_complex,
    join,
    kernel,
    larger,
    linked,
    reshaped,
    routine,
)
from ..._jit.signatures import Integers1, Numbers2, Numbers3, Reals1, Reals2
from ..fft.transform import forward_rows, spectrum_doubles, spectrum_shape
from ..layouts import (
    UNVERIFIED,
    DenseFactor,
    Factors,
    Inverse,
    Matrix,
    Measure,
    Stripe,
    new_forward,
    new_part,
)
from ..loops import energy, powers_of_two, scale_row
from ..schur.runs import gain_of
from . import direct, norms, operators
from .norms import ODDS, estimate_inverse_norm, regular_limit, unit_of
from .operators import inverse_work, product_work, spectrum_size
from .refinement import refine, refine_work

_NO_EXPONENT = -5000
_complete, _bound_norms = linked(operators.complete_spectrum), linked(norms.bound_norms)
CLEAR_ODDS = 1e4
"""Below `norms.ODDS`, so that one solve of a probe clears most recorded signals."""
_MARGIN = 30  # by which a probe of those odds can make the whole power iteration fall short


@kernel
def scale_in(columns: Numbers2, exponents: Integers1, series: Numbers3, sizes: Integers1) -> None:
    """Fill ``series`` with the ``(N, k)`` columns, equilibrated and brought near magnitude 1.

    Column ``j`` is divided by ``2**sizes[j]`` for that, and ``sizes`` is filled in.
    """
    m, k, n = series.shape
    for j in range(k):
        size = _NO_EXPONENT
        for c in range(m):
            peak = 0.0
            for t in range(n):
                value = series[c, j, t] = columns[t * m + c, j]
                peak = larger(peak, larger(abs(value.real), abs(value.imag)))
            if peak:
                size = larger(size, math.frexp(peak)[1] - exponents[c])
        sizes[j] = size
        for c in range(m):
            for factor in powers_of_two(-size - exponents[c]):
                scale_row(series, c * k + j, factor)


@kernel
def scale_out(series: Numbers3, exponents: Integers1, sizes: Integers1, columns: Numbers2) -> bool:
    """Undo `scale_in` for a solution; False if it may have overflowed or underflowed."""
    m, k, n = series.shape
    is_in_range = True
    for j in range(k):
        total = 0.0
        for c in range(m):
            first, second = powers_of_two(sizes[j] - exponents[c])
            for t in range(n):
                value = series[c, j, t]
                real, imaginary = value.real * first * second, value.imag * first * second
                columns[t * m + c, j] = join(series, real, imaginary)
                total += abs(real) + abs(imaginary)
        is_in_range &= (
            2 * m * n * SMALLEST_FULL_PRECISION <= total < math.inf or sizes[j] == _NO_EXPONENT
        )
    return is_in_range


series_from_columns, columns_from_series = linked(scale_in), linked(scale_out)


def solve_work(shape: tuple[int, int, int], dtype: np.dtype, operator_work: int) -> int:
    """``operator_work`` is the most that the matrix or the inverse needs."""
    held = 2 * doubles_in(shape, dtype) + doubles_in(shape[1:2])
    return held + refine_work(shape, dtype, operator_work)


@tuning.remembered
def factored_work(shape: tuple[int, int, int], dtype: np.dtype, by_lattice: bool) -> int:
    """`solve_work` for a `Matrix` and an `Inverse`."""
    size = spectrum_size(shape[2], dtype.kind == "c")
    of_matrix = product_work(shape, shape[0], size, dtype)
    return solve_work(shape, dtype, max(of_matrix, inverse_work(shape, dtype, by_lattice)))


@kernel
def solve(
    b: Numbers2,
    x: Numbers2,
    errors: Reals1,
    exponents: Integers1,
    inverse: Inverse,
    matrix: Matrix,
    measure: Measure,
    table: Reals2,
    work: Reals1,
) -> int:
    """`refinement.refine` to `TARGET`, for ``(N, k)`` columns in the caller's units.

    A solution that leaves the range of float64 is `UNVERIFIED` too. Another kernel may pass
    any of the records that `refine` takes.
    """
    shape = len(exponents), b.shape[1], len(b) // len(exponents)
    series, work = carve(work, shape, b)
    solution, work = carve(work, shape, b)
    sizes, work = carve(work, (shape[1],), exponents)
    series_from_columns(b, exponents, series, sizes)
    steps = refine(inverse, matrix, measure, TARGET, series, solution, errors, table, work)
    return steps if columns_from_series(solution, exponents, sizes, x) else UNVERIFIED


solve_columns = linked(solve)


@routine
def _fill_stripe(lags: Any, rows: Any) -> None:
    for r in range(len(rows)):
        for column in range(rows.shape[1]):
            rows[r, column] = lags[r, column % len(lags), column // len(lags)]


@tuning.remembered
def uncached_work(shape: tuple[int, int, int], dtype: np.dtype, by_lattice: bool) -> int:
    m, _, n = shape
    size = spectrum_size(n, dtype.kind == "c")
    held = spectrum_doubles(0 if by_lattice else size, 2 * m * m)
    held += doubles_in((0 if size else m, m * n), dtype)
    held += spectrum_doubles(size, m * m) + doubles_in((m,)) + doubles_in((2,))
    return held + max(
        norms.bound_work(m, n, dtype),
        norms.inverse_norm_work(m, n, dtype, by_lattice),
        factored_work(shape, dtype, by_lattice),
    )


@kernel
def solve_uncached(
    factors: Factors,
    is_regular: bool,
    b: Numbers2,
    x: Numbers2,
    errors: Reals1,
    table: Reals2,
    work: Reals1,
) -> int:
    """As `checked.solve`, but a matrix that is singular to working precision is `UNVERIFIED` too.

    ``is_regular`` says that it is already known not to be. To ask only that question, give ``b`` no
    columns.
    """
    lags, exponents, record, polynomials = factors
    (m, _, n), rows = lags.shape, len(polynomials)
    if rows and not is_regular:
        gain = gain_of(polynomials, record.variances, 0, new_part(0, rows))
        is_regular = norms.condition_bound(m * n, gain) < SINGULAR
    if is_regular and not b.size:
        return 0
    size = spectrum_size(n, is_complex(lags))
    of_inverse, work = carve(work, spectrum_shape(size if rows else 0, rows * m), work)
    of_matrix, work = carve(work, spectrum_shape(size, m * m), work)
    stripe, work = carve(work, (0 if size else m, m * n), lags)
    units, work = carve(work, (m,), work)
    bounds, work = carve(work, (2,), work)
    if size:
        forward_rows(lags, of_matrix, new_forward(m * m, stop=n, start=1, conjugate=1), table, work)
        _complete(of_matrix, lags)
    if len(of_inverse):
        job = new_forward(rows * m, stop=n, delayed=m * m)
        forward_rows(polynomials, of_inverse, job, table, work)
    _fill_stripe(lags, stripe)
    matrix = Matrix(lags, of_matrix, Stripe(stripe))
    inverse = Inverse(of_inverse, record, of_inverse[:0], 0)
    measure = Measure(units, bounds)
    _bound_norms(matrix, exponents, measure, table, work)
    limit = SINGULAR / bounds[0]
    if not (is_regular or estimate_inverse_norm(inverse, lags, limit, ODDS, table, work) <= limit):
        return UNVERIFIED
    if not b.size:
        return 0
    return solve_columns(b, x, errors, exponents, inverse, matrix, measure, table, work)


@helper
def _fill_measure(stripe: Any, exponents: Any, measure: Measure) -> None:
    """The bounds on the norm are those of the strongest channel's first row."""
    (m, size), (units, norms) = stripe.shape, measure
    r = 0
    for c in range(m):
        if exponents[c] > exponents[r]:
            r = c
    own = given = 0.0
    for c in range(m):
        units[c], part = unit_of(exponents[c] - exponents[r]), 0.0
        for i in range(c, size, m):
            part += energy(stripe[r, i])
        own, given = own + part, given + part * units[c] * units[c]
    norms[0], norms[1] = math.sqrt(own), math.sqrt(given)


@tuning.remembered
def dense_work(shape: tuple[int, int, int], dtype: np.dtype) -> int:
    """For ``(m, k, n)`` right-hand sides."""
    m, _, n = shape
    held = sum(doubles_in((count,)) for count in (m * n, m, 2))
    each = direct.operator_work(m * n, dtype)
    probing = 2 * doubles_in((m, n), dtype) + each
    return held + max(probing, solve_work(shape, dtype, each))


@kernel
def solve_dense(
    stripe: Numbers2,
    upper: Numbers2,
    exponents: Integers1,
    b: Numbers2,
    x: Numbers2,
    errors: Reals1,
    work: Reals1,
) -> int:
    """As `checked.solve`, but a matrix that may be singular is `UNVERIFIED` too.

    To ask only whether the matrix is well conditioned, give ``b`` no columns.
    """
    m, size = stripe.shape
    reciprocals, work = carve(work, (size,), work)
    units, work = carve(work, (m,), work)
    norms, work = carve(work, (2,), work)
    no_table, like = reshaped(work, (0, 0)), reshaped(stripe, (m, m, size // m))
    for i in range(size):
        reciprocals[i] = 1.0 / upper[i, i].real
    factor, measure = DenseFactor(upper, reciprocals), Measure(units, norms)
    limit = regular_limit(size)
    if not _MARGIN * estimate_inverse_norm(factor, like, limit, CLEAR_ODDS, no_table, work) < limit:
        return UNVERIFIED
    if not b.size:
        return 0
    _fill_measure(stripe, exponents, measure)
    return solve_columns(b, x, errors, exponents, factor, Stripe(stripe), measure, no_table, work)
