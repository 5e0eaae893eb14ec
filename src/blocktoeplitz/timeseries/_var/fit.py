"""Fitting a vector autoregression."""

from collections.abc import Iterable
from copy import copy
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array
from ..._base.errors import FitWarning, silenced
from ..._base.public import public
from ..._fitting.diagnosis import independent_channels
from ..._linalg.factorization import factor
from ..._linalg.matrix import BlockToeplitz
from ..._recordings.opening import Expected
from ..._recordings.recording import Recording
from . import symptoms, whiteness
from .estimating import METHODS, estimate_var, open_series
from .model import VARModel, checked_names, model_of
from .orders import CRITERIA
from .state import Fit, new_state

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
    predictors, fit = factorization.predictors(), Fit(factorization.matrix.blocks)
    return model_of(new_state(-predictors.forward, predictors.forward_error, None, fit))


def _independent(recording: Recording) -> Array:
    """A mask of the channels of ``x`` to keep. If all are constant, the fit is left to say so."""
    centered, m = copy(recording), recording.variables[0].m
    centered.prepare(1, demean=True)  # since large means would make any channels look dependent
    kept = independent_channels(centered.lagged_products(0)[0, :m])
    return np.isin(np.arange(m), kept) | (not kept.size)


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
    exog: Any = None,
    exog_lags: int = 0,
    on_dependent: str = "raise",
) -> VARModel:
    """Fit a vector autoregression (VAR) to ``T`` samples of ``m`` channels.

    The model of order ``p`` is ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]``, for
    ``j`` from 1 to ``p`` and white noise ``e``. Outside inputs add
    ``sum_j exog_coefs[j] @ exog[t-j]`` to the right side, for ``j`` from 0 to ``exog_lags``.

    Yule-Walker costs one `autocovariance` and one `factor`, which serve every candidate order.
    The other methods add O(m^3 p^3), and for badly conditioned samples up to O(T m^2 p^2). Each
    reads the samples a few times, in pieces. With ``k`` outside inputs, the cost is at most that
    of ``m + k`` channels at order ``max(p, exog_lags)``.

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
    exog : optional
        ``k`` outside inputs, such as a stimulus, a trend or seasonal dummies, laid out as ``x``
        is. They need ``method="least-squares"``, and take no loading.
    exog_lags : int
        Their last lag.
    on_dependent : {"raise", "drop"}
        What to do if some channels are combinations of others. ``"drop"`` leaves out the fewest,
        chosen by pivoting on the correlation matrix. The model's ``names`` tell which remain
        (``"x0"``, ``"x1"`` and so on, if ``x`` has none), and it still takes all of ``x``.

    Returns
    -------
    VARModel

    Warns
    -----
    FitWarning
        If the ends of the recording bias Yule-Walker, channels are nearly dependent or predicted
        exactly, the loading is above a channel's variance, the criterion chose an order with too
        few samples, or the dates, dimensions or names of ``x`` are in doubt.

    Examples
    --------
    >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(50_000, rng=0)
    >>> bt.fit_var(x, criterion="bic", method="burg").coefs.round(1) + 0
    array([[[ 0.5,  0.4],
            [ 0. , -0.3]]])
    """
    criterion = checks.choice(criterion, "criterion", CRITERIA)
    method, loading = checks.choice(method, "method", tuple(METHODS)), checks.loading(loading)
    drops = checks.choice(on_dependent, "on_dependent", ("raise", "drop")) == "drop"
    if (exog_lags := checks.integer(exog_lags, "exog_lags", 0)) and exog is None:
        raise ValueError("exog_lags needs exog")
    if exog is not None and method != "least-squares":
        raise ValueError(f'exog needs method="least-squares", not "{method}"')
    reopen = partial(open_series, x, exog, nan_policy=nan_policy, workers=workers)
    recording = reopen()
    own, *others = recording.variables
    if isinstance(names, set | frozenset):
        raise TypeError("names must be in the order of the channels, which a set does not keep")
    recording.names = checked_names(names, own.m) or recording.names
    labels: dict[str, Any] = {"exog_names": others[0].names} if others else {}
    if drops and not (kept := _independent(recording)).all():
        all_names = recording.names or tuple(f"x{channel}" for channel in range(own.m))
        labels |= {"kept": kept, "all_names": all_names}
        inputs = Expected(recording.m - own.m, None)
        with silenced(FitWarning):  # the labels have been judged once
            recording = reopen(expected=Expected(kept.sum(), None, outputs=inputs, kept=kept))
        recording.names = tuple(compress(all_names, kept))
    settings = Fit(None, method=method, chosen_by=criterion, demean=demean, loading=loading)
    state, variances = estimate_var(recording, order, max_order, exog_lags, settings)
    # The model keeps no samples, so what its tests and its summary need is measured now.
    recording.center[state.m :] = 0  # the model takes the outside inputs as they are
    state = state.with_fit(symptoms=symptoms.measure(recording, state, variances))
    if not recording.is_scheduled and state.fit.rows * recording.m <= _TESTED_ENTRIES:
        state = state.with_fit(whiteness=whiteness.for_summary(state, recording))
    return model_of(state._replace(**labels))
