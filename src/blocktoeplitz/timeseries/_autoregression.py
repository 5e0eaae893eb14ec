"""Runs a vector autoregression forward."""

import numpy as np

from .._base.arrays import Array
from .._kernels import autoregression

_CALL_PRODUCTS = 50_000_000  # between two chances for Ctrl-C


def continued(coefs: Array, past: Array, inputs: Array) -> Array:
    """``x[t] = inputs[t] + sum_j coefs[j-1] @ x[t-j]``, following ``past`` and zeros before it.

    ``past`` and ``inputs`` are ``(time, k, m)``: ``k`` series at once.
    """
    dtype = np.result_type(coefs, past, inputs)
    x = np.ascontiguousarray(np.concatenate([past, inputs], dtype=dtype))
    own = np.array(coefs, dtype, order="C")
    stride = max(1, _CALL_PRODUCTS // max(1, own.size * x.shape[1]))
    for start in range(len(past), len(x), stride):
        autoregression.feed_back(own, x, start, min(start + stride, len(x)))
    return x[len(past) :]
