"""Deciding that the recursion is done before its last step, which `short` then makes use of.

Longer and longer *heads* of the matrix are factored, for a small share of the time that the whole
would take. Small coefficients at the end of a head prove nothing, since a later lag may hold an
echo. So the head's predictor is then tested on every later lag.
"""

import math

import numpy as np

from .._base import tuning
from .._base.arrays import EPS, Array, energies, squares
from .._convolution.spectral import Transform, length_for
from .._kernels.equilibration import count_lags
from .._recursion import costs
from .._recursion.costs import Size
from .._recursion.record import Breakdown
from . import factoring
from .factored import FactoredSystem
from .protocol import LOG
from .short import Head, ShortSystem, whitening_taps
from .system import System, equilibrate

NEGLIGIBLE_LAGS = EPS / 16  # their sum, so that dropping them adds nothing to a backward error
_ROUNDING = 8 * EPS  # of the residuals, as a share of the product of the taps and the lags
_HEAD_GAIN = 10  # for an FFT product; the rounding of the usual gains would fail that test
_MOST_CONDITION = 2e13  # past it, a residual within rounding could hide a zero eigenvalue
_NEAR_MISS = 1e3  # a multiple of that rounding, which a longer head will soon be within
_GROWTH = 8  # of a head, when its coefficients do not yet tell how long it must be
_MARGIN = 1.25  # on a forecast of the steps, since the coefficients' fall often slows
_NEARLY_DONE = 1.05  # a forecast, as a multiple of a head's steps, that is worth a test
_CLEAR_FALL = 1e3  # of the coefficients over half of a head, which a power law does not reach
_LIKELY_FALL = 4  # which is enough if the lags vanish too


def _peak(series: Array) -> float:
    """The largest norm, over all frequencies, of the spectrum of ``(m, m, time)`` terms."""
    transform = np.fft.fft if series.dtype.kind == "c" else np.fft.rfft
    spectrum = transform(series, length_for(series.shape[2], series.dtype))
    return math.sqrt(squares(spectrum).sum(axis=(0, 1)).max())


def _test_head(head: FactoredSystem, blocks: Array, loading: float = 0.0) -> tuple[Head, float]:
    """The `Head`, and the residuals that it leaves at all later lags, as a multiple of rounding.

    They are judged by their spectrum, in which a faint line adds up over all the lags.
    """
    taps, steps = whitening_taps(head).transpose(1, 2, 0), head.size.n
    found = Head(head, count_lags(blocks, np.ldexp(1.0, -head.exponents), NEGLIGIBLE_LAGS))
    # Only the last taps reach from a later lag back to one that is not negligible.
    gain, count = _peak(taps), min(steps, found.lags)
    taps = taps[:, :, -count:].copy()
    band = blocks[: min(len(blocks), found.lags + steps) - (steps - count)]
    ends = np.concatenate([band[:1], band[max(1, found.lags - count) :]])
    # If the lags go on for long, their last few are quick to test, and often fail.
    for some in (band,) if 4 * found.lags < len(blocks) else (ends, band):
        lags = np.conjugate(equilibrate(some, loading)[0].swapaxes(0, 1), order="C")
        transform = Transform(len(some), head.dtype, head.workers)
        residuals = transform.convolve(transform.forward(taps), lags, range(count, len(some)))
        # The mean of a spectrum is at most its peak, so this spares a long transform.
        near_miss = _NEAR_MISS * _ROUNDING * gain * np.abs(lags).sum()
        if not energies(residuals.ravel()) ** 0.5 <= near_miss:
            return found, math.inf
    if not 2 * gain**2 * (norm := _peak(lags)) < _MOST_CONDITION:
        return found, math.inf
    return found, _peak(residuals) / (_ROUNDING * gain * norm)


