"""Preconditioned conjugate gradients on ``(m, k, n)`` columns, each with its own step sizes."""

from collections.abc import Callable
from itertools import count

import numpy as np

from .._base.arrays import Array
from .._base.tolerances import TARGET
from .._kernels.solve import cg_step as descent
from .system import Equations, Operator

Judge = Callable[[int, Array, Array, Array, Array], Array]
"""Given the steps done, the live columns' indices, their x and r, and ``r^H r``: which go on."""

_RESTARTS = 4


def descend(system: Equations, precondition: Operator, x: Array, r: Array, judge: Judge) -> Array:
    """Improve ``x``, whose residual is ``r``, overwriting both.

    A column stops when the judge says so, or at curvature that is not positive.
    """
    result, live = x, np.arange(x.shape[1])
    state, scalars = (x, r, np.zeros_like(x)), np.ones((2, len(live)))
    for step in count(1):
        descent.turn(precondition(state[1]), state, scalars)
        descent.advance(system.product(state[2]), state, scalars)
        going = judge(step, live, state[0], state[1], scalars[1]) & (scalars[0] > 0)
        if not going.all():
            result[:, live] = state[0]
            if not going.any():
                break
            live, scalars = live[going], scalars.compress(going, axis=1)
            x, r, direction = (part.compress(going, axis=1) for part in state)
            state = x, r, direction
    return result


def refine(system: Equations, precondition: Operator, b: Array, x: Array, steps: int) -> Array:
    """Improve ``x`` in place until it meets `TARGET` or stalls; return its backward errors.

    The residual that the iteration carries drifts from the true one, so only a recomputed
    residual is believed, and the iteration restarts from it. No column is made worse.
    """
    r = b - system.product(x)
    errors = system.backward_errors(r, x, b)
    pending = np.flatnonzero(errors > TARGET)
    for _ in range(_RESTARTS):
        if not pending.size:
            break
        aim = b.take(pending, 1)

        def judge(step: int, live: Array, x: Array, r: Array, _: Array, aim: Array = aim) -> Array:
            return (system.backward_errors(r, x, aim.take(live, 1)) > TARGET / 4) & (step < steps)

        trial = descend(system, precondition, x.take(pending, 1), r.take(pending, 1), judge)
        residual = aim - system.product(trial)
        reached = system.backward_errors(residual, trial, aim)
        better = reached < errors[pending]
        promising = (reached < errors[pending] / 10) & (reached > TARGET)
        improved = pending[better]
        x[:, improved], r[:, improved] = trial[:, better], residual[:, better]
        errors[improved] = reached[better]
        pending = pending[promising]
    if (errors > TARGET).any():
        return system.backward_errors(r, x, b, sharp=True)
    return errors
