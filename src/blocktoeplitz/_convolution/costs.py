"""The modelled seconds to correlate or filter ``m_x`` channels with ``m_y``, direct or by FFT."""

import math

import numpy as np

from .._base import tuning


def slowing(length: int, cheap: int) -> float:
    """How much more each number costs in a transform of that length than in one of ``cheap``."""
    return max(1, math.log2(length) / math.log2(cheap))


def direct_seconds(samples: int, lags: int, m_x: int, m_y: int, dtype: np.dtype) -> float:
    """By one matrix product for each lag."""
    parts = dtype.itemsize // 8
    each = (m_x + m_y + 2) * tuning.DIRECT_SAMPLE_COST
    each += m_x * m_y * parts * tuning.DIRECT_PRODUCT_COST
    return lags * (samples * parts * each + tuning.DIRECT_CALL_COST)


def segment_seconds(segments: int, length: int, m_x: int, m_y: int, dtype: np.dtype) -> float:
    """By transforms of that many segments of that length."""
    each = (m_x + m_y) * tuning.SEGMENT_SAMPLE_COST + m_x * m_y * tuning.SEGMENT_PRODUCT_COST
    work = length * (segments * each + m_x * m_y * tuning.SEGMENT_SPECTRUM_COST)
    work *= dtype.itemsize / 8 * slowing(length, tuning.SEGMENT_CHEAP_TERMS)
    return tuning.SEGMENT_CALL_COST + work
