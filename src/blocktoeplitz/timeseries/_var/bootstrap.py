"""Intervals for any statistic of a fitted model, by fitting it again to resampled data."""

import threading
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from ..._base import checks
from ..._base.arrays import Array
from ..._base.errors import FitWarning, silenced, warn
from ..._base.public import public
from ..._base.threads import run_shared
from ..._convolution.filtering import filtered
from ..._recursion.record import Progress
from .autoregression import continued, residual_filter

_MANY_TRIALS = 20  # with fewer, resampling them gives intervals that are too narrow
_THREADED_ENTRIES = 1 << 17  # of a recording; a smaller fit is mostly Python, which threads slow
_WAVE = 16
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


def _whole_trials(trials: Sequence[Array]) -> Draw:
    stacked = np.array(trials) if len(set(map(len, trials))) == 1 else None

    def draw(rng: np.random.Generator) -> Any:
        chosen = rng.integers(len(trials), size=len(trials))
        return [trials[i] for i in chosen] if stacked is None else stacked[chosen]

    return draw


def _residuals(trials: Sequence[Array], coefs: Array, center: Array, offset: Array) -> Draw:
    """Each run keeps its first samples, and goes on from residuals drawn at random."""
    (p, m, _), ends = coefs.shape, np.cumsum([len(trial) for trial in trials])
    whole = np.concatenate(trials) - center
    is_there = ~np.isnan(whole).any(axis=1)
    edges = np.union1d(np.flatnonzero(np.diff(is_there)) + 1, np.append(0, ends))
    runs = [(a, b) for a, b in pairwise(edges) if b - a > p and is_there[a]]
    if not runs:
        raise ValueError(f"x has no run of more than {p} samples, so it has no residuals")
    taps = residual_filter(coefs)
    errors = np.concatenate([filtered(taps, whole[a:b]) for a, b in runs])
    # Fitting has taken that share of the noise.
    errors = (errors - errors.mean(axis=0)) / max(0.5, 1 - (p * m + 1) / len(errors)) ** 0.5
    errors += offset

    def draw(rng: np.random.Generator) -> Any:
        x = whole.copy()
        for start, stop in runs:
            noise = errors[rng.integers(len(errors), size=stop - start - p), None]
            x[start + p : stop] = continued(coefs, x[start : start + p, None], noise)[:, 0]
        return np.split(x + center, ends[:-1])

    return draw


def _drawn_trials(trials: Sequence[Array]) -> float | None:
    """How many equal trials these are worth, if they are enough to be drawn whole."""
    lengths = np.array(list(map(len, trials)), float)
    worth = lengths.sum() ** 2 / (lengths @ lengths)
    return worth if len(trials) >= _MANY_TRIALS and 2 * worth >= _MANY_TRIALS else None


def drawing(trials: Sequence[Array], coefs: Array, center: Array, offset: Array) -> Draw:
    """A function that gives one resample of the trials, whose gaps are NaN."""
    if _drawn_trials(trials):
        return _whole_trials(trials)
    return _residuals(trials, coefs, center, offset)


def judge(model: Any, unbiased: Any) -> None:
    """Warn if Yule-Walker's own bias is enough to spoil the intervals."""
    with silenced(FitWarning):
        bias = float((np.abs(model.coefs - unbiased.coefs) / unbiased.stderr).max(initial=0))
    if bias > _NOTABLE_BIAS:
        warn(
            f"the gaps and ends of the recording bias this Yule-Walker fit by {bias:.1f} standard "
            'errors, so its intervals will cover the truth too seldom. Fit with method="burg"',
            FitWarning,
        )


def widened(level: float, trials: Sequence[Array]) -> float:
    """The level to take percentiles at. A draw of n trials has only n - 1 degrees of freedom."""
    if not (n := _drawn_trials(trials)):
        return level
    reach = scipy.special.stdtrit(n - 1, (1 + level) / 2) * (n / (n - 1)) ** 0.5
    return float(2 * scipy.special.ndtr(reach) - 1)


def _value(statistic: Callable[[Any], Any], model: Any) -> Array:
    if np.isnan(value := checks.floating(statistic(model), "the result of statistic")).all():
        raise ValueError("statistic gave nothing but NaN")
    return value


def _quantiles(samples: Array, level: float) -> Array:
    if samples.dtype.kind == "c":
        return _quantiles(samples.real, level) + 1j * _quantiles(samples.imag, level)
    return np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)


class Resampling(NamedTuple):
    size: int
    level: float
    rng: Any
    workers: int
    progress: Progress | None


def checked(
    statistic: Any, size: Any, level: Any, rng: Any, workers: Any, progress: Any
) -> Resampling:
    if not callable(statistic):
        raise TypeError(f"statistic must be a function of a model, not {statistic!r}")
    if not 0 < (level := checks.real_number(level, "confidence_level")) < 1:
        raise ValueError(f"confidence_level must be between 0 and 1, not {level}")
    checks.callback(progress)
    size = checks.integer(size, "n_resamples", 1)
    return Resampling(size, level, rng, checks.worker_count(workers), progress)


def interval(
    model: Any, statistic: Callable[[Any], Any], refit: Draw, entries: int, options: Resampling
) -> Interval:
    """``refit`` fits one resample. Each has a generator of its own, so threads change nothing."""
    count, own = options.size, _value(statistic, model)
    seeds = np.random.default_rng(options.rng).integers(1 << 62, size=count)
    values, failures = dict[int, Array](), dict[int, ValueError]()
    one_at_a_time = threading.Lock()  # the caller's function need not be safe for threads

    def run(index: int) -> None:
        try:
            with silenced(FitWarning):
                fitted = refit(np.random.default_rng(seeds[index]))
                with one_at_a_time:
                    value = _value(statistic, fitted)
        except ValueError as error:
            failures[index] = error
            return
        if value.shape != own.shape:
            raise ValueError(f"statistic gave shape {own.shape}, and then {value.shape}")
        if (np.isnan(value) & ~np.isnan(own)).any():
            failures[index] = ValueError("statistic gave NaN")
        else:
            values[index] = value

    workers = options.workers if entries >= _THREADED_ENTRIES else 1
    for first in range(0, count, _WAVE):
        run_shared(run, range(first, stop := min(first + _WAVE, count)), workers)
        if options.progress is not None:
            options.progress(stop, count)
    if failures:
        cause = f"{len(failures)} of the {count} resamples failed: {failures[min(failures)]}"
        if 2 * len(failures) > count:
            raise ValueError(cause)
        warn(f"{cause}. They are left out, so the interval may be too narrow", FitWarning)
    samples = np.array([values[index] for index in sorted(values)])
    low, high = _quantiles(samples, options.level)
    return Interval(low, high, samples)
