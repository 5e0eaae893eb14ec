"""The taps for each loading, as accurate as QR, by whichever route is quickest."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import numpy as np
from scipy.linalg import cho_solve

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._linalg.diagnosis import channel_label, dependent_channel
from ..._solvers.conjugate_gradients import Operator
from .._var.estimators import design, fit_warnings, regression
from .._var.estimators.regression import Solution
from . import iteration, padded, sums
from .iteration import Iteration, Stalled
from .problem import FilterProblem, NormalEquations


def require_independent(equations: NormalEquations, loading: float) -> None:
    """Name a silent or duplicated input, before anything is factored."""
    problem, covariance = equations.problem, equations.covariance
    errors = problem.errors(loading)
    errors.require_varying(covariance)
    if errors.has_ridge or (channel := dependent_channel(covariance)) is None:
        return
    if iteration.has_dense_form(problem):
        # Sums cannot tell an exact copy from a near one, which QR can still solve for.
        one_lag = problem.shape._replace(reach=0)
        triangle = equations.sum(partial(design.triangle_of_rows, one_lag), design.triangle_of)
        if regression.first_lost(one_lag, triangle) is None:
            return
    raise errors.dependent(channel)


def _by_iteration(equations: NormalEquations, loading: float) -> Solution:
    inverse = Iteration(equations, loading)
    start = inverse(sums.right_side(equations.shape, equations.sums))
    found, change = regression.refined(
        equations, loading, start, inverse.correction, inverse.scales
    )
    if change > regression.USUAL_ERROR and iteration.has_dense_form(equations.problem):
        raise Stalled
    if not inverse.has_settled or change > regression.DOUBTFUL_ERROR:
        regression.warn_of_error(equations, change if inverse.has_settled else 1.0)
    return found


def solution(equations: NormalEquations, loading: float) -> Solution:
    require_independent(equations, loading)
    if equations.sums.tapered.size:
        with suppress(Stalled):
            return _by_iteration(equations, loading)
    found = regression.factored(equations, equations.problem.errors(loading))
    return regression.solved(equations, loading, *found)


def inverses(
    equations: NormalEquations, loading: float
) -> Iterator[tuple[Operator, Callable[[], bool]]]:
    """Ways to apply the penalised Gram matrix's inverse, the quickest first, to try in turn.

    With each comes a test, for afterwards, of whether it did as it should.
    """
    require_independent(equations, loading)
    with suppress(Stalled):
        inverse = Iteration(equations, loading) if equations.sums.tapered.size else None
        if inverse is not None:
            yield inverse, lambda: inverse.has_settled
    if not iteration.has_dense_form(equations.problem):
        return
    errors, count = equations.problem.errors(loading), equations.shape.unknowns
    triangle, condition = regression.factored(equations, errors)
    yield partial(cho_solve, (triangle[:count, :count], False)), lambda: True
    if condition:
        triangle = regression.by_qr(equations, errors)
        yield partial(cho_solve, (triangle[:count, :count], False)), lambda: True


def _warn_if_unseen(equations: NormalEquations, weights: Array) -> None:
    """Warn of taps whose input is zero in every row, which QR leaves at exactly zero."""
    each, problem = equations.energies, equations.problem
    is_unseen = ~equations.shape.taps(weights).any(axis=1) & (each < 1e-10 * each.max(axis=0))
    if is_unseen.any():
        channel = int(is_unseen.any(axis=0).argmax())
        lags = problem.window.first + np.flatnonzero(is_unseen[:, channel])
        warn(
            f"{channel_label(channel, problem.recording.names)} is zero wherever {len(lags)} of "
            f"the lags from {lags[0]} to {lags[-1]} would see it, so those taps are undetermined "
            "and are left at 0. Use other lags",
            FitWarning,
        )


def _by_regression(equations: NormalEquations, loading: float) -> tuple[Array, Array, Array]:
    weights, scatter = solution(equations, loading)
    if not loading and weights.any():
        _warn_if_unseen(equations, weights)
    return weights, scatter.diagonal().real / equations.rows, equations.covariance


def weights(
    problem: FilterProblem, loadings: Sequence[float], known: sums.FilterSums | None = None
) -> Iterator[Array]:
    """``(unknowns, outputs)`` for each loading, from one set of sums, which may be ``known``."""
    if problem.window.mode == "full" and not problem.is_smooth:
        fit = padded.Padded(problem).fit
    else:
        own = known or problem.sums(iteration.suits(problem))[0]
        fit = partial(_by_regression, NormalEquations(problem, own))
    for loading in loadings:
        found, errors, covariance = fit(loading)
        heard = problem.power > 0
        unexplained = float((errors[heard] / problem.power[heard]).max(initial=0))
        fit_warnings.judge_channels(covariance, loading, unexplained, problem.recording.names)
        yield found
