"""Fitting a lagged regression, and choosing its penalty."""

import itertools
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array
from ..._base.public import public
from ..._recordings.opening import open_recording
from ..._recordings.recording import Census, census_of
from ..._recursion.record import Progress
from ..._solvers.least_squares.windows import Windows
from . import solving, validation
from .model import FilterModel
from .problem import PENALTIES, FilterProblem
from .rows import MODES, Folds, Window
from .storage import State
from .wiener import check_lag, list_loadings, pose_problem


def _window(lags: Any, mode: Any) -> Window:
    if isinstance(lags, str | range) or np.shape(np.array(lags, object)) != (2,):
        raise ValueError(f"lags must be a pair, (first, last), in samples, not {lags!r}")
    first, last = (check_lag(lag, "each of lags, which count samples,") for lag in lags)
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
    (loadings, validates), folds = list_loadings(loading), checks.integer(folds, "folds", 2)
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
    problem = pose_problem(recording, window, demean, penalty)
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
