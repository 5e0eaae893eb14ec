"""The paper's recursion, loop for loop, in plain NumPy: slow, and meant to be read beside it.

R. Kanhouche, "Generalized Reflection Coefficients and Inverse Factorization of Hermetian Block
Toeplitz Matrix" (2004). Its ``n1`` and ``n2`` are ``m`` and ``n`` here. The one change to its
algorithm is that ``v[k,k]`` starts from ``r[k,k]``, not ``r[0,0]``.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ._base import checks
from ._base.arrays import Array
from ._linalg.diagnosis import breakdown_error
from ._linalg.matrix import BlockToeplitz

__all__ = ["Recursion", "block_toeplitz", "hermitian"]

_Pair = tuple[int, int]


@dataclass(frozen=True, eq=False)
class Recursion:
    """Every quantity of the recursion, each a dict keyed by the pair ``(k, l)`` with ``k <= l``.

    Attributes
    ----------
    p, q : dict of (N,) ndarray
        The orthogonal polynomials, equations (5) and (6).
    a, a_prime : dict of float or complex
        The reflection coefficients, (7) and (8). They are 0 at ``k == l``.
    v, v_prime : dict of float
        The variances of ``q`` and of ``p``, (9) and (10).
    """

    p: dict[_Pair, Array] = field(default_factory=dict)
    q: dict[_Pair, Array] = field(default_factory=dict)
    a: dict[_Pair, complex] = field(default_factory=dict)
    a_prime: dict[_Pair, complex] = field(default_factory=dict)
    v: dict[_Pair, float] = field(default_factory=dict)
    v_prime: dict[_Pair, float] = field(default_factory=dict)


def hermitian(a: ArrayLike) -> Recursion:
    """Run the recursion on any Hermitian positive definite matrix, in O(N^3) time and memory.

    These are the paper's equations (5) to (10), taken diagonal by diagonal.

    Parameters
    ----------
    a : (N, N) array_like
        The matrix.

    Returns
    -------
    Recursion
        With every pair ``0 <= k <= l < N``.

    Examples
    --------
    >>> float(bt.reference.hermitian([[4, 1], [1, 2]]).a[0, 1])
    0.5
    """
    r = checks.hermitian_part(checks.square(a, "a"), "a")
    size = len(r)
    found = _initialize(r, size)
    for d in range(1, size):
        for k in range(size - d):
            l = k + d
            _subroutine_1(found, r, k, l, found.q[k + 1, l], found.v[k + 1, l])
    return _if_definite(found, r[None])


def block_toeplitz(blocks: ArrayLike | BlockToeplitz) -> Recursion:
    """Run the recursion on a positive definite block Toeplitz matrix, in O(m^3 n^2).

    This is the paper's Theorem 2. It keeps every polynomial, so its memory is O(m^3 n^2) too.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column**.

    Returns
    -------
    Recursion
        With only the pairs that have ``k < m``, which determine the rest.

    Examples
    --------
    >>> float(bt.reference.block_toeplitz([4, 2, 1]).v[0, 2])
    3.0
    """
    matrix = BlockToeplitz(blocks)
    m, n, r = matrix.block_size, matrix.n_blocks, matrix.to_dense()
    found = _initialize(r, m)
    for d2 in range(n):
        if d2 != 0:
            for d1 in range(m - 1, -1, -1):  # the lower triangle loop
                for u in range(m - d1):
                    k, l = u + d1, d2 * m + u
                    if u == m - d1 - 1:  # (t2.4): row k + 1 = m is row 0, shifted by U^m
                        q_hat, v = np.roll(found.q[0, l - m], m), found.v[0, l - m]
                    else:
                        q_hat, v = found.q[k + 1, l], found.v[k + 1, l]
                    _subroutine_1(found, r, k, l, q_hat, v)
        for d1 in range(1, m):  # the upper triangle loop
            for u in range(m - d1):
                k, l = u, d2 * m + u + d1
                _subroutine_1(found, r, k, l, found.q[k + 1, l], found.v[k + 1, l])
    return _if_definite(found, matrix.blocks)


def _initialize(r: Array, rows: int) -> Recursion:
    found = Recursion()
    for k, e_k in enumerate(np.eye(rows, len(r), dtype=r.dtype)):
        found.p[k, k], found.q[k, k] = e_k, e_k.copy()
        found.a[k, k] = found.a_prime[k, k] = 0.0
        found.v[k, k] = found.v_prime[k, k] = r[k, k].real
    return found


@np.errstate(all="ignore")  # what follows a breakdown is thrown away
def _subroutine_1(found: Recursion, r: Array, k: int, l: int, q_hat: Array, v: float) -> None:
    """The pair ``(k, l)`` from ``(k, l-1)``, and from ``q_hat`` and ``v`` of ``(k+1, l)``."""
    p, v_prime = found.p[k, l - 1], found.v_prime[k, l - 1]
    a = found.a[k, l] = p @ r[:, l] / v  # (7)
    a_prime = found.a_prime[k, l] = q_hat @ r[:, k] / v_prime  # (8)
    found.p[k, l] = p - a * q_hat  # (5)
    found.q[k, l] = q_hat - a_prime * p  # (6)
    found.v[k, l] = v * (1 - a * a_prime).real  # (9)
    found.v_prime[k, l] = v_prime * (1 - a * a_prime).real  # (10)


def _if_definite(found: Recursion, blocks: Array) -> Recursion:
    failures = [l for (_, l), v in found.v.items() if not v > 0]
    if failures:
        raise breakdown_error(blocks, 0.0, min(failures) + 1)
    return found
