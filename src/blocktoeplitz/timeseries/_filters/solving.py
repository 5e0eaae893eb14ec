"""The taps for each loading, as accurate as QR, by whichever route is quickest."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from ..._base.arrays import Array
from ..._linalg.diagnosis import dependent_channel
from .._estimators import design, fit_warnings, regression
from .._estimators.regression import Solution
from . import iteration, padded, sums
from .iteration import Iteration, Stalled
from .problem import Equations, Problem


def require_independent(equations: Equations, loading: float) -> None:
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


def _by_iteration(equations: Equations, loading: float) -> Solution:
    inverse = Iteration(equations, loading)
    start = inverse(sums.right_side(equations.shape, equations.sums))
    solution, change = regression.refined(equations, loading, start, inverse, inverse.scales)
    if change > regression.USUAL_ERROR and iteration.has_dense_form(equations.problem):
        raise Stalled
    if not inverse.has_settled:
        regression.warn_of_error("the lagged samples are nearly dependent", 1.0)
    elif change > regression.DOUBTFUL_ERROR:
        regression.warn_of_error("the iteration for the taps did not settle", change)
    return solution


def _solution(equations: Equations, loading: float) -> Solution:
    require_independent(equations, loading)
    if equations.sums.tapered.size:
        with suppress(Stalled):
            return _by_iteration(equations, loading)
    found = regression.factored(equations, equations.problem.errors(loading))
    return regression.solved(equations, loading, *found)


def _by_regression(equations: Equations, loading: float) -> tuple[Array, Array, Array]:
    weights, scatter, _ = _solution(equations, loading)
    return weights, scatter.diagonal().real / equations.rows, equations.covariance


def weights(
    problem: Problem, loadings: Sequence[float], known: sums.Sums | None = None
) -> Iterator[Array]:
    """``(unknowns, outputs)`` for each loading, from one set of sums, which may be ``known``."""
    if problem.window.mode == "full" and not problem.is_smooth:
        fit = padded.Padded(problem).fit
    else:
        own = known or problem.sums(iteration.suits(problem))[0]
        fit = partial(_by_regression, Equations(problem, own))
    for loading in loadings:
        found, errors, covariance = fit(loading)
        heard = problem.power > 0
        unexplained = float((errors[heard] / problem.power[heard]).max(initial=0))
        fit_warnings.judge_channels(covariance, loading, unexplained, problem.recording.names)
        yield found
