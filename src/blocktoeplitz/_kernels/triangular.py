"""A triangular solve that wakes no BLAS threads, which would spin through the next factoring."""

from typing import Any

from .._jit.compiler import vectorized

_STRIP = 256


@vectorized
def divide_unit_triangular(triangle: Any, rows: Any, lower: bool) -> None:
    """``rows = triangle^-1 @ rows``."""
    m = len(triangle)
    for left in range(0, rows.shape[1], _STRIP):
        for done in range(m):
            k = done if lower else m - 1 - done
            target = rows[k, left : left + _STRIP]
            for u in range(0 if lower else k + 1, k if lower else m):
                factor, source = triangle[k, u], rows[u, left : left + _STRIP]
                for c in range(len(target)):
                    target[c] -= factor * source[c]
