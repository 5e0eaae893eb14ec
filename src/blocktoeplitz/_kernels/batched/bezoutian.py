"""Stacks of systems, each from its blocks to its answer in one call, as `factor` would take it.

Only the plain case is vouched for. The general route gives any other its answer, warning or error.
"""

import math
from typing import Any

from ..._base.tolerances import HERMITIAN_TOLERANCE, SINGULAR
from ..._jit.compiler import helper, kernel, linked, routine
from ..._jit.views import carve, is_complex, join
from ..fft import transform
from ..fft.transform import size_for, spectrum_shape
from ..loops import clear, energy
from ..schur import determinant, planes, runs
from ..solve import checked as solution
from ..solve import norms, operators

_LARGEST_SCALE = 1e150

_equilibrate, _double, _gain = linked(planes.equilibrate), linked(runs.double), linked(runs.gain)
_forward, _complete = linked(transform.forward), linked(operators.complete_spectrum)
_bound_norms, _solve = linked(norms.bound_norms), linked(solution.solve)
_leading_logdets = linked(determinant.leading_logdets)


@routine
def _load_first(blocks: Any, loading: float, first: Any) -> bool:
    """The Hermitian part of lag 0, with its loading; False unless that is plainly allowed."""
    plain = True
    for r in range(len(first)):
        for c in range(len(first)):
            skew = blocks[0, c, r].conjugate() - blocks[0, r, c]
            limit = HERMITIAN_TOLERANCE**2 * blocks[0, r, r].real * blocks[0, c, c].real
            plain &= energy(skew) <= limit
            first[r, c] = 0.5 * (blocks[0, r, c] + blocks[0, c, r].conjugate())
        first[r, r] += loading
        plain &= 1 / _LARGEST_SCALE < first[r, r].real < _LARGEST_SCALE
    return plain


@routine
def _factor(blocks: Any, options: Any, state: Any, table: Any, work: Any) -> bool:
    """Fill ``state = (lags, exponents, record, polynomials)``; False if there is any doubt."""
    loading, limits = options
    lags, exponents, record, polynomials = state
    n, m, _ = blocks.shape
    first, work = carve(work, (m, m), blocks)
    scales, work = carve(work, (m,), work)
    if not _load_first(blocks, loading, first):
        return False
    _equilibrate(blocks, first, exponents, scales, lags)
    clear(record[0][0])
    for c in range(m):
        record[2][0, c] = record[2][1, c] = lags[c, c, 0].real
    if _double(lags, 0, record, polynomials, limits, table, work):
        return False
    for c in range(m):
        polynomials[c, c, 0] += 1.0
        polynomials[m + c, c, n - 1] += 1.0
    return 2.0 * (m * n) * (m * n) * _gain(polynomials, record[1], 0, (0, 2 * m)) < SINGULAR


@kernel
def solve_afresh(state: Any, b: Any, x: Any, table: Any, work: Any) -> bool:
    """As `solution.solve`, making the spectra and the norms that it takes in the workspace."""
    lags, exponents, record, polynomials = state
    m, _, n = lags.shape
    size = size_for(2 * n, is_complex(lags))
    of_matrix, work = carve(work, spectrum_shape(size, m * m), work)
    of_formula, work = carve(work, spectrum_shape(size, 2 * m * m), work)
    units, work = carve(work, (m,), work)
    bounds, work = carve(work, (2,), work)
    errors, work = carve(work, (b.shape[1],), work)
    _forward(lags, of_matrix, (0, m * m, 0, 1, n, 0, 1), table, work)
    _complete(of_matrix, lags)
    _forward(polynomials, of_formula, (0, 2 * m * m, 0, 0, n, m * m, 0), table, work)
    matrix, measure = (lags, of_matrix), (units, bounds)
    _bound_norms(matrix, exponents, measure, table, work)
    formula = (polynomials, of_formula, record[2])
    return _solve(b, x, errors, exponents, formula, (matrix, measure), table, work)


_solved, _solve_by_lattice = linked(solve_afresh), linked(solution.solve_by_lattice)


