"""Measures of what makes a Granger test mislead, taken while the samples are at hand.

Each is the size of an effect, and is zero or less if chance would explain it. An entry ``[i, j]``
concerns the test from channel ``j`` to channel ``i``. Below, ``errors`` is the ``(m, time)``
residuals of an excerpt, with unit variance over the times that are marked and zero between.

The stronger a trend, a spectral line or an evoked response, the more of it the model hides.
So each is also sought in the samples, where the square of its share stands for its effect. But
the samples keep whatever outside inputs explain, so with those only the residuals are searched.
"""

from functools import partial
from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

from ..._base.arrays import Array, squares
from ..._convolution.long_series import filtered
from ..._recordings.excerpts import Tiles, excerpt, summed_trials
from ..._recordings.piece import Piece
from ..._recordings.recording import Recording
from .estimators import moments
from .state import BY_HAND, State

_EXCERPT_ENTRIES, _LEAST_EXCERPT = 1 << 14, 2048
_MOST_LOST = 8
_LEAST_EPOCH, _EPOCH_ENTRIES = 2048, 1 << 20
_CHANCE = 2.5  # standard deviations
_RARE = 0.01  # a probability
_LINE = 4.0  # how far a line stands above the highest ordinate of white noise, which is log(n)
_SLOW_BINS, _SLOPE_RATIO = 4, 12.0  # F(1, 7) is above that once in a hundred
_NEAR, _FAR, _LINE_RATIO = 4, 12, 60.0  # the bins beside a line, and its height over them
_BIASED = 1.1  # Yule-Walker's noise variance over that of its residuals
_FEW_COLUMNS = 128
_QUIET_BY_CHANCE = 24  # under one channel in this many


def _periodogram(series: Array, size: int) -> Array:
    forward = np.fft.fft if series.dtype.kind == "c" else np.fft.rfft
    return squares(forward(series, size))


def _fast_size(series: Array, extra: int = 0) -> int:
    return int(scipy.fft.next_fast_len(series.shape[1] + extra, series.dtype.kind != "c"))


def _spectra(series: Array, count: int, lags: int) -> tuple[Array, Array]:
    """The periodogram of each row, and its autocovariance at lags from 1."""
    size, back = _fast_size(series, lags), np.fft.ifft if series.dtype.kind == "c" else np.fft.irfft
    periodogram = _periodogram(series, size) / count
    return periodogram, back(periodogram, size)[:, 1 : lags + 1]


def _autocorrelation(errors: Array, own: Array, count: int) -> Array:
    """What autocorrelated residuals add to the variance of a cross-correlation (Bartlett)."""
    # Channels with correlated noise share their sampling errors.
    lags, correlation = own.shape[1], squares(errors @ errors.conj().T / count)
    chance = lags * correlation + _CHANCE * np.sqrt(lags * (1 + correlation**2))
    return 2 * ((own @ own.conj().T).real - chance / count)


def _lines(periodogram: Array, count: int, run: Array) -> Array:
    """The product of two channels' shares that lie in the same spectral lines.

    They are sought in the residuals' ``periodogram``, and in the samples of one ``run``.
    """
    shares = 2 / count * periodogram * (periodogram > np.log(count) + _LINE)
    found = shares @ shares.T
    if (raw := _periodogram(run, _fast_size(run))).shape[1] > 2 * _FAR + 1:
        totals, width = raw.cumsum(axis=1), _FAR - _NEAR
        sides = totals[:, width:] - totals[:, :-width]
        beside = (sides[:, : -_FAR - _NEAR - 1] + sides[:, _FAR + _NEAR + 1 :]) / (2 * width)
        peaks = (raw[:, 1:] + raw[:, :-1])[:, _FAR + 1 : 1 - _FAR]  # a line may fall between bins
        shares = (peaks * (peaks > _LINE_RATIO * beside) / totals[:, -1:]) ** 2
        found = np.maximum(found, shares @ shares.T)
    return found


def _slope(series: Array) -> tuple[Array, Array]:
    """The energy of each row's straight line, and the row without it."""
    ramp = np.arange(series.shape[1]) - (series.shape[1] - 1) / 2
    ramp /= np.sqrt(ramp @ ramp)
    slopes = series @ ramp
    return squares(slopes), series - slopes[:, None] * ramp


