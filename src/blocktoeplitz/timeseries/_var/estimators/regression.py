"""Least squares on a `Design`, as accurate as QR and usually for the cost of its sums."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, solve_triangular

from ...._base.arrays import REAL, Array, adjoint
from ...._base.errors import warn_inaccurate
from ...._kernels.probes import probe
from ...._linalg.diagnosis import dependent_channel
from ...._recordings.piece import Piece
from .design import Design, Shape, substituted
from .fit_errors import FitErrors

_EPS = float(np.finfo(float).eps)
# Conditions of the Gram matrix, which are the square of the regressors'.
_SAFE_CONDITION = 1e5
_REFINABLE_CONDITION = 1e11
_TRIED_CONDITION = 1e14  # of a filter, whose triangle is not used again
_CHEAP_QR_FLOPS = 2e7
_DEPENDENT_SHARE = 1e-13  # of a column's norm
_SETTLED, USUAL_ERROR = 1e-10, 1e-9
_DOUBTFUL_CONDITION, DOUBTFUL_ERROR = 1e6, 1e-7
_REFINEMENTS = 4
_POWER_STEPS = 8


class Solution(NamedTuple):
    weights: Array
    """``(unknowns, targets)``: the constant, then lag by lag."""
    scatter: Array
    """``sum_t e[t] e[t]^H``, with what the loading adds."""


def _residual_sums(shape: Shape, weights: Array, workers: int, piece: Piece) -> Array:
    windows, skipped = piece.inside(), int(not shape.outputs)
    taps = shape.taps(weights)
    taps = np.concatenate([np.zeros((skipped, *taps.shape[1:])), taps])
    errors = windows.errors(taps, shape.targets, workers)
    if shape.constant:
        errors -= windows.marked[:, None] * weights[0]
    lagged = windows.correlated(errors, shape.inputs, workers)[skipped:].swapaxes(1, 2)
    constant = errors.sum(axis=0, keepdims=True)[: shape.constant]
    return np.concatenate([constant, lagged.reshape(-1, errors.shape[1]), errors.T @ errors.conj()])


def descent(design: Design, loading: float, weights: Array) -> tuple[Array, Array]:
    """One pass: the normal equations' residual at these weights, and the errors' scatter."""
    task = partial(_residual_sums, design.shape, weights, design.recording.task_workers)
    sums, penalties = design.recording.checked(design.sum(task)), design.penalties(loading, weights)
    scatter = sums[len(weights) :] + penalties.T @ weights.conj()
    return sums[: len(weights)] - penalties, scatter + np.diag(
        design.ridge(loading)[len(weights) :]
    )


def refined(
    design: Design, loading: float, weights: Array, correct: Callable[[Array], Array], scales: Array
) -> tuple[Solution, float]:
    """Correct the weights by residuals from the data; also the size of the last correction."""
    for _ in range(_REFINEMENTS):
        lacking, scatter = descent(design, loading, weights)
        step = correct(lacking)
        weights, scatter = weights + step, scatter - step.T @ lacking.conj()
        sizes = [np.abs(scales[:, None] * part).max(axis=0) for part in (step, weights)]
        change = float((sizes[0] / np.where(sizes[1] > 0, sizes[1], 1)).max())
        if change <= _SETTLED:
            break
    return Solution(weights, (scatter + adjoint(scatter)) / 2), change


def _from_triangle(triangle: Array, unknowns: int) -> Solution:
    weights, rest = triangle[:unknowns, unknowns:], triangle[unknowns:, unknowns:]
    if unknowns:
        weights = substituted(triangle[:unknowns, :unknowns], weights)
    scatter = rest.T @ rest.conj()
    return Solution(weights, (scatter + adjoint(scatter)) / 2)


def factored(design: Design, fit_errors: FitErrors) -> tuple[Array, float]:
    """The triangular factor, and the condition that its error grows with: 0 after QR."""
    shape, covariance = design.shape, design.covariance
    if design.recording.is_low_precision or not shape.lagged - shape.inputs + shape.outputs:
        fit_errors.require_independent(covariance)
    fit_errors.require_varying(covariance)
    if shape.outputs:
        triangle, condition = _with_outputs(design, fit_errors.loading)
    else:
        triangle, condition = design.by_sums(fit_errors.loading)
    is_cheap = design.rows * shape.size**2 < _CHEAP_QR_FLOPS
    limit = _TRIED_CONDITION if shape.outputs else _REFINABLE_CONDITION
    if condition <= (_SAFE_CONDITION if is_cheap else limit):
        return triangle, condition
    return by_qr(design, fit_errors), 0.0


def first_lost(shape: Shape, triangle: Array) -> int | None:
    """The first lagged column of a QR factor that depends on those before it, if any does."""
    lagged = slice(int(shape.constant), shape.unknowns)
    own = np.append(np.abs(triangle.diagonal()), np.zeros(shape.size))[lagged]
    lost = np.flatnonzero(own <= _DEPENDENT_SHARE * np.linalg.norm(triangle[:, lagged], axis=0))
    return int(lost[0]) if lost.size else None


def by_qr(design: Design, fit_errors: FitErrors) -> Array:
    triangle = design.by_qr(fit_errors.loading)
    lost, unknowns, limit = (
        first_lost(design.shape, triangle),
        design.shape.unknowns,
        design.refused_condition,
    )
    if lost is None and np.isfinite(limit) and _norm_and_condition(triangle, unknowns)[1] > limit:
        lost = unknowns - 1
    if lost is None:
        return triangle
    channel = None if fit_errors.has_ridge else dependent_channel(design.covariance)
    if channel is None:
        raise fit_errors.predictable(lost + 1, design.shape.inputs)
    raise fit_errors.dependent(channel)


def _with_outputs(design: Design, loading: float) -> tuple[Array, float]:
    """`Design.by_sums` for a filter. It may fit exactly, so only its inputs' condition counts."""
    unknowns = design.shape.unknowns
    leading, condition = design.by_sums(loading, unknowns)
    triangle = np.zeros_like(design.gram)
    if np.isfinite(condition):
        cross = solve_triangular(
            leading, design.gram[:unknowns, unknowns:], "C", check_finite=False
        )
        triangle[:unknowns, :unknowns], triangle[:unknowns, unknowns:] = leading, cross
        left = design.gram.diagonal()[unknowns:].real - np.linalg.norm(cross, axis=0) ** 2
        np.fill_diagonal(triangle[unknowns:, unknowns:], np.sqrt(np.maximum(left, 0)))
    return triangle, condition


