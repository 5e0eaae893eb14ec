"""General matrices with few diagonals, or with none on one side, which need no transform.

The error of a transform is in proportion to the largest entry of a vector. These loops keep small
entries accurate beside large ones. Vectors are ``(m, k, n)``.
"""

from typing import Any

from ..._jit.language import carve, helper, kernel, larger, smaller, uintp, vectorized
from ..._jit.signatures import Numbers3, Reals1, Reals2
from ..layouts import Triangle
from ..loops import clear


@helper
def _add(target: Any, factor: Any, source: Any) -> None:
    for i in range(len(target)):
        target[uintp(i)] += factor * source[uintp(i)]


@kernel
@vectorized
def apply_band(diagonals: Numbers3, x: Numbers3, out: Numbers3) -> None:
    """``out = T x``, for diagonals as in a `Triangle`."""
    (m, k, n), middle = x.shape, diagonals.shape[2] // 2
    clear(out)
    for a in range(m):
        for j in range(k):
            for b in range(m):
                for lag in range(-middle, middle + 1):
                    low, high = larger(lag, 0), smaller(n + lag, n)
                    _add(out[a, j, low:high], diagonals[a, b, middle + lag], x[b, j, low - lag :])


@kernel
@vectorized
def substitute(triangle: Triangle, b: Numbers3, out: Numbers3, table: Reals2, work: Reals1) -> None:
    """``out = T^-1 b``. Each term is finished, and then taken from the terms that it reaches.

    Each term of ``b`` is added last, so that the many small products before it keep their digits.
    """
    (diagonals, pivot, below, above), (m, k, n) = triangle, b.shape
    term, _ = carve(work, (m,), b)
    clear(out)
    for j in range(k):
        for done in range(n):
            t = n - 1 - done if above else done
            low, high = (larger(t - above, 0), t) if above else (t + 1, smaller(t + 1 + below, n))
            for a in range(m):
                term[a] = 0.0
                for c in range(m):
                    term[a] += pivot[a, c] * (out[c, j, t] + b[c, j, t])
            for a in range(m):
                out[a, j, t] = term[a]
                for c in range(m):
                    source = diagonals[a, c, diagonals.shape[2] // 2 + low - t :]
                    _add(out[a, j, low:high], -term[c], source)
