"""The taps for each loading, and the warnings that go with them."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._linalg.diagnosis import channel_label
from ..._solvers.least_squares import solving
from ..._solvers.least_squares.dense import first_dependent
from ..._solvers.least_squares.design import Design
from ..._solvers.least_squares.equations import Equations
from ..._solvers.least_squares.iteration import has_dense_form
from ..._solvers.least_squares.windows import factor_rows, triangle_of
from .padded import Padded
from .problem import FilterProblem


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
    fit = Padded(problem, design).fit if problem.is_toeplitz else partial(_regress, problem, design)
    for loading in loadings:
        (weights, errors, covariance), varies = fit(loading), problem.power > 0
        unexplained = float((errors[varies] / problem.power[varies]).max(initial=0))
        problem.errors(loading).warn_if_nearly_dependent(covariance, unexplained)
        yield weights
