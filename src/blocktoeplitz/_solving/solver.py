"""Solves that check themselves: the inversion formula, then refinement, then Cholesky."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from .._base.arrays import Array, energies, lazy, probe
from .._base.tolerances import TARGET
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown
from . import columns
from .bezoutian import Bezoutian
from .conjugate_gradients import refine
from .system import System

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
            r = self.system.product.residual(b, x, self.system.workers)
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
            # Rounded another way the matrix may not be definite, and then the errors stand.
            with suppress(Breakdown):
                factor = SchurCholesky(self.system.lags)
                second, reached = solve_by_factor(self.system, factor.solve, b[:, stalled])
                better = reached <= errors[stalled]
                x[:, stalled[better]], errors[stalled[better]] = second[:, better], reached[better]
        return x, float(errors.max())


def solve_by_factor(
    system: System, substitute: Callable[[Array], Array], b: Array
) -> tuple[Array, Array]:
    """The refined solution and its backward errors, given a Cholesky solve of the system."""

    def precondition(r: Array, workers: int = 1) -> Array:
        return columns.to_series(substitute(columns.to_columns(r)), len(r))

    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        x = precondition(series)
        errors = refine(system, precondition, series, x, _CHOLESKY_STEPS, system.workers)
        return columns.scale_out(x, system.exponents, sizes), errors