def _forecast(head: FactoredSystem) -> tuple[float, float]:
    """The steps after which the coefficients should be rounding; and how far they fell lately."""
    steps, floor = head.size.n, EPS / head.record.current.min()
    sizes = np.abs(head.record.coefs[..., 0] * head.record.coefs[..., 1])
    early, late = (math.sqrt(sizes[i * steps // 4 : (i + 1) * steps // 4].max()) for i in (1, 3))
    if late <= 10 * floor:
        return steps, math.inf
    if not (fall := early / late) > 1:
        return math.inf, fall
    return steps * (3 / 4 + math.log(10 * late / floor) / math.log(fall) / 2), fall


def _head_cost(size: Size, steps: int) -> float:
    return tuning.HEAD_CALL_SECONDS + costs.recursion(size._replace(n=steps))


def _affordable(size: Size, most: int, least: int, seconds: float) -> int:
    """The steps of about the longest head, within those limits, that takes that time; or 0."""
    while most >= least and _head_cost(size, most) > seconds:
        most = 3 * most // 4
    return most if most >= least else 0


@tuning.remembered
def first_head(size: Size) -> int:
    """The steps of the first head to try; 0 if the matrix is too small to repay trying."""
    most = min(costs.leaf_steps(size.m, size.is_complex), size.n // 4)
    allowed = tuning.HEAD_SHARES[0] * costs.recursion(size)
    return _affordable(size, most, tuning.FIRST_HEAD_STEPS, allowed)


def find_head(
    blocks: Array, loading: float, workers: int, at_any_cost: bool = False
) -> Head | None:
    """A verified head of the ``(n, m, m)`` blocks with that loading, if one is found in time.

    ``at_any_cost`` is for work that would cost far more than the recursion without one.
    """
    n, m, _ = blocks.shape
    size = Size(m, n, blocks.dtype.kind == "c", workers)
    steps, spent = tuning.FIRST_HEAD_STEPS if at_any_cost else first_head(size), 0.0
    while 0 < 4 * steps <= n:
        try:
            system = System(blocks[:steps], workers, loading)
            head = factoring.factor(system, blocks[:steps], 0.0, "auto", max_gain=_HEAD_GAIN)
        except Breakdown:  # which the whole recursion will meet too, and explain
            return None
        (needed, fall), spent = _forecast(head), spent + _head_cost(size, steps)
        has_vanished = np.abs(blocks[-1]).max() < EPS * np.abs(blocks[0]).max()
        is_promising = fall > (_LIKELY_FALL if has_vanished else _CLEAR_FALL)
        if needed <= _NEARLY_DONE * steps:  # a test costs less than a longer head
            found, excess = _test_head(head, blocks, loading)
            if excess <= 1:
                LOG.debug("factorization at (%d, %d): stopped after %d steps", m, n, steps)
                return found
            spent += costs.spectrum(size) + costs.product(size._replace(n=found.lags), m)
            is_promising = excess < _NEAR_MISS and 4 * found.lags < n
            slightly_more = _NEARLY_DONE * steps + costs.leaf_steps(m, size.is_complex)
            needed = slightly_more if excess < _NEAR_MISS else 2 * steps
        share = tuning.HEAD_SHARES[is_promising and 4 * needed < n]
        allowed = math.inf if at_any_cost else share * costs.recursion(size) - spent
        wanted = math.ceil(min(_MARGIN * needed, _GROWTH * steps, n // 4))
        steps = _affordable(size, wanted, min(wanted, 2 * steps), allowed) if wanted > steps else 0
    return None


def keep_short(known: FactoredSystem, blocks: Array) -> ShortSystem | None:
    """The factorization of more ``blocks``, if the known one stopped and its head still serves."""
    if not isinstance(known, ShortSystem) or blocks.dtype != known.dtype:
        return None
    head, excess = _test_head(known.head, blocks)
    return ShortSystem(head, blocks, known.loading, known.method) if excess <= 1 else None


def shorten(system: FactoredSystem) -> FactoredSystem:
    """A factorization that was saved at full length, in the short form if it had that."""
    if system.record.coefs[-1].any():
        return system
    head = find_head(system.blocks, 0.0, system.workers)
    return ShortSystem(head, system.blocks, system.loading, system.method) if head else system
