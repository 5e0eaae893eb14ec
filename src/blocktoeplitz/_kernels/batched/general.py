"""Stacks of general square systems, with no Python between the parts.

A triangular matrix of one channel goes by substitution, and any other by its embedding.

The input is ``(count, n, m, m)`` first columns and rows. Each solve carries one more right-hand
side, of noise: only a regular matrix can leave it a small residual. A matrix is in doubt unless a
few steps of iterative refinement settle both the solution and the noise. The embedding is
described in `solve.embedding`.
"""

import math
from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import BOUND, PROBE_RESIDUAL
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, is_complex, kernel, linked, reshaped, routine
from ..._jit.signatures import Integers1, Numbers3, Numbers4, Reals1, Reals2
from ..fft.transform import forward_rows, size_for, spectrum_doubles, spectrum_shape
from ..layouts import (
    UNVERIFIED,
    Embedded,
    GeneralMatrix,
    Inverse,
    Limits,
    Measure,
    Mixing,
    Record,
    Triangle,
    new_forward,
)
from ..loops import add_row, clear, energy, row_product
from ..probes import fill_probe
from ..schur import opening
from ..solve import embedding
from ..solve.checked import columns_from_series, series_from_columns
from ..solve.embedding import embed_rows, equilibrate_rows, is_regular
from ..solve.refinement import count_unverified, refine, refine_work

_recursion = linked(opening.factor)


@helper
def _reach(entries: Any) -> int:
    """The index of the last entry that is not zero, or 0."""
    last = len(entries) - 1
    while last and entries[last] == 0:
        last -= 1
    return last


@routine
def _solve(
    matrix: GeneralMatrix,
    inverse: Any,
    norm: float,
    exponents: Any,
    b: Any,
    x: Any,
    errors_of_b: Any,
    table: Any,
    work: Any,
) -> int:
    """Solve for ``(N, k)`` columns, with the probe as one more; `UNVERIFIED` unless both pass."""
    m, k, n = exponents.shape[1], b.shape[1], len(b) // exponents.shape[1]
    own, work = carve(work, (m, k, n), b)
    sizes, work = carve(work, (k,), m)
    probe, work = carve(work, (m, n), b)
    vectors, work = carve(work, (2, m, k + 1, n), b)
    reals, work = carve(work, (m + k + 3,), work)
    given, solved = vectors[0], vectors[1]
    units, norms, errors = reals[:m], reals[m : m + 2], reals[m + 2 :]
    series_from_columns(b, exponents[0], own, sizes)
    fill_probe(reshaped(probe, (m * n,)))
    clear(given)
    norms[0] = norms[1] = norm
    for c in range(m):
        units[c] = 1.0
        add_row(given, c * (k + 1) + k, probe, c, 0, n, 1.0)
        for j in range(k):
            add_row(given, c * (k + 1) + j, own, c * k + j, 0, n, 1.0)
    measure = Measure(units, norms)
    steps = refine(inverse, matrix, measure, BOUND, given, solved, errors, table, work)
    if steps == UNVERIFIED:
        return steps
    of_probe = 0.0
    for row in range(k, m * (k + 1), k + 1):
        of_probe += row_product(solved, row, solved, row)
    growth = norm * math.sqrt(of_probe)
    residual = errors[k] * (growth + math.sqrt(m * n))
    clear(own)
    for row in range(m * k):
        add_row(own, row, solved, row + row // k, 0, n, 1.0)
    for j in range(k):
        errors_of_b[j] = errors[j]
    is_in_range = columns_from_series(own, exponents[1], sizes, x)
    return steps if is_in_range and is_regular(residual, growth, PROBE_RESIDUAL) else UNVERIFIED


@tuning.remembered
def stack_work(shape: tuple[int, int, int], width: int, dtype: np.dtype, leaf_steps: int) -> int:
    """For ``(m, k, n)`` right-hand sides, and blocks of that width in the embedding."""
    m, k, n = shape
    size, square = size_for(2 * n, dtype.kind == "c"), width * width * n
    numbers = m * m * (2 * n - 1), square, 2 * square, 2 * square
    held = sum(doubles_in((count,), dtype) for count in numbers)
    held += sum(doubles_in((count,)) for count in (2 * m, 2 * square, 2 * width))
    solving = sum(doubles_in((m, count, n), dtype) for count in (k, 1, 2 * (k + 1)))
    solving += doubles_in((k,)) + doubles_in((m + k + 3,))
    solving += spectrum_doubles(size, m * m) + spectrum_doubles(size, 2 * width * width)
    of_inverse = embedding.precondition_work(width, k + 1, n, size, dtype)  # above the matrix's
    return held + max(
        embedding.equilibrate_work(m),
        embedding.embed_work(m, width, n, dtype),
        opening.factor_work(width, n, dtype, leaf_steps),
        solving + refine_work((m, k + 1, n), dtype, of_inverse),
    )


@kernel
def solve_stack(
    mixing: Mixing,
    limits: Limits,
    table: Reals2,
    columns: Numbers4,
    rows: Numbers4,
    b: Numbers3,
    x: Numbers3,
    errors: Reals2,
    steps: Integers1,
    work: Reals1,
) -> int:
    """Solve for ``(count, N, k)`` right-hand sides."""
    (_, n, m, _), width = columns.shape, mixing.u.shape[1]
    size = size_for(2 * n, is_complex(columns))
    diagonals, work = carve(work, (m, m, 2 * n - 1), columns)
    exponents, work = carve(work, (2, m), m)
    lags, work = carve(work, (width, width, n), columns)
    coefs, work = carve(work, (n, width, width, 2), columns)
    variances, work = carve(work, (n, width, width, 2), work)
    current, work = carve(work, (2, width), work)
    polynomials, work = carve(work, (2 * width, width, n), columns)
    record = Record(coefs, variances, current, -math.inf)
    of_matrix, rest = carve(work, spectrum_shape(size, m * m), work)
    of_inverse, rest = carve(rest, spectrum_shape(size, 2 * width * width), rest)
    matrix = GeneralMatrix(of_matrix)
    embedded = Embedded(mixing, Inverse(of_inverse, record, of_inverse[:0], 0))
    for s in range(len(columns)):
        steps[s] = UNVERIFIED
        norm = equilibrate_rows(columns[s], rows[s], exponents, diagonals, work)
        if not 0 < norm < math.inf:
            continue
        below, above = _reach(diagonals[0, 0, n - 1 :]), _reach(diagonals[0, 0, n - 1 :: -1])
        if m == 1 and not (below and above):
            pivot = reshaped(lags, (1, 1))
            pivot[0, 0] = diagonals[0, 0, n - 1].conjugate() * (1 / energy(diagonals[0, 0, n - 1]))
            forward_rows(diagonals, of_matrix, new_forward(1, stop=2 * n - 1), table, rest)
            triangle = Triangle(diagonals, pivot, below, above)
            steps[s] = _solve(matrix, triangle, norm, exponents, b[s], x[s], errors[s], table, rest)
            if steps[s]:  # a correction brings the rounding of large entries into small ones
                steps[s] = UNVERIFIED
            continue
        embed_rows(diagonals, mixing, 0.0, lags, work)
        if _recursion(lags, record, polynomials, limits, table, work):
            continue
        forward_rows(diagonals, of_matrix, new_forward(m * m, stop=2 * n - 1), table, rest)
        job = new_forward(2 * width * width, stop=n, delayed=width * width)
        forward_rows(polynomials, of_inverse, job, table, rest)
        steps[s] = _solve(matrix, embedded, norm, exponents, b[s], x[s], errors[s], table, rest)
    return count_unverified(steps)
