"""Direct work on the equilibrated first block row, the stripe, for problems too small for FFTs.

These kernels only vouch for the plain case. On anything doubtful they return False, and the
general route gives the answer, the warning or the error.
"""

import math
from typing import Any

from numba import uintp  # spares the test for a negative index

from ..._base.tolerances import HERMITIAN_TOLERANCE, TARGET
from ..._jit.compiler import helper, kernel, vectorized
from ..._jit.target import LINE
from ..loops import add_conjugate, dot, energy
from .checked import backward_error

_SAFE = 1e100  # numbers within this factor of 1 can be multiplied without a thought
_PLAIN_CONDITION = 1e10
_RUNNING_TERMS = 32  # in one sum; more like terms would round the same way too often


@vectorized
def load_stripe(blocks: Any, loading: float, stripe: Any, scales: Any) -> bool:
    """Write the top ``m`` rows of ``S (R + loading I) S`` and the powers of two in ``S``.

    What lies left of the diagonal is neither written nor used.
    """
    n, m, _ = blocks.shape
    for c in range(m):
        variance = blocks[0, c, c].real + loading
        if not 1 / _SAFE < variance < _SAFE:
            return False
        scales[c] = math.ldexp(1.0, -(math.frexp(variance)[1] >> 1))
    plain = True
    # A few rows at a time, since the blocks are read down their columns.
    for top in range(0, m, LINE):
        bottom = min(top + LINE, m)
        for c in range(m):
            limit = HERMITIAN_TOLERANCE**2 * blocks[0, c, c].real
            for r in range(uintp(top), uintp(min(bottom, c + 1))):
                skew = blocks[0, c, r].conjugate() - blocks[0, r, c]
                plain &= energy(skew) <= limit * blocks[0, r, r].real
                stripe[r, c] = (blocks[0, r, c] + 0.5 * skew) * (scales[r] * scales[c])
        for t in range(1, n):
            for c in range(m):
                for r in range(uintp(top), uintp(bottom)):
                    value = blocks[t, c, r].conjugate() * (scales[r] * scales[c])
                    stripe[r, uintp(t * m + c)] = value
    for r in range(m):
        stripe[r, r] = (blocks[0, r, r].real + loading) * (scales[r] * scales[r])
    return plain


@vectorized
def fill_upper(dense: Any, m: int) -> None:
    """Repeat the stripe in the top ``m`` rows down the upper triangle."""
    size = len(dense)
    for top in range(m, size, m):
        for r in range(m):
            source, target = dense[r, r : size - top], dense[top + r, top + r :]
            for c in range(len(target)):
                target[c] = source[c]


@helper
def rescale(source: Any, scales: Any, target: Any) -> None:
    for top in range(0, len(source), len(scales)):
        for c in range(len(scales)):
            target[top + c] = source[top + c] * scales[c]


@kernel
def plainly_conditioned(image: Any) -> bool:
    """Judge from ``R^-1 z``, with ``z`` unit white noise; the margin covers an unlucky ``z``."""
    total = 0.0
    for value in image:
        total += energy(value)
    return len(image) * math.sqrt(total) < _PLAIN_CONDITION


@helper
def _row_norm(stripe: Any, scales: Any, original: bool) -> float:
    """The norm of the strongest channel's first row: a lower bound on that of the matrix."""
    m, size = stripe.shape
    r = 0
    for c in range(m):
        if scales[c] < scales[r]:
            r = c
    total = 0.0
    for c in range(m):
        part = 0.0
        for i in range(c if c >= r else c + m, size, m):
            part += energy(stripe[r, i])
        total += part / (scales[r] * scales[c]) ** 2 if original else part
    return math.sqrt(total)


@helper
def is_zero(x: Any) -> bool:
    count = 0
    for value in x:
        count += value != 0.0
    return count == 0


@helper
def plainly_solved(stripe: Any, scales: Any, b: Any, x: Any, scratch: Any) -> bool:
    """Write ``b - R x`` to ``scratch[0]``, and judge the backward error in both sets of units."""
    m, size = stripe.shape
    residual, recent = scratch[0], scratch[1]
    for i in range(size):
        residual[i] = recent[i] = 0.0
    for top in range(0, size, m):
        for r in range(m):
            row, i = stripe[r, r : size - top], top + r
            residual[i] += recent[i] + (b[i] - dot(row, x[i:]))
            add_conjugate(recent[i + 1 :], -x[i], row[1:])
            if (i + 1) % _RUNNING_TERMS == 0:
                for later in range(uintp(i + 1), uintp(size)):
                    residual[later] += recent[later]
                    recent[later] = 0.0
    for original in (False, True):
        r_energy = x_energy = b_energy = 0.0
        for c in range(m):
            weight = 1.0 / scales[c] ** 2 if original else 1.0
            r_sum = x_sum = b_sum = 0.0
            for i in range(c, size, m):
                r_sum += energy(residual[i])
                x_sum += energy(x[i])
                b_sum += energy(b[i])
            r_energy += r_sum * weight
            x_energy += x_sum / weight
            b_energy += b_sum * weight
        if not 1 / _SAFE < b_energy < _SAFE:
            return False
        norm = _row_norm(stripe, scales, original)
        if backward_error(r_energy, x_energy, b_energy, norm) > TARGET:
            return False
    return True


@vectorized
def stack_columns(b: Any, scales: Any, noise: Any, work: Any) -> None:
    """Write the equilibrated columns of ``b`` as rows of ``work``, then ``noise``."""
    for j in range(b.shape[1]):
        rescale(b[:, j], scales, work[j])
    for i in range(len(b)):
        work[b.shape[1], i] = noise[i]


@vectorized
def accept_columns(stripe: Any, scales: Any, b: Any, solved: Any, x: Any) -> bool:
    """Check the solutions of what `stack_columns` wrote, and write them to ``x``.

    ``solved`` has three more rows for scratch.
    """
    count = b.shape[1]
    if not plainly_conditioned(solved[count]):
        return False
    for j in range(count):
        rescale(b[:, j], scales, solved[-1])
        if not (
            is_zero(b[:, j]) or plainly_solved(stripe, scales, solved[-1], solved[j], solved[-3:])
        ):
            return False
        rescale(solved[j], scales, x[:, j])
    return True
