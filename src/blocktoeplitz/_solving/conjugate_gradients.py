"""Preconditioned conjugate gradients on ``(m, k, n)`` columns, each with its own step sizes."""

from collections.abc import Callable
from itertools import count

import numpy as np

from .._base.arrays import Array, energies, real_view
from .._base.tolerances import TARGET
from .system import System

Operator = Callable[[Array, int], Array]
Judge = Callable[[int, Array, Array, Array], Array]
"""Given the steps done, the indices of the live columns, and their x and r: which go on."""

_RESTARTS = 4


def _inner(x: Array, y: Array) -> Array:
    return np.einsum("ckt,ckt->k", real_view(x), real_view(y))


def descend(
    system: System, precondition: Operator, x: Array, r: Array, judge: Judge, workers: int
) -> Array:
    """Improve ``x``, whose residual is ``r``, overwriting both.

    A column stops when the judge says so, or at curvature that is not positive.
    """
    result, live = x, np.arange(x.shape[1])
    direction, previous = None, np.ones(len(live))
    for step in count(1):
        z = precondition(r, workers)
        energy = _inner(r, z)
        if direction is not None:
            direction *= (energy / previous)[:, None]
            direction += z
        else:
            direction = z.copy()
        image = system.product(direction, workers)
        curvature = _inner(direction, image)
        sound = (energy > 0) & (curvature > 0)
        size = np.where(sound, energy / curvature, 0.0)[:, None]
        x += size * direction
        r -= size * image
        going = judge(step, live, x, r) & sound
        previous = energy
        if not going.all():
            result[:, live] = x
            if not going.any():
                break
            live, previous = live[going], energy[going]
            x, r, direction = (part.compress(going, axis=1) for part in (x, r, direction))
    return result


def refine(
    system: System, precondition: Operator, b: Array, x: Array, steps: int, workers: int
) -> Array:
    """Improve ``x`` in place until it meets `TARGET` or stalls; return its backward errors.

    The residual that the iteration carries drifts from the true one, so only a recomputed
    residual is believed, and the iteration restarts from it. No column is made worse.
    """
    b_energy = energies(b)
    r = system.product.residual(b, x, workers)
    errors = system.backward_errors(r, x, b_energy)
    pending = np.flatnonzero(errors > TARGET)
    for _ in range(_RESTARTS):
        if not pending.size:
            break
        scale = b_energy[:, pending]

        def judge(step: int, live: Array, x: Array, r: Array, scale: Array = scale) -> Array:
            return (system.backward_errors(r, x, scale[:, live]) > TARGET / 4) & (step < steps)

        trial = descend(
            system, precondition, x.take(pending, 1), r.take(pending, 1), judge, workers
        )
        residual = system.product.residual(b.take(pending, 1), trial, workers)
        reached = system.backward_errors(residual, trial, scale)
        better = reached < errors[pending]
        promising = (reached < errors[pending] / 10) & (reached > TARGET)
        improved = pending[better]
        x[:, improved], r[:, improved] = trial[:, better], residual[:, better]
        errors[improved] = reached[better]
        pending = pending[promising]
    if (errors > TARGET).any():
        return system.backward_errors(r, x, b_energy, sharp=True)
    return errors
