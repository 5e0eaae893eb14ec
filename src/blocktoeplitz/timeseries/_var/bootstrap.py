"""Intervals for any statistic of a fitted model, by fitting it again to resampled data."""

import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..._base import checks
from ..._base.arrays import Array
from ..._base.errors import FitWarning, silenced, warn
from ..._base.public import public
from ..._base.threads import run_shared
from ..._recordings.opening import Expected
from ..._recursion.record import Progress
from . import autoregression, standard_errors
from .estimating import estimate_var, open_series
from .state import State

_MANY_TRIALS = 20  # with fewer, resampling them gives intervals that are too narrow
THREADED_ENTRIES = 1 << 17  # of a recording; a smaller fit is mostly Python, which threads slow
_BETWEEN_REPORTS = 16  # resamples, between calls of `progress`
_NOTABLE_BIAS = 0.7  # standard errors, at which a band of 90% covers 82%

Draw = Callable[[np.random.Generator], Any]


@public
class Interval(NamedTuple):
    """A percentile interval, as `VARModel.bootstrap` returns it.

    Attributes
    ----------
    low, high : ndarray
        The ends of the interval for each entry, shaped as the statistic.
    samples : ndarray
        The statistic on every resample, along a first axis.
    """

    low: Array
    high: Array
    samples: Array


def _refit(state: State, nan_policy: str, trials: Any, max_order: int | None = None) -> State:
    """Fit some trials as that model was fitted. Their last channels are any outside inputs."""
    m, exog = state.m, state.exog
    x, inputs = trials, None
    if exog.k:
        x, inputs = [trial[:, :m] for trial in trials], [trial[:, m:] for trial in trials]
    expected = Expected(m, None, outputs=Expected(exog.k, None))
    recording = open_series(x, inputs, nan_policy=nan_policy, workers=1, expected=expected)
    recording.names = state.names
    found, _ = estimate_var(recording, state.order, max_order, exog.lags, state.fit)
    return found._replace(exog_names=state.exog_names, kept=state.kept, all_names=state.all_names)


def _from_trials(trials: Sequence[Array]) -> Draw:
    if len(set(map(len, trials))) == 1:  # one array is quicker to fit than a list
        stacked = np.array(trials)
        return lambda rng: stacked[rng.integers(len(trials), size=len(trials))]
    return lambda rng: [trials[i] for i in rng.integers(len(trials), size=len(trials))]


def _from_residuals(trials: Sequence[Array], state: State) -> Draw:
    """Each run keeps its first samples and its ``exog``, and goes on from random residuals."""
    coefs, taps, ends = state.coefs, state.taps, np.cumsum([len(trial) for trial in trials])
    p, m = state.reach, state.m
    whole = np.concatenate(trials)
    is_observed = ~np.isnan(whole).any(axis=1)
    edges = np.union1d(np.flatnonzero(np.diff(is_observed)) + 1, np.append(0, ends))
    runs = [(a, b) for a, b in pairwise(edges) if b - a > p and is_observed[a]]
    if not runs:
        raise ValueError(f"x has no run of more than {p} samples, so it has no residuals")
    errors = np.concatenate([autoregression.residuals(taps, whole[a:b]) for a, b in runs])
    drives = [state.intercept + state.driven(whole[a:b, m:], b - a - p) for a, b in runs]
    # Fitting absorbs some of the noise, so the residuals understate it.
    unknowns = len(coefs) * m + 1 + state.exog.unknowns
    errors = (errors - errors.mean(axis=0)) / max(0.5, 1 - unknowns / len(errors)) ** 0.5

    def draw(rng: np.random.Generator) -> Any:
        x = whole.astype(errors.dtype)
        for (start, stop), drive in zip(runs, drives, strict=True):
            inputs = (errors[rng.integers(len(errors), size=stop - start - p)] + drive)[:, None]
            own = x[start:stop, None, :m]
            own[p:] = autoregression.run(coefs, own[:p], inputs)
        return np.split(x, ends[:-1])

    return draw


