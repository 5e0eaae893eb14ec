"""Fitting a vector autoregression."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.public import public
from ..._linalg.factor import factor
from ..._linalg.matrix import BlockToeplitz
from ..._recordings.excerpts import excerpt, summed_trials
from ..._recordings.opening import open_recording
from . import orders as _orders
from .estimating import METHODS, Settings, estimate_var
from .estimators import symptoms
from .estimators.candidates import Estimate
from .model import VARModel, checked_names, fitted_model, usual_whiteness
from .summary import Fit

_TESTED_ENTRIES = 1 << 21


@public
def yule_walker(blocks: ArrayLike | BlockToeplitz) -> VARModel:
    """Return the `VARModel` of order ``n - 1`` whose autocovariance begins with ``blocks``.

    It costs one `factor`. The model has mean zero, and is always stable.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, or BlockToeplitz
        The lags ``E[x[t+k] x[t]^H]``, whose block Toeplitz matrix must be positive definite.

    Examples
    --------
    >>> bt.yule_walker([1, 0.5]).coefs
    array([[[0.5]]])
    """
    factorization = factor(blocks)
    predictors = factorization.predictors()
    estimate = Estimate(-predictors.forward, predictors.forward_error)
    return fitted_model(estimate, Fit(factorization.matrix.blocks))


@public
def fit_var(
    x: Any,
    order: int | None = None,
    *,
    max_order: int | None = None,
    criterion: str = "aic",
    demean: bool = True,
    loading: float = 0.0,
    method: str = "yule-walker",
    nan_policy: str = "raise",
    workers: int | None = None,
    names: Iterable[str] | None = None,
) -> VARModel:
    """Fit a vector autoregression (VAR) to ``T`` samples of ``m`` channels.

    The model of order ``p`` is ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]``, for
    ``j`` from 1 to ``p`` and white noise ``e``.

    Yule-Walker costs one `autocovariance` and one `factor`, which serve every candidate order.
    The other methods add O(m^3 p^3), and for badly conditioned samples up to O(T m^2 p^2). Each
    reads the samples a few times, in pieces.

    Parameters
    ----------
    x : (T,), (T, m) or (trials, T, m) array_like, list of (T_i, m) trials, or data frame
        Time first. A data frame's column names become ``names``.
    order : int, optional
        By default, the order up to ``max_order`` with the least ``criterion``.
    max_order : int, optional
        The highest order to try. By default it is ``order``, if that is given. Otherwise it is
        ``floor(10 log10 L)`` for trials of mean length ``L``, lowered if need be to leave two
        samples (Yule-Walker) or four (the others) for each coefficient of a channel's equation.
    criterion : {"aic", "bic", "hqic"}
        What chooses the order; see `VARModel.criteria`.
    demean : bool
        Estimate the mean, which least squares does by an intercept; otherwise it is zero.
    loading : float
        Added to the diagonal of the covariance at lag 0, as white noise of that variance would
        be: a ridge penalty.
    method : {"yule-walker", "burg", "least-squares"}
        Yule-Walker is the quickest, but sharp peaks, drift and short trials bias it. Burg's
        method (Nuttall and Strand's) has no such bias. Both are always stable. Least squares
        also suits trends, and may be unstable.
    nan_policy, workers
        As for `autocovariance`.
    names : sequence of m str, optional
        The channels' names, in place of any that ``x`` has.

    Returns
    -------
    VARModel

    Warns
    -----
    FitWarning
        If the ends of the recording bias Yule-Walker, channels are nearly dependent or predicted
        exactly, the criterion chose an order with fewer samples for a coefficient than the default
        ``max_order`` leaves, or the dates, dimensions or names of ``x`` are in doubt.

    Examples
    --------
    >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(50_000, rng=0)
    >>> bt.fit_var(x, criterion="bic", method="burg").coefs.round(1) + 0
    array([[[ 0.5,  0.4],
            [ 0. , -0.3]]])
    """
    criterion = checks.choice(criterion, "criterion", _orders.CRITERIA)
    method, loading = checks.choice(method, "method", tuple(METHODS)), checks.loading(loading)
    recording = open_recording(x, nan_policy=nan_policy, workers=workers)
    if isinstance(names, set | frozenset):
        raise TypeError("names must be in the order of the channels, which a set does not keep")
    recording.names = checked_names(names, recording.m) or recording.names
    settings = Settings(order, max_order, criterion, demean, loading, method)
    estimate, fit, variances = estimate_var(recording, settings)
    views = partial(excerpt, recording), partial(summed_trials, recording)
    fit = fit._replace(symptoms=symptoms.measure(recording, *views, estimate, fit, variances))
    model = fitted_model(estimate, fit, recording.center, recording.names)
    # The model keeps no samples, so the summary's test is made now, if it is cheap.
    if not recording.is_scheduled and fit.rows and fit.rows * recording.m <= _TESTED_ENTRIES:
        model._fit = fit._replace(whiteness=usual_whiteness(model, recording))
    return model