@kernel
def solve_by_lattice_afresh(state: Any, b: Any, x: Any, size: int, table: Any, work: Any) -> bool:
    """The same for `solution.solve_by_lattice`. With a ``size`` of 0, products are direct."""
    lags, exponents, record = state
    m, _, n = lags.shape
    spectrum, work = carve(work, spectrum_shape(size, m * m), work)
    units, work = carve(work, (m,), work)
    bounds, work = carve(work, (2,), work)
    if size:
        _forward(lags, spectrum, (0, m * m, 0, 1, n, 0, 1), table, work)
        _complete(spectrum, lags)
    matrix, measure = (lags, spectrum), (units, bounds)
    _bound_norms(matrix, exponents, measure, table, work)
    return _solve_by_lattice(b, x, exponents, record, (matrix, measure), table, work)


@routine
def _logdet(state: Any, work: Any) -> float:
    _, exponents, record, _ = state
    logdets, _ = carve(work, (len(record[0]),), work)
    diagonal = 0.0
    for c in range(len(exponents)):
        diagonal += math.log(record[1][0, c, c, 0]) + math.log(4.0) * exponents[c]
    _leading_logdets(record, diagonal, logdets)
    return logdets[-1]


@routine
def _divide(state: Any, side: int, weights: Any, error: Any, work: Any) -> bool:
    """The backward (0) or forward (1) predictor, as `_linalg.polynomials.predictors` gives it."""
    _, exponents, record, polynomials = state
    m, n = polynomials.shape[1:]
    rows, work = carve(work, (m, n, m), polynomials)
    scales, _ = carve(work, (m,), work)
    for done in range(m):
        k = done if side else m - 1 - done
        scales[k] = math.ldexp(1.0, exponents[k])
        for t in range(n):
            for c in range(m):
                value = polynomials[side * m + k, c, n - 1 - t if side else t]
                if not t:
                    value = join(rows, math.sqrt(record[2][side, k]) * (c == k), 0.0)
                for u in range(0 if side else k + 1, k if side else m):
                    value -= polynomials[side * m + k, u, side * (n - 1)] * rows[u, t, c]
                rows[k, t, c] = value
    total = 0.0
    for r in range(m):
        for c in range(m):
            ratio = scales[r] / scales[c]
            for t in range(1, n):
                weights[t - 1, r, c] = rows[r, t, c] * ratio
                total += energy(weights[t - 1, r, c])
        for c in range(r + 1):
            value = join(rows, 0.0, 0.0)
            for u in range(m):
                value += rows[r, 0, u] * rows[c, 0, u].conjugate() * (scales[r] * scales[c])
            error[c, r], error[r, c] = value.conjugate(), value if c < r else value.real
    return total < math.inf


@helper
def _blank_state(blocks: Any, work: Any) -> Any:
    _, n, m, _ = blocks.shape
    lags, work = carve(work, (m, m, n), blocks)
    exponents, work = carve(work, (m,), m)
    coefs, work = carve(work, (n, m, m, 2), blocks)
    variances, work = carve(work, (n, m, m, 2), work)
    current, work = carve(work, (2, m), work)
    polynomials, work = carve(work, (2 * m, m, n), blocks)
    return (lags, exponents, (coefs, variances, current), polynomials), work


@kernel
def solve_stack(blocks: Any, options: Any, b: Any, results: Any, table: Any, work: Any) -> None:
    """Fill ``results = (x, logdet, vouched)``; if there is room for ``logdet``, nothing is solved.

    ``options`` is the loading, and the limits that `runs.double` takes.
    """
    x, logdets, vouched = results
    state, work = _blank_state(blocks, work)
    for s in range(len(blocks)):
        vouched[s] = _factor(blocks[s], options, state, table, work)
        if vouched[s] and len(logdets):
            logdets[s] = _logdet(state, work)
        elif vouched[s]:
            vouched[s] = _solved(state, b[s], x[s], table, work)


@kernel
def predict_stack(blocks: Any, options: Any, results: Any, table: Any, work: Any) -> None:
    """Fill ``results = (weights, errors, vouched)``, each matrix's backward before its forward."""
    weights, errors, vouched = results
    state, work = _blank_state(blocks, work)
    for s in range(len(blocks)):
        plain = _factor(blocks[s], options, state, table, work)
        for side in range(2):
            plain = plain and _divide(state, side, weights[side][s], errors[side][s], work)
        vouched[s] = plain
