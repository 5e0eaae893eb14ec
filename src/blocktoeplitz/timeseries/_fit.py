"""Yule-Walker estimates of a vector autoregression."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array
from .._linalg.factor import factor
from .._linalg.factorization import Factorization
from .._linalg.matrix import BlockToeplitz
from ._covariance import averaged, factor_covariance, open_recording
from ._model import VARModel, fitted_model
from ._recording import Recording
from ._summary import Fit

CRITERIA = ("aic", "bic", "hqic")


def yule_walker(blocks: ArrayLike | BlockToeplitz) -> VARModel:
    """The model of order ``n - 1`` whose autocovariance begins with the ``(n, m, m)`` blocks.

    It costs one `factor`, and is always stable.

    Examples
    --------
    >>> bt.yule_walker([1, 0.5]).coefs
    array([[[0.5]]])
    """
    factorization = factor(blocks)
    return fitted_model(factorization.predictors(), Fit(factorization.matrix.blocks))


def fit_var(
    x: Any,
    order: int | None = None,
    *,
    max_order: int | None = None,
    criterion: str = "aic",
    demean: bool = True,
    loading: float = 0.0,
) -> VARModel:
    """Fit ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]`` by Yule-Walker.

    It costs one `autocovariance` and one `factor`, which serves every candidate order. The
    model is always stable.

    Parameters
    ----------
    x : (T,), (T, m) or (trials, T, m) array_like, data frame or Dask array
        Time first. A data frame's column names become ``names``.
    order : int, optional
        By default, the order up to ``max_order`` with the least ``criterion``.
    max_order : int, optional
        By default ``order`` if that is given. Otherwise ``floor(10 log10 T)``, or less, so as
        to leave two samples for each coefficient of a channel.
    criterion : {"aic", "bic", "hqic"}
    demean : bool
        Estimate the mean; otherwise it is zero.
    loading : float
        Added to the diagonal of the covariance at lag 0.

    Examples
    --------
    >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(50_000, rng=0)
    >>> bt.fit_var(x, criterion="bic").coefs.round(1) + 0
    array([[[ 0.5,  0.4],
            [ 0. , -0.3]]])
    """
    criterion, loading = checks.choice(criterion, "criterion", CRITERIA), checks.loading(loading)
    recording = open_recording(x)
    order = None if order is None else checks.integer(order, "order", 0)
    highest = _highest_order(recording, order, max_order, bool(loading))
    center = recording.mean() if demean else None
    blocks = averaged(recording, recording.lagged_products(center, highest))
    flat = "constant" if demean else "all zero"
    factorization = factor_covariance(blocks, loading, recording.names, flat)
    samples = recording.trials * recording.length
    criteria = _criteria(factorization, samples)
    chosen = int(criteria[criterion].argmin()) if order is None else order
    fit = Fit(factorization.matrix.blocks, criteria, samples, criterion if order is None else None)
    return fitted_model(factorization.predictors(chosen), fit, center, recording.names)


def _highest_order(recording: Recording, order: int | None, max_order: Any, loaded: bool) -> int:
    length, m, samples = recording.length, recording.m, recording.trials * recording.length
    if max_order is not None:
        name, highest = "max_order", checks.integer(max_order, "max_order", 0)
        if order is not None and order > highest:
            raise ValueError(f"order {order} is above max_order {highest}")
    elif order is not None:
        name, highest = "order", order
    else:
        name, highest = "order", min(int(10 * math.log10(length)), length - 1, samples // (2 * m))
    supported = length - 1 if loaded else min(length - 1, (samples - 1) // m - 1)
    if order is None and max_order is None:
        highest = max(0, min(highest, supported))
    if highest > supported:
        most = f"at most order {supported}" if supported >= 0 else "no model"
        remedy = "Use a lower order or more samples" + (
            ", or pass loading=" if highest < length else ""
        )
        raise ValueError(
            f"{name} {highest} is too high: {samples} samples of {m} channels "
            f"support {most}. {remedy}"
        )
    return highest


def _criteria(factorization: Factorization, samples: int) -> dict[str, Array]:
    misfit = samples * np.diff(factorization.logdets, prepend=0.0)
    parameters = np.arange(len(misfit)) * factorization.matrix.block_size**2
    weights = (2, math.log(samples), 2 * math.log(max(1, math.log(samples))))
    return {name: misfit + w * parameters for name, w in zip(CRITERIA, weights, strict=True)}
