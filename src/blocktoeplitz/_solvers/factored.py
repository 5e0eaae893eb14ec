"""A factorization's data, and what the solvers and the layers above derive from them."""

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, for_kernels, frozen, lazy
from .._base.tolerances import SINGULAR
from .._convolution.correlation import lag_sums
from .._convolution.toeplitz import NO_SPECTRUM
from .._kernels.layouts import UNVERIFIED, Factors, Inverse, Matrix, Measure, Record, Stripe
from .._kernels.schur import determinant, predictors
from .._kernels.solve import checked, norms, uncached
from .._recursion import quadratic
from .._recursion.record import gain
from .formula import Formula
from .system import System

_FORMULA_TOLERANCE = 4e-15


class FactoredSystem(System):
    """An equilibrated matrix with the recursion's result: all that a factorization holds.

    ``blocks`` is the ``(n, m, m)`` first block column as it was given, with ``loading`` added.
    Without ``polynomials``, they are built from the record if they come to be needed.
    """

    def __init__(
        self,
        system: System,
        blocks: Array,
        loading: float,
        method: str,
        record: Record,
        polynomials: Array | None,
    ) -> None:
        vars(self).update(vars(system))  # with any spectrum that an earlier solver has made
        self.blocks, self.loading, self.method = blocks, loading, method
        self.record, self._keeps_spectra = record, False
        if polynomials is not None:
            self.polynomials = polynomials

    @property
    def has_polynomials(self) -> bool:
        return "polynomials" in vars(self)

    @lazy
    def polynomials(self) -> Array:
        return quadratic.replay(self.record.coefs, self.workers)

    @lazy
    def formula(self) -> Formula:
        return Formula(self.polynomials, self.record, self.workers)

    def _inverse(self, by_lattice: bool) -> Inverse:
        if by_lattice:
            return Inverse(NO_SPECTRUM, self.record, NO_SPECTRUM)
        return self.formula.inverse

    @lazy
    def _inverse_norm(self) -> float:
        (m, n, *_), by_lattice = self.size, not self.has_polynomials
        doubles = norms.inverse_norm_work(m, n, self.dtype, by_lattice)
        arguments = self._inverse(by_lattice), self.lags, norms.regular_limit(m * n), norms.ODDS
        return workspace.call(norms.inverse_norm, doubles, *arguments, self.table)

    @property
    def condition(self) -> float:
        """An estimate of the equilibrated 2-norm condition, sharp only where that is large."""
        return self._inverse_norm * self.norm

    @lazy
    def is_singular(self) -> bool:
        """Whether it is singular to working precision. Cheap bounds settle the easy cases."""
        total = gain(self.record, self.polynomials) if self.has_polynomials else np.inf
        return (
            not norms.condition_bound(self.size.rows, total) < SINGULAR
            and self._inverse_norm > norms.regular_limit(self.size.rows)
            and self.condition > SINGULAR
        )

    @lazy
    def formula_is_accurate(self) -> bool:
        """Whether the formula alone leaves about the residual that a dense inverse would."""
        b = self.probe()
        with np.errstate(all="ignore"):
            x = self.formula(b)
            return bool(self.backward_errors(b - self.product(x), x, b)[0] <= _FORMULA_TOLERANCE)

    @lazy
    def logdets(self) -> Array:
        """The ``(n,)`` log-determinants of the leading blocks, in the matrix's own units."""
        out = np.empty(self.size.n)
        determinant.leading_logdets(self.record, self.exponents, out)
        return frozen(out)

    @property
    def logdet(self) -> float:
        return float(self.logdets[-1])

    def inverse_sums(self, weight: float = 1.0, *series: Array) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of ``weight * R^-1``.

        Given two ``series``, their `lag_sums` are added, within the same correlation.
        """
        scales, (left, right) = np.ldexp(1.0, -self.exponents), self.formula.diagonal_terms()
        terms = [left * (weight * scales), right * scales]
        if series:
            terms = [np.concatenate(pair) for pair in zip(terms, series, strict=True)]
        return lag_sums(terms[0], terms[1], self.workers)

    def packed_ends(self) -> Array:
        """The polynomials and the log-determinant, as `predictors.inverse_ends` lays them out."""
        out = np.empty(self.polynomials.size + 1, self.dtype)
        arrays = self.polynomials, self.record.current, self.exponents
        predictors.inverse_ends(*arrays, self.logdet, out)
        return out

    def solve_into(self, b: Array, x: Array, errors: Array, by_lattice: bool) -> int:
        """Solve for ``(N, k)`` columns into ``x``, and return what `checked.solve` does.

        ``errors`` gets the backward errors. If it is empty, the solution is not checked.
        """
        b, shape = for_kernels(b), (self.size.m, b.shape[1], self.size.n)
        is_first, self._keeps_spectra = not self._keeps_spectra, True
        if is_first and len(errors):
            steps = self._solve_uncached(b, x, errors, shape, by_lattice)
            if steps != UNVERIFIED:
                return steps
        if len(errors):
            matrix, measure = self.product.matrix, self.measure
        else:  # of the types that the kernel is compiled for
            matrix = Matrix(self.lags, NO_SPECTRUM, Stripe(self.lags[0, :0]))
            measure = Measure(errors, errors)
        doubles = checked.factored_work(shape, b.dtype, by_lattice)
        operators = self.exponents, self._inverse(by_lattice), matrix, measure, self.table
        return workspace.call(checked.solve, doubles, b, x, errors, *operators)

    def _solve_uncached(
        self, b: Array, x: Array, errors: Array, shape: tuple[int, int, int], by_lattice: bool
    ) -> int:
        """Solve in one compiled call that keeps no spectra, since there may be no second solve.

        That makes factoring and solving 1.6 times as fast for a few hundred unknowns.
        """
        if (doubles := uncached.solve_work(shape, b.dtype, by_lattice)) > tuning.UNCACHED_DOUBLES:
            return UNVERIFIED
        polynomials = self.lags[:0] if by_lattice else self.polynomials
        factors = Factors(self.lags, self.exponents, self.record, polynomials)
        arguments = factors, vars(self).get("is_singular") is False, b, x, errors, self.table
        if (steps := workspace.call(uncached.solve, doubles, *arguments)) != UNVERIFIED:
            self.is_singular = False
        return steps
