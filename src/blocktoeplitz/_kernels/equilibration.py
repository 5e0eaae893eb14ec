"""Scaling each channel by a power of two, which is exact, so that its variance is in [0.5, 2).

The input is the caller's ``(n, m, m)`` first block column. The output is the scaled first block
row, whose entry ``[r, c, t]`` goes wherever the caller's strides say. Solvers that transform it
want time last, and those that work on it directly want the matrix's own top ``m`` rows.
"""

import math
from typing import Any, NamedTuple

from .._base.tolerances import HERMITIAN_TOLERANCE, SAFE_SCALE
from .._jit.language import helper, join, kernel, larger, smaller, uintp
from .._jit.signatures import Integers1, Numbers1, ReadOnly3, Reals1
from .._jit.target import LINE
from .loops import energy


class Strides(NamedTuple):
    """The distances in a flat array between neighbours in ``r``, ``c`` and ``t``."""

    row: int
    channel: int
    term: int


@helper
def _scaled(value: Any, first: float, second: float, like: Any) -> Any:
    """``value * first * second``, with each part clipped to ``[-4, 4]``.

    No variance reaches 2, so a clipped entry still fails every minor that holds it. Left to
    overflow, it could spoil the minors before those too.
    """
    real = smaller(larger(value.real * first * second, -4.0), 4.0)
    return join(like, real, smaller(larger(value.imag * first * second, -4.0), 4.0))


@helper
def _write(blocks: Any, scales: Any, out: Any, strides: Strides, t: int, r: int, c: int) -> None:
    value = blocks[uintp(t), uintp(c), uintp(r)].conjugate()
    place = r * strides.row + c * strides.channel + t * strides.term
    out[uintp(place)] = _scaled(value, scales[uintp(r)], scales[uintp(c)], out)


@kernel
def equilibrate(
    blocks: ReadOnly3,
    loading: float,
    exponents: Integers1,
    scales: Reals1,
    out: Numbers1,
    strides: Strides,
) -> bool:
    """Write the first block row of ``S (R + loading I) S`` to the flat array ``out``.

    ``scales = 2 ** -exponents`` become the diagonal of ``S``, and lag 0 counts as its Hermitian
    part. False if lag 0 is not Hermitian within the tolerance, or if a variance is not within
    `SAFE_SCALE` of 1; ``out`` is written even then.
    """
    n, m, _ = blocks.shape
    row, channel, _ = strides
    is_valid = True
    for c in range(m):
        variance = blocks[0, c, c].real + loading
        is_valid &= (variance > 1 / SAFE_SCALE) & (variance < SAFE_SCALE)
        exponents[c] = math.frexp(variance)[1] >> 1
        scales[c] = math.ldexp(1.0, -exponents[c])
    # A cache line's worth of terms go together or, if there are too few, of rows.
    terms, height = LINE * larger(1, 64 // (m * m)), m if n > LINE else LINE
    for start in range(0, n, terms):
        first, stop = larger(start, 1), smaller(start + terms, n)
        for top in range(0, m, height):
            for c in range(m):
                if n > LINE:
                    for r in range(m):
                        for t in range(first, stop):
                            _write(blocks, scales, out, strides, t, r, c)
                else:
                    for t in range(first, stop):
                        for r in range(top, smaller(top + LINE, m)):
                            _write(blocks, scales, out, strides, t, r, c)
    for top in range(0, m, LINE):
        for c in range(top, m):
            limit = HERMITIAN_TOLERANCE**2 * blocks[0, c, c].real
            for i in range(top, smaller(top + LINE, c + 1)):
                r = uintp(i)
                own, mirrored = blocks[0, r, uintp(c)], blocks[0, uintp(c), r].conjugate()
                is_valid &= energy(mirrored - own) <= limit * blocks[0, r, r].real
                value = own + 0.5 * (mirrored - own) + loading * (i == c)
                value = _scaled(value, scales[r], scales[uintp(c)], out)
                out[uintp(c * row + i * channel)] = value.conjugate()
                out[uintp(i * row + c * channel)] = value
    return is_valid


@kernel
def count_lags(blocks: ReadOnly3, scales: Reals1, negligible: float) -> int:
    """The fewest lags to keep, so that the scaled sizes of all later entries sum to that little."""
    n, m, _ = blocks.shape
    total = 0.0
    for t in range(n - 1, 0, -1):
        for r in range(m):
            row = 0.0
            for c in range(m):
                value = blocks[uintp(t), uintp(r), uintp(c)]
                row += (abs(value.real) + abs(value.imag)) * scales[uintp(c)]
            total += row * scales[uintp(r)]
        if not total <= negligible:
            return t + 1
    return 1
