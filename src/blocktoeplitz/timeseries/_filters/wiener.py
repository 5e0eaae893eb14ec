"""The multichannel Wiener filter."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array
from ..._base.public import public
from ..._recordings.opening import open_recording
from ..._recordings.recording import Recording
from ..._solvers.least_squares.windows import Shape
from . import solving
from .problem import FilterProblem
from .rows import MODES, Layout, Window

_FURTHEST_LAG = 1 << 40
_ROUNDED_MEAN = 1e4  # in standard deviations


def check_lag(lag: Any, name: str) -> int:
    return checks.integer(lag, name, -_FURTHEST_LAG, _FURTHEST_LAG)


def list_loadings(loading: Any) -> tuple[list[float], bool]:
    """The checked loadings as a list, and whether they came as a sequence."""
    is_sequence = isinstance(loading, list | tuple) or np.ndim(loading) > 0
    amounts = loading if is_sequence else [loading]
    return list(map(checks.loading, amounts)), is_sequence


def pose_problem(recording: Recording, window: Window, demean: Any, penalty: str) -> FilterProblem:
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
    n_taps, first = checks.integer(n_taps, "n_taps", 1), check_lag(first_lag, "first_lag")
    window = Window(first, first + n_taps - 1, checks.choice(mode, "mode", MODES))
    loadings, is_sequence = list_loadings(loading)
    recording = open_recording(x, y, nan_policy=nan_policy, workers=workers, n_taps=n_taps)
    problem = pose_problem(recording, window, demean, "ridge")
    subject = f"n_taps {n_taps}{f' from lag {first}' * bool(first)} is too high"
    problem.require_enough(subject, all(loadings))
    shape = problem.shape
    results = np.empty((len(loadings), n_taps, shape.outputs, shape.inputs), recording.dtype)
    for index, weights in enumerate(solving.fit_weights(problem, loadings, problem.design())):
        results[index] = shape.taps(weights)
    return results if is_sequence else results[0]
