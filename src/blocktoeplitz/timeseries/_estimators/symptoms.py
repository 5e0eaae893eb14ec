"""Measures of what makes a Granger test mislead, taken while the samples are at hand.

Each is the size of an effect and not its significance, less what chance would explain. An entry
``[i, j]`` concerns the test from channel ``j`` to channel ``i``.
"""

import numpy as np
import scipy.fft

from ..._base.arrays import Array
from ..._convolution.filtering import filtered
from .._samples.recording import Recording
from .candidates import Estimate
from .excerpts import Tiles, excerpt, summed_trials

_EXCERPT_ENTRIES, _LEAST_EXCERPT = 1 << 14, 2048
_LEAST_EPOCH, _EPOCH_ENTRIES = 2048, 1 << 20
_CHANCE = 2.5  # standard deviations
_CHANCE_RATIO = 7.0  # of a mean square to its expectation, even with one degree of freedom


def _squares(values: Array) -> Array:
    return values.real**2 + values.imag**2 if values.dtype.kind == "c" else values**2


def _autocorrelation(errors: Array, count: int, order: int) -> Array:
    """What autocorrelated residuals add to the variance of a cross-correlation (Bartlett).

    ``errors`` is ``(m, time)``, with unit variance over the ``count`` times that are not zero.
    """
    lags = min(errors.shape[1] - 1, max(2 * order + 10, count // 16))
    is_real = errors.dtype.kind != "c"
    size = scipy.fft.next_fast_len(errors.shape[1] + lags, is_real)
    forward, back = (np.fft.rfft, np.fft.irfft) if is_real else (np.fft.fft, np.fft.ifft)
    own = back(_squares(forward(errors, size)), size)[:, 1 : lags + 1] / count
    # Channels with correlated noise share their sampling errors.
    shared = _squares(errors @ errors.conj().T / count)
    chance = lags * shared + _CHANCE * np.sqrt(lags * (1 + shared**2))
    return 2 * ((own @ own.conj().T).real - chance / count)


def _volatility(errors: Array, marked: Array, order: int) -> Array:
    """How far a target's squared residual goes up with the source's over the last lags."""
    powers = _squares(errors)
    powers -= marked
    totals = powers.cumsum(axis=1)
    recent = totals[:, :-1].copy()
    recent[:, order:] -= totals[:, : -order - 1]
    pairs = np.append(0, marked.cumsum())
    pairs = (pairs[1:-1] - pairs[np.maximum(np.arange(1, len(marked)) - order, 0)]) @ marked[1:]
    now = powers[:, 1:]
    spreads = [np.sqrt(np.einsum("ct,ct->c", part, part)) for part in (now, recent)]
    chance = _CHANCE * np.outer(*spreads) / np.sqrt(marked.sum())
    return (now @ recent.T - chance) / max(1, pairs)


def _evoked(tiles: Tiles, taps: Array, offset: Array, noise: Array, variances: Array) -> Array:
    """The share of each channel's residuals, or of its samples, that the trials have in common.

    It is negative if their average has been subtracted.
    """
    sums, counts = tiles.sums[tiles.counts > 1], tiles.counts[tiles.counts > 1]
    order, m = len(taps) - 1, len(noise)
    if not len(counts):
        return np.zeros(m)
    errors = np.concatenate([sums[0, :order], filtered(taps, sums.reshape(-1, m))])
    errors = errors.reshape(sums.shape)[:, order:] - counts[:, None, None] * offset
    times = len(counts) * errors.shape[1]
    # With nothing in common, a sum over n trials has n times the variance of one.
    white, raw = (
        np.einsum("itc,i->c", _squares(part), 1 / counts) / (times * scale)
        for part, scale in ((errors, noise), (sums[:, order:], variances))
    )
    # A strong, smooth response is predicted so well that it shows only in the samples.
    excess = np.maximum(
        (white - 1) * (white > 1 + _CHANCE * np.sqrt(2 / times)), (raw - 1) * (raw > _CHANCE_RATIO)
    )
    if times > 4 and (white < 0.01).all():
        return np.full(m, -1 / counts.mean())
    return excess / (counts.mean() - 1)


def measured(
    recording: Recording, estimate: Estimate, variances: Array, noise: Array
) -> dict[str, Array]:
    """As `Fit.symptoms`. ``noise`` is the variance of each channel's residuals."""
    order, m, _ = estimate.coefs.shape
    if not order or m == 1:
        return {}
    taps = np.concatenate([np.eye(m)[None], -estimate.coefs])
    offset = np.zeros(m) if estimate.offset is None else estimate.offset
    piece = excerpt(recording, max(_LEAST_EXCERPT, _EXCERPT_ENTRIES // m), order)
    found = {}
    with np.errstate(all="ignore"):
        piece = piece.residuals(taps, offset, 1)
        marked = piece.marks(0)
        if (count := int(marked.sum())) > 1:
            errors = piece.data.T.copy()
            errors /= np.sqrt(_squares(errors).sum(axis=1) / count)[:, None]
            found["autocorrelation"] = _autocorrelation(errors, count, order)
            found["volatility"] = _volatility(errors, marked, order)
            if errors.dtype.kind == "c":
                found["impropriety"] = np.abs((errors**2).sum(axis=1)) / count - count**-0.5
        epoch = max(_LEAST_EPOCH, min(int(recording.lengths.sum()) // 16, _EPOCH_ENTRIES // m))
        if (tiles := summed_trials(recording, epoch, order)) is not None:
            found["evoked"] = _evoked(tiles, taps, offset, noise, variances)
    return {name: np.where(np.isfinite(values), values, 0) for name, values in found.items()}
