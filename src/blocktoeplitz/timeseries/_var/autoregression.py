"""An autoregression as a filter from noise to samples and back; and one channel's lattice."""

import numpy as np

from ..._base import tuning
from ..._base.arrays import Array
from ..._base.threads import split
from ..._convolution.long_series import filtered
from ..._kernels import autoregression


def residuals(taps: Array, x: Array, workers: int = 1) -> Array:
    """``x`` through `State.taps`; NaN where an error needs a sample that has NaN."""
    p, missing = len(taps) - 1, np.isnan(x).any(axis=1)
    errors = filtered(taps, np.nan_to_num(x) if missing.any() else x, workers)
    gaps_before = np.append(0, missing.cumsum())
    errors[gaps_before[p + 1 :] > gaps_before[: -p - 1]] = np.nan
    return errors


def run(coefs: Array, past: Array, inputs: Array) -> Array:
    """``x[t] = inputs[t] + sum_j coefs[j-1] @ x[t-j]``, following ``past`` and zeros before it.

    ``past`` and ``inputs`` are ``(time, k, m)``: ``k`` series at once.
    """
    dtype = np.result_type(coefs, past, inputs)
    x = np.ascontiguousarray(np.concatenate([past, inputs], dtype=dtype))
    own = np.array(coefs, dtype, order="C")
    stride = max(1, tuning.CALL_SCALAR_PRODUCTS // max(1, own.size * x.shape[1]))
    for start in range(len(past), len(x), stride):
        autoregression.feed_back(own, x, start, min(start + stride, len(x)))
    return x[len(past) :]


def responses(coefs: Array, first: Array, count: int) -> Array:
    """The ``(count, m, m)`` impulse responses to the shocks in the columns of ``first``."""
    shocks = np.zeros((count, *first.shape), coefs.dtype)
    shocks[:1] = first.T
    return run(coefs, shocks[:0], shocks).swapaxes(1, 2)


def step_down(predictor: Array, change: Array | float = 0.0) -> tuple[Array, Array] | None:
    """The reflections of ``predictor + change``, in O(p^2); None unless it is stable.

    They come with their *shrinks*, ``1 - |reflection|^2``, to full relative accuracy. ``change``
    may be far below the rounding of ``predictor``.
    """
    high, low, shrinks = predictor.copy(), np.zeros_like(predictor), np.empty(len(predictor))
    low += change
    for part in split(len(high), 10 * len(high) ** 2 // tuning.CALL_SCALAR_PRODUCTS)[::-1]:
        if not autoregression.step_down(high, low, shrinks, part.start, part.stop):
            return None
    return high, shrinks


def step_up(reflections: Array, shrinks: Array, inputs: Array) -> Array:
    """The series whose sample ``k`` is ``inputs[k]`` plus its prediction of order ``k``."""
    x = np.array(inputs, np.result_type(inputs, reflections))
    reflections, backward = reflections.astype(x.dtype), np.empty_like(x)
    for part in split(len(x), len(x) ** 2 // tuning.CALL_SCALAR_PRODUCTS):
        autoregression.step_up(reflections, shrinks, x, backward, part.start, part.stop)
    return x
