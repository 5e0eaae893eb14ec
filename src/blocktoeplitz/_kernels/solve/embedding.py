"""A square block Toeplitz matrix ``T`` inside a Hermitian one, which the recursion can factor.

``T`` is held as its ``(m, m, 2n - 1)`` *diagonals*, from the top right corner to the bottom left.
With ``U`` and ``V`` the halves of a fixed orthogonal matrix, the Hermitian one has the blocks of

    U^T T V + V^T T^H U + damping (U^T U - V^T V).

This *embedding* is ``[[damping, T], [T^H, -damping]]``, interleaved by time and rotated so that no
structure puts a zero on its diagonal. The *damping* is a number, and ``U`` has nothing to do with
the recursion's shift. If ``T`` is Hermitian already, ``U = V`` is square and the blocks do not
grow. Vectors are ``(m, k, n)``.
"""

import math
from typing import Any

import numpy as np

from ..._base import tuning
from ..._base.tolerances import SINGULAR
from ..._base.workspace import doubles_in
from ..._jit.language import carve, dual_use, join, kernel, larger, linked, routine
from ..._jit.signatures import Integers2, Numbers3, Reals1, Reals2
from ..layouts import Embedded, Mixing
from ..loops import add_row, clear, energy, powers_of_two, row_product
from .operators import product_work, times_inverse

_ABSENT = -5000  # the exponent of a channel pair that is all zero
_SWEEPS = 16  # each halves the range of the exponents


def equilibrate_work(m: int) -> int:
    return doubles_in((m, m)) + doubles_in((2, m))


@routine
def _balance(sizes: Any, exponents: Any, work: Any) -> bool:
    """Fill the ``(2, m)`` exponents that balance the rows and columns, by Ruiz's iteration.

    ``sizes[a, b]`` is the exponent of that pair of channels' largest entry. False if a row or a
    column is all zero.
    """
    m = len(sizes)
    tops, _ = carve(work, (2, m), m)
    for c in range(m):
        exponents[0, c] = exponents[1, c] = 0
    for _ in range(_SWEEPS):
        for c in range(m):
            tops[0, c] = tops[1, c] = _ABSENT
        for a in range(m):
            for b in range(m):
                if sizes[a, b] != _ABSENT:
                    left = sizes[a, b] - exponents[0, a] - exponents[1, b]
                    tops[0, a], tops[1, b] = larger(tops[0, a], left), larger(tops[1, b], left)
        moved = False
        for side in range(2):
            for c in range(m):
                if tops[side, c] == _ABSENT:
                    return False
                exponents[side, c] += tops[side, c] >> 1
                moved |= tops[side, c] >> 1 != 0
        if not moved:
            break
    return True


@kernel
def equilibrate(
    column: Numbers3, row: Numbers3, exponents: Integers2, diagonals: Numbers3, work: Reals1
) -> float:
    """Fill the diagonals, with each channel of the rows and of the columns brought near 1.

    ``exponents`` get the ``(2, m)`` powers of two that those are divided by. The result is a lower
    bound on the norm: zero if some channel is all zero, and not finite if an entry is not.
    """
    n, m, _ = column.shape
    sizes, work = carve(work, (m, m), m)
    for a in range(m):
        for b in range(m):
            peak = 0.0
            for t in range(2 * n - 1):
                value = row[n - 1 - t, a, b] if t < n - 1 else column[t - n + 1, a, b]
                diagonals[a, b, t] = value
                peak = larger(peak, larger(abs(value.real), abs(value.imag)))
            sizes[a, b] = math.frexp(peak)[1] if peak else _ABSENT
    if not _balance(sizes, exponents, work):
        return 0.0
    of_ends = of_ones = 0.0
    for a in range(m):
        for b in range(m):
            first, second = powers_of_two(-exponents[0, a] - exponents[1, b])
            total = join(diagonals, 0.0, 0.0)
            for t in range(2 * n - 1):
                value = diagonals[a, b, t] = diagonals[a, b, t] * first * second
                total += value * (n - abs(n - 1 - t))
            of_ends += row_product(diagonals, a * m + b, diagonals, a * m + b)
            of_ones += energy(total)
    # Two bounds: from the first row and column, which suits rough diagonals, and from a vector of
    # ones, which suits smooth ones. The last term keeps any NaN, which `larger` would drop.
    return math.sqrt(larger(of_ends / 2, of_ones / (n * n)) / m) + 0.0 * of_ends


@routine
def _mix(weights: Any, x: Any, out: Any) -> None:
    """``out[p] += sum_a weights[a, p] * x[a]``, for three-dimensional arrays."""
    _, k, n = x.shape
    for p in range(len(out)):
        for a in range(len(x)):
            for j in range(k):
                add_row(out, p * k + j, x, a * k + j, 0, n, weights[a, p])


def embed_work(m: int, width: int, n: int, dtype: np.dtype) -> int:
    return doubles_in((m, 1, n), dtype) + doubles_in((m, width, n), dtype)


@kernel
def embed(
    diagonals: Numbers3, mixing: Mixing, damping: float, lags: Numbers3, work: Reals1
) -> None:
    """Fill the first block row of the Hermitian matrix."""
    m, (width, _, n) = len(diagonals), lags.shape
    entries, work = carve(work, (m, 1, n), lags)
    half, work = carve(work, (m, width, n), lags)
    clear(lags)
    for side in range(2):
        left, right = (mixing.v, mixing.u) if side else (mixing.u, mixing.v)
        clear(half)
        for a in range(m):
            for b in range(m):
                for t in range(n):
                    below, above = diagonals[b, a, n - 1 + t], diagonals[a, b, n - 1 - t]
                    entries[b, 0, t] = below.conjugate() if side else above
                for q in range(width):
                    add_row(half, a * width + q, entries, b, 0, n, right[b, q])
            for p in range(width):
                for q in range(width):
                    lags[p, q, 0] += (1 - 2 * side) * damping * left[a, p] * left[a, q]
        _mix(left, half, lags)


@tuning.remembered
def precondition_work(width: int, k: int, n: int, size: int, dtype: np.dtype) -> int:
    shape = width, k, n
    return 4 * doubles_in(shape, dtype) + product_work(shape, 2 * width, size, dtype)


@kernel
def precondition(embedded: Embedded, r: Numbers3, x: Numbers3, table: Reals2, work: Reals1) -> None:
    """Fill ``x`` with about ``T^-1 r``, or with a damping ``T^H (T T^H + damping^2)^-1 r``."""
    (_, k, n), width = r.shape, embedded.mixing.u.shape[1]
    given, work = carve(work, (width, k, n), r)
    solved, work = carve(work, (width, k, n), r)
    clear(given)
    clear(x)
    _mix(embedded.mixing.u, r, given)
    times_inverse(embedded.inverse, given, solved, table, work)
    _mix(embedded.mixing.back, solved, x)


@dual_use
def is_regular(residual: float, growth: float, enough: float) -> bool:
    """Whether the solve for a probe shows ``T`` to be regular: only then can it fit noise.

    ``residual`` is the norm of what is left, and ``growth`` is ``|T||x|``. The residual of a huge
    solution is all rounding, which can be zero by chance.
    """
    return residual <= enough and growth < SINGULAR


equilibrate_rows, embed_rows = linked(equilibrate), linked(embed)
