"""Refining a solution by corrections that are computed in Python.

The kernels take plain corrections themselves, in `_kernels.solve.refinement`. This loop is for the
rest: a Krylov method, or an inverse that only Python can call. Vectors are ``(m, k, n)``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.tolerances import TARGET
from .._kernels.layouts import CgState
from . import columns
from .krylov import Counted, Operator, iterate
from .protocol import Result
from .system import Equations, lengths

_RESTARTS, _RESTART_SHRINK = 4, 0.1
_SUBSTITUTION_STEPS = 3


class Iterate(NamedTuple):
    """Right-hand sides, and how far their solution has got."""

    b: Array
    x: Array
    r: Array
    """``b`` less the matrix times ``x``."""
    left: Array
    """``(k,)``: the norms of ``r``."""
    errors: Array
    """``(k,)``: the backward errors."""
    enough: Array
    """``(k,)``: a norm of ``r`` at which the column is done, whatever its backward error."""

    @classmethod
    def at(cls, system: Equations, b: Array, x: Array) -> "Iterate":
        r = b - system.product(x)
        return cls(b, x, r, lengths(r), system.backward_errors(r, x, b), np.zeros(b.shape[1]))

    @classmethod
    def at_zero(cls, b: Array, enough: Array | float) -> "Iterate":
        left = lengths(b)
        return cls(b, np.zeros_like(b), b.copy(), left, np.sign(left), np.full(len(left), enough))

    def of_columns(self, some: Array) -> "Iterate":
        """A copy of the columns that the mask picks: axis 1 of a vector, and axis 0 of the rest."""
        return Iterate(*(part.compress(some, axis=part.ndim // 2) for part in self))


class Stage(NamedTuple):
    """One way to correct, which a column gets again for as long as it clearly helps."""

    correct: Callable[[Iterate], Array]
    """Returns a better ``x``, and may overwrite the iterate's ``x`` and ``r``."""
    turns: int
    shrink: float
    """What a turn must shrink the residual or the backward error by, to earn another."""


def refine(system: Equations, now: Iterate, stages: list[Stage], target: float) -> Iterate:
    """Correct the iterate in place, by each stage in turn, to a backward error of ``target``.

    A trial is kept if it lowers the residual, halves the backward error or meets the target. The
    residual that a Krylov method carries drifts from the true one, so it is computed afresh here.
    """

    def is_short() -> Array:
        return (now.errors > target) & (now.left > now.enough)

    for stage in stages:
        live = is_short()
        for _ in range(stage.turns):
            if not live.any():
                break
            start, left, errors = now.of_columns(live), now.left[live], now.errors[live]
            trial = Iterate.at(system, start.b, stage.correct(start))
            # Require a halving, since even a diverging solution lowers its backward error slightly.
            better = (trial.left < left) | (trial.errors < np.maximum(errors / 2, target))
            improved = np.flatnonzero(live)[better]
            now.x[:, improved], now.r[:, improved] = trial.x[:, better], trial.r[:, better]
            now.left[improved], now.errors[improved] = trial.left[better], trial.errors[better]
            live[live] = (trial.left < stage.shrink * left) | (trial.errors < stage.shrink * errors)
            live &= is_short()
    if is_short().any():
        now.errors[:] = system.backward_errors(now.r, now.x, now.b, sharp=True)
    return now


def by_conjugate_gradients(
    system: Equations, precondition: Operator, b: Array, x: Array, steps: int, *earlier: Stage
) -> Array:
    """`refine` a definite system's ``x`` in place, to `TARGET`; return its backward errors.

    The iteration restarts after that many steps. Any ``earlier`` stages are tried first.
    """

    def goes_on(aim: Array, taken: int, live: Array, state: CgState) -> Array:
        errors = system.backward_errors(state.r, state.x, aim.take(live, 1))
        return (errors > TARGET / 4) & (taken < steps)

    def correct(start: Iterate) -> Array:
        return iterate(system.product, precondition, start.x, start.r, partial(goes_on, start.b))

    stage = Stage(correct, _RESTARTS, _RESTART_SHRINK)
    return refine(system, Iterate.at(system, b, x), [*earlier, stage], TARGET).errors


def solve_and_refine(
    solver: str, system: Equations, precondition: Operator, b: Array, steps: int
) -> Result:
    """Solve for ``(N, k)`` columns in the caller's units, given a nearly exact inverse.

    One plain correction is usually enough. Otherwise they go on `by_conjugate_gradients`.
    """
    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        x, counted = precondition(series), Counted(precondition)
        plain = Stage(lambda start: start.x + counted(start.r), 1, _RESTART_SHRINK)
        errors = by_conjugate_gradients(system, counted, series, x, steps, plain)
        x = columns.scale_out(x, system.exponents, sizes)
    return verify(Result(solver, x, errors, counted.calls), b)


def solve_by_substitution(solver: str, system: Equations, substitute: Operator, b: Array) -> Result:
    """`solve_and_refine`, given a Cholesky solve of equilibrated ``(N, k)`` columns."""

    def inverse(r: Array) -> Array:
        return columns.to_series(substitute(columns.to_columns(r)), len(r))

    return solve_and_refine(solver, system, inverse, b, _SUBSTITUTION_STEPS)


def verify(result: Result, b: Array) -> Result:
    """The result, declined if its solution is inaccurate or out of the range of float64."""
    if not result.error <= TARGET:
        return result._replace(reason="the refinement stalled")
    if not np.isfinite(result.value).all() or columns.underflows(result.value, b):
        return result._replace(reason="the solution is out of range")
    return result
