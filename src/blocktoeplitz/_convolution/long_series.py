"""Correlating and filtering long series, a cache-sized piece at a time.

Either is done directly or by FFT, whichever is modelled to be quicker for ``m_x`` channels and
``m_y``.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import iadd
from typing import NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .spectral import Spectrum, Transform, length_for

Piece = tuple[slice, int, int]
"""Some trials, and the start and stop of some samples."""


def slowing(length: int, cheap: int) -> float:
    """How much more each number costs in a transform of that length than in one of ``cheap``."""
    return max(1, math.log2(length) / math.log2(cheap))


def _direct_seconds(samples: int, lags: int, m_x: int, m_y: int, dtype: np.dtype) -> float:
    """By one matrix product for each lag."""
    parts = dtype.itemsize // 8
    each = (m_x + m_y + 2) * tuning.DIRECT_SAMPLE_COST
    each += m_x * m_y * parts * tuning.DIRECT_PRODUCT_COST
    return lags * (samples * parts * each + tuning.DIRECT_CALL_COST)


def _segment_seconds(segments: int, length: int, m_x: int, m_y: int, dtype: np.dtype) -> float:
    """By transforms of that many segments of that length."""
    each = (m_x + m_y) * tuning.SEGMENT_SAMPLE_COST + m_x * m_y * tuning.SEGMENT_PRODUCT_COST
    work = length * (segments * each + m_x * m_y * tuning.SEGMENT_SPECTRUM_COST)
    work *= dtype.itemsize / 8 * slowing(length, tuning.SEGMENT_CHEAP_TERMS)
    return tuning.SEGMENT_CALL_COST + work


class Signal(NamedTuple):
    """``(trials, T, m)`` samples of any numeric dtype; ``center`` is subtracted on reading."""

    samples: Array
    center: Array | None = None


def pieces(trials: int, length: int, samples: int) -> Iterator[Piece]:
    """Cover the trials with pieces of at most that many samples, keeping short trials whole."""
    group = max(1, samples // length)
    for first in range(0, trials, group):
        for start in range(0, length, samples):
            yield slice(first, min(first + group, trials)), start, min(start + samples, length)


def _read(signals: Sequence[Signal], trials: slice, start: int, stop: int, out: Array) -> None:
    """Fill ``(trials, time, channels)`` with the signals side by side, then zeros."""
    first = 0
    for samples, center in signals:
        part = samples[trials, start:stop]
        target = out[:, : part.shape[1], first : first + part.shape[2]]
        target[...] = part
        if center is not None:
            target -= center
        first += part.shape[2]
    out[:, part.shape[1] :] = 0


class _Correlator:
    def __init__(self, ys: Sequence[Signal], x: Signal, length: int, max_lag: int) -> None:
        self.ys, self.x, self.length, self.max_lag = ys, x, length, max_lag
        self.trials, _, self.m_x = x.samples.shape
        self.m_y = sum(y.samples.shape[2] for y in ys)
        is_complex = any(signal.samples.dtype.kind == "c" for signal in (x, *ys))
        self.dtype = np.dtype(complex if is_complex else float)

    def direct_seconds(self) -> float:
        samples = self.trials * (self.length + self.max_lag)
        return _direct_seconds(samples, self.max_lag + 1, self.m_x, self.m_y, self.dtype)

    def fft_seconds(self, size: int) -> float:
        segments = self.trials * -(-self.length // (size - self.max_lag))
        return _segment_seconds(segments, size, self.m_x, self.m_y, self.dtype)

    def direct(self) -> Array:
        """Trials lie end to end with gaps of zeros, so that each lag is one matrix product."""
        lags = self.max_lag + 1
        total = np.zeros((lags, self.m_y, self.m_x), self.dtype)
        samples = max(1024, tuning.PIECE_ENTRIES[0] // (self.m_x + self.m_y))
        for trials, start, stop in pieces(self.trials, self.length, samples):
            shape = (trials.stop - trials.start, stop - start + self.max_lag)
            x, y = (np.empty((*shape, m), self.dtype) for m in (self.m_x, self.m_y))
            _read([self.x], trials, start, stop, x)
            _read(self.ys, trials, start, stop + self.max_lag, y)
            x, y = x.reshape(-1, self.m_x).conj(), y.reshape(-1, self.m_y)
            for lag in range(lags):
                total[lag] += y[lag:].T @ x[: len(x) - lag]
        return total

    def by_fft(self, size: int, workers: int) -> Array:
        """Each segment of x meets the longer one of y that starts with it, with no wrapping."""
        hop, channels = size - self.max_lag, self.m_x + self.m_y
        fitting = min(tuning.PIECE_SEGMENTS, tuning.PIECE_ENTRIES[1] // (size * channels))
        segments = max(1, fitting, tuning.PIECE_ENTRIES[0] // (size * channels))
        if self.length < hop:
            hop = self.length
        work = list(pieces(self.trials, self.length, segments * hop))
        transform = Transform(size, self.dtype, 1 if len(work) > 1 else workers)

        def accumulate(task: slice) -> Array:
            with np.errstate(all="ignore"):
                return reduce(iadd, (self._cross_spectrum(transform, hop, p) for p in work[task]))

        tasks = split(len(work), max(workers, len(work) // tuning.PIECES_IN_A_TASK))
        waves = (tasks[first : first + workers] for first in range(0, len(tasks), workers))
        parts = (part for wave in waves for part in run_shared(accumulate, wave, workers))
        spectrum = Spectrum(reduce(iadd, parts), self.m_x, self.m_y)
        shared = Transform(size, self.dtype, workers)
        return shared.inverse(spectrum, range(self.max_lag + 1)).T.copy()

    def _cross_spectrum(self, transform: Transform, hop: int, piece: Piece) -> Array:
        trials, start, stop = piece
        count, starts = trials.stop - trials.start, range(start, stop, hop)
        x = np.empty((len(starts), count, self.m_x, hop), self.dtype)
        y = np.empty((len(starts), count, self.m_y, hop + self.max_lag), self.dtype)
        _read_segments([self.x], piece, hop, 0, x)
        _read_segments(self.ys, piece, hop, self.max_lag, y)
        spectra = (transform.forward(part.reshape(-1, *part.shape[2:])) for part in (x, y))
        return transform.multiply(*spectra, transpose=True, conjugate=True).values


def _read_segments(
    signals: Sequence[Signal], piece: Piece, hop: int, extra: int, out: Array
) -> None:
    """Fill ``(segments, trials, channels, time)`` with windows of ``hop + extra``."""
    trials, start, stop = piece
    segments, count, channels, _ = out.shape
    flat = np.empty((count, segments * hop + extra, channels), out.dtype)
    _read(signals, trials, start, stop + extra, flat)
    windows = np.lib.stride_tricks.sliding_window_view(flat, hop + extra, axis=1)[:, ::hop]
    out[...] = windows.swapaxes(0, 1)


def lagged_products(
    ys: Sequence[Signal], x: Signal, max_lag: int, workers: int, length: int | None = None
) -> Array:
    """``sum y[t+k] x[t]^H`` over trials and ``t < length``: ``(max_lag + 1, m_y, m_x)``.

    ``y`` is the signals ``ys`` side by side, and zero past their end. NaN is passed on.
    """
    length = x.samples.shape[1] if length is None else length
    correlator = _Correlator(ys, x, length, max_lag)
    whole = length_for(length + max_lag, correlator.dtype)
    sizes = [whole, *(1 << bits for bits in range(5, 25) if 1.5 * max_lag < 1 << bits < whole)]
    size = min(sizes, key=correlator.fft_seconds)
    with np.errstate(all="ignore"):
        if correlator.direct_seconds() < correlator.fft_seconds(size):
            return correlator.direct()
        return correlator.by_fft(size, workers)


def lag_sums(y: Array, x: Array, workers: int) -> Array:
    """``(n, m, m)``: the block diagonals of the sum of ``y x^H``, over ``(count, n, m)`` series."""
    if not len(x):
        return np.zeros((x.shape[1], x.shape[2], x.shape[2]), np.result_type(y, x))
    return lagged_products([Signal(y)], Signal(x), x.shape[1] - 1, workers)


def filtered(taps: Array, x: Array, workers: int = 1) -> Array:
    """``sum_j taps[j] @ x[t-j]`` for each ``t`` that has every term.

    ``taps`` is ``(w, m_y, m_x)`` and ``x`` is ``(T, m_x)``; the result is ``(T - w + 1, m_y)``.
    """
    width, m_y, m_x = taps.shape
    dtype = np.result_type(taps, x)
    out = np.zeros((max(0, len(x) - width + 1), m_y), dtype)
    taps, x = taps.astype(dtype, copy=False), x.astype(dtype, copy=False)
    size = 1 << max(6, (min(4 * width, len(x)) - 1).bit_length())
    direct = _direct_seconds(len(out), width, m_x, m_y, dtype)
    segments = -(-len(out) // max(1, size - width + 1))
    with np.errstate(all="ignore"):
        if not len(out) or direct < _segment_seconds(segments, size, m_x, m_y, dtype):
            _directly(taps, x, out)
        else:
            _overlap_save(taps, x, out, Transform(size, dtype, workers))
    return out


def _directly(taps: Array, x: Array, out: Array) -> None:
    width, m_y, m_x = taps.shape
    stride = max(256, tuning.PIECE_ENTRIES[0] // (m_y + m_x) // (1 if 4 * m_y <= m_x else 4))
    for start in range(0, len(out), stride):
        part = out[start : start + stride]
        if 4 * m_y <= m_x:  # one product for all the lags, which reads the inputs only once
            each = taps[::-1].reshape(-1, m_x) @ x[start : start + len(part) + width - 1].T
            for offset, own in enumerate(each.reshape(width, m_y, -1)):
                part += own[:, offset : offset + len(part)].T
            continue
        for offset, weights in enumerate(taps[::-1], start):
            part += np.dot(x[offset : offset + len(part)], weights.T)


def _overlap_save(taps: Array, x: Array, out: Array, transform: Transform) -> None:
    reach, size = len(taps) - 1, transform.length
    hop, (m_y, m_x) = size - reach, taps.shape[1:]
    spectrum = transform.forward(taps.transpose(1, 2, 0).copy())
    stride = hop * max(
        tuning.PIECE_SEGMENTS // 2, 2 * tuning.PIECE_ENTRIES[0] // (size * (m_x + m_y))
    )
    for start in range(0, len(out), stride):
        part = out[start : start + stride]
        padded = np.zeros((m_x, -(-len(part) // hop) * hop + reach), x.dtype)
        padded[:, : len(part) + reach] = x[start : start + len(part) + reach].T
        segments = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop]
        result = transform.convolve(spectrum, segments.copy(), range(reach, size))
        part[...] = result.reshape(m_y, -1).T[: len(part)]
