"""What is read from a finished recursion: log-determinants, and predictors.

Each rotation multiplies a variance by ``1 - a a'``, so the log-determinant is a double sum of the
logarithms of those factors. The sums are compensated, since they can have millions of terms.

The predictors are Whittle, Wiggins and Robinson's, by the paper's last (16) and (17). The ``m`` p
rows begin with a unit upper triangular block, and the q rows end with a unit lower one. Dividing
each set by that block gives the backward and the forward predictor. They are laid out as
``(2, n, m, m)``, backward first, in the matrix's own units: term 0 is the covariance of the
prediction error, and the rest are the weights.
"""

import math

import numpy as np

from ..._base.tuning import TRIANGLE_STRIP
from ..._base.workspace import doubles_in
from ..._jit.language import carve, helper, join, kernel, uintp, vectorized
from ..._jit.signatures import Integers1, Numbers1, Numbers3, Numbers4, Reals1, Reals2
from ..layouts import Record
from ..loops import energy


@helper
def _log_shrink(record: Record, j: int, k: int, u: int) -> float:
    """``log(1 - a a')``."""
    coefs, variances = record.coefs, record.variances
    t = (coefs[j, k, u, 0] * coefs[j, k, u, 1]).real
    if t > 0.25:  # the factor that the recursion applied, which is sure to be positive
        before = variances[j, k + 1, u, 0] if k + 1 < coefs.shape[1] else variances[j - 1, 0, u, 0]
        return math.log(variances[j, k, u, 0] / before)
    return math.log1p(-t) if t > 1e-4 else -t * (1 + t * (1 / 2 + t * (1 / 3 + t / 4)))


@helper
def _add(total: tuple[float, float], term: float) -> tuple[float, float]:
    """One step of Kahan's summation; the second number is what rounding has lost."""
    corrected = term + total[1]
    rounded = total[0] + corrected
    return rounded, corrected - (rounded - total[0])


@kernel
def leading_logdets(record: Record, exponents: Integers1, out: Reals1) -> None:
    """Fill ``out[j]`` with the log-determinant of the leading ``j + 1`` blocks, by (9).

    They are those of the matrix before it was equilibrated. Summing ``log v`` would be simpler, but
    v holds the rounding of every factor near 1, and over many blocks that exceeds
    ``N * cond * eps``.
    """
    n, m = record.coefs.shape[:2]
    diagonal, units = (0.0, 0.0), 0
    for c in range(m):
        diagonal = _add(diagonal, math.log(record.variances[0, c, c, 0]))
        units += exponents[c]
    step, total = _add(diagonal, units * math.log(4.0)), (0.0, 0.0)
    for j in range(n):
        shrink = 0.0
        for k in range(m):
            for u in range(m):
                shrink += _log_shrink(record, j, k, u)
        step = _add(step, shrink)
        total = _add(total, step[0])
        out[j] = total[0]


def predictors_work(m: int, n: int, dtype: np.dtype) -> int:
    return doubles_in((m, n * m), dtype) + doubles_in((2, m))


@kernel
@vectorized
def predictors(
    polynomials: Numbers3, variances: Reals2, exponents: Integers1, out: Numbers4, work: Reals1
) -> bool:
    """Fill ``out`` with both predictors, from ``(2m, m, n)`` polynomials; False if one overflows.

    ``variances`` is `Record.current`, as the last step left it.
    """
    _, m, n = polynomials.shape
    rows, work = carve(work, (m, n * m), polynomials)
    scales, _ = carve(work, (2, m), work)
    for c in range(m):
        scales[0, c], scales[1, c] = math.ldexp(1.0, exponents[c]), math.ldexp(1.0, -exponents[c])
    total = 0.0
    for side in range(2):
        own, end = polynomials[side * m : (side + 1) * m], side * (n - 1)
        for k in range(m):
            for c in range(m):
                # The end block would only become I, so its place gets the standard deviations.
                # Divided like the rest, they are a square root of the error's covariance.
                rows[k, c] = math.sqrt(variances[side, k]) if c == k else 0.0
                for t in range(1, n):
                    rows[k, uintp(t * m + c)] = own[k, c, uintp(end - t if side else t)]
        for left in range(0, n * m if m > 1 else 0, TRIANGLE_STRIP):
            for done in range(m):
                k = done if side else m - 1 - done
                target = rows[k, left : left + TRIANGLE_STRIP]
                for u in range(0 if side else k + 1, k if side else m):
                    factor, source = own[k, u, end], rows[u, left : left + TRIANGLE_STRIP]
                    for i in range(len(target)):
                        target[i] -= factor * source[i]
        for r in range(m):
            for t in range(1, n):
                for c in range(m):
                    weight = rows[r, uintp(t * m + c)] * scales[0, r] * scales[1, c]
                    out[side, uintp(t), r, c] = weight
                    total += energy(weight * 0.0)
            for c in range(r + 1):
                value = join(rows, 0.0, 0.0)
                for u in range(m):
                    value += rows[r, u] * rows[c, u].conjugate()
                value = value * scales[0, r] * scales[0, c]
                out[side, 0, c, r] = value.conjugate()
                out[side, 0, r, c] = value if c < r else value.real
    return total == 0


@kernel
def inverse_ends(
    polynomials: Numbers3, variances: Reals2, exponents: Integers1, logdet: float, out: Numbers1
) -> None:
    """Fill the flat ``out`` with the polynomials as columns of the inverse, and then ``logdet``.

    They keep their ``(2m, m, n)`` order, and are conjugated, in the matrix's own units, and
    scaled to unit variance.
    """
    _, m, n = polynomials.shape
    for r in range(2 * m):
        for c in range(m):
            scale = math.ldexp(1.0, -exponents[c]) / math.sqrt(variances[r // m, r % m])
            for t in range(n):
                out[uintp((r * m + c) * n + t)] = polynomials[r, c, uintp(t)].conjugate() * scale
    out[-1] = logdet
