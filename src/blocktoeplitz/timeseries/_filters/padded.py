"""``mode="full"``, whose normal equations are exactly block Toeplitz."""

from functools import partial

import numpy as np

from ..._base.arrays import Array, adjoint
from ..._base.errors import FitWarning, warn
from ..._kernels.layouts import CgState
from ..._linalg.diagnosis import channel_label
from ..._linalg.factorization import Factorization, system_of
from ..._recordings.piece import Piece
from ..._solvers.conjugate_gradients import solve_columns
from .._var.estimators import regression
from .._var.estimators.fit_warnings import LEAST_SHARE, end_sums, excess, times
from .._var.estimators.yule_walker import averaged
from . import rows
from .problem import FilterProblem, Rows, over_rows
from .rows import Window

_SAFE_CONDITION = 1e7
_DIVERGING = 0.1  # a last correction, as a share of the taps
_DOMINATED_RATIO = 2.0
_PROBING_STEPS, _LONG_STEP = 6, 1.2


def _products(inputs: int, workers: int, piece: Piece) -> Array:
    windows = piece.inside()
    return windows.correlated(windows.newest(), inputs, workers)


def _correlations(problem: FilterProblem) -> Array:
    recording, m = problem.recording, problem.shape.inputs
    if not problem.window.first:
        return recording.lagged_products(problem.window.reach)  # which copies nothing
    task = partial(_products, m, recording.task_workers)
    return recording.checked(over_rows(recording, problem.window, task)[0][0])


def _end_sums(window: Window, taps: Array, targets: slice | None, piece: Piece) -> Array:
    ends = rows.aligned(piece, window, taps.shape[2], rows.overhanging(piece, window))
    return end_sums(taps, targets, True, (part.inside() for part in ends))


class Padded:
    def __init__(self, problem: FilterProblem) -> None:
        self._problem, self._samples = problem, int(problem.census.counts[0])
        sums, m = _correlations(problem), problem.shape.inputs
        own = sums[:, :m] if problem.recording.variables[0].is_complex else sums[:, :m].real
        # The regressors x[t], x[t-1], ... run newest first, so the lags form the first block row.
        self._blocks = adjoint(averaged(own, self._samples))
        self._cross = adjoint(sums[:, m:]).reshape(len(sums) * m, -1) / self._samples

    def fit(self, loading: float) -> tuple[Array, Array, Array]:
        """The weights, each output's mean squared error, and the inputs' covariance."""
        problem = self._problem
        factored = problem.errors(loading).factored(self._blocks, problem.recording.workers)
        solution = factored.solve(self._cross)
        errors = problem.power - np.einsum("ik,ik->k", self._cross.conj(), solution).real
        weights = solution.conj()
        if system_of(factored).condition > _SAFE_CONDITION:
            weights = self._refined(factored, loading, weights)
        return weights, self._judged(factored, weights, errors), self._blocks[0]

    def _correction(self, factored: Factorization, r: Array) -> Array:
        return factored.solve(r.conj(), refine=False).conj() / self._samples

    def _refined(self, factored: Factorization, loading: float, weights: Array) -> Array:
        """The normal equations square the condition, so residuals from the samples correct them."""
        spreads = np.sqrt(factored.matrix.blocks[0].diagonal().real)
        own, correct = Rows(self._problem, self._samples), partial(self._correction, factored)
        scales = np.tile(spreads, len(self._blocks))
        solution, change = regression.refined(own, loading, weights, correct, scales)
        if change > regression.DOUBTFUL_ERROR:
            regression.warn_of_error(own, change)
        return solution.weights if change < _DIVERGING else weights

    def _at_ends(self, weights: Array, targets: slice | None) -> Array:
        problem = self._problem
        task = partial(_end_sums, problem.window, problem.shape.taps(weights), targets)
        return problem.recording.sum_over_ends(task, problem.window.span)

    def _gain_inside(self, factored: Factorization, slope: Array) -> Array:
        """How far a few steps of conjugate gradients lower the error inside the runs.

        ``slope`` is the residual of the normal equations that leave out the runs' ends.
        """

        def product(weights: Array) -> Array:
            whole = self._samples * (factored.matrix @ weights.conj()).conj()
            return (1 + LEAST_SHARE) * whole + self._at_ends(weights, None)[1:]

        def goes_on(steps: int, _: Array, state: CgState) -> bool:
            # After a step of about 1, the ends hardly weigh on that direction.
            return steps < _PROBING_STEPS and bool((state.step_size >= _LONG_STEP).any())

        change = solve_columns(product, partial(self._correction, factored), slope, goes_on)
        return np.einsum("ik,ik->k", slope.conj(), change).real

    def _judged(self, factored: Factorization, weights: Array, error: Array) -> Array:
        """Warn if the ends dominate an output's ``error``; return the errors without the ends.

        The taps may have bent so far to suit the ends that little error is left there. So a few
        steps are taken towards the filter that ignores them, to see what that would gain.
        """
        problem, count = self._problem, self._problem.windows_inside()
        if not problem.window.span or count <= len(weights):
            return error
        sums = self._at_ends(weights, problem.shape.targets)
        left = self._samples * error - sums[0].real - self._gain_inside(factored, sums[1:])
        inside = np.maximum(left / count, LEAST_SHARE * problem.power + np.finfo(float).tiny)
        if (worst := excess(error / inside, _DOMINATED_RATIO, count, len(weights))) is not None:
            label = channel_label(worst, problem.recording.variables[1].names)
            warn(
                "the ends of the recording dominate this filter's error: with the signals taken "
                f"as zero outside it, the error of {label} of y is at least "
                f"{times(error[worst] / inside[worst])} times what the samples allow. For an "
                'excerpt of longer signals, use mode="valid"',
                FitWarning,
            )
        return inside
