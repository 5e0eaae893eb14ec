"""A VAR by least squares: orders are compared on the same samples, and one is fitted to all."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._base.errors import NotPositiveDefiniteError
from ...._fitting.diagnosis import FitErrors
from ...._fitting.samples import Samples
from ...._recordings.piece import Piece
from ...._solvers.least_squares.dense import (
    QR,
    SAFE_CONDITION,
    Cholesky,
    first_dependent,
    substitute,
)
from ...._solvers.least_squares.design import Design
from ...._solvers.least_squares.equations import USUAL_ERROR, Equations
from ...._solvers.least_squares.windows import Exog, Shape, Windows, triangle_of
from ..orders import Candidates
from ..state import Fit, State, new_state

# Corrections mend only the weights, while the criteria and the tests need the factor itself.
_WORST_CONDITION, _CHEAP_QR_FLOPS = 1e11, 2e7
_ROUNDING = 1e-13  # of the samples' size, mean included
_NO_EXOG = Exog()


def _on_windows(task: Callable[[Windows], Any], piece: Piece) -> Any:
    return task(piece.inside())


def equations_of(
    samples: Samples, counts: Array, fit_errors: FitErrors, order: int, exog: Exog = _NO_EXOG
) -> Equations:
    """The regression of each sample on the ``order`` before it, and on any outside inputs."""
    reach = max(order, exog.lags)

    def read(task: Callable[[Windows], Any], merge: Any) -> Any:
        return samples.sum(partial(_on_windows, task), reach, merge)

    shape = Shape(reach, samples.m, 0, bool(fit_errors.demean), exog, reach - order)
    design = Design(shape, read, int(counts[order]), samples.task_workers)
    return Equations(design, fit_errors.loading)


def _factor_by_qr(equations: Equations, covariance: Array, center: Array, errors: FitErrors) -> QR:
    """If a regressor depends on those before it, the error names that one."""
    found, shape, exog = QR(equations), equations.shape, equations.shape.exog
    column = first_dependent(shape, equations.design.triangle)
    if column is not None and column < exog.unknowns:
        raise NotPositiveDefiniteError(
            f"column {column % exog.k} of exog, at lag {column // exog.k}, is zero or is a "
            "combination of its other columns, their lags and the intercept. Drop it. The "
            "intercept takes the place of a constant, or of one dummy in a full set"
            + ". A trend or a season repeats its own lags, so it needs exog_lags=0"
            * (exog.lags > 0),
            column + 1,
        )
    column, now = first_dependent(shape, found.triangle), found.triangle[:, -shape.own :]
    # QR resolves close channels, so only a combination that is mere rounding counts as zero.
    sizes = np.linalg.norm(now, axis=0) + np.abs(center) * equations.design.count**0.5
    if column is not None or np.linalg.norm(now / sizes, -2) < _ROUNDING:
        errors.require_independent(covariance)
    if column is not None:
        raise errors.predictable(column - exog.unknowns + 1, shape.own)
    return found


def _with_constant(state: State, constant: Array, exog_center: Array) -> State:
    """Add the fitted constant, restated for outside inputs that keep their means."""
    offset, spread = constant.copy(), np.sqrt(state.noise_variances)
    if state.exog.k and (leading := state.fit.leading) is not None:
        leading[0, 1 : len(leading)] += leading[0, 0] * np.tile(exog_center, state.exog.lags + 1)
        offset -= state.exog_coefs.sum(axis=0) @ exog_center
    gain = (np.eye(state.m) - state.coefs.sum(axis=0)) * spread / spread[:, None]
    try:
        shift = np.linalg.solve(gain, offset / spread)
    except np.linalg.LinAlgError:  # an exact unit root, which leaves the mean open
        shift = np.linalg.lstsq(gain, offset / spread)[0]
    return state._replace(offset=offset, mean=state.center + spread * shift)


def candidates(
    samples: Samples, counts: Array, fit_errors: FitErrors, exog: Exog = _NO_EXOG
) -> Candidates:
    """The last channels of the samples are ``exog``. Order ``k`` has ``counts[k]`` residuals."""
    m, highest = samples.m - exog.k, len(counts) - 1

    @cache
    def factor(order: int) -> tuple[Cholesky, Array]:
        design = (equations := equations_of(samples, counts, fit_errors, order, exog)).design
        covariance = design.gram[-m:, -m:].T / design.count
        fit_errors.require_varying(covariance)
        if samples.is_low_precision or not order:
            fit_errors.require_independent(covariance)
        is_cheap = design.count * design.shape.size**2 < _CHEAP_QR_FLOPS
        worst = SAFE_CONDITION if is_cheap else _WORST_CONDITION
        if (found := Cholesky(equations)).condition > worst:
            found = _factor_by_qr(equations, covariance, samples.center[:m], fit_errors)
        return found, covariance

    def estimate(order: int) -> State:
        found = factor(order)[0]
        if (solution := found.solve()).error > USUAL_ERROR and not isinstance(found, QR):
            solution = (found := QR(found.equations)).solve()
        weights, error, scatter = solution
        shape, rest = found.equations.shape, found.triangle[-m:, -m:]
        fit_errors.warn_if_inaccurate(error)
        noise = (rest.T @ rest.conj() if scatter is None else scatter) / counts[order]
        taps, first, whole = shape.taps(weights), shape.leading, found.triangle[:-m, :-m]
        triangle, leading = np.triu(whole[first:, first:]), np.triu(whole[:first])
        fit = Fit(None, partial=last, triangle=triangle, leading=leading)
        coefs, noise = taps[1 : order + 1, :, :m], (noise + adjoint(noise)) / 2
        state = new_state(coefs, noise, samples.center[:m], fit)
        if exog.k:
            state = state._replace(exog_coefs=taps[: exog.lags + 1, :, m:].copy())
        return _with_constant(state, weights[0], samples.center[m:]) if shape.constant else state

    (widest, covariance), rows = factor(highest), int(counts[-1])
    logdets, last = _nested(widest.triangle, m, highest)
    return Candidates(logdets - m * np.log(rows), rows, covariance, estimate)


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
