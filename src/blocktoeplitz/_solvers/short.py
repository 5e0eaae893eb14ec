"""A factorization that stopped early, because the matrix has *short memory*.

After some steps, the *head*, every reflection coefficient is zero. So the polynomials gain only
zeros, and each step adds the same amount to the log-determinant. The inverse is a band, and is
Toeplitz but for two corners of the head's size. `stopping` finds the head.
"""

from typing import NamedTuple

import numpy as np

from .._base import workspace
from .._base.arrays import Array, energies, for_kernels, frozen, lazy
from .._base.workspace import doubles_in
from .._convolution.long_series import lag_sums
from .._convolution.spectral import Transform
from .._convolution.toeplitz import Product, causal_filter, segment_length
from .._jit.target import LANES
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Inverse, Measure, Record
from .._kernels.solve import checked, operators
from .factored import FactoredSystem, Formula
from .krylov import Operator
from .system import Equations, System

_NORM_REACHES, _NORM_TERMS = 4, 64  # a leading part that long has nearly the norm of the whole


class Head(NamedTuple):
    system: FactoredSystem
    """The factorization of the first few lags."""
    lags: int
    """How many of the whole matrix's lags are not negligible."""


def whitening_taps(system: FactoredSystem) -> Array:
    """``(n, m, m)``: the last block row of the inverse Cholesky factor, newest sample first."""
    deviations = np.sqrt(system.record.current[1])[:, None]
    return system.polynomials[system.size.m :].transpose(2, 0, 1)[::-1] / deviations


class ShortFormula(Formula):
    """It solves by the band. Only dense results use the polynomials of full length."""

    threads = 1

    def __init__(self, head: FactoredSystem, n: int) -> None:
        self.m, self.n, self._head = head.size.m, n, head
        self._record, self._workers, self.reach = head.record, head.workers, head.size.n - 1

    @lazy
    def _polynomials(self) -> Array:
        return _pad_polynomials(self._head.polynomials, self.n)

    @lazy
    def inverse(self) -> Inverse:
        # A product of spectra keeps its digits at frequencies where the inverse is small.
        transform = Transform(segment_length(self.reach, self.n), self._head.dtype)
        half = transform.forward(whitening_taps(self._head).transpose(1, 2, 0).copy())
        band = transform.multiply(half, half, transpose=True, conjugate=True)
        return self._head.formula.inverse._replace(band=band.values, reach=self.reach)

    @lazy
    def table(self) -> Array:
        return twiddles(max(len(self.inverse.spectrum), len(self.inverse.band)) * LANES)

    def work(self, shape: tuple[int, int, int]) -> int:
        ends, dtype = (*shape[:2], self.reach + 1), self._head.dtype
        of_band = operators.segment_work(self.m, len(self.inverse.band) * LANES, dtype)
        return max(of_band, 2 * doubles_in(ends, dtype) + self._head.formula.work(ends))

    def diagonal(self) -> Array:
        # This is the least leading part that has both corners, and a middle row between them.
        corners = _pad_polynomials(self._head.polynomials, 2 * self.reach + 1)
        repeats = np.ones(corners.shape[2], np.intp)
        repeats[self.reach] += self.n - len(repeats)
        return Formula(corners, self._record, self._workers).diagonal().repeat(repeats, axis=0)


def _pad_polynomials(short: Array, n: int) -> Array:
    _, m, terms = short.shape
    polynomials = np.zeros((2 * m, m, n), short.dtype)
    polynomials[:m, :, :terms], polynomials[m:, :, -terms:] = short[:m], short[m:]
    return polynomials


