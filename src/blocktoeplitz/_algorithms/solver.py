"""Solves that check themselves: the inversion formula, then refinement, then Cholesky."""

import numpy as np

from . import columns
from .arrays import Array, energies, lazy, probe
from .bezoutian import Bezoutian
from .cholesky import SchurCholesky
from .conjugate_gradients import refine
from .record import Breakdown
from .system import TARGET, System

SINGULAR = 2e14
"""The condition at which the recursion's own rounding could hide a zero eigenvalue."""

_FORMULA_STEPS = 12
_CHOLESKY_STEPS = 3
_INVERSE_STEPS = 3
_FORMULA_TOLERANCE = 4e-15


class Solver:
    def __init__(self, system: System, polynomials: Array, variances: Array) -> None:
        self.system = system
        self.formula = Bezoutian(polynomials, variances, system.workers)
        m, _, n = system.lags.shape
        # The trace of R, times a bound on that of its inverse.
        gain = (energies(polynomials[:m]).sum(axis=1) / variances[0]).sum()
        self.condition_bound = float(2 * m * n * n * gain)

    def _probe(self) -> Array:
        m, _, n = self.system.lags.shape
        return probe(m, 1, n, self.system.lags.dtype)

    @lazy
    def condition(self) -> float:
        """An estimate of the equilibrated matrix's 2-norm condition, by inverse iteration."""
        x = self._probe()
        with np.errstate(all="ignore"):
            for _ in range(_INVERSE_STEPS):
                x = self.formula(x / np.sqrt(energies(x).sum()), self.system.workers)
            estimate = float(np.sqrt(energies(x).sum()) * self.system.norms[0])
        return estimate if estimate > 0 else np.inf

    def exceeds(self, condition: float) -> bool:
        """Whether the matrix is worse conditioned than that. An easy one is told at no cost."""
        return not self.condition_bound < condition and self.condition > condition

    @lazy
    def formula_is_accurate(self) -> bool:
        """Whether the formula alone leaves about the residual that a dense inverse would."""
        b = self._probe()
        with np.errstate(all="ignore"):
            x = self.formula(b, self.system.workers)
            r = b - self.system.product(x, self.system.workers)
            return bool(self.system.backward_errors(r, x, energies(b))[0] <= _FORMULA_TOLERANCE)

    def solve(self, b: Array, refined: bool) -> tuple[Array, float]:
        """The solution for ``(N, k)`` columns, and its worst backward error (0 if not refined)."""
        exponents = self.system.exponents
        x = np.empty(b.shape, b.dtype)
        errors = np.zeros(b.shape[1])

        def solve_chunk(chunk: slice, workers: int) -> None:
            with np.errstate(all="ignore"):
                series, sizes = columns.scale_in(b[:, chunk], exponents)
                solution = self.formula(series, workers)
                if refined:
                    errors[chunk] = refine(
                        self.system, self.formula, series, solution, _FORMULA_STEPS, workers
                    )
                x[:, chunk] = columns.scale_out(solution, exponents, sizes)

        if b.shape[1] > 1:  # or else each thread would build them
            _ = self.formula.spectrum, refined and self.system.norms
        columns.for_each_chunk(solve_chunk, b.shape, len(exponents), self.system.workers)
        stalled = np.flatnonzero(errors > TARGET)
        if stalled.size:
            with np.errstate(all="ignore"):
                self._fall_back(b, x, errors, stalled)
        return x, float(errors.max())

    def _fall_back(self, b: Array, x: Array, errors: Array, stalled: Array) -> None:
        system = self.system
        factor = SchurCholesky(system.lags)

        def by_cholesky(r: Array, workers: int = 1) -> Array:
            return columns.to_series(factor.solve(columns.to_columns(r)), len(r))

        series, sizes = columns.scale_in(b[:, stalled], system.exponents)
        try:
            solution = by_cholesky(series)
        except Breakdown:
            return  # rounded another way, the matrix is not definite; the errors stand
        reached = refine(system, by_cholesky, series, solution, _CHOLESKY_STEPS, system.workers)
        better = reached <= errors[stalled]
        x[:, stalled[better]] = columns.scale_out(solution, system.exponents, sizes)[:, better]
        errors[stalled[better]] = reached[better]
