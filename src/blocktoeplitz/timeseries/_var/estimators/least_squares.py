"""A VAR by least squares: orders are compared on the same samples, and one is fitted to all."""

import numpy as np

from ...._base.arrays import Array
from ...._recordings.recording import Recording
from . import regression
from .candidates import Candidates, Estimate
from .design import Design, Shape, substituted, triangle_of
from .fit_errors import FitErrors


def candidates(recording: Recording, counts: Array, fit_errors: FitErrors) -> Candidates:
    m, highest, constant = recording.m, len(counts) - 1, bool(fit_errors.demean)

    def design_of(order: int) -> Design:
        return Design(recording, Shape(order, m, 0, constant), int(counts[order]))

    widest = design_of(highest)
    found = regression.factored(widest, fit_errors)

    def estimate(order: int) -> Estimate:
        design = widest if order == highest else design_of(order)
        factor = found if order == highest else regression.factored(design, fit_errors)
        solution = regression.solved(design, fit_errors.loading, *factor)
        offset = solution.weights[0] if constant else None
        lags = slice(int(constant), design.shape.unknowns)
        triangle = np.triu(factor[0][lags, lags])
        return Estimate(
            design.shape.taps(solution.weights), solution.scatter / design.rows, offset, triangle
        )

    logdets, partial = _nested(found[0], m, highest)
    covariance = widest.covariance
    logdets -= m * np.log(widest.rows)
    return Candidates(logdets, widest.rows, covariance, estimate, partial=partial)


def _nested(triangle: Array, m: int, highest: int) -> tuple[Array, Array]:
    """The log-determinant of each order's scatter, and each order's last coefficient.

    A lower order uses the leading columns, so what it leaves is the rest of the targets' rows.
    """
    logdets, partial = np.empty(highest + 1), np.empty((highest, m, m), triangle.dtype)
    left = triangle[-m:, -m:]
    for order in range(highest, -1, -1):
        logdets[order] = 2 * np.log(np.abs(left.diagonal())).sum()
        if order:
            own = slice(-(highest - order + 2) * m, -(highest - order + 1) * m)
            explained = triangle[own, -m:]
            partial[order - 1] = substituted(triangle[own, own], explained).T
            left = triangle_of(left, explained)
    return logdets, partial