def _drift(errors: Array, samples: Array, lengths: Array) -> Array:
    """The share of each channel that is a straight line, or else a level for each run.

    Both arrays hold only the times that have a residual, in runs of those ``lengths``.
    """
    count, (white, _), (raw, rest) = errors.shape[1], _slope(errors), _slope(samples)
    levels = squares(np.add.reduceat(errors, lengths.cumsum() - lengths, 1)) @ (1 / lengths)
    least = scipy.special.chdtri([1, len(lengths)], [3 * _RARE, _RARE])
    slow = _periodogram(rest, _fast_size(rest))[:, 1 : _SLOW_BINS + 1].sum(axis=1)
    slow /= count * (_SLOW_BINS - 0.5)  # the line took one of their degrees of freedom
    is_sloped = (white > least[0]) | (raw > _SLOPE_RATIO * slow)
    sloped = np.maximum((white - 1) / count, (raw / squares(samples).sum(axis=1)) ** 2)
    return np.maximum(sloped * is_sloped, (levels - len(lengths)) / count * (levels > least[1]))


def _power_sums(errors: Array, marked: Array, order: int) -> Array:
    """What `_volatility` needs, in one array that adds up over pieces."""
    powers = squares(errors)
    powers -= marked
    totals = powers.cumsum(axis=1)
    recent = totals[:, :-1].copy()
    recent[:, order:] -= totals[:, : -order - 1]
    pairs = np.append(0, marked.cumsum())
    pairs = (pairs[1:-1] - pairs[np.maximum(np.arange(1, len(marked)) - order, 0)]) @ marked[1:]
    now = powers[:, 1:]
    energies = [np.einsum("ct,ct->c", part, part) for part in (now, recent)]
    counts = [np.full(len(errors), count) for count in (marked.sum(), pairs)]
    return np.vstack([now @ recent.T, *energies, *counts])


def _volatility(sums: Array) -> Array:
    """How far a target's squared residual goes up with the source's over the last lags."""
    products, spreads, (count, pairs) = sums[:-4], np.sqrt(sums[-4:-2]), sums[-2:, 0]
    return (products - _CHANCE * np.outer(*spreads) / np.sqrt(count)) / max(1, pairs)


def _power_sums_of(fitted: State, samples: Piece) -> Array:
    piece = samples.residuals(fitted.taps, fitted.offset, 1)
    with np.errstate(all="ignore"):
        errors = np.ascontiguousarray(piece.data.T) / np.sqrt(fitted.noise_variances)[:, None]
        return _power_sums(errors, piece.marks(0), fitted.reach)


