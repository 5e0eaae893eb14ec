"""The generalized reflection coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array, frozen, times_power_of_two
from .._base.public import public
from .._recursion.record import Record


@public
@dataclass(frozen=True)
class ReflectionEntry:
    """The coefficients of one pair ``(k, l)``, from `Reflection.at`.

    Attributes
    ----------
    a, a_prime, rho : float or complex
        The two reflection coefficients and the partial correlation, as in `Reflection`.
    v, v_prime : float
        The two conditional variances, as in `Reflection`.
    """

    a: complex
    a_prime: complex
    v: float
    v_prime: float
    rho: complex


@public
@dataclass(frozen=True, eq=False)
class Reflection:
    """The generalized reflection coefficients of a matrix, from `Factorization.reflection`.

    Each pair of scalar rows ``k <= l`` has its coefficients. They repeat from block to block, by
    Theorem 1 of Kanhouche (2004), so only those with ``k < m`` are stored, and `at` gives any
    other. Each attribute is a read-only ``(m, N)`` array with entries ``[k, l]``. They are zero for
    ``l < k``, and at ``l == k`` only ``v`` and ``v_prime`` are set.

    Attributes
    ----------
    a, a_prime
        The reflection coefficients of equations (5) to (8), which build the `Polynomials`:
        ``p[k,l] = p[k,l-1] - a * q[k+1,l]`` and ``q[k,l] = q[k+1,l] - a_prime * p[k,l-1]``.
    v, v_prime
        Equations (9) and (10): the variance of entry ``l``, and of entry ``k``, given the rest
        of entries ``k`` to ``l``.
    rho
        ``a * sqrt(v / v_prime)``, the partial correlation ``E[e_k conj(e_l)]``. Here ``e_k`` and
        ``e_l`` are the standardized errors of predicting entries ``k`` and ``l`` from those
        between. For ``m = 1`` it is the conjugate of the usual partial autocorrelation.

    Examples
    --------
    >>> bt.factor([1, 0.5, 0.25]).reflection.rho
    array([[0. , 0.5, 0. ]])
    """

    a: Array
    a_prime: Array
    v: Array
    v_prime: Array
    rho: Array

    def __setstate__(self, state: dict[str, Array]) -> None:
        vars(self).update({name: frozen(array) for name, array in state.items()})

    def at(self, k: int, l: int) -> ReflectionEntry:
        """Return the `ReflectionEntry` of any pair of rows ``0 <= k <= l < N``, in O(1).

        Examples
        --------
        >>> bt.factor([1, 0.5, 0.25]).reflection.at(1, 2).v
        0.75
        """
        pair = first_rows_pair(k, l, *self.a.shape)
        fields = (self.a, self.a_prime, self.v, self.v_prime, self.rho)
        return ReflectionEntry(*(field[pair].item() for field in fields))


def first_rows_pair(k: Any, l: Any, m: int, size: int) -> tuple[int, int]:
    """Theorem 1: the pair in the first ``m`` rows that has the coefficients of ``(k, l)``."""
    k = checks.integer(k, "k", 0, size - 1)
    l = checks.integer(l, "l", k, size - 1)
    return k % m, l - (k - k % m)


def reflection_of(record: Record, exponents: Array) -> Reflection:
    """The recorded coefficients in the matrix's own units."""
    n, m = record.coefs.shape[:2]
    a, a_prime = record.coefs.transpose(3, 1, 0, 2).reshape(2, m, n * m)
    v, v_prime = record.variances.transpose(3, 1, 0, 2).reshape(2, m, n * m)
    rho = a * np.sqrt(np.divide(v, v_prime, out=np.zeros_like(v), where=v_prime > 0))
    of_k, of_l = exponents[:, None], np.tile(exponents, n)
    scaled = ((a, of_k - of_l), (a_prime, of_l - of_k), (v, 2 * of_l), (v_prime, 2 * of_k))
    return Reflection(*map(frozen, [*(times_power_of_two(*pair) for pair in scaled), rho]))
