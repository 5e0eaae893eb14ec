"""The covariance ``R`` with every variance near 1, and its product beyond float64's precision."""

from collections.abc import Iterator
from functools import partial
from operator import call

import numpy as np

from ...._base.arrays import EPS, Array, adjoint, lazy
from ...._base.errors import NotPositiveDefiniteError, warn_inaccurate
from ...._base.resources import require_memory
from ...._convolution.toeplitz import Product, first_row, segment_length
from ...._kernels.equilibration import count_lags
from ...._kernels.probes import probe
from ...._linalg.diagnosis import advise_loading
from ...._linalg.factorization import Factorization, system_of
from ...._solvers.columns import in_chunks
from ...._solvers.krylov import Operator, largest_eigenvalue
from ...._solvers.stopping import NEGLIGIBLE_LAGS


def column_scales(x: Array) -> Array:
    """For each column, the power of two that brings its largest entry near 1."""
    peaks = np.abs(x, order="F").max(axis=0, initial=0)  # far quicker in that order
    return np.ldexp(1.0, np.frexp(peaks)[1].clip(-1021, 1023))


def inner_products(x: Array, y: Array) -> Array:
    """The real part of ``x^H y``, column by column."""
    return np.einsum("ik,ik->k", x.conj(), y).real


def scatter(values: Array, places: Array, size: int) -> Array:
    """That many rows, with those values in those places and zeros elsewhere."""
    rows = np.zeros((size, *values.shape[1:]), values.dtype)
    rows[places] = values
    return rows


def require_room(shape: tuple[int, ...], dtype: np.dtype, is_dense: bool = True) -> None:
    instead = "split the series, fill some of its gaps, or give each channel one noise variance"
    instead += " (which for variances must be under a million times the channel's own)"
    if is_dense:
        instead += ". It is dense because the covariance's memory is long for such a series"
    require_memory(shape, dtype.itemsize, "the work for the gaps and error bars", instead)


def _reach_of(blocks: Array) -> int:
    """The last lag that is not negligible."""
    return count_lags(blocks, np.ones(blocks.shape[1]), NEGLIGIBLE_LAGS) - 1


class Covariance:
    """``R`` divided by ``scales`` on both sides. They are powers of two, so that is exact."""

    def __init__(self, factorization: Factorization) -> None:
        self.factorization, self.workers = factorization, system_of(factorization).workers
        given = system_of(factorization).blocks
        self.n, self.m, _ = given.shape
        self.size, self.dtype = self.n * self.m, given.dtype
        self.scales = np.ldexp(1.0, system_of(factorization).exponents)
        self.blocks = given / self.scales / self.scales[:, None]
        self.units = np.tile(self.scales, self.n)
        self.diagonal = np.tile(self.blocks[0].diagonal().real, self.n)
        # With this many bits in each integer, the FFT's error in their product is far below a half.
        self._bits = (46 - self.size.bit_length()) // 2
        self.precision = EPS / 2**self._bits
        """The rounding error of `precise_product` with one digit, as `EPS` is that of `product`."""
        self._parts: dict[int, list[Operator]] = {}

    @lazy
    def _advice(self) -> str:
        return advise_loading(system_of(self.factorization))

    def refusal(self, place: int) -> Exception:
        """The error for a Cholesky factor that fails at the entry in that place."""
        cause = "the matrix is too nearly singular for float64 to condition on these entries"
        return NotPositiveDefiniteError(f"{cause}. {self._advice}", int(place) + 1)

    def warn(self, consequence: str) -> None:
        cause = "the matrix is too nearly singular for float64 with these gaps"
        warn_inaccurate(f"{cause}, so {consequence}. {self._advice}")

    def _product_by(self, blocks: Array) -> Operator:
        """The product with the matrix of those blocks: as a band, if their lags soon vanish."""
        if 4 * (reach := _reach_of(blocks)) < self.n:
            own = Product(first_row(blocks[: reach + 1]), 1, segment_length(reach, self.n))
        else:
            own = Product(first_row(blocks), self.workers)
        return partial(in_chunks, own, rows=self.size, m=self.m, dtype=self.dtype)

    @lazy
    def product(self) -> Operator:
        return self._product_by(self.blocks)

    def _split(self, x: Array, count: int) -> Iterator[tuple[Array, Array]]:
        """The first digits of ``x`` in base ``2**bits``, each with the fraction that it leaves."""
        for _ in range(count):
            digit = np.rint(shifted := x * 2.0**self._bits)
            yield digit, (x := shifted - digit)

    def precise_product(self, x: Array, count: int = 1) -> Array:
        """``R x`` more precisely, for residuals in which nearly everything cancels.

        Each factor is split into ``count`` integer digits and a fraction. A product of digits is an
        integer, so rounding it removes the FFT's error, and the other terms are small. Each digit
        gains about five decimal ones.
        """
        if count not in self._parts:
            digits, fractions = zip(*self._split(self.blocks, count), strict=True)
            self._parts[count] = [self._product_by(own) for own in (*digits, fractions[-1])]
        *by_digit, by_fraction = self._parts[count]
        base, scales = 2.0**self._bits, column_scales(x)
        digits, fractions = zip(*self._split(x := x / scales, count), strict=True)
        total = np.zeros(())
        for place in range(count):
            total = base * total + np.rint(sum(map(call, by_digit, digits[place::-1])))
        rest = sum(map(call, by_digit, fractions[::-1])) + by_fraction(base * x)
        return (total + rest) / base ** (count + 1) * scales

    @lazy
    def _diagonals(self) -> Array:
        return np.concatenate([adjoint(self.blocks[:0:-1]), self.blocks]).ravel()

    def entries(self, rows: Array, columns: Array) -> Array:
        """The entries of ``R`` in those rows and columns, which broadcast."""
        m = self.m
        starts = (rows // m + self.n - 1) * m * m + rows % m * m
        return self._diagonals[starts + (columns % m - columns // m * m * m)]

    @lazy
    def reach(self) -> int:
        return _reach_of(self.blocks)

    @lazy
    def norm(self) -> float:
        return self.norm_of(self.product)

    def probes(self, count: int) -> Array:
        """That many fixed columns of white noise."""
        return probe(1, count, self.size, self.dtype)[0].T

    def norm_of(self, operator: Operator) -> float:
        """A rough estimate of its 2-norm."""
        return largest_eigenvalue(operator, self.probes(1), steps=3)
