"""A checked solve that makes its own spectra in the workspace, and keeps nothing.

A small matrix may never be solved with again, and to keep its spectra costs as much as to make
them. The input is the `Factors` record. The bits of the solution are those of `checked.solve`.
"""

from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SINGULAR
from ..._base.workspace import doubles_in
from ..._jit.compiler import kernel, linked, routine
from ..._jit.views import carve, is_complex
from ..fft.transform import forward_rows, spectrum_doubles, spectrum_shape
from ..layouts import Factors, Inverse, Matrix, Measure, new_forward, new_part
from ..loops import add_row, clear
from ..schur.runs import gain_of
from . import checked, norms, operators
from .checked import solve_columns
from .operators import spectrum_size

_complete, _bound_norms = linked(operators.complete_spectrum), linked(norms.bound_norms)
_inverse_norm = linked(norms.inverse_norm)


@routine
def _shift_q_rows(polynomials: Any, generator: Any) -> None:
    _, m, n = polynomials.shape
    clear(generator)
    for row in range(len(polynomials) * m):
        add_row(generator, row, polynomials, row, -(row >= m * m), n, 1.0)


@tuning.remembered
def solve_work(shape: tuple[int, int, int], dtype: np.dtype, by_lattice: bool) -> int:
    m, k, n = shape
    size, entries = spectrum_size(n, dtype.kind == "c"), 0 if by_lattice else 2 * m * m
    held = spectrum_doubles(size, entries) + doubles_in((0 if size else entries, n), dtype)
    held += spectrum_doubles(size, m * m) + sum(doubles_in((count,)) for count in (m, 2, k))
    return held + max(
        norms.bound_work(m, n, dtype),
        norms.inverse_norm_work(m, n, dtype, by_lattice),
        checked.factored_work(shape, dtype, by_lattice),
    )


@kernel
def solve(factors: Factors, is_regular: bool, b: Any, x: Any, table: Any, work: Any) -> bool:
    """Solve for ``(N, k)`` columns ``b`` into ``x``; True if the solution is verified.

    It is False too if the matrix is singular to working precision. ``is_regular`` says that the
    matrix is already known not to be. To ask only that question, give ``b`` no columns.
    """
    lags, exponents, record, polynomials = factors
    (m, _, n), rows = lags.shape, len(polynomials)
    if rows and not is_regular:
        is_regular = (
            norms.condition_bound(
                m * n, gain_of(polynomials, record.variances, 0, new_part(0, rows))
            )
            < SINGULAR
        )
    if is_regular and not b.size:
        return True
    size, generator = spectrum_size(n, is_complex(lags)), polynomials
    of_inverse, work = carve(work, spectrum_shape(size, rows * m), work)
    of_matrix, work = carve(work, spectrum_shape(size, m * m), work)
    units, work = carve(work, (m,), work)
    bounds, work = carve(work, (2,), work)
    errors, work = carve(work, (b.shape[1],), work)
    if size:
        forward_rows(lags, of_matrix, new_forward(m * m, stop=n, start=1, conjugate=1), table, work)
        _complete(of_matrix, lags)
        job = new_forward(rows * m, stop=n, delayed=m * m)
        forward_rows(polynomials, of_inverse, job, table, work)
    else:
        generator, work = carve(work, polynomials.shape, polynomials)
        _shift_q_rows(polynomials, generator)
    matrix, inverse = Matrix(lags, of_matrix), Inverse(generator, of_inverse, record)
    measure = Measure(units, bounds)
    _bound_norms(matrix, exponents, measure, table, work)
    limit = SINGULAR / bounds[0]
    if not (is_regular or _inverse_norm(inverse, limit, table, work) <= limit):
        return False
    if not b.size:
        return True
    return solve_columns(b, x, errors, exponents, inverse, matrix, measure, table, work)
