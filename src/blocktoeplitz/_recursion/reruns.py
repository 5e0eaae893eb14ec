"""The superfast method, run again where its rounding could matter.

Whether a matrix is refused must not depend on the method, since the choice of method depends on
the CPU. So wherever rounding could decide, the quadratic method does, unless the matrix is too
large for it. Every limit here is a count of operations, and none is a time.
"""

import math

import numpy as np

from .._base.arrays import Array
from .._kernels.layouts import Record
from . import quadratic
from .record import Breakdown, Progress, blank_record, gain
from .superfast import DELICATE_GAIN, MAX_GAIN, Doubling, Run

_CAREFUL_FLOPS = 1.2e10  # of rotations, which `_CarefulDoubling` may always spend
_SETTLING_FLOPS = 1e12  # the most that the quadratic method may take to settle a doubt
_EDGE = 1e14  # the gain times the norm, from which the two methods could disagree
_CLEAR_MARGIN = 1e-10  # a loading, as a share of the norm, far above either method's rounding


class _CarefulDoubling(Doubling):
    """Doubling that applies all but the smallest gains by rotations, until its allowance is spent.

    It is for a matrix so near singular that FFT products of middling gain could make it indefinite.
    Their error is some thousands of rounding units, in a narrow band of frequencies.
    """

    max_gain = 0.01

    def __init__(self, record: Record, workers: int) -> None:
        super().__init__(record, workers)
        n, each = len(record.coefs), quadratic.step_flops(self.m, self.m, self.dtype)
        # In steps times terms. It is about six times the usual cost, and keeps that near linear.
        self._allowance = max(_CAREFUL_FLOPS / each, n * math.log2(n) * max(60, 1000 / self.m))

    def rotate(self, run: Run, residual: Array, terms: int) -> Array:
        self._allowance -= len(run.steps) * terms
        if self._allowance < 0:
            self.max_gain = MAX_GAIN
        return super().rotate(run, residual, terms)


def _norm_bound(lags: Array) -> float:
    return 2 * float(np.abs(lags).sum(axis=(1, 2)).max())


def _is_clearly_indefinite(lags: Array, workers: int) -> bool:
    loaded = lags.copy()
    loaded[:, :, 0] += _CLEAR_MARGIN * _norm_bound(lags) * np.eye(len(lags))
    try:
        Doubling(blank_record(loaded), workers).whole(loaded)
    except Breakdown:
        return True
    return False


def _with_care(lags: Array, record: Record, workers: int) -> Array:
    """Start again with `_CarefulDoubling`; if that leaves a doubt, the quadratic method decides."""
    m, _, n = lags.shape
    can_settle = quadratic.step_flops(m, m * n, lags.dtype) * n <= _SETTLING_FLOPS
    try:
        polynomials, _ = _CarefulDoubling(record, workers).whole(lags)
        if not can_settle or gain(record, polynomials) * _norm_bound(lags) < _EDGE:
            return polynomials
    except Breakdown:
        if not can_settle or _is_clearly_indefinite(lags, workers):
            raise
    return quadratic.whole(lags, record, workers)


def by_doubling(
    lags: Array, record: Record, workers: int, progress: Progress | None = None
) -> Array:
    """Record every step, and return the ``(2m, m, n)`` polynomials."""
    try:
        polynomials, amplification = Doubling(record, workers, progress).whole(lags)
    except Breakdown:
        polynomials = _with_care(lags, record, workers)
        if progress is not None:
            progress(len(record.coefs), len(record.coefs))
        return polynomials
    if amplification < DELICATE_GAIN:
        return polynomials
    del polynomials
    return _with_care(lags, record, workers)