class ShortSystem(FactoredSystem):
    """It holds only the head. The lags, record and polynomials of full length are made on need."""

    has_polynomials = True
    is_singular = False  # or the recursion would not have stopped

    def __init__(self, head: Head, blocks: Array, loading: float, method: str) -> None:
        self.head, self.reach = head.system, head.lags - 1
        self.blocks, self.loading, self.method = blocks, loading, method
        Equations.__init__(self, self.head.size._replace(n=len(blocks)), self.head.exponents)

    @lazy
    def lags(self) -> Array:
        return System(self.blocks, self.workers).lags

    @lazy
    def record(self) -> Record:
        short, n = self.head.record, self.size.n
        steps, *each = short.coefs.shape
        coefs, variances = np.zeros((n, *each), self.dtype), np.empty((n, *each))
        coefs[:steps], variances[:steps] = short.coefs, short.variances
        variances[steps:] = np.stack(np.meshgrid(*short.current[::-1]), axis=-1)
        return Record(coefs, variances, short.current)

    @property
    def polynomials(self) -> Array:
        return self.formula._polynomials

    @lazy
    def formula(self) -> Formula:
        return ShortFormula(self.head, self.size.n)

    @lazy
    def _near(self) -> System:
        return System(self.blocks[: max(_NORM_TERMS, _NORM_REACHES * self.reach)], self.workers)

    @lazy
    def product(self) -> Product:
        if self._near.size == self.size:
            return self._near.product
        band = self._near.lags[:, :, : self.reach + 1].copy()
        return Product(band, self.workers, segment_length(self.reach, self.size.n))

    @lazy
    def measure(self) -> Measure:
        return self._near.measure

    @property
    def condition(self) -> float:
        return self.head._inverse_norm * self.norm

    def _logdets_at(self, later: Array | int) -> Array:
        """The log-determinants that many steps after the head."""
        step = np.log(self.head.record.current[1]).sum() + np.log(4) * self.exponents.sum()
        return self.head.logdet + later * step

    @lazy
    def logdets(self) -> Array:
        later = self._logdets_at(np.arange(1, self.size.n - self.head.size.n + 1))
        return frozen(np.concatenate([self.head.logdets, later]))

    @property
    def logdet(self) -> float:
        return float(self._logdets_at(self.size.n - self.head.size.n))

    @lazy
    def _whitening(self) -> Operator:
        taps = whitening_taps(self.head) * np.ldexp(1.0, -self.exponents)
        return causal_filter(taps, self.size.n)

    def distance(self, x: Array) -> float:
        """``x^H R^-1 x`` for an ``(m, 1, n)`` vector in the matrix's own units.

        The samples after the head are whitened. That is quicker than a solve, and its rounding
        errors cancel most of those of `logdet`, which comes from the same predictor.
        """
        steps = self.head.size.n
        with np.errstate(all="ignore"):
            early = x[:, :, :steps] * np.ldexp(1.0, -self.exponents)[:, None, None]
            of_head = (early.conj() * self.head.formula(early)).real.sum()
            return float(of_head + energies(self._whitening(x)[:, 0, steps:]).sum())

    def inverse_sums(self, weight: float = 1.0, *series: Array) -> Array:
        (m, n, *_), steps = self.size, self.head.size.n
        sums = np.zeros((n, m, m), self.dtype)
        if series:
            sums += lag_sums(series[0], series[1], self.workers)
        # Each step after the head adds one more middle row of the inverse.
        rows = self.head.polynomials[:m].conj().swapaxes(1, 2) * np.ldexp(1.0, -self.exponents)
        weights = weight * (n - steps) / self.head.record.current[0, :, None, None]
        sums[:steps] += self.head.inverse_sums(weight, weights * rows, rows)
        return sums

    def solve_into(self, b: Array, x: Array, errors: Array, by_lattice: bool) -> int:
        shape, formula, product = (self.size.m, b.shape[1], self.size.n), self.formula, self.product
        doubles = checked.solve_work(shape, b.dtype, max(formula.work(shape), product.work(shape)))
        table = max(formula.table, product.table, key=np.size)
        arguments = self.exponents, formula.inverse, product.matrix, self.measure, table
        return workspace.call(checked.solve, doubles, for_kernels(b), x, errors, *arguments)
