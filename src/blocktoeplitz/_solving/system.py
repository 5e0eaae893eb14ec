"""The matrix as an operator: equilibration, the FFT product, and the backward error."""

import math

import numpy as np

from .._base.arrays import Array, energies, lazy, probe
from .._base.tolerances import TARGET
from .._convolution.embedding import circulant_column
from .._convolution.spectral import Transform
from .._kernels import planes

_SUMMED_CHANNELS = 16
_POWER_STEPS = 12
_SMALLEST_FULL_PRECISION = 1e-305
_SMALLEST_WEIGHT = -200  # as a power of two; its square must not underflow


def channel_exponents(blocks: Array) -> Array:
    """``e`` such that dividing channel ``c`` by ``2**e[c]`` puts its variance in [0.5, 2)."""
    return np.frexp(blocks[0].diagonal().real)[1] >> 1


def equilibrated(blocks: Array, exponents: Array) -> Array:
    """The first block row with each channel rescaled. Powers of two make that exact."""
    lags = np.empty(blocks.shape[::-1], blocks.dtype)
    planes.scaled_first_row(blocks, np.ldexp(1.0, -exponents), lags)
    return lags


def _tapered_wave(angle: float, n: int) -> Array:
    """``(1 - t/n) exp(i angle t)``, from two short tables of exponentials."""
    side = math.isqrt(n) + 1
    fine, coarse = np.exp([[1j * angle], [1j * angle * side]] * np.arange(side))
    return (coarse[:, None] * fine).ravel()[:n] * (np.arange(n, 0, -1) / n)


class Product:
    """Multiplies by the matrix, through the block circulant that embeds it."""

    def __init__(self, lags: Array, workers: int = 1) -> None:
        self.transform = Transform(2 * lags.shape[2] - 1, lags.dtype, workers)
        self.spectrum = self.transform.forward(circulant_column(lags, self.transform.length))

    def __call__(self, x: Array, workers: int = 1) -> Array:
        return self.transform.on(workers).convolve(self.spectrum, x)[:, :, : x.shape[2]]

    def residual(self, b: Array, x: Array, workers: int) -> Array:
        """``b - R x``, summed over the channels by halves.

        One running sum over many like terms can round the same way each time, and by more than
        the residuals that are to be measured.
        """
        transform = self.transform.on(workers)
        image = _summed_by_halves(transform, self.spectrum, transform.forward(x))
        return b - transform.inverse(image)[:, :, : x.shape[2]]


def _summed_by_halves(transform: Transform, rows: Array, x: Array) -> Array:
    """``rows^H @ x`` at each frequency."""
    if len(x) <= _SUMMED_CHANNELS:
        return transform.multiply(rows, x, transpose=True, conjugate=True)
    middle = len(x) // 2
    total = _summed_by_halves(transform, rows[:middle], x[:middle])
    total += _summed_by_halves(transform, rows[middle:], x[middle:])
    return total


class System:
    """An equilibrated matrix, which judges solutions in its own units and in the caller's."""

    def __init__(self, blocks: Array, exponents: Array, workers: int) -> None:
        self.exponents, self.workers = exponents, workers
        self.lags = equilibrated(blocks, exponents)
        relative = np.maximum(exponents - exponents.max(), _SMALLEST_WEIGHT)
        units = [np.ones(len(exponents))] + [np.ldexp(1.0, relative)] * bool(relative.any())
        self._units = np.array(units)

    @lazy
    def product(self) -> Product:
        return Product(self.lags, self.workers)

    @lazy
    def norms(self) -> Array:
        """Lower bounds on the 2-norm in each set of units, from the strongest sinusoid.

        Falling short only makes the backward error look worse than it is.
        """
        n = self.lags.shape[2]
        transform = self.product.transform
        powers = self.product.spectrum.diagonal()[: transform.frequencies].real
        peaks = np.einsum("cf,uc->uf", powers.T.copy(), self._units**2).argmax(axis=1)
        bounds, symbols = [], {}
        for unit, peak in zip(self._units, peaks, strict=True):
            if peak not in symbols:
                wave = _tapered_wave(2 * np.pi * peak / transform.length, n)
                real, imaginary = np.einsum("rct,pt->prc", self.lags, [wave.real, wave.imag])
                half = real + 1j * imaginary
                symbols[peak] = half + half.conj().T - self.lags[:, :, 0]
            symbol = unit[:, None] * symbols[peak] * unit
            column = symbol[:, energies(symbol).argmax()].copy()
            image = np.einsum("rc,c->r", symbol, column)
            bounds.append(max(energies(image) / max(energies(column), 1e-300), 0.25) ** 0.5)
        return np.array(bounds)

    @lazy
    def sharp_norms(self) -> Array:
        """Closer lower bounds, by power iteration."""
        m, _, n = self.lags.shape
        units = self._units.T[:, :, None]
        x = probe(m, len(self._units), n, self.lags.dtype)
        for _ in range(_POWER_STEPS):
            x = x / np.sqrt(energies(x).sum(axis=0))[:, None]
            x = units * self.product(units * x, self.workers)
        return np.maximum(self.norms, np.sqrt(energies(x).sum(axis=0)))

    def backward_errors(self, r: Array, x: Array, b_energy: Array, sharp: bool = False) -> Array:
        """``|r| / (|R||x| + |b|)`` for each column, in the units where it is worse."""
        squares = self._units[:, :, None] ** 2
        r_norm = np.sqrt((squares * energies(r)).sum(axis=1))
        x_norm = np.sqrt((energies(x) / squares).sum(axis=1))
        b_norm = np.sqrt((squares * b_energy).sum(axis=1))
        norms = self.sharp_norms if sharp else self.norms
        errors = (r_norm / (norms[:, None] * x_norm + b_norm + 1e-300)).max(axis=0)
        return np.where(np.isfinite(x_norm[0] + errors), errors, np.inf)


def underflows(x: Array, b: Array) -> bool:
    """Whether the solution of some column that is not zero is too small to keep its digits."""
    tiny = np.abs(x).max(axis=0) < _SMALLEST_FULL_PRECISION
    return bool(tiny.any() and (tiny & b.any(axis=0)).any())


def accepted(x: Array, errors: Array, b: Array) -> Array | None:
    """A short cut's solution, unless the factorization would have something to say about it."""
    return x if errors.max() <= TARGET and np.isfinite(x).all() and not underflows(x, b) else None
