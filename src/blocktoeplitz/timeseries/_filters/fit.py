"""The two fits of a filter: the Wiener filter, and a lagged regression that chooses its penalty."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array
from ..._base.public import public
from ..._recordings.opening import open_recording
from ..._recordings.recording import Census, Recording, census_of
from ..._recursion.record import Progress
from ..._solvers.least_squares.windows import Shape, Windows
from . import solving, validation
from .model import FilterModel
from .problem import PENALTIES, FilterProblem
from .rows import MODES, Folds, Layout, Window
from .storage import State

_FURTHEST_LAG = 1 << 40
_ROUNDED_MEAN = 1e4  # in standard deviations


def _check_lag(lag: Any, name: str) -> int:
    return checks.integer(lag, name, -_FURTHEST_LAG, _FURTHEST_LAG)


def _list_loadings(loading: Any) -> tuple[list[float], bool]:
    """The checked loadings as a list, and whether they came as a sequence."""
    is_sequence = isinstance(loading, list | tuple) or np.ndim(loading) > 0
    amounts = loading if is_sequence else [loading]
    return list(map(checks.loading, amounts)), is_sequence


def _pose_problem(recording: Recording, window: Window, demean: Any, penalty: str) -> FilterProblem:
    """The problem for a recording of ``x`` and ``y``. It takes a census, and sets the center."""
    (x, y), (counts, mean, scatter) = recording.variables, recording.census(max(1, window.span))
    kept, remainder = mean, None
    if demean := bool(demean):
        recording.center, kept = mean, np.zeros_like(mean)
        # The padding stands for the mean, so the rounding of that would be a step at each end.
        spreads = np.sqrt(np.abs(scatter) / counts[0])
        if (np.abs(mean) > _ROUNDED_MEAN * spreads)[spreads > 0].any():
            _, remainder, scatter = recording.census(1)
    shape = Shape(window.reach, x.m, y.m, demean and window.mode != "full")
    layout, is_smooth = Layout(window, x.m, remainder), penalty == "smooth"
    return FilterProblem(
        recording, shape, layout, demean, is_smooth, counts, kept, scatter, y.names
    )


@public
def wiener_filter(
    x: Any,
    y: Any,
    n_taps: int,
    *,
    first_lag: int = 0,
    loading: float | ArrayLike = 0.0,
    mode: str = "full",
    demean: bool = False,
    nan_policy: str = "raise",
    workers: int | None = None,
) -> Array:
    """Return the taps of the least-squares FIR filter from ``x`` to ``y``.

    They minimise ``sum_t |y[t] - sum_j taps[j] @ x[t - first_lag - j]|^2``.

    With ``mode="full"`` it costs the correlations, by FFT, and one `factor` for all the outputs.
    The other modes cost a few times that. `fit_filter` also gives the intercept, and can choose
    the loading.

    Parameters
    ----------
    x : (T,), (T, m_x) or (trials, T, m_x) array_like, list of trials, or data frame
        The inputs.
    y : likewise, with m_y channels
        The outputs. If both have dates, the samples are paired by date.
    n_taps : int
        The number of consecutive lags.
    first_lag : int
        The lag of the first tap. A negative one looks ahead.
    loading : float or (L,) array_like
        Added to the diagonal of the inputs' covariance: a ridge penalty on the mean squared
        error. A sequence gives a filter for each, from one set of correlations.
    mode : {"full", "same", "valid"}
        ``"full"`` sums over all ``t``, with both signals zero outside the recording, so it suits
        signals that start and end in silence. ``"same"`` sums over the recorded times of ``y``,
        with ``x`` zero outside, so it suits a system that starts at rest. ``"valid"`` sums only
        over the times whose ``n_taps`` inputs were all recorded, so it suits an excerpt.
    demean : bool
        Allow for offsets: ``"full"`` subtracts the means, and the others fit a constant too.
    nan_policy, workers
        As for `autocovariance`. A gap in either signal cuts both.

    Returns
    -------
    taps : (n_taps, m_y, m_x) or (L, n_taps, m_y, m_x) ndarray
        ``taps[j, i, k]`` is from input ``k`` to output ``i``, at lag ``first_lag + j``.

    Warns
    -----
    FitWarning
        If the ends dominate the error of ``"full"``, the inputs are nearly dependent, or the
        dates of ``x`` and ``y`` differ or are uneven.

    Examples
    --------
    >>> bt.wiener_filter([1, 2, 3, 0], [0, 2, 4, 6], 2).ravel().round(12) + 0
    array([0., 2.])
    >>> bt.wiener_filter([1, 2, 4, 3], [9, 2, 4, 8], 2, mode="valid").ravel().round(12) + 0
    array([0., 2.])
    """
    n_taps, first = checks.integer(n_taps, "n_taps", 1), _check_lag(first_lag, "first_lag")
    window = Window(first, first + n_taps - 1, checks.choice(mode, "mode", MODES))
    loadings, is_sequence = _list_loadings(loading)
    recording = open_recording(x, y, nan_policy=nan_policy, workers=workers, n_taps=n_taps)
    problem = _pose_problem(recording, window, demean, "ridge")
    subject = f"n_taps {n_taps}{f' from lag {first}' * bool(first)} is too high"
    problem.require_enough(subject, all(loadings))
    shape = problem.shape
    results = np.empty((len(loadings), n_taps, shape.outputs, shape.inputs), recording.dtype)
    for index, weights in enumerate(solving.fit_weights(problem, loadings, problem.design())):
        results[index] = shape.taps(weights)
    return results if is_sequence else results[0]


def _window(lags: Any, mode: Any) -> Window:
    if isinstance(lags, str | range) or np.shape(np.array(lags, object)) != (2,):
        raise ValueError(f"lags must be a pair, (first, last), in samples, not {lags!r}")
    first, last = (_check_lag(lag, "each of lags, which count samples,") for lag in lags)
    if first > last:
        raise ValueError(f"lags must be (first, last) with first <= last, not {(first, last)}")
    return Window(first, last, checks.choice(mode, "mode", MODES))


def _output_census(inputs: int, windows: Windows) -> Census:
    return census_of(windows.data[windows.marked, inputs:])


def _deviations(problem: FilterProblem) -> Array:
    """Each output's summed squares about its mean, over the times that are scored."""
    if problem.window.mode != "valid":
        return problem.scatters[problem.shape.targets]
    task = partial(_output_census, problem.shape.inputs)
    return problem.design().read(task, Census.merged).scatter


