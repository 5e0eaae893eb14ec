"""Solves that check themselves: the lattice or the formula, then refinement, then Cholesky."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from .._base import workspace
from .._base.arrays import Array, energies, for_kernels, lazy
from .._base.threads import run_shared
from .._base.tolerances import SINGULAR, TARGET
from .._convolution.toeplitz import DIRECT_BLOCKS, NO_SPECTRUM, is_shared, needs, needs_afresh
from .._kernels.batched import bezoutian as whole
from .._kernels.fft.twiddles import twiddles
from .._kernels.solve import checked as solution
from .._recursion import costs, leaves
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown, Record
from . import columns, lattice
from .bezoutian import Bezoutian
from .refinement import refine
from .system import Operator, System

_FORMULA_STEPS = 12
_CHOLESKY_STEPS = 3
_INVERSE_STEPS = 3
_FORMULA_TOLERANCE = 4e-15
_AFRESH_DOUBLES = 1 << 18


class Solver:
    def __init__(self, system: System, polynomials: Array | None, record: Record) -> None:
        """Without ``polynomials``, they are built from the record if they come to be needed."""
        self.system, self._polynomials, self._record = system, polynomials, record
        self._has_solved = False
        m, _, n = system.lags.shape
        self._suits_lattice = costs.suits_lattice(m, n, system.lags.dtype.kind == "c")

    @property
    def polynomials(self) -> Array:
        if self._polynomials is None:  # racing threads compute equal values
            self._polynomials = leaves.replay_whole(self._record.coefs, self.system.workers)
        return self._polynomials

    @lazy
    def condition_bound(self) -> float:
        """Cheap, and usually far too high."""
        if self._polynomials is None:
            bound = lattice.condition_bound(self._record)
            if bound < SINGULAR:
                return bound
        m, _, n = self.system.lags.shape
        # The trace of R, times a bound on that of its inverse.
        return 2 * (m * n) ** 2 * self._record.gain(self.polynomials)

    @lazy
    def formula(self) -> Bezoutian:
        return Bezoutian(self.polynomials, self._record.current, self.system.workers)

    @lazy
    def condition(self) -> float:
        """An estimate of the equilibrated matrix's 2-norm condition, by inverse iteration."""
        x = self.system.probe()
        with np.errstate(all="ignore"):
            for _ in range(_INVERSE_STEPS):
                x = self.formula(x / np.sqrt(energies(x).sum()))
            estimate = float(np.sqrt(energies(x).sum()) * self.system.norm)
        return estimate if estimate > 0 else np.inf

    def exceeds(self, condition: float) -> bool:
        """Whether the matrix is worse conditioned than that. An easy one is told at no cost."""
        return not self.condition_bound < condition and self.condition > condition

    @lazy
    def formula_is_accurate(self) -> bool:
        """Whether the formula alone leaves about the residual that a dense inverse would."""
        b = self.system.probe()
        with np.errstate(all="ignore"):
            x = self.formula(b)
            r = b - self.system.product(x)
            return bool(self.system.backward_errors(r, x, b)[0] <= _FORMULA_TOLERANCE)

    def solve(self, b: Array, refined: bool) -> tuple[Array, float | None]:
        """The solution for ``(N, k)`` columns, and its worst backward error (0 if not refined).

        That is None if the solution is plainly good: within the bound and the range of float64.
        """
        is_first, self._has_solved = not self._has_solved, True
        by_lattice = refined and self._suits_lattice and b.shape[1] <= costs.LATTICE_COLUMNS
        if by_lattice and (x := lattice.solve(self.system, self._record, b, is_first)) is not None:
            return x, None
        if is_first and refined and (x := self._solved_afresh(b)) is not None:
            return x, None
        system, formula = self.system, self.formula.operator
        x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1] if refined else 0)
        checks = (system.product.matrix, system.measure) if refined else self._no_checks()
        m, _, n = system.lags.shape

        def attempt(columns: Array, out: Array, errors: Array) -> bool:
            if refined and is_shared((m, b.shape[1], n), system.workers):
                out[:], errors[:] = self._corrected_once(columns)
                return False
            size, doubles = needs((m, out.shape[1], n), out.dtype)
            work, given = workspace.borrow(doubles), for_kernels(columns)
            arrays = given, out, errors, system.exponents, formula, checks, twiddles(size), work
            is_plain = solution.solve(*arrays)
            workspace.give_back(work)
            return is_plain

        chunks = columns.chunks(b.shape, m)
        if len(chunks) == 1 and attempt(b, x, errors):
            return x, None

        def finish(chunk: slice) -> None:
            if len(chunks) > 1:
                out = np.empty(b[:, chunk].shape, b.dtype)
                attempt(b[:, chunk], out, errors[chunk])
                x[:, chunk] = out
            hard = np.arange(len(errors))[chunk][errors[chunk] > TARGET]
            if hard.size:
                x[:, hard], errors[hard] = _refined(
                    system, self.formula, b[:, hard], _FORMULA_STEPS
                )

        run_shared(finish, chunks, system.workers)
        stalled = np.flatnonzero(errors > TARGET)
        if stalled.size:
            # Rounded another way the matrix may not be definite, and then the errors stand.
            with suppress(Breakdown):
                factor = SchurCholesky(system.lags)
                second, reached = solve_by_factor(system, factor.solve, b[:, stalled])
                better = reached <= errors[stalled]
                x[:, stalled[better]], errors[stalled[better]] = second[:, better], reached[better]
        return x, float(errors.max(initial=0))

    def _solved_afresh(self, b: Array) -> Array | None:
        """The same bits as `solve`, if that is plain and small, in one call that keeps nothing.

        There may be no second solve, and to keep short spectra costs as much as to make them.
        """
        system, record = self.system, self._record
        m, _, n = system.lags.shape
        size, doubles = needs_afresh((m, b.shape[1], n), b.dtype)
        is_small = doubles <= _AFRESH_DOUBLES and len(columns.chunks(b.shape, m)) == 1
        if not (is_small and n > DIRECT_BLOCKS and self.condition_bound < SINGULAR):
            return None
        x, work = np.empty(b.shape, b.dtype), workspace.borrow(doubles)
        arrays = record.coefs, record.variances, record.current
        state = system.lags, system.exponents, arrays, self.polynomials
        is_plain = whole.solve_afresh(state, for_kernels(b), x, twiddles(size), work)
        workspace.give_back(work)
        return x if is_plain else None

    def _corrected_once(self, b: Array) -> tuple[Array, Array]:
        """What `solution.solve` usually does, in parts that threads can share."""
        system = self.system
        with np.errstate(all="ignore"):
            series, sizes = columns.scale_in(b, system.exponents)
            x = self.formula(series)
            r = series - system.product(x)
            if system.backward_errors(r, x, series).max() > TARGET:
                x += self.formula(r)
                r = series - system.product(x)
            errors = system.backward_errors(r, x, series)
            return columns.scale_out(x, system.exponents, sizes), errors

    def _no_checks(self) -> tuple[Any, ...]:
        """Of the types that the kernel is compiled for."""
        return (self.system.lags, NO_SPECTRUM), (np.empty(0), np.empty(0))


def _refined(system: System, precondition: Operator, b: Array, steps: int) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        x = precondition(series)
        errors = refine(system, precondition, series, x, steps)
        return columns.scale_out(x, system.exponents, sizes), errors


def solve_by_factor(
    system: System, substitute: Callable[[Array], Array], b: Array
) -> tuple[Array, Array]:
    """The refined solution and its backward errors, given a Cholesky solve of the system."""

    def precondition(r: Array) -> Array:
        return columns.to_series(substitute(columns.to_columns(r)), len(r))

    return _refined(system, precondition, b, _CHOLESKY_STEPS)
