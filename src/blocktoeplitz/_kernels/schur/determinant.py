"""Log-determinants."""

import math
from typing import Any

from ..._jit.compiler import helper, kernel


@helper
def _log_shrink(record: Any, j: int, k: int, u: int) -> float:
    """``log(1 - a a')``."""
    coefs, variances, _ = record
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
def leading_logdets(record: Any, diagonal_log: float, out: Any) -> None:
    """Fill in the log-determinant of each leading block order, by (9).

    ``diagonal_log`` is the log of the product of the ``m`` variances. Going through v instead
    would round each factor near 1, and over many blocks that exceeds ``N * cond * eps``.
    """
    n, m = record[0].shape[:2]
    step, total = (diagonal_log, 0.0), (0.0, 0.0)
    for j in range(n):
        shrink = 0.0
        for k in range(m):
            for u in range(m):
                shrink += _log_shrink(record, j, k, u)
        step = _add(step, shrink)
        total = _add(total, step[0])
        out[j] = total[0]


@kernel
def log_product(matrix: Any, power: int, scales: Any) -> float:
    """``log prod(diagonal ** power / scales ** 2)``, with the powers of two ``scales`` repeated."""
    total, units = (0.0, 0.0), 0
    for i in range(len(matrix)):
        total = _add(total, math.log(matrix[i, i].real))
    for scale in scales:
        units += math.frexp(scale)[1] - 1
    return power * total[0] - len(matrix) // len(scales) * units * math.log(4.0)
