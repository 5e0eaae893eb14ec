"""One solve without a factorization: conjugate gradients with T. Chan's block circulant.

It takes some tens of steps on a well-conditioned matrix and hundreds or more on others, so it
watches its own rate and gives up early.

A column of white noise, the *probe*, is solved alongside. While the curvature stays positive, no
step can shrink the residual along an eigenvector whose eigenvalue is zero or negative. So the probe
converges only on a definite matrix (but for odds of about 1e-5), whatever the right-hand side is.
"""

import math

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, energies
from .._base.threads import run_shared, split
from .._base.tolerances import TARGET
from .._convolution.toeplitz import Product
from .._jit.target import LANES
from .._kernels.fft import hermitian
from .._kernels.layouts import CgState
from .._recursion import costs
from . import columns
from .krylov import Counted, Operator, iterate
from .protocol import INVALID, Problem, Result, Solver, Task
from .refinement import by_conjugate_gradients, verify
from .system import System, lengths

_PROBE_RESIDUAL = 1e-5
_WELL_CONDITIONED = 1e9
_FIRST_VERDICT = 3
_POLISHING_STEPS = 10
_NEARLY_SOLVED = 1e-16  # of the energy; until then the backward error is not measured


def step_costs(task: Task) -> tuple[float, float]:
    """The seconds to set up the iteration, and for each step."""
    size, count = task.size, task.columns + 1
    terms = (size.n + 2 * LANES) * size.parts
    each = tuning.CIRCULANT_ENTRY_COST + size.m * tuning.CIRCULANT_INVERSION_COST / LANES
    spectra = 3 / 2 * costs.spectrum(size)  # the circulant's is half as long as the matrix's
    setup = tuning.CIRCULANT_CALL_COST + spectra + size.m**2 * terms * each
    step = tuning.CG_STEP_COST + count * size.m * terms * tuning.CG_ENTRY_COST
    product = costs.product(size._replace(n=size.n + LANES), count)
    return setup, step + tuning.CIRCULANT_PRODUCT_RATIO * product


def _cost(task: Task) -> float:
    setup, step = step_costs(task)
    return setup + tuning.EASY_CG_STEPS * step


def _preconditioner(system: System) -> Operator | None:
    """The inverse of the circulant with the Fejer-smoothed spectrum, if that is definite."""
    m, n, _, workers = system.size
    # A length a little above n keeps a vector's two ends apart, which saves a third of the steps.
    circulant = Product(system.lags * (1 - np.arange(n) / n), workers, n + n // 16 + 2)
    spectrum, doubles = circulant.matrix.spectrum, hermitian.invert_work(m)

    def invert(part: slice) -> bool:
        return workspace.call(
            hermitian.invert_definite, doubles, spectrum, m, part.start, part.stop
        )

    parts = min(workers, m * spectrum.size // tuning.THREAD_PRODUCTS)
    return circulant if all(run_shared(invert, split(len(spectrum), parts), parts)) else None


class _Watch:
    """The `Judge` of the iteration. It stops every column once success would take too many steps.

    The rate is that of the probe, which is the last column.
    """

    def __init__(self, system: System, b: Array, max_steps: float) -> None:
        self._system, self._b, self._max_steps = system, b, max_steps
        self._totals = energies(b).sum(axis=0)
        self._probe = b.shape[1] - 1
        self._probe_norms = [math.sqrt(self._totals[-1])]
        self.is_convinced = False
        """Whether the probe has converged."""

    def __call__(self, step: int, live: Array, state: CgState) -> Array:
        x, r, energy = state.x, state.r, state.energy
        hopeless, done = step > self._max_steps, np.zeros(len(live), np.bool_)
        if live[-1] == self._probe:
            norm = math.sqrt(energy[-1])
            self._probe_norms.append(min(norm, self._probe_norms[-1]))
            self.is_convinced = done[-1] = norm <= _PROBE_RESIDUAL
            if step >= _FIRST_VERDICT and not done[-1]:
                hopeless |= self._forecast(step) > self._max_steps
        elif (energy < _NEARLY_SOLVED * self._totals[live]).any():
            done = self._system.backward_errors(r, x, self._b.take(live, 1)) <= TARGET / 2
        return ~(done | hopeless)

    def _forecast(self, step: int) -> float:
        """The steps that full accuracy will take at the probe's recent rate."""
        norms, since = self._probe_norms, step // 3
        rate = math.log(norms[since] / norms[-1]) / (step - since)
        return step + math.log(norms[-1] / (norms[0] * TARGET)) / rate if rate > 0 else math.inf


def _solve(problem: Problem, seconds: float | None = None) -> Result:
    """Iterate, unless that would take longer than the ``seconds`` of the next solver."""
    system, b, (setup, step) = problem.system, problem.b, step_costs(problem.task)
    if not system.is_valid:
        return Result(SOLVER.name, reason=INVALID)
    if (circulant := _preconditioner(system)) is None:
        return Result(SOLVER.name, reason="the preconditioner is not definite")
    allowed = (
        tuning.MOST_CG_STEPS if seconds is None else tuning.CG_OVERRUN * (seconds - setup) / step
    )
    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        both = np.concatenate([series, system.probe()], axis=1)
        watch, precondition = _Watch(system, both, allowed), Counted(circulant)
        x = iterate(system.product, precondition, np.zeros_like(both), both, watch)
        if not (watch.is_convinced and lengths(x)[-1] * system.norm < _WELL_CONDITIONED):
            reason = "the iteration is too slow, or the matrix is ill conditioned or not definite"
            return Result(SOLVER.name, steps=precondition.calls, reason=reason)
        x = np.ascontiguousarray(x[:, :-1])
        errors = by_conjugate_gradients(system, precondition, series, x, _POLISHING_STEPS)
        x = columns.scale_out(x, system.exponents, sizes)
    return verify(Result(SOLVER.name, x, errors, precondition.calls), b)


SOLVER = Solver("circulant", ("solution",), _cost, _solve)
