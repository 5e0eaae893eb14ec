"""The taps for each loading, and the warnings that go with them."""

import operator
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import LARGE_MEAN, LEAST_SHARE, format_ratio, worst_excess
from ..._kernels.layouts import CgState
from ..._linalg.diagnosis import channel_label
from ..._linalg.factorization import Factorization, factor, system_of
from ..._solvers.krylov import solve_columns
from ..._solvers.least_squares import solving
from ..._solvers.least_squares.dense import first_dependent
from ..._solvers.least_squares.design import Design, toeplitz_blocks
from ..._solvers.least_squares.equations import Equations
from ..._solvers.least_squares.iteration import has_dense_form
from ..._solvers.least_squares.windows import Windows, factor_rows, triangle_of
from .problem import FilterProblem
from .rows import ENDS

_SAFE_CONDITION = 1e7
_DIVERGING = 0.1  # a last correction, as a share of the taps
_DOMINATED_RATIO = 2.0
_PROBING_STEPS, _LONG_STEP = 6, 1.2


def _products(inputs: int, workers: int, windows: Windows) -> Array:
    return windows.correlated(windows.newest(), inputs, workers)


class _Padded:
    """``mode="full"``, whose normal equations are exactly block Toeplitz.

    They are divided by the number of samples, as a covariance is.
    """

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


def require_independent(problem: FilterProblem, design: Design, loading: float) -> None:
    """Name a silent or duplicated input, before anything large is factored."""
    errors, samples = problem.errors(loading), problem.samples
    if errors.find_dependent(design.covariance) is None:
        return
    if has_dense_form(design.shape, samples.dtype) and not samples.is_low_precision:
        # Sums cannot tell an exact copy from a near one, which QR can still solve for.
        one_lag = design.shape._replace(reach=0)
        triangle = design.read(partial(factor_rows, one_lag), triangle_of)
        if first_dependent(one_lag, triangle) is None:
            return
    errors.require_independent(design.covariance)


def _warn_if_unseen(problem: FilterProblem, energies: Array, taps: Array) -> None:
    """Warn of taps whose input is zero in every row, which QR leaves at exactly zero."""
    is_unseen = ~taps.any(axis=1) & (energies < 1e-10 * energies.max(axis=0))
    if is_unseen.any():
        channel = int(is_unseen.any(axis=0).argmax())
        lags = problem.window.first + np.flatnonzero(is_unseen[:, channel])
        warn(
            f"{channel_label(channel, problem.samples.names)} is zero wherever {len(lags)} of "
            f"the lags from {lags[0]} to {lags[-1]} would see it, so those taps are undetermined "
            "and are left at 0. Use other lags",
            FitWarning,
        )


def _regress(problem: FilterProblem, design: Design, loading: float) -> tuple[Array, Array, Array]:
    """The weights, each output's mean squared error, and the inputs' covariance."""
    require_independent(problem, design, loading)
    with problem.errors(loading).naming_the_cause(design.covariance):
        weights, error, _ = solving.solve(Equations(design, loading, problem.is_smooth))[0]
    problem.errors(loading).warn_if_inaccurate(error)
    if not loading and weights.any():
        _warn_if_unseen(problem, design.energies, design.shape.taps(weights))
    explained = np.einsum("ik,ik->k", weights.conj(), design.right_side)
    errors = (design.sums.newest.diagonal()[:-1] - explained).real / design.count
    return weights, errors, design.covariance


def fit_weights(
    problem: FilterProblem, loadings: Sequence[float], design: Design
) -> Iterator[Array]:
    """``(unknowns, outputs)`` for each loading, from one set of sums."""
    fit = (
        _Padded(problem, design).fit if problem.is_toeplitz else partial(_regress, problem, design)
    )
    for loading in loadings:
        (weights, errors, covariance), varies = fit(loading), problem.power > 0
        unexplained = float((errors[varies] / problem.power[varies]).max(initial=0))
        problem.errors(loading).warn_if_nearly_dependent(covariance, unexplained)
        yield weights
