"""The one loop of a vector autoregression that NumPy cannot vectorise."""

from typing import Any

from .._jit.compiler import vectorized


@vectorized
def feed_back(coefs: Any, x: Any, start: int, stop: int) -> None:
    """``x[t] += sum_j coefs[j-1] @ x[t-j]`` for ``t`` in ``start:stop``; ``x`` is ``(T, k, m)``."""
    order, m, _ = coefs.shape
    for t in range(start, stop):
        for column in range(x.shape[1]):
            for i in range(m):
                total = x[t, column, i]
                for j in range(min(order, t)):
                    for c in range(m):
                        total += coefs[j, i, c] * x[t - 1 - j, column, c]
                x[t, column, i] = total
