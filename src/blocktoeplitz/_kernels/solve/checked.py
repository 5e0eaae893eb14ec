"""A checked solve in one call, and the backward error that every route is judged by."""

import math
from typing import Any

from ..._base.tolerances import SMALLEST_FULL_PRECISION, TARGET
from ..._jit.compiler import helper, inner_kernel, linked, routine
from ..._jit.scalars import larger, smaller
from ..._jit.views import carve, join
from ..loops import add_row, row_product, scale_row
from . import operators
from .lattice import apply_inverse

_CORRECTIONS = 3
_NO_EXPONENT = -5000

_apply_matrix, _apply_formula = linked(operators.apply_matrix), linked(operators.apply_formula)


@helper
def backward_error(r_energy: float, x_energy: float, b_energy: float, norm: float) -> float:
    """``|r| / (|R||x| + |b|)``, or infinity if a norm is not finite."""
    error = math.sqrt(r_energy) / (norm * math.sqrt(x_energy) + math.sqrt(b_energy) + 1e-300)
    return error if error + x_energy < math.inf else math.inf


@inner_kernel
def backward_errors(r: Any, x: Any, b: Any, measure: Any, errors: Any) -> float:
    """`backward_error` for each column of ``(m, k, n)`` vectors; and the worst.

    ``measure`` is ``(units, norms)``: the channels' sizes in the caller's units, and bounds on
    ``|R|`` equilibrated and in those units. The worse of the two errors counts.
    """
    units, norms = measure
    m, k, _ = r.shape
    worst = 0.0
    for j in range(k):
        r_own = x_own = b_own = r_given = x_given = b_given = 0.0
        for c in range(m):
            row, weight = c * k + j, units[c] * units[c]
            of_r, of_x = row_product(r, row, r, row), row_product(x, row, x, row)
            of_b = row_product(b, row, b, row)
            r_own, x_own, b_own = r_own + of_r, x_own + of_x, b_own + of_b
            r_given, x_given = r_given + of_r * weight, x_given + of_x / weight
            b_given += of_b * weight
        own = backward_error(r_own, x_own, b_own, norms[0])
        errors[j] = larger(own, backward_error(r_given, x_given, b_given, norms[1]))
        worst = larger(worst, errors[j])
    return worst


@helper
def _factors(exponent: int) -> tuple[float, float]:
    """Two powers of two, since their product may be out of range."""
    half = smaller(larger(exponent >> 1, -1022), 1022)
    return math.ldexp(1.0, half), math.ldexp(1.0, smaller(larger(exponent - half, -1022), 1023))


@inner_kernel
def scale_in(columns: Any, exponents: Any, series: Any, sizes: Any) -> None:
    """``(N, k)`` columns as equilibrated series of magnitude near 1, less a power of two each."""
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
            for factor in _factors(-size - exponents[c]):
                scale_row(series, c * k + j, factor)


@inner_kernel
def scale_out(series: Any, exponents: Any, sizes: Any, columns: Any) -> bool:
    """Undo `scale_in` for a solution; False if it may have overflowed or underflowed."""
    m, k, n = series.shape
    plain = True
    for j in range(k):
        total = 0.0
        for c in range(m):
            first, second = _factors(sizes[j] - exponents[c])
            for t in range(n):
                value = series[c, j, t]
                real, imaginary = value.real * first * second, value.imag * first * second
                columns[t * m + c, j] = join(series, real, imaginary)
                total += abs(real) + abs(imaginary)
        plain &= 2 * m * n * SMALLEST_FULL_PRECISION <= total < math.inf or sizes[j] == _NO_EXPONENT
    return plain


_errors, _scale_in, _scale_out = linked(backward_errors), linked(scale_in), linked(scale_out)


@routine
def _refine(b: Any, x: Any, formula: Any, system: Any, errors: Any, table: Any, work: Any) -> float:
    """Measure ``x``, and correct it by the formula for as long as that plainly helps."""
    matrix, measure = system
    r, work = carve(work, b.shape, b)
    step, work = carve(work, b.shape, b)
    m, k, n = b.shape
    before = worst = math.inf
    for turn in range(_CORRECTIONS + 1):
        _apply_matrix(matrix, x, r, table, work)
        for row in range(m * k):
            add_row(r, row, b, row, 0, n, -1.0)
        worst = _errors(r, x, b, measure, errors)
        if worst <= TARGET or turn == _CORRECTIONS or not 10 * worst < before:
            break
        before = worst
        _apply_formula(formula, r, step, table, work)
        for row in range(m * k):
            if errors[row % k] > TARGET:
                add_row(x, row, step, row, 0, n, -1.0)
    return worst


@inner_kernel
def solve(
    b: Any, x: Any, errors: Any, exponents: Any, formula: Any, system: Any, table: Any, work: Any
) -> bool:
    """Solve for ``(N, k)`` columns; True if nothing more need be done or said.

    ``system`` is ``(matrix, measure)``. With no room for ``errors``, the solution is unchecked.
    """
    shape = (len(exponents), b.shape[1], len(b) // len(exponents))
    series, work = carve(work, shape, b)
    solution, work = carve(work, shape, b)
    sizes, work = carve(work, (shape[1],), exponents)
    _scale_in(b, exponents, series, sizes)
    _apply_formula(formula, series, solution, table, work)
    met = (
        not len(errors) or _refine(series, solution, formula, system, errors, table, work) <= TARGET
    )
    return _scale_out(solution, exponents, sizes, x) and met


@inner_kernel
def solve_by_lattice(
    b: Any, x: Any, exponents: Any, record: Any, system: Any, table: Any, work: Any
) -> bool:
    """As `solve`, by the recorded rotations. It checks the solution, but corrects nothing."""
    matrix, measure = system
    m, k, n = shape = (len(exponents), b.shape[1], len(b) // len(exponents))
    series, work = carve(work, shape, b)
    solution, work = carve(work, shape, b)
    r, work = carve(work, shape, b)
    sizes, work = carve(work, (k,), exponents)
    errors, work = carve(work, (k,), work)
    _scale_in(b, exponents, series, sizes)
    apply_inverse(record, series, solution, work)
    _apply_matrix(matrix, solution, r, table, work)
    for row in range(m * k):
        add_row(r, row, series, row, 0, n, -1.0)
    met = _errors(r, solution, series, measure, errors) <= TARGET
    return _scale_out(solution, exponents, sizes, x) and met
