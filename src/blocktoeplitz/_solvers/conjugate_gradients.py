"""Preconditioned conjugate gradients, for any Hermitian positive definite operator."""

from collections.abc import Callable
from itertools import count

import numpy as np

from .._base.arrays import Array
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
