"""Bringing a solution to the promised backward error, by conjugate gradients."""

from functools import partial

import numpy as np

from .._base.arrays import Array
from .._base.tolerances import TARGET
from .._kernels.layouts import CgState
from .conjugate_gradients import Operator, iterate
from .system import Equations

_RESTARTS = 4


def refine(system: Equations, precondition: Operator, b: Array, x: Array, steps: int) -> Array:
    """Improve ``x`` in place until it meets `TARGET` or stalls; return its backward errors.

    The residual that the iteration carries drifts from the true one, so only a recomputed
    residual is believed, and the iteration restarts from it. No column is made worse.
    """

    def goes_on(aim: Array, taken: int, live: Array, state: CgState) -> Array:
        errors = system.backward_errors(state.r, state.x, aim.take(live, 1))
        return (errors > TARGET / 4) & (taken < steps)

    r = b - system.product(x)
    errors = system.backward_errors(r, x, b)
    pending = np.flatnonzero(errors > TARGET)
    for _ in range(_RESTARTS):
        if not pending.size:
            break
        aim, start, residual = (part.take(pending, 1) for part in (b, x, r))
        trial = iterate(system.product, precondition, start, residual, partial(goes_on, aim))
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
