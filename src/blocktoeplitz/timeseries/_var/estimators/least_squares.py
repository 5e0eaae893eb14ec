"""A VAR by least squares: orders are compared on the same samples, and one is fitted to all."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._fitting.diagnosis import FitErrors
from ...._fitting.samples import Samples
from ...._recordings.piece import Piece
from ...._solvers.least_squares.dense import QR, SAFE_CONDITION, Cholesky, substitute
from ...._solvers.least_squares.design import Design
from ...._solvers.least_squares.equations import USUAL_ERROR, Equations
from ...._solvers.least_squares.solving import factor_by_qr
from ...._solvers.least_squares.windows import Shape, Windows, triangle_of
from .candidates import Candidates, Estimate

# Corrections mend only the weights, while the criteria and the tests need the factor itself.
_WORST_CONDITION, _CHEAP_QR_FLOPS = 1e11, 2e7


def _on_windows(task: Callable[[Windows], Any], piece: Piece) -> Any:
    return task(piece.inside())


def equations_of(samples: Samples, counts: Array, fit_errors: FitErrors, order: int) -> Equations:
    """The regression of each sample on the ``order`` before it."""

    def read(task: Callable[[Windows], Any], merge: Any) -> Any:
        return samples.sum(partial(_on_windows, task), order, merge)

    shape = Shape(order, samples.m, 0, bool(fit_errors.demean))
    design = Design(shape, read, int(counts[order]), samples.task_workers)
    return Equations(design, fit_errors.loading)


def candidates(samples: Samples, counts: Array, fit_errors: FitErrors) -> Candidates:
    m, highest = samples.m, len(counts) - 1

    @cache
    def factor(order: int) -> tuple[Cholesky, Array]:
        design = (equations := equations_of(samples, counts, fit_errors, order)).design
        covariance = design.gram[-m:, -m:].T / design.count
        fit_errors.require_varying(covariance)
        if samples.is_low_precision or not order:
            fit_errors.require_independent(covariance)
        is_cheap = design.count * design.shape.size**2 < _CHEAP_QR_FLOPS
        if (found := Cholesky(equations)).condition > (
            SAFE_CONDITION if is_cheap else _WORST_CONDITION
        ):
            with fit_errors.naming_the_cause(covariance):
                found = factor_by_qr(equations)
        return found, covariance

    def estimate(order: int) -> Estimate:
        found = factor(order)[0]
        if (solution := found.solve()).error > USUAL_ERROR and not isinstance(found, QR):
            solution = (found := QR(found.equations)).solve()
        weights, error, scatter = solution
        shape, rest = found.equations.shape, found.triangle[-m:, -m:]
        fit_errors.warn_if_inaccurate(error)
        noise = (rest.T @ rest.conj() if scatter is None else scatter) / counts[order]
        offset, lags = weights[0] if shape.constant else None, slice(int(shape.constant), -m)
        triangle = np.triu(found.triangle[lags, lags])
        return Estimate(shape.taps(weights), (noise + adjoint(noise)) / 2, offset, triangle)

    (widest, covariance), rows = factor(highest), int(counts[-1])
    logdets, last = _nested(widest.triangle, m, highest)
    return Candidates(logdets - m * np.log(rows), rows, covariance, estimate, partial=last)


def _nested(triangle: Array, m: int, highest: int) -> tuple[Array, Array]:
    """The log-determinant of each order's scatter, and each order's last coefficient.

    A lower order uses the leading columns, so what it leaves is the rest of the targets' rows.
    """
    logdets, last = np.empty(highest + 1), np.empty((highest, m, m), triangle.dtype)
    left = triangle[-m:, -m:]
    for order in range(highest, -1, -1):
        logdets[order] = 2 * np.log(np.abs(left.diagonal())).sum()
        if order:
            own = slice(-(highest - order + 2) * m, -(highest - order + 1) * m)
            explained = triangle[own, -m:]
            last[order - 1] = substitute(triangle[own, own], explained).T
            left = triangle_of(left, explained)
    return logdets, last
