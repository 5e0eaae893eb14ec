"""A checked solve that makes its own spectra in the workspace, and keeps nothing.

A small matrix may never be solved with again, and to keep its spectra costs as much as to make
them. The input is the `Factors` record. The bits of the solution are those of `checked.solve`.
"""

from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SINGULAR
from ..._base.workspace import doubles_in
from ..._jit.language import carve, is_complex, kernel, linked, routine
from ..._jit.signatures import Numbers2, Reals1, Reals2
from ..fft.transform import forward_rows, spectrum_doubles, spectrum_shape
from ..layouts import UNVERIFIED, Factors, Inverse, Matrix, Measure, Stripe, new_forward, new_part
from ..schur.runs import gain_of
from . import checked, norms, operators
from .checked import solve_columns
from .norms import ODDS, estimate_inverse_norm
from .operators import spectrum_size

_complete, _bound_norms = linked(operators.complete_spectrum), linked(norms.bound_norms)


@routine
def _fill_stripe(lags: Any, rows: Any) -> None:
    for r in range(len(rows)):
        for column in range(rows.shape[1]):
            rows[r, column] = lags[r, column % len(lags), column // len(lags)]


@tuning.remembered
def solve_work(shape: tuple[int, int, int], dtype: np.dtype, by_lattice: bool) -> int:
    m, _, n = shape
    size = spectrum_size(n, dtype.kind == "c")
    held = spectrum_doubles(0 if by_lattice else size, 2 * m * m)
    held += doubles_in((0 if size else m, m * n), dtype)
    held += spectrum_doubles(size, m * m) + doubles_in((m,)) + doubles_in((2,))
    return held + max(
        norms.bound_work(m, n, dtype),
        norms.inverse_norm_work(m, n, dtype, by_lattice),
        checked.factored_work(shape, dtype, by_lattice),
    )


@kernel
def solve(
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
