"""Estimating a vector autoregression from an open recording, by any method."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import EXACT_SHARE, FitErrors, describe_exact
from ..._fitting.samples import describe
from ..._linalg.diagnosis import channel_label
from ..._recordings.opening import open_recording
from ..._recordings.recording import Recording
from ..._solvers.least_squares.windows import Exog
from . import orders
from .estimators import burg, least_squares, yule_walker
from .state import Fit, State

METHODS: dict[str, Callable[..., orders.Candidates]] = {
    "yule-walker": yule_walker.candidates,
    "burg": burg.candidates,
    "least-squares": least_squares.candidates,
}


def open_series(x: Any, exog: Any, **options: Any) -> Recording:
    """``x``, with any outside inputs as further channels."""
    return open_recording(*([x] if exog is None else [x, exog]), called=("x", "exog"), **options)


def _warn_of_variances(state: State, variances: Array) -> None:
    """``variances`` are without the loading. A constant channel has nothing to lose by that."""
    loading, names = state.fit.loading, state.names
    if (small := np.flatnonzero((variances > 0) & (variances < loading))).size:
        warn(
            f"the loading, {loading:.2g}, is larger than the variance of "
            f"{channel_label(int(small[0]), names)}, {variances[small[0]]:.2g}, so it hides that "
            "channel's dynamics and links. Bring the channels to like units, or use a smaller one",
            FitWarning,
        )
    if (exact := np.flatnonzero(state.noise_variances < EXACT_SHARE * (variances + loading))).size:
        cause = describe_exact(int(exact[0]), names)
        warn(f"{cause}, so its noise variance and the criteria are only rounding", FitWarning)


def estimate_var(
    recording: Recording, order: Any, max_order: Any, exog_lags: int, settings: Fit
) -> tuple[State, Array]:
    """The model, and each channel's variance. A second variable of the recording is ``exog``.

    The ``settings`` give the method, the criterion, the loading and ``demean``.
    """
    method, demean, loading = str(settings.method), bool(settings.demean), settings.loading
    criterion = settings.chosen_by if order is None else None
    m = recording.variables[0].m
    exog = Exog(recording.m - m, exog_lags)
    order = None if order is None else checks.integer(order, "order", 0)
    asked = None if order is None else ("order", order)
    if max_order is not None:
        asked = "max_order", checks.integer(max_order, "max_order", 0)
        if order is not None and order > asked[1]:
            raise ValueError(f"order {order} is above max_order {max_order}")
    reach = asked[1] if asked else orders.default_reach(int(recording.lengths.max()))
    counts = recording.prepare(max(1, reach, exog_lags), demean, check=method != "yule-walker")
    if not counts[exog_lags:].any():
        raise ValueError(f"exog_lags {exog_lags} is too high for {describe(counts)}")
    rows = counts[np.maximum(np.arange(len(counts)), exog_lags)]
    free = rows - exog.unknowns

    @cache
    def levels() -> tuple[Array, Array]:
        census = recording.census(1)
        return census.mean[:m], census.scatter[:m] / counts[0]

    fit_errors = FitErrors(recording.names, loading, demean, levels, is_var=True)
    highest = orders.highest_order(counts, free, m, method, asked, fit_errors)
    candidates = partial(least_squares.candidates, exog=exog) if exog.k else METHODS[method]
    fits = candidates(recording, rows[: highest + 1], fit_errors)
    criteria = fits.criteria()
    if criterion:
        order = int(criteria[criterion].argmin())
        orders.warn_if_overfitted(free, m, method, criterion, order)
    state, variances = fits.estimate(order), fits.covariance.diagonal().real
    if (noise := state.fit.residual_variances) is None:
        noise = state.noise_variances.copy()
    state = state._replace(names=recording.names).with_fit(
        criteria=criteria,
        samples=int(counts[0]),
        chosen_by=criterion,
        method=method,
        has_gaps=recording.omit,
        rows=int(rows[order]),
        demean=demean,
        counts=counts[: order + 1].copy(),
        loading=loading,
        residual_variances=noise,
        step=recording.variables[0].step,
    )
    unexplained = float(np.max(noise / (variances + loading)))
    fit_errors.warn_if_nearly_dependent(fits.covariance, unexplained)
    _warn_of_variances(state, variances)
    return state, variances
