"""An equilibrated matrix with the recursion's result, and what the solvers keep of it."""

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, for_kernels, lazy
from .._base.tolerances import SINGULAR
from .._convolution.toeplitz import NO_SPECTRUM
from .._kernels.layouts import Factors, Inverse, Matrix, Measure, Record
from .._kernels.solve import checked, norms, uncached
from .._recursion import quadratic
from .._recursion.record import gain
from .formula import Formula
from .system import System

_FORMULA_TOLERANCE = 4e-15


class FactoredSystem:
    def __init__(self, system: System, record: Record, polynomials: Array | None) -> None:
        """Without ``polynomials``, they are built from the record if they come to be needed."""
        self.system, self.record, self._polynomials = system, record, polynomials
        self._keeps_spectra = False

    @property
    def has_polynomials(self) -> bool:
        return self._polynomials is not None

    @property
    def polynomials(self) -> Array:
        if self._polynomials is None:  # racing threads compute equal values
            self._polynomials = quadratic.replayed(self.record.coefs, self.system.workers)
        return self._polynomials

    @lazy
    def formula(self) -> Formula:
        self._keeps_spectra = True
        return Formula(self.polynomials, self.record, self.system.workers)

    @lazy
    def _lattice(self) -> Inverse:
        return Inverse(self.system.lags[:0], NO_SPECTRUM, self.record)

    @lazy
    def _inverse_norm(self) -> float:
        (m, n, *_), by_lattice = self.system.size, not self.has_polynomials
        doubles = norms.inverse_norm_work(m, n, self.system.dtype, by_lattice)
        inverse = self._lattice if by_lattice else self.formula.inverse
        limit = SINGULAR / (2 * m * n)  # no variance exceeds 2, so that bounds the matrix's norm
        return workspace.call(norms.inverse_norm, doubles, inverse, limit, self.system.table)

    @property
    def condition(self) -> float:
        """An estimate of the 2-norm condition number. It is sharp only where that is large."""
        return self._inverse_norm * self.system.norm

    @lazy
    def is_singular(self) -> bool:
        """Whether it is singular to working precision. A cheap bound settles the easy cases."""
        rows = self.system.size.m * self.system.size.n
        if self.has_polynomials and (
            norms.condition_bound(rows, gain(self.record, self.polynomials)) < SINGULAR
        ):
            return False
        return 2 * rows * self._inverse_norm > SINGULAR and self.condition > SINGULAR

    @lazy
    def formula_is_accurate(self) -> bool:
        """Whether the formula alone leaves about the residual that a dense inverse would."""
        b = self.system.probe()
        with np.errstate(all="ignore"):
            x = self.formula(b)
            r = b - self.system.product(x)
            return bool(self.system.backward_errors(r, x, b)[0] <= _FORMULA_TOLERANCE)

    def solve_into(self, b: Array, x: Array, errors: Array, by_lattice: bool) -> bool:
        """Solve for ``(N, k)`` columns into ``x`` by `checked.solve`; True if that is verified.

        Otherwise ``errors`` holds the backward errors. An empty ``errors`` turns the check off.
        There may be no second solve, so the first keeps no spectra if they are small.
        """
        system, b = self.system, for_kernels(b)
        shape = system.size.m, b.shape[1], system.size.n
        if not self._keeps_spectra:
            self._keeps_spectra = True
            if len(errors) and self._solved_uncached(b, x, shape, by_lattice):
                return True
        inverse = self._lattice if by_lattice else self.formula.inverse
        if len(errors):
            matrix, measure = system.product.matrix, system.measure
        else:  # of the types that the kernel is compiled for
            matrix, measure = Matrix(system.lags, NO_SPECTRUM), Measure(errors, errors)
        work = workspace.borrow(checked.factored_work(shape, b.dtype, by_lattice))
        arrays = system.exponents, inverse, matrix, measure, system.table, work
        is_verified = checked.solve(b, x, errors, *arrays)
        workspace.give_back(work)
        return is_verified

    def _solved_uncached(
        self, b: Array, x: Array, shape: tuple[int, int, int], by_lattice: bool
    ) -> bool:
        system, doubles = self.system, uncached.solve_work(shape, b.dtype, by_lattice)
        if doubles > tuning.UNCACHED_DOUBLES:
            return False
        polynomials = system.lags[:0] if by_lattice else self.polynomials
        factors = Factors(system.lags, system.exponents, self.record, polynomials)
        is_regular = vars(self).get("is_singular") is False
        if not workspace.call(uncached.solve, doubles, factors, is_regular, b, x, system.table):
            return False
        vars(self)["is_singular"] = False
        return True