def _memory(piece: Piece, lags: int) -> Array:
    """How many of each channel's samples are worth one independent sample, in a mean square."""
    series = piece.data.T.copy()
    series /= np.sqrt(squares(series).sum(axis=1))[:, None]
    return 1 + 2 * squares(_spectra(series, 1, min(lags, series.shape[1] // 4))[1]).sum(axis=1)


def _common_share(sums: Array, counts: Array, variances: Array, df: Any) -> tuple[Array, Array]:
    """Analysis of variance: the share that the trials have in common, and if it is significant."""
    trials = counts.mean()
    # With nothing in common, a sum over n trials has n times the variance of one.
    between = np.einsum("itc,i->c", squares(sums), 1 / counts) / (sums[..., 0].size * variances)
    within = np.maximum(trials - between, 0) / (trials - 1)
    critical = scipy.special.fdtri(df, df * (trials - 1), 1 - _RARE)
    return (between - 1) / (trials - 1), between > critical * within


def _evoked(tiles: Tiles, piece: Piece, fitted: State, variances: Array) -> Array:
    """The share of each channel's residuals that the trials have in common.

    It is negative if their average has been subtracted.
    """
    sums, counts = tiles.sums[tiles.counts > 1], tiles.counts[tiles.counts > 1]
    order, m = fitted.reach, len(variances)
    if not len(counts):
        return np.zeros(m)
    errors = np.vstack([sums[0, :order, :m], filtered(fitted.taps, np.concatenate(sums))])
    errors = errors.reshape(len(sums), -1, m)[:, order:] - counts[:, None, None] * fitted.offset
    times = errors[..., 0].size
    white, is_white_common = _common_share(errors, counts, fitted.noise_variances, times)
    if times > 4 and (white * (counts.mean() - 1) < -0.99).all():
        return np.full(m, -1 / counts.mean())
    if fitted.exog.k:
        return white * is_white_common
    df = np.maximum(times / _memory(piece, times), 1)
    raw, is_raw_common = _common_share(sums[:, order:], counts, variances, df)
    return np.maximum(white, np.maximum(raw, 0) ** 2) * (is_white_common | is_raw_common)


def _whitener(state: State) -> State:
    """The model whose residuals are searched, with their variances as its noise.

    It is the fitted one or, if Yule-Walker is biased and it costs little, that of least squares.
    """
    (order, m, _), fit, noise = state.coefs.shape, state.fit, state.fit.residual_variances
    assert fit.samples and noise is not None
    is_cheap = (order * m) ** 2 <= max(_FEW_COLUMNS**2, fit.samples * m // 4)
    is_biased = (state.noise_variances > _BIASED * noise).any()
    if fit.moments and is_biased and is_cheap and fit.rows > 2 * order * m:
        found = moments.regression(fit.moments, fit.rows, False, fit.loading)
        weights = scipy.linalg.solve_triangular(found.triangle, found.effects, check_finite=False)
        state = state._replace(coefs=weights.reshape(order, m, m).swapaxes(1, 2))
        noise = found.scatter.diagonal().real / fit.rows
    ridge = squares(state.taps[:, :, :m] * fit.loading**0.5).sum(axis=(0, 2))
    return state._replace(noise_cov=np.diag(noise - ridge), fit=BY_HAND)


def _of_excerpt(recording: Recording, samples: Piece, fitted: State) -> dict[str, Array]:
    piece, order = samples.residuals(fitted.taps, fitted.offset, 1), fitted.reach
    marked = piece.marks(0)
    if (count := int(marked.sum())) < 2:
        return {}
    errors = piece.data.T.copy()
    variances = squares(errors).sum(axis=1) / count
    errors /= np.sqrt(variances)[:, None]
    sums = _power_sums(errors, marked, order)
    # If the whole recording is louder than chance allows, the excerpt has missed some bursts.
    is_quiet = fitted.noise_variances / variances - 1 > _CHANCE * np.sqrt(sums[-4]) / count
    is_partial = len(marked) < recording.lengths.sum()
    if is_partial and is_quiet.sum() > 1 + len(errors) // _QUIET_BY_CHANCE:
        sums = recording.sum(partial(_power_sums_of, fitted), order)
    lags = min(len(marked) - 1, max(2 * order + 10, count // 16))
    periodogram, own = _spectra(errors, count, lags)
    raw, lengths = errors if fitted.exog.k else samples.data.T.copy(), piece.stops - piece.starts
    longest = slice(piece.starts[lengths.argmax()], piece.stops[lengths.argmax()])
    found = {
        "autocorrelation": _autocorrelation(errors, own, count),
        "lines": _lines(periodogram, count, raw[:, longest]),
        "drift": _drift(errors.compress(marked, 1), raw.compress(marked, 1), lengths),
        "volatility": _volatility(sums),
    }
    if errors.dtype.kind == "c":
        found["impropriety"] = np.abs((errors**2).sum(axis=1)) / count - count**-0.5
    return found


def measure(recording: Recording, state: State, variances: Array) -> dict[str, Array]:
    """As `Fit.symptoms`, for a model that was fitted to samples of those variances."""
    if not state.order or state.m == 1:
        return {}
    total, m, reach = int(recording.lengths.sum()), state.m, state.reach
    lost = min(_MOST_LOST, total / state.fit.rows)  # to gaps and to the start of each trial
    epoch = max(_LEAST_EPOCH, min(total // 16, _EPOCH_ENTRIES // m))
    with np.errstate(all="ignore"):
        fitted = _whitener(state)
        piece = excerpt(recording, int(lost * max(_LEAST_EXCERPT, _EXCERPT_ENTRIES // m)), reach)
        found = _of_excerpt(recording, piece, fitted)
        for tiles in summed_trials(recording, epoch, reach):
            shares = _evoked(tiles, piece, fitted, variances)
            before = found.setdefault("evoked", shares)
            if shares.max() > before.max() > -shares.max():
                found["evoked"] = shares
    return {name: np.where(np.isfinite(values), values, 0) for name, values in found.items()}