@public
def fit_filter(
    x: Any,
    y: Any,
    lags: tuple[int, int],
    *,
    loading: float | ArrayLike = 0.0,
    penalty: str = "ridge",
    folds: int = 5,
    mode: str = "same",
    demean: bool = True,
    nan_policy: str = "raise",
    workers: int | None = None,
    progress: Progress | None = None,
) -> FilterModel:
    """Fit a penalised FIR filter from ``x`` to ``y``, and cross-validate the penalty if asked.

    The model is ``y[t] = intercept + sum_j taps[j] @ x[t - first - j]``, with
    ``lags = (first, last)`` and so ``n_taps = last - first + 1``.

    It minimises the mean squared error plus ``loading`` times the penalty, as accurately as QR.
    It costs the correlations, by FFT, and a solve for each fit: at most a Cholesky factor of
    ``n_taps * m_x`` rows. The samples are read a few times, in pieces, however many fits there are.

    Parameters
    ----------
    x, y
        The inputs and the outputs, as for `wiener_filter`.
    lags : (int, int)
        The first and the last lag, both included, in samples. A negative one looks ahead.
    loading : float or (L,) array_like
        The penalty's weight. A sequence is cross-validated, and the value with the best mean
        score over the outputs is then fitted to all the samples. A value that leaves the fit
        singular in some fold gets NaN scores.
    penalty : {"ridge", "smooth"}
        The sum of the squared taps, or of the squared differences of neighbouring taps.
    folds : int
        The number of folds. They are `numpy.array_split` of the trials or, if there are fewer
        trials than folds, of each trial's samples. They are not shuffled.
    mode : {"same", "valid", "full"}
        The times whose errors count, as for `wiener_filter`.
    demean : bool
        Fit the intercept, and take ``x`` to be at its mean outside the recording, not at zero.
    nan_policy, workers
        As for `wiener_filter`.
    progress : callable, optional
        Called as ``progress(done, total)`` after each fit: ``L * folds`` to cross-validate, and
        then the final one.

    Returns
    -------
    FilterModel

    Warns
    -----
    FitWarning
        If the best loading is the largest or the smallest of those tried, unless it is 0; and
        as `wiener_filter` does.

    Examples
    --------
    >>> x, noise = np.random.default_rng(0).standard_normal((2, 400))
    >>> y = np.roll(x, -1) + 2 * noise  # which is a sample ahead of x
    >>> model = bt.fit_filter(x, y, (-20, 20), loading=[0.01, 0.3, 10])
    >>> model.loading, model.lags[0] + int(model.taps.argmax())
    (0.3, -1)
    """
    window, penalty = _window(lags, mode), checks.choice(penalty, "penalty", PENALTIES)
    (loadings, validates), folds = _list_loadings(loading), checks.integer(folds, "folds", 2)
    if not loadings:
        raise ValueError("loading is an empty sequence; give at least one to try")
    checks.callback(progress)
    done, total = itertools.count(1), 1 + validates * len(loadings) * folds

    def count_a_fit() -> None:
        if progress is not None:
            progress(next(done), total)

    recording = open_recording(
        x, y, nan_policy=nan_policy, workers=workers, n_taps=window.reach + 1
    )
    problem = _pose_problem(recording, window, demean, penalty)
    problem.require_enough(f"lags {window[:2]} reach too far", any(loadings), validates)
    chosen, scores, design = loadings[0], None, problem.design()
    if validates:
        split = Folds(folds, recording.numbers, recording.lengths)
        scores, design = validation.cross_validate(
            problem, split, loadings, _deviations(problem), count_a_fit
        )
        chosen = validation.best(loadings, scores)
    (weights,), shape = solving.fit_weights(problem, [chosen], design), problem.shape
    taps, (input_mean, offset) = shape.taps(weights), np.split(recording.center, [shape.inputs])
    intercept = offset + weights[: shape.constant].sum(axis=0) - taps.sum(axis=0) @ input_mean
    inputs, outputs = recording.variables
    labels = inputs.names, outputs.names, recording.omit, inputs.step
    count_a_fit()
    return FilterModel(State(taps.copy(), window, intercept, input_mean, chosen, scores, *labels))
