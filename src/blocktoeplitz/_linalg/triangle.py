"""The Cholesky factor as an operator, for `whiten` and `colorize`."""

from typing import Any

import numpy as np

from .._base import checks, tuning
from .._base.arrays import Array, times_power_of_two
from .._base.routines import blas
from .._convolution.filtering import filtered
from .._recursion.cholesky import SchurCholesky
from .._recursion.substitution import by_doubling
from .._solvers import columns, select
from .._solvers.short import ShortSystem, whitening_taps
from .._solvers.system import System


class Triangle:
    """Multiplies or solves with the Cholesky factor ``L``, in the matrix's own units.

    Each use replays the recursion, but a small ``L`` is kept as a dense array from its second use.
    """

    def __init__(self, system: System) -> None:
        self._system, self._is_used = system, False
        self._exponents = np.tile(system.exponents.astype(np.int32), system.size.n)[:, None]
        self._dense: Array | None = None
        self._of_one = blas("trmv", system.dtype), blas("trsv", system.dtype)
        self._of_many = blas("trmm", system.dtype), blas("trsm", system.dtype)

    def _by_dense(self, x: Array, solving: bool) -> Array:
        if x.shape[1] == 1:
            return self._of_one[solving](self._dense, x[:, 0], lower=1)[:, None]
        return self._of_many[solving](1.0, self._dense, x, lower=1)

    def _substitute(self, x: Array, solving: bool) -> Array:
        system = self._system
        if select.substitutes_by_doubling(system.size, x.shape[1]):
            return by_doubling(system.lags, x, solving, system.workers)
        factor = SchurCholesky(system.lags)
        return factor.whiten(x) if solving else factor.colorize(x)

    def _by_replay(self, x: Array, solving: bool) -> Array:
        if solving:
            return self._substitute(times_power_of_two(x, -self._exponents), True)
        return times_power_of_two(self._substitute(x, False), self._exponents)

    def of_one_vector(self, x: Any, solving: bool) -> Array | None:
        """A quick `apply` for one ``(N,)`` array of the matrix's dtype, once ``L`` is kept.

        It returns None for any other input, or if the result is not finite.
        """
        dense = self._dense
        if (
            dense is None
            or type(x) is not np.ndarray
            or (x.shape, x.dtype) != (dense.shape[:1], dense.dtype)
        ):
            return None
        result = self._of_one[solving](dense, x, lower=1)  # finite only if x is
        return result if np.count_nonzero(np.isfinite(result)) == len(result) else None

    def apply(self, x: Array, solving: bool) -> Array:
        """``L^-1 x`` if ``solving``, and otherwise ``L x``."""
        is_short = len(self._exponents) <= tuning.KEPT_CHOLESKY_ROWS
        if self._dense is None and self._is_used and is_short:
            dense = SchurCholesky(self._system.lags).dense()
            dense *= np.ldexp(1.0, self._exponents)
            self._dense = dense
        route, self._is_used = self._by_replay if self._dense is None else self._by_dense, True
        result = columns.like_matrix(lambda part: route(part, solving), x, self._system.dtype)
        return checks.representable(result, "L^-1 b" if solving else "L z")


class _ShortTriangle(Triangle):
    """With short memory, ``L^-1`` is one filter after the head, and so is ``L``."""

    _system: ShortSystem

    def _leading(self, terms: int) -> Triangle:
        return Triangle(System(self._system.blocks[:terms], self._system.workers))

    def _filter(self, taps: Array, x: Array) -> Array:
        """`filtered`, for each of the ``(N, k)`` columns."""
        m, workers = self._system.size.m, self._system.workers
        return np.stack([filtered(taps, one.reshape(-1, m), workers).ravel() for one in x.T], 1)

    def _substitute(self, x: Array, solving: bool) -> Array:
        (m, n, *_), steps = self._system.size, self._system.head.size.n
        sizes = np.frexp(np.abs(x).max(axis=0))[1]
        x, head, terms = times_power_of_two(x, -sizes), steps * m, steps + self._system.reach + 1
        if solving:
            early = self._leading(steps)._substitute(x[:head], True)
            result = np.concatenate([early, self._filter(whitening_taps(self._system.head), x[m:])])
        elif 2 * terms > n:
            result = super()._substitute(x, False)
        else:
            # The filter is the block column of L that follows the head.
            given = np.zeros((terms * m, m + x.shape[1]), x.dtype)
            given[head : head + m, :m], given[:head, m:] = np.eye(m), x[:head]
            found, x[:head] = self._leading(terms)._substitute(given, False), 0
            taps = found[head:, :m].reshape(-1, m, m)
            result = self._filter(taps, np.pad(x, ((self._system.reach * m, 0), (0, 0))))
            result[: terms * m] += found[:, m:]
        return times_power_of_two(result, sizes)


def cholesky_triangle(system: System) -> Triangle:
    return _ShortTriangle(system) if isinstance(system, ShortSystem) else Triangle(system)
