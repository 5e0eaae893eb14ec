"""A checked solve of a definite system in one call, from the caller's columns and back.

The caller's ``(N, k)`` columns become equilibrated ``(m, k, n)`` series of magnitude near 1, which
`refinement` solves for.
"""

import math

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SMALLEST_FULL_PRECISION, TARGET
from ..._base.workspace import doubles_in
from ..._jit.language import carve, join, kernel, larger, linked
from ..._jit.signatures import Integers1, Numbers2, Numbers3, Reals1, Reals2
from ..layouts import UNVERIFIED, Inverse, Matrix, Measure
from ..loops import powers_of_two, scale_row
from .operators import inverse_work, product_work, spectrum_size
from .refinement import refine, refine_work

_NO_EXPONENT = -5000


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
