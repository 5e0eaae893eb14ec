"""The Cholesky factor as an operator, for `whiten` and `colorize`."""

from typing import Any

import numpy as np

from .._base import checks, tuning
from .._base.arrays import Array, times_power_of_two
from .._base.routines import blas
from .._convolution.toeplitz import causal_filter
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky, substitute_by_doubling
from .._solvers import columns
from .._solvers.short import ShortSystem, whitening_taps
from .._solvers.system import System

_WELL_CONDITIONED = 1e4


class Triangle:
    """Multiplies or solves with the Cholesky factor ``L``, in the matrix's own units.

    Each use replays the recursion, but a small ``L`` is kept as a dense array from its second use.
    """

    def __init__(self, system: System) -> None:
        self._system, self._is_used = system, False
        self._exponents = np.tile(system.exponents.astype(np.int32), system.size.n)[:, None]
        self._dense: Array | None = None
        self._of_one = blas("trmv", system.dtype), blas("trsv", system.dtype)

    def to_dense(self) -> Array:
        dense = SchurCholesky(self._system.lags).dense()
        dense *= np.ldexp(1.0, self._exponents)
        return dense

    def of_one_vector(self, x: Any, solving: bool) -> Array | None:
        """A quick `apply` for one ``(N,)`` array of the matrix's dtype, once ``L`` is kept.

        It returns None for any other input, or if the result is not finite.
        """
        if (dense := self._dense) is None or type(x) is not np.ndarray:
            return None
        if x.shape != dense.shape[:1] or x.dtype != dense.dtype:
            return None
        result = self._of_one[solving](dense, x, lower=1)  # finite only if x is
        return result if np.count_nonzero(np.isfinite(result)) == len(result) else None

    def apply(self, x: Array, solving: bool) -> Array:
        """``L^-1 x`` if ``solving``, and otherwise ``L x``."""
        is_small = len(self._exponents) <= tuning.KEPT_CHOLESKY_ROWS
        if self._dense is None and self._is_used and is_small:
            self._dense = self.to_dense()
        self._is_used = True
        result = columns.like_matrix(lambda part: self._apply(part, solving), x, self._system.dtype)
        return checks.representable(result, "L^-1 b" if solving else "L z")

    def _apply(self, x: Array, solving: bool) -> Array:
        if self._dense is not None and x.shape[1] == 1:
            return self._of_one[solving](self._dense, x[:, 0], lower=1)[:, None]
        if self._dense is not None:
            return blas("trsm" if solving else "trmm", x.dtype)(1.0, self._dense, x, lower=1)
        substitute: Any = _by_short_memory if isinstance(self._system, ShortSystem) else _by_replay
        if solving:
            return substitute(self._system, times_power_of_two(x, -self._exponents), True)
        return times_power_of_two(substitute(self._system, x, False), self._exponents)


def _by_replay(system: System, x: Array, solving: bool) -> Array:
    """With the equilibrated ``L``: by doubling or by panels, whichever is quicker."""
    work = system.size, x.shape[1]
    if costs.substituting_by_doubling(*work) < costs.substituting_by_panels(*work):
        return substitute_by_doubling(system.lags, x, solving, system.workers)
    factor = SchurCholesky(system.lags)
    return factor.whiten(x) if solving else factor.colorize(x)


def _by_short_memory(system: ShortSystem, x: Array, solving: bool) -> Array:
    """The whitening filter's errors grow with the condition, so it may need one correction."""
    result = _by_filters(system, x, solving)
    if solving and system.condition > _WELL_CONDITIONED:
        result += _by_filters(system, x - _by_filters(system, result, False), True)
    return result


def _by_filters(system: ShortSystem, x: Array, solving: bool) -> Array:
    """With short memory, ``L^-1`` is one filter after the head, and so is ``L``."""
    (m, n, _, workers), steps = system.size, system.head.size.n
    sizes = np.frexp(np.abs(x).max(axis=0))[1]
    x, head, terms = times_power_of_two(x, -sizes), steps * m, steps + system.reach + 1
    if solving:
        whitening = causal_filter(whitening_taps(system.head), n)
        result = columns.in_chunks(whitening, x, len(x), m, x.dtype)
        result[:head] = _by_replay(System(system.blocks[:steps], workers), x[:head], True)
    elif 2 * terms > n:
        result = _by_replay(system, x, False)
    else:
        # The filter is the block column of L that follows the head.
        given = np.zeros((terms * m, m + x.shape[1]), x.dtype)
        given[head : head + m, :m], given[:head, m:] = np.eye(m), x[:head]
        found, x[:head] = _by_replay(System(system.blocks[:terms], workers), given, False), 0
        coloring = causal_filter(found[head:, :m].reshape(-1, m, m), n)
        result = columns.in_chunks(coloring, x, len(x), m, x.dtype)
        result[: terms * m] += found[:, m:]
    return times_power_of_two(result, sizes)