def solved(design: Design, loading: float, triangle: Array, condition: float) -> Solution:
    """The solution, given what `factored` returned. Of a filter's scatter, use the diagonal."""
    unknowns = design.shape.unknowns
    solution = _from_triangle(triangle, unknowns)
    if condition > _SAFE_CONDITION and unknowns:
        leading = triangle[:unknowns, :unknowns]
        correct = partial(cho_solve, (leading, False), check_finite=False)
        scales = np.linalg.norm(leading, axis=0)
        better, change = refined(design, loading, solution.weights, correct, scales)
        if change <= USUAL_ERROR:
            return better
        return solved(design, loading, design.by_qr(loading), 0.0)
    if not condition and unknowns:
        _warn_if_sensitive(design, triangle, solution.weights)
    return solution


def _norm_and_condition(triangle: Array, unknowns: int) -> tuple[float, float]:
    """Estimates of both for the unknowns' triangle, with its columns scaled to unit length."""
    leading = triangle[:unknowns, :unknowns] / np.linalg.norm(triangle[:, :unknowns], axis=0)
    large = small = probe(1, 1, unknowns, REAL).ravel()
    for _ in range(_POWER_STEPS):
        large = adjoint(leading) @ (leading @ (large / np.linalg.norm(large)))
        small = cho_solve((leading, False), small / np.linalg.norm(small), check_finite=False)
        if not np.abs(small).max() < 1e150:
            return 1.0, np.inf
    norm = float(np.linalg.norm(large) ** 0.5)
    return norm, norm * float(np.linalg.norm(small) ** 0.5)


def _warn_if_sensitive(design: Design, triangle: Array, weights: Array) -> None:
    """Warn if the first-order error bound of least squares is large."""
    unknowns = len(weights)
    scales = np.linalg.norm(triangle[:, :unknowns], axis=0)
    norm, condition = _norm_and_condition(triangle, unknowns)
    misfit = np.linalg.norm(triangle[unknowns:, unknowns:], axis=0)
    sizes = norm * np.linalg.norm(scales[:, None] * weights, axis=0)
    error = (
        _EPS * condition * (1 + condition * (misfit[sizes > 0] / sizes[sizes > 0]).max(initial=0))
    )
    if condition > _DOUBTFUL_CONDITION and error > DOUBTFUL_ERROR:
        warn_of_error(design, error, f" (condition about {condition:.1e})")


def warn_of_error(design: Design, error: float, detail: str = "") -> None:
    cause, subject, remedy = design.wording
    warn_inaccurate(
        f"{cause}{detail}, so {subject} may be off by {min(error, 1):.0e} of their size. {remedy}"
    )
