"""Conjugate gradients and power iteration, for any Hermitian operator.

`largest_eigenvalue` is the one estimator of a norm. `_kernels.solve.norms` has its compiled twin.
"""

import math
from collections.abc import Callable
from itertools import count

import numpy as np

from .._base.arrays import Array, energies
from .._kernels.layouts import CgState
from .._kernels.solve import cg_step

Operator = Callable[[Array], Array]
Judge = Callable[[int, Array, CgState], Array | bool]
"""Called as ``judge(steps taken, indices of the live columns, their state)``; says which go on."""


class Counted:
    """An operator that counts its calls, which for a preconditioner are a solver's steps."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self.calls = operator, 0

    def __call__(self, x: Array) -> Array:
        self.calls += 1
        return self._operator(x)


def iterate(product: Operator, precondition: Operator, x: Array, r: Array, judge: Judge) -> Array:
    """Improve the ``(m, k, n)`` columns ``x``, whose residual is ``r``, overwriting both.

    A column stops when the judge says so, or at curvature that is not positive.
    """
    live = np.arange(x.shape[1])
    state = CgState(x, r, np.zeros_like(x), *np.ones((3, len(live))))
    for steps in count(1):
        cg_step.update_direction(precondition(state.r), state)
        cg_step.update_solution(product(state.direction), state)
        going = judge(steps, live, state) & (state.step_size > 0)
        if not going.all():
            x[:, live] = state.x
            if not going.any():
                break
            live = live[going]
            state = CgState(*(part.compress(going, axis=part.ndim // 2) for part in state))
    return x


def solve_columns(product: Operator, precondition: Operator, b: Array, judge: Judge) -> Array:
    """`iterate` from zero, for ``(N, k)`` columns and operators on such columns."""

    def on_rows(operator: Operator) -> Operator:
        return lambda rows: np.array(operator(rows[0].T).T[None], b.dtype, order="C")

    r = np.array(b.T[None], order="C")
    return iterate(on_rows(product), on_rows(precondition), np.zeros_like(r), r, judge)[0].T


def _length(x: Array) -> float:
    """The 2-norm of all the entries, even if their squares would overflow. It wakes no BLAS."""
    peak = float(np.abs(x).max())
    return peak * math.sqrt(energies((x / peak).ravel())) if 0 < peak < math.inf else peak


def largest_eigenvalue(apply: Callable[[Array], Array], start: Array, steps: int = 10) -> float:
    """Estimate the 2-norm of a Hermitian operator from below, by that many power steps.

    ``start`` is a probe of the shape that ``apply`` takes. The result is infinite on overflow.
    """
    x, length = start, _length(start)
    for _ in range(steps):
        length = _length(x := apply(x / length))
        if not 0 < length < math.inf:
            return math.inf if length else 0.0
    return length
