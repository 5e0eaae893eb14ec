"""``mode="full"``, whose normal equations are exactly block Toeplitz."""

import operator
from functools import partial

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import LARGE_MEAN, LEAST_SHARE, format_ratio, worst_excess
from ..._kernels.layouts import CgState
from ..._linalg.diagnosis import channel_label
from ..._linalg.factor import factor
from ..._linalg.factorization import Factorization, system_of
from ..._solvers.conjugate_gradients import solve_columns
from ..._solvers.least_squares.design import Design, toeplitz_blocks
from ..._solvers.least_squares.equations import Equations
from ..._solvers.least_squares.windows import Windows
from .problem import FilterProblem
from .rows import ENDS

_SAFE_CONDITION = 1e7
_DIVERGING = 0.1  # a last correction, as a share of the taps
_DOMINATED_RATIO = 2.0
_PROBING_STEPS, _LONG_STEP = 6, 1.2


def _products(inputs: int, workers: int, windows: Windows) -> Array:
    return windows.correlated(windows.newest(), inputs, workers)


class Padded:
    """The equations are divided by the number of samples, as a covariance is."""

    def __init__(self, problem: FilterProblem, design: Design) -> None:
        self._problem, self._design, self._ends = problem, design, problem.design(ENDS)
        samples, m = problem.samples, design.shape.inputs
        if problem.window.first or problem.layout.remainder is not None:
            sums = samples.checked(design.read(partial(_products, m, design.workers), operator.add))
        else:
            sums = samples.lagged_products(problem.window.reach)  # which copies nothing
        self._blocks = toeplitz_blocks(sums[:, :m] / design.count)
        self._cross = sums[:, m:].swapaxes(1, 2).reshape(len(sums) * m, -1) / design.count

    def fit(self, loading: float) -> tuple[Array, Array, Array]:
        """The weights, each output's mean squared error, and the inputs' covariance."""
        problem, covariance = self._problem, self._blocks[0].T
        problem.errors(loading).require_independent(covariance)
        with problem.errors(loading).naming_the_cause(covariance):
            toeplitz = factor(self._blocks, loading=loading, workers=problem.samples.workers)
        weights = toeplitz.solve(self._cross)
        errors = problem.power - np.einsum("ik,ik->k", self._cross.conj(), weights).real
        if system_of(toeplitz).condition > _SAFE_CONDITION:
            scales = np.resize(np.sqrt(covariance.diagonal().real + loading), len(weights))
            inverse = partial(self._apply_inverse, toeplitz)
            refined, error, _ = Equations(self._design, loading).refine(weights, inverse, scales)
            problem.errors(loading).warn_if_inaccurate(error)
            weights = refined if error < _DIVERGING else weights
        return weights, self._check_ends(toeplitz, weights, errors), covariance

    def _apply_inverse(self, toeplitz: Factorization, r: Array) -> Array:
        return toeplitz.solve(r, refine=False) / self._design.count

    def _gain_inside(self, toeplitz: Factorization, slope: Array) -> Array:
        """How far a few steps of conjugate gradients lower the error inside the runs.

        ``slope`` is the residual of the normal equations that leave out the runs' ends.
        """

        def product(weights: Array) -> Array:
            whole = self._design.count * (toeplitz.matrix @ weights)
            return (1 + LEAST_SHARE) * whole + self._ends.sum_errors(weights, None)[0]

        def goes_on(steps: int, _: Array, state: CgState) -> bool:
            # After a step of about 1, the ends hardly weigh on that direction.
            return steps < _PROBING_STEPS and bool((state.step_size >= _LONG_STEP).any())

        change = solve_columns(product, partial(self._apply_inverse, toeplitz), slope, goes_on)
        return np.einsum("ik,ik->k", slope.conj(), change).real

    def _check_ends(self, toeplitz: Factorization, weights: Array, error: Array) -> Array:
        """Warn if the ends dominate an output's ``error``; return the errors without the ends.

        The taps may have bent so far to suit the ends that little error is left there. So a few
        steps are taken towards the filter that ignores them, to see what that would gain.
        """
        problem, count = self._problem, self._problem.inside
        if not problem.window.span or count <= len(weights):
            return error
        slope, scatter = self._ends.sum_errors(weights, problem.shape.targets)
        left = problem.count * error - scatter.diagonal().real - self._gain_inside(toeplitz, slope)
        inside = np.maximum(left / count, LEAST_SHARE * problem.power + np.finfo(float).tiny)
        worst = worst_excess(error / inside, _DOMINATED_RATIO, count, len(weights))
        if worst is not None:
            advice = problem.errors(0.0).advise_demean(LARGE_MEAN)
            warn(
                "the ends of the recording dominate this filter's error: with the signals taken "
                f"as zero outside it, the error of {channel_label(worst, problem.output_names)} of "
                f"y is at least {format_ratio(error[worst] / inside[worst])} times what the "
                f"samples allow. {advice and f'{advice}. '}For an excerpt of longer signals, use "
                'mode="valid"',
                FitWarning,
            )
        return inside
