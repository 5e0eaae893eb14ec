"""A matrix FIR filter run along a long series."""

import numpy as np

from .._base.arrays import Array
from .spectral import Transform

_GROUP_ENTRIES = 1 << 18
_LEAST_SEGMENTS = 8  # in a group, so that each entry of the filter's spectrum is used again
_DIRECT_ENTRIES = 1 << 15


def filtered(taps: Array, x: Array, workers: int = 1) -> Array:
    """``sum_j taps[j] @ x[t-j]`` for each ``t`` that has every term.

    ``taps`` is ``(w, m_y, m_x)`` and ``x`` is ``(T, m_x)``; the result is ``(T - w + 1, m_y)``.
    """
    width, m_y, m_x = taps.shape
    dtype = np.result_type(taps, x)
    out = np.zeros((max(0, len(x) - width + 1), m_y), dtype)
    taps, x = taps.astype(dtype, copy=False), x.astype(dtype, copy=False)
    size = 1 << max(6, (min(4 * width, len(x)) - 1).bit_length())
    direct = width * (len(out) * (4e-10 * (m_x + 2 * m_y) + 5e-11 * m_x * m_y) + 3e-6)
    by_fft = 1e-4 + (len(out) + size) * (5e-9 * (m_x + m_y) + 2e-10 * m_x * m_y)
    with np.errstate(all="ignore"):
        if not len(out) or direct < by_fft + 3e-9 * size * m_x * m_y:
            _directly(taps, x, out)
        else:
            _overlap_save(taps, x, out, Transform(size, dtype, workers))
    return out


def _directly(taps: Array, x: Array, out: Array) -> None:
    stride = max(256, _DIRECT_ENTRIES // sum(taps.shape[1:]))
    for start in range(0, len(out), stride):
        part = out[start : start + stride]
        for offset, weights in enumerate(taps[::-1], start):
            part += np.dot(x[offset : offset + len(part)], weights.T)


def _overlap_save(taps: Array, x: Array, out: Array, transform: Transform) -> None:
    reach, size = len(taps) - 1, transform.length
    hop, (m_y, m_x) = size - reach, taps.shape[1:]
    spectrum = transform.forward(taps.transpose(1, 2, 0).copy())
    stride = hop * max(_LEAST_SEGMENTS, _GROUP_ENTRIES // (size * (m_x + m_y)))
    for start in range(0, len(out), stride):
        part = out[start : start + stride]
        padded = np.zeros((m_x, -(-len(part) // hop) * hop + reach), x.dtype)
        padded[:, : len(part) + reach] = x[start : start + len(part) + reach].T
        segments = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::hop]
        result = transform.convolve(spectrum, segments.copy(), range(reach, size))
        part[...] = result.reshape(m_y, -1).T[: len(part)]
