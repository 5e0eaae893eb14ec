"""Estimating a vector autoregression from an open recording, by any method."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..._base import checks
from ..._base.arrays import Array
from ..._fitting.diagnosis import FitErrors
from ..._recordings.recording import Recording
from . import orders as _orders
from .estimators import burg, fit_warnings, least_squares, yule_walker
from .estimators.candidates import Estimate
from .summary import Fit

METHODS = {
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


def estimate_var(recording: Recording, settings: Settings) -> tuple[Estimate, Fit, Array]:
    """The estimate, the record of its fit, and each channel's variance with the loading.

    It sets the recording's center.
    """
    order, max_order, criterion, demean, loading, method = settings
    order = None if order is None else checks.integer(order, "order", 0)
    asked = None if order is None else ("order", order)
    if max_order is not None:
        asked = "max_order", checks.integer(max_order, "max_order", 0)
        if order is not None and order > asked[1]:
            raise ValueError(f"order {order} is above max_order {max_order}")
    reach = asked[1] if asked else _orders.default_reach(int(recording.lengths.max()))
    counts = recording.prepare(max(1, reach), demean, check=method != "yule-walker")

    @cache
    def levels() -> tuple[Array, Array]:
        census = recording.census(1)
        return census.mean, census.scatter / counts[0]

    fit_errors = FitErrors(recording.names, loading, bool(demean), levels)
    highest = _orders.highest_order(counts, recording.m, method, asked, fit_errors)
    fits = METHODS[method](recording, counts[: highest + 1], fit_errors)
    criteria = _orders.criteria(fits.logdets, fits.samples, recording.m)
    chosen = int(criteria[criterion].argmin()) if order is None else order
    estimate = fits.estimate(chosen)
    if order is None:
        _orders.warn_if_overfitted(counts, recording.m, method, criterion, chosen)

    noise, variances = estimate.noise_cov.diagonal().real, fits.covariance.diagonal().real + loading
    if method == "yule-walker":
        noise = fit_warnings.check_yule_walker(estimate, counts, fit_errors)
    fit_errors.warn_if_nearly_dependent(fits.covariance, float(np.max(noise / variances)))
    fit_warnings.warn_if_exact(estimate.noise_cov.diagonal().real, variances, recording.names)
    fit = Fit(
        blocks=fits.blocks,
        criteria=criteria,
        samples=int(counts[0]),
        chosen_by=criterion if order is None else None,
        method=method,
        partial=fits.partial,
        has_gaps=recording.omit,
        rows=int(counts[chosen]),
        demean=bool(demean),
        triangle=estimate.triangle,
        counts=counts[: chosen + 1].copy(),
        loading=loading,
        coef_variances=estimate.coef_variances,
        moments=estimate.moments,
        residual_variances=noise.copy(),
        step=recording.variables[0].step,
    )
    return estimate, fit, variances
