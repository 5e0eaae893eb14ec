"""Log-determinants, from a `Record` of the recursion.

Each rotation multiplies a variance by ``1 - a a'``, so the log-determinant is a double sum of the
logarithms of those factors. The sums are compensated, since they can have millions of terms.
"""

import math

from ..._jit.language import helper, kernel
from ..._jit.signatures import Integers1, Reals1
from ..layouts import Record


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
