"""The Cholesky factor as an operator, for `whiten` and `colorize`."""

from typing import Any

import numpy as np

from .._base import checks, tuning
from .._base.arrays import Array, times_power_of_two
from .._base.routines import blas
from .._recursion.cholesky import SchurCholesky
from .._recursion.substitution import by_doubling
from .._solvers import columns, select
from .._solvers.system import System


class Triangle:
    """Multiplies or solves with the Cholesky factor ``L``, in the matrix's own units.

    Each use replays the recursion, but a small ``L`` is kept as a dense array from its second use.
    """

    def __init__(self, system: System) -> None:
        self._system, self._is_used = system, False
        self._exponents = np.tile(system.exponents, system.size.n)[:, None]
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
