"""The twiddles of every length, in one table."""

from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._jit.target import LINE

RADICES = (1, 3, 5)
_table = np.empty((2 * len(RADICES), 0))


def on_circle(steps: Any, whole: int) -> tuple[Any, Any]:
    """The cosine and sine of ``steps / whole`` of a turn, from an exactly reduced angle."""
    quarters = (8 * steps + whole) // (2 * whole)
    angle = np.arctan(np.longdouble(1)) * (8 * steps - 2 * whole * quarters) / whole
    near = angle.astype(float)
    cosine, sine, rest = np.cos(near), np.sin(near), (angle - near).astype(float)
    point = (cosine - rest * sine + 1j * (sine + rest * cosine)) * np.array([1, 1j, -1, -1j])[
        quarters % 4
    ]
    return point.real, point.imag


def twiddles(size: int) -> Array:
    """Rows ``r - 1`` and ``r`` are the real and imaginary parts of each node of radix ``r``.

    It serves every transform of up to ``size`` complex numbers.
    """
    global _table
    table = _table
    if table.shape[1] < size + LINE:
        count = max(1 << 10, 1 << (size - 1).bit_length()) + LINE
        table = np.empty((2 * len(RADICES), count))
        for radix in RADICES:
            whole = 32 * radix << count.bit_length()
            steps, level = np.zeros(4 * count, np.int64), radix
            steps[radix : 2 * radix] = whole // 8 * (radix % 4) + whole // (2 * radix) * np.arange(
                radix
            )
            while 2 * level < count:
                halves = steps[level : 2 * level, None] // 2
                steps[2 * level : 4 * level] = (halves + np.array([0, whole // 4])).ravel()
                level *= 2
            table[radix - 1], table[radix] = on_circle(steps[:count], whole)
        _table = table
    return table
