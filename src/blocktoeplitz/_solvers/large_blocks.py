"""The iteration of `circulant` for a few large blocks, on the spectra of `_kernels.wide`.

They take half of the memory, and the preconditioner is factored rather than inverted.
"""

import numpy as np

from .._base import workspace
from .._base.arrays import REAL, Array, aligned, lazy
from .._base.threads import run_all, run_shared, split
from .._base.workspace import doubles_in
from .._convolution.toeplitz import THREAD_DOUBLES
from .._jit.target import LINE
from .._kernels.fft.twiddles import on_circle
from .._kernels.large_blocks import cholesky, sums
from .._kernels.large_blocks.layout import padded, row_start
from .._kernels.solve.norms import SMALLEST_WEIGHT
from . import circulant
from .system import Equations, Measure, Operator

_POWER_STEPS = 2
_THREAD_PRODUCTS, _CALL_PRODUCTS = 4_000_000, 1 << 31
_CALL_DOUBLES = 1 << 18  # of spectra, between two chances for Ctrl-C or for another thread


def _waves(length: int, n: int, dtype: np.dtype) -> Array:
    """The ``(frequencies, terms, 2)`` weights of a circulant of about that length.

    A real one is skew, so that its frequencies come in pairs, of which one is kept.
    """
    count = length if dtype.kind == "c" else (length + 1) // 2
    whole = 2 * count * (1 if dtype.kind == "c" else 2)
    steps = np.outer(2 * np.arange(count) + 1, np.arange(n)) % whole
    cosine, sine = (part[steps] for part in on_circle(np.arange(whole), whole))
    waves = np.stack([cosine, -sine], axis=2)
    return np.hstack([waves, np.stack([sine, cosine], axis=2)]) if dtype.kind == "c" else waves


def _grouped(weights: Array) -> Array:
    """``(sums, terms, 2)`` weights as the kernels take them."""
    count, terms, _ = weights.shape
    groups = np.zeros((-(-count // sums.TOGETHER), sums.TOGETHER, terms, 2))
    groups.reshape(-1, terms, 2)[:count] = weights
    return np.ascontiguousarray(groups.swapaxes(1, 2)).reshape(len(groups), terms, -1)


class _Circulant:
    """Multiplies by the matrices of a spectrum, or solves with them. Threads split it."""

    def __init__(self, spectrum: Array, waves: Array, solves: bool, workers: int) -> None:
        backward = waves.swapaxes(0, 1) / len(waves)
        self._parts = [
            (spectrum[part], _grouped(waves[part]), _grouped(backward[:, part]), solves)
            for part in split(len(waves), min(workers, spectrum.size // THREAD_DOUBLES))
        ]
        self._rows = waves.shape[1] + 2 * len(waves) + 1

    def __call__(self, x: Array) -> Array:
        x = np.ascontiguousarray(x)
        doubles = self._rows * (2 * x.shape[1] * padded(len(x)) + 2 * LINE)

        def apply(operator: tuple[Array, Array, Array, bool]) -> Array:
            work, out = workspace.borrow(doubles), np.empty_like(x)
            sums.convolve(operator, x, out, work)
            workspace.give_back(work)
            return out

        first, *others = run_all(apply, self._parts)
        return sum(others, first)


def _factor(spectrum: Array, m: int, workers: int) -> bool:
    """Replace each matrix by its Cholesky factor; False unless all are definite."""
    products = len(spectrum) * m**3
    parts = [
        spectrum[part] for part in split(len(spectrum), min(workers, products // _THREAD_PRODUCTS))
    ]

    def finish(rows: slice) -> bool:
        return all(run_all(lambda part: cholesky.factor(part, m, rows.start, rows.stop), parts))

    return all(map(finish, split(m, products // _CALL_PRODUCTS, cholesky.PANEL)[::-1]))


class WideSystem(Equations):
    """Both spectra are made in one pass. The Hermitian ``first`` stands in for ``blocks[0]``."""

    def __init__(self, blocks: Array, first: Array, workers: int) -> None:
        (n, m, _), dtype = blocks.shape, blocks.dtype
        super().__init__(np.frexp(first.diagonal().real)[1].astype(np.intp) >> 1, n, dtype)
        own, short = (_waves(length, n, dtype) for length in (2 * n - 1, circulant.length_for(n)))
        taper = np.resize(1 - np.arange(n) / n, short.shape[1])[:, None]
        weights = _grouped(np.concatenate([own, short * taper]))
        spectra = aligned((len(own) + len(short), 2 * row_start(m)), REAL)
        matrix = blocks, first, np.ldexp(1.0, -self.exponents)

        def fill(rows: slice) -> None:
            work = workspace.borrow(doubles_in(sums.tile_shape(weights.shape[1])))
            sums.spectra(matrix, weights, spectra, rows.start, rows.stop, work)
            workspace.give_back(work)

        run_shared(fill, split(m, spectra.size // _CALL_DOUBLES, sums.BAND)[::-1], workers)
        self._product = _Circulant(spectra[: len(own)], own, False, workers)
        factors = spectra[len(own) :]
        self.precondition = (
            _Circulant(factors, short, True, workers) if _factor(factors, m, workers) else None
        )

    @property
    def product(self) -> Operator:
        return self._product

    @lazy
    def measure(self) -> Measure:
        units = np.ldexp(1.0, np.maximum(self.exponents - self.exponents.max(), SMALLEST_WEIGHT))
        return units, np.maximum(self.norms_by_power(units, _POWER_STEPS), 0.5)


def solve(blocks: Array, first: Array, b: Array, max_steps: float, workers: int) -> Array | None:
    """As `circulant.solve`."""
    system = WideSystem(blocks, first, workers)
    if system.precondition is None:
        return None
    return circulant.iterate(system, system.precondition, b, max_steps)
