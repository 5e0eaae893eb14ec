"""A matrix FIR filter run along a long series."""

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .costs import direct_seconds, segment_seconds
from .spectral import Transform


def filtered(taps: Array, x: Array, workers: int = 1) -> Array:
    """``sum_j taps[j] @ x[t-j]`` for each ``t`` that has every term.

    ``taps`` is ``(w, m_y, m_x)`` and ``x`` is ``(T, m_x)``; the result is ``(T - w + 1, m_y)``.
    """
    width, m_y, m_x = taps.shape
    dtype = np.result_type(taps, x)
    out = np.zeros((max(0, len(x) - width + 1), m_y), dtype)
    taps, x = taps.astype(dtype, copy=False), x.astype(dtype, copy=False)
    size = 1 << max(6, (min(4 * width, len(x)) - 1).bit_length())
    direct = direct_seconds(len(out), width, m_x, m_y, dtype)
    segments = -(-len(out) // max(1, size - width + 1))
    with np.errstate(all="ignore"):
        if not len(out) or direct < segment_seconds(segments, size, m_x, m_y, dtype):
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
