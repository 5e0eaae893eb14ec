"""One solve without a factorization: conjugate gradients with T. Chan's block circulant.

It takes some tens of steps on a well-conditioned matrix and hundreds or more on others, so it
watches its own rate and gives up early.

A column of white noise is solved alongside. While the curvature stays positive, no step can
shrink the residual along an eigenvector whose eigenvalue is not, so that column converges
only on a definite matrix (but for odds of about 1e-5), whatever the right-hand side is.
"""

import numpy as np

from .._base.arrays import Array, energies, probe
from .._base.tolerances import TARGET
from .._convolution.embedding import circulant_column
from .._convolution.spectral import Transform
from . import columns
from .conjugate_gradients import descend, refine
from .system import System, accepted

_PROBE_RESIDUAL = 1e-5
_PLAIN_CONDITION = 1e9
_FIRST_VERDICT = 3
_POLISHING_STEPS = 10
_NEARLY_SOLVED = 1e-16  # of the energy; until then the backward error is not measured


class _Preconditioner:
    """The inverse of the circulant with the Fejer-smoothed spectrum.

    It is a little longer than the matrix. That keeps the two ends of a vector from touching,
    and saves about a third of the steps.
    """

    def __init__(self, system: System) -> None:
        n = system.lags.shape[2]
        self._transform = Transform(n + n // 16 + 2, system.lags.dtype, system.workers)
        tapered = system.lags * (1 - np.arange(n) / n)
        self._spectrum = self._transform.forward(circulant_column(tapered, self._transform.length))
        self.is_definite = self._transform.invert_definite(self._spectrum)

    def __call__(self, r: Array, workers: int) -> Array:
        return self._transform.on(workers).convolve(self._spectrum, r)[:, :, : r.shape[2]]


class _Watch:
    """Judges the columns, the probe being the last, and stops them all when hope is gone."""

    def __init__(self, system: System, b: Array, max_steps: float) -> None:
        self._system, self._max_steps = system, max_steps
        self._energy = energies(b)
        self._totals = self._energy.sum(axis=0)
        self._probe = b.shape[1] - 1
        self._probe_norms = [float(np.sqrt(self._totals[-1]))]
        self.finished = np.zeros(b.shape[1], np.bool_)

    def __call__(self, step: int, live: Array, x: Array, r: Array) -> Array:
        hopeless = step > self._max_steps
        if live[-1] == self._probe:
            norm = float(np.sqrt(energies(r[:, -1]).sum()))
            self._probe_norms.append(min(norm, self._probe_norms[-1]))
            hopeless |= step >= _FIRST_VERDICT and self._forecast(step) > self._max_steps
            done = (live == self._probe) & (norm <= _PROBE_RESIDUAL)
        elif not (energies(r).sum(axis=0) < _NEARLY_SOLVED * self._totals[live]).any():
            done = np.zeros(len(live), np.bool_)
        else:
            done = self._system.backward_errors(r, x, self._energy[:, live]) <= TARGET / 2
        self.finished[live[done]] = True
        return ~done & (not hopeless)

    def _forecast(self, step: int) -> float:
        """The steps that full accuracy will take at the probe's recent rate."""
        norms, since = self._probe_norms, step // 3
        rate = np.log(norms[since] / norms[-1]) / (step - since)
        return float(step + np.log(norms[-1] / (norms[0] * TARGET)) / rate)


def solve(system: System, b: Array, max_steps: float) -> Array | None:
    """The solution for ``(N, k)`` columns to the usual backward error, or None."""
    m, _, n = system.lags.shape
    workers = system.workers
    with np.errstate(all="ignore"):
        precondition = _Preconditioner(system)
        if not precondition.is_definite:
            return None
        series, sizes = columns.scale_in(b, system.exponents)
        both = np.concatenate([series, probe(m, 1, n, series.dtype)], axis=1)
        watch = _Watch(system, both, max_steps)
        x = descend(system, precondition, np.zeros_like(both), both, watch, workers)
        if not watch.finished[-1]:
            return None
        if not np.sqrt(energies(x[:, -1]).sum()) * system.norms[0] < _PLAIN_CONDITION:
            return None
        x = np.ascontiguousarray(x[:, :-1])
        errors = refine(system, precondition, series, x, _POLISHING_STEPS, workers)
        return accepted(columns.scale_out(x, system.exponents, sizes), errors, b)
