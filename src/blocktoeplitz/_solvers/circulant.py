"""One solve without a factorization: conjugate gradients with T. Chan's block circulant.

It takes some tens of steps on a well-conditioned matrix and hundreds or more on others, so it
watches its own rate and gives up early.

A column of white noise is solved alongside. While the curvature stays positive, no step can
shrink the residual along an eigenvector whose eigenvalue is not, so that column converges
only on a definite matrix (but for odds of about 1e-5), whatever the right-hand side is.
"""

import math

import numpy as np

from .._base.arrays import REAL, Array, aligned, energies
from .._base.threads import run_all, split
from .._base.tolerances import TARGET
from .._convolution.toeplitz import hermitian_spectrum, multiplied
from .._kernels.fft import hermitian
from .._kernels.fft.passes import PAIR
from .._kernels.layouts import CgState
from . import columns
from .conjugate_gradients import iterate as descend
from .refinement import refine
from .system import Equations, Operator, System, accepted

_PROBE_RESIDUAL = 1e-5
_PLAIN_CONDITION = 1e9
_FIRST_VERDICT = 3
_THREAD_PRODUCTS = 4_000_000
_POLISHING_STEPS = 10
_NEARLY_SOLVED = 1e-16  # of the energy; until then the backward error is not measured


def length_for(n: int) -> int:
    """A little longer than the matrix.

    That keeps the two ends of a vector from touching, and saves about a third of the steps.
    """
    return n + n // 16 + 2


class _Preconditioner:
    """The inverse of the circulant with the Fejer-smoothed spectrum."""

    def __init__(self, system: System) -> None:
        m, _, n = system.lags.shape
        tapered = system.lags * (1 - np.arange(n) / n)
        spectrum = hermitian_spectrum(tapered, length_for(n), system.workers)

        def invert(part: slice) -> bool:
            saved = aligned((1, m * PAIR), REAL)
            return hermitian.invert_definite(spectrum, m, part.start, part.stop, saved)

        parts = min(system.workers, m * spectrum.size // _THREAD_PRODUCTS)
        self.is_definite = all(run_all(invert, split(len(spectrum), parts)))
        self._matrix, self._workers = (system.lags, spectrum), system.workers

    def __call__(self, r: Array) -> Array:
        return multiplied(self._matrix, r, self._workers)


class _Watch:
    """Judges the columns, the probe being the last, and stops them all when hope is gone."""

    def __init__(self, system: Equations, b: Array, max_steps: float) -> None:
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


def solve(system: System, b: Array, max_steps: float) -> Array | None:
    """The solution for ``(N, k)`` columns to the usual backward error, or None."""
    with np.errstate(all="ignore"):
        precondition = _Preconditioner(system)
    return iterate(system, precondition, b, max_steps) if precondition.is_definite else None


def iterate(system: Equations, precondition: Operator, b: Array, max_steps: float) -> Array | None:
    """As `solve`, given a definite preconditioner."""
    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        both = np.concatenate([series, system.probe()], axis=1)
        watch = _Watch(system, both, max_steps)
        x = descend(system.product, precondition, np.zeros_like(both), both, watch)
        if not watch.is_convinced:
            return None
        if not np.sqrt(energies(x[:, -1]).sum()) * system.norm < _PLAIN_CONDITION:
            return None
        x = np.ascontiguousarray(x[:, :-1])
        errors = refine(system, precondition, series, x, _POLISHING_STEPS)
        return accepted(columns.scale_out(x, system.exponents, sizes), errors, b)
