"""Book-keeping on the ``(2m, columns, steps)`` polynomials of the superfast method."""

from typing import Any

from .codegen.jit import helper, kernel
from .loops import dot


@kernel
def add_plain_shift(polynomial: Any, sign: float) -> None:
    """Add that multiple of the polynomial that keeps the p rows and delays the q rows."""
    m = len(polynomial) // 2
    for k in range(m):
        polynomial[k, k, 0] += sign
        polynomial[m + k, k - m, -1] += sign


@helper
def _add(target: Any, source: Any) -> None:
    for t in range(len(source)):
        target[t] += source[t]


@kernel
def add_shifted(total: Any, early: Any, late: Any) -> None:
    """Add each run's departure times the other run's plain shift."""
    rows, columns, early_steps = early.shape
    m = rows // 2
    for r in range(rows):
        for c in range(columns):
            _add(total[r, c, (r >= m) * late.shape[2] :], early[r, c])
        for c in range(rows):
            _add(total[r, c % columns, (c >= m) * early_steps :], late[r, c])


@kernel
def gain(parts: Any, variances: Any, start: int, stop: int) -> float:
    """The largest energy gain of a row over steps ``start:stop``, all rows having unit variance.

    ``parts`` is the polynomial viewed as reals.
    """
    m = len(parts) // 2
    largest = 0.0
    for r in range(2 * m):
        total = 0.0
        for c in range(parts.shape[1]):
            before = variances[start - 1, c, -1, 1] if c < m else variances[start - 1, 0, c - m, 0]
            total += dot(parts[r, c], parts[r, c]) * (before if start else 1.0)
        after = variances[stop - 1, r, -1, 1] if r < m else variances[stop - 1, 0, r - m, 0]
        largest = max(largest, total / after)
    return largest
