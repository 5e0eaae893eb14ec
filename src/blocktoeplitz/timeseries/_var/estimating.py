"""Estimating a vector autoregression from an open recording, by any method."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.arrays import Array
from ..._fitting.diagnosis import FitErrors
from ..._fitting.samples import describe
from ..._recordings.recording import Recording
from ..._solvers.least_squares.windows import Exog
from . import orders as _orders
from .estimators import burg, fit_warnings, least_squares, yule_walker
from .estimators.candidates import Candidates, Estimate
from .summary import Fit

METHODS: dict[str, Callable[..., Candidates]] = {
    "yule-walker": yule_walker.candidates,
    "burg": burg.candidates,
    "least-squares": least_squares.candidates,
}


class Settings(NamedTuple):
    """As the arguments of `fit_var`."""

    order: Any
    max_order: Any
    criterion: str
    demean: bool
    loading: float
    method: str
    exog_lags: int = 0


def _about_zero(estimate: Estimate, center: Array) -> Estimate:
    """The same estimate for outside inputs as they are, and not less their ``center``."""
    assert estimate.exog_coefs is not None and estimate.leading is not None
    leading, each = estimate.leading.copy(), np.tile(center, len(estimate.exog_coefs))
    leading[0, 1 : len(leading)] += leading[0, 0] * each
    offset = estimate.offset - estimate.exog_coefs.sum(axis=0) @ center
    return estimate._replace(offset=offset, leading=leading)


def estimate_var(recording: Recording, settings: Settings) -> tuple[Estimate, Fit, Array]:
    """The estimate, the record of its fit, and each channel's variance with the loading.

    It sets the recording's center. A second variable of the recording is the outside inputs.
    """
    order, max_order, criterion, demean, loading, method, exog_lags = settings
    m = recording.variables[0].m
    exog = Exog(recording.m - m, exog_lags)
    order = None if order is None else checks.integer(order, "order", 0)
    asked = None if order is None else ("order", order)
    if max_order is not None:
        asked = "max_order", checks.integer(max_order, "max_order", 0)
        if order is not None and order > asked[1]:
            raise ValueError(f"order {order} is above max_order {max_order}")
    reach = asked[1] if asked else _orders.default_reach(int(recording.lengths.max()))
    counts = recording.prepare(max(1, reach, exog_lags), demean, check=method != "yule-walker")
    if not counts[exog_lags:].any():
        raise ValueError(f"exog_lags {exog_lags} is too high for {describe(counts)}")
    rows = counts[np.maximum(np.arange(len(counts)), exog_lags)]
    free = rows - exog.unknowns

    @cache
    def levels() -> tuple[Array, Array]:
        census = recording.census(1)
        return census.mean[:m], census.scatter[:m] / counts[0]

    fit_errors = FitErrors(recording.names, loading, bool(demean), levels, is_var=True)
    highest = _orders.highest_order(counts, free, m, method, asked, fit_errors)
    candidates = partial(least_squares.candidates, exog=exog) if exog.k else METHODS[method]
    fits = candidates(recording, rows[: highest + 1], fit_errors)
    criteria = _orders.criteria(fits.logdets, fits.samples, m)
    chosen = int(criteria[criterion].argmin()) if order is None else order
    estimate = fits.estimate(chosen)
    if exog.k and demean:
        estimate = _about_zero(estimate, recording.center[m:])
        recording.center = np.append(recording.center[:m], np.zeros(exog.k))
    if order is None:
        _orders.warn_if_overfitted(free, m, method, criterion, chosen)

    noise, variances = estimate.noise_cov.diagonal().real, fits.covariance.diagonal().real + loading
    if method == "yule-walker":
        noise = fit_warnings.check_yule_walker(estimate, counts, fit_errors)
    fit_errors.warn_if_nearly_dependent(fits.covariance, float(np.max(noise / variances)))
    fit_warnings.warn_if_swamped(fits.covariance.diagonal().real, loading, recording.names)
    fit_warnings.warn_if_exact(estimate.noise_cov.diagonal().real, variances, recording.names)
    fit = Fit(
        blocks=fits.blocks,
        criteria=criteria,
        samples=int(counts[0]),
        chosen_by=criterion if order is None else None,
        method=method,
        partial=fits.partial,
        has_gaps=recording.omit,
        rows=int(rows[chosen]),
        demean=bool(demean),
        triangle=estimate.triangle,
        counts=counts[: chosen + 1].copy(),
        loading=loading,
        coef_variances=estimate.coef_variances,
        moments=estimate.moments,
        residual_variances=noise.copy(),
        step=recording.variables[0].step,
        leading=estimate.leading,
    )
    return estimate, fit, variances
