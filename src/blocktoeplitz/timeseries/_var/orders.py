"""Which orders a recording supports, and the criteria for choosing among them.

``counts[k]`` is the number of samples that follow ``k`` others with no gap between.
``free[k]`` is the number of residuals of order ``k``, less the unknowns of any outside inputs.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import FitErrors
from ..._fitting.samples import describe
from .state import State

CRITERIA = ("aic", "bic", "hqic")
_ROWS_FOR_A_COEFFICIENT = 4  # with fewer, Burg's and least squares' criteria favour high orders

Asked = tuple[str, int]
"""The name and the value of the argument that sets the highest order."""


class Candidates(NamedTuple):
    """What every estimator hands over: its fits of every order up to the highest."""

    logdets: Array
    """The log-determinant of each order's noise covariance."""
    samples: int
    """How many samples each of those covariances is an average over."""
    covariance: Array
    """The samples' covariance at lag 0, without the loading."""
    estimate: Callable[[int], State]
    """Gives the model of one order, with those fields of its `Fit` that depend on the method."""

    def criteria(self) -> dict[str, Array]:
        parameters = np.arange(len(self.logdets)) * self.covariance.size
        log = math.log(self.samples)
        weights = zip(CRITERIA, (2, log, 2 * math.log(max(1, log))), strict=True)
        return {name: self.samples * self.logdets + w * parameters for name, w in weights}


def default_reach(samples: float) -> int:
    return int(10 * math.log10(samples))


def has_ample_samples(order: Any, m: int, samples: int, rows: Any, method: str) -> Any:
    """Whether the criteria can judge that order, which predicts ``rows`` of the samples."""
    if method == "yule-walker":
        return samples >= 2 * order * m
    return (rows >= _ROWS_FOR_A_COEFFICIENT * order * m) | (order <= 1)


def _highest_ample(counts: Array, m: int, method: str) -> int:
    return int(has_ample_samples(np.arange(len(counts)), m, counts[0], counts, method).sum()) - 1


def warn_if_overfitted(counts: Array, m: int, method: str, criterion: str, chosen: int) -> None:
    if chosen > (ample := _highest_ample(counts, m, method)):
        warn(
            f"{criterion.upper()} chose order {chosen}, which has only {counts[chosen]} residuals "
            f"for the {chosen * m} coefficients of each equation. With so few the criteria favour "
            "high orders, and the noise and the forecast errors come out far too small. "
            f"Use a max_order of at most {ample}",
            FitWarning,
        )


def highest_order(
    counts: Array, free: Array, m: int, method: str, asked: Asked | None, fit_errors: FitErrors
) -> int:
    """The highest order to fit. It raises if the samples cannot support it."""
    samples, orders = int(counts[0]), np.arange(len(counts))
    rows = free if method == "least-squares" else samples
    spare = int(fit_errors.demean) if method == "least-squares" else 1
    possible = (free > 0) & (bool(fit_errors.loading) | (rows >= (orders + 1) * m + spare))
    supported = int(possible.sum()) - 1
    if asked is None:
        typical = samples / (samples - int(counts[1]))
        highest = min(default_reach(typical), math.ceil(typical) - 1, samples // (2 * m))
        highest = min(highest, _highest_ample(free, m, method))
        asked = "order", max(0, min(highest, supported))
    name, highest = asked
    if highest > supported:
        most = f"at most order {supported}" if supported >= 0 else "no model"
        remedy = f", {fit_errors.advise_loading()}" if highest < (free > 0).sum() else ""
        channels = f"{m} channels" + " and exog" * int(free[0] < samples)
        described = describe(counts).replace(" samples", f" samples of {channels}", 1)
        raise ValueError(
            f"{name} {highest} is too high: {described}{',' * (',' in described)} support {most}. "
            f"Use a lower order or more samples{remedy}"
        )
    return highest