def _unbiased(state: State, nan_policy: str, trials: Sequence[Array]) -> State:
    """The model to draw samples from. A biased one's would get its bias again when refitted.

    It warns if Yule-Walker's own bias is enough to spoil the intervals.
    """
    fit, source = state.fit, state
    method = "burg" if fit.method == "yule-walker" else fit.method
    if method != fit.method or fit.loading:
        with silenced(FitWarning), suppress(ValueError):
            source = _refit(state.with_fit(method=method, loading=0.0), nan_policy, trials)
    if source is state or fit.loading:
        return source
    bias = (np.abs(state.coefs - source.coefs) / standard_errors.of_coefs(source)).max(initial=0)
    if bias > _NOTABLE_BIAS:
        warn(
            f"the gaps and ends of the recording bias this Yule-Walker fit by {bias:.1f} standard "
            'errors, so its intervals will cover the truth too seldom. Fit with method="burg"',
            FitWarning,
        )
    return source


def resampler(state: State, trials: Sequence[Array], level: float) -> tuple[Draw, float]:
    """What fits a new `State` to a resample, and the level of the percentiles that give ``level``.

    The model was fitted to those trials, whose gaps are NaN.
    """
    lengths = np.array([(~np.isnan(trial).any(axis=1)).sum() for trial in trials], float)
    count, fit = int(lengths.sum()), state.fit
    if count != fit.samples:
        warn(f"x has {count} samples, but the model was fitted to {fit.samples}", FitWarning)
    nan_policy = "omit" if count < sum(map(len, trials)) else "raise"
    trials = list(compress(trials, lengths))
    source = _unbiased(state, nan_policy, trials)
    n = lengths.sum() ** 2 / (lengths @ lengths)  # how many equal trials these are worth
    if len(trials) >= _MANY_TRIALS and 2 * n >= _MANY_TRIALS:
        draw = _from_trials(trials)
        # A draw of n trials has only n - 1 degrees of freedom, so take wider percentiles.
        reach = scipy.special.stdtrit(n - 1, (1 + level) / 2) * (n / (n - 1)) ** 0.5
        level = float(2 * scipy.special.ndtr(reach) - 1)
    else:
        draw = _from_residuals(trials, source)
    # A statistic may read the criteria or the partial autocorrelation of any order that was tried.
    max_order = len(fit.criteria["aic"]) - 1 if fit.criteria else None
    return (lambda rng: _refit(state, nan_policy, draw(rng), max_order)), level


def _value(statistic: Callable[[Any], Any], model: Any) -> Array:
    if np.isnan(value := checks.floating(statistic(model), "the result of statistic")).all():
        raise ValueError("statistic gave nothing but NaN")
    return value


def quantiles(samples: Array, level: float) -> Array:
    if samples.dtype.kind == "c":
        return quantiles(samples.real, level) + 1j * quantiles(samples.imag, level)
    return np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)


def evaluate(
    statistic: Callable[[Any], Any],
    model: Any,
    fit_one: Draw,
    seeds: Array,
    workers: int,
    progress: Progress | None,
) -> Array:
    """The statistic on each resample. Each has its own seed, so threads change nothing."""
    count, own = len(seeds), _value(statistic, model)
    results: list[Array | ValueError] = []
    one_at_a_time = threading.Lock()  # the caller's function need not be safe for threads

    def run(seed: int) -> Array | ValueError:
        try:
            with silenced(FitWarning):
                fitted = fit_one(np.random.default_rng(seed))
                with one_at_a_time:
                    value = _value(statistic, fitted)
        except ValueError as error:
            return error
        if value.shape != own.shape:
            raise ValueError(f"statistic gave shape {own.shape}, and then {value.shape}")
        return ValueError("statistic gave NaN") if np.isnan(value[~np.isnan(own)]).any() else value

    for first in range(0, count, _BETWEEN_REPORTS):
        results += run_shared(run, seeds[first : first + _BETWEEN_REPORTS].tolist(), workers)
        if progress is not None:
            progress(len(results), count)
    if failures := [result for result in results if isinstance(result, ValueError)]:
        cause = f"{len(failures)} of the {count} resamples failed: {failures[0]}"
        if 2 * len(failures) > count:
            raise ValueError(cause)
        warn(f"{cause}. They are left out, so the interval may be too narrow", FitWarning)
    return np.array([result for result in results if not isinstance(result, ValueError)])
