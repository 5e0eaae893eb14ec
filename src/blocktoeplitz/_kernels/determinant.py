"""Log-determinants."""

import math
from typing import Any

from .jit import kernel


@kernel
def log_shrinks(coefs: Any, out: Any) -> None:
    """``out[j]``, the sum of ``log(1 - a a')`` over block step ``j``.

    Going through v instead would round each factor near 1, and those errors add up to more
    than a well-conditioned matrix allows.
    """
    n, m = coefs.shape[:2]
    for j in range(n):
        total = 0.0
        for k in range(m):
            for u in range(m):
                a, a_prime = coefs[j, k, u, 0], coefs[j, k, u, 1]
                if abs(a.real * a_prime.real) + abs(a.imag * a_prime.imag) > 0.25:
                    total += math.log(1.0 - (a * a_prime).real)  # fused, as the recursion has it
                else:
                    t = (a * a_prime).real
                    total += math.log1p(-t) if t > 1e-4 else -t * (1 + t * (1 / 2 + t * (1 / 3 + t / 4)))
        out[j] = total


@kernel
def log_product(matrix: Any, power: int, scales: Any) -> float:
    """``log prod(diagonal ** power / scales ** 2)``, with the powers of two ``scales`` repeated."""
    total, units = 0.0, 0
    for i in range(len(matrix)):
        total += math.log(matrix[i, i].real)
    for scale in scales:
        units += math.frexp(scale)[1] - 1
    return power * total - len(matrix) // len(scales) * units * math.log(4.0)
