"""The matrix as an operator: equilibration, its product, and the backward error."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from .._base import workspace
from .._base.arrays import Array, energies, lazy, probe
from .._base.tolerances import SMALLEST_FULL_PRECISION, TARGET
from .._convolution.toeplitz import Product
from .._jit.target import LANES, LINE
from .._kernels.fft.twiddles import twiddles
from .._kernels.schur import planes
from .._kernels.solve import checked as solution
from .._kernels.solve import norms

_POWER_STEPS = 12

Operator = Callable[[Array], Array]
Measure = tuple[Array, Array]
"""The channels' sizes in the caller's units, and bounds on the norm: equilibrated, and in those."""


def equilibrated(blocks: Array, first: Array | None = None) -> tuple[Array, Array]:
    """The first block row with channel ``c`` divided by ``2**e[c]``, which is exact; and ``e``.

    ``first`` stands in for ``blocks[0]``.
    """
    m, first = blocks.shape[1], blocks[0] if first is None else first
    lags, exponents = np.empty(blocks.shape[::-1], blocks.dtype), np.empty(m, np.intp)
    planes.equilibrate(blocks, first, exponents, np.empty(m), lags)
    return lags, exponents


class Equations(ABC):
    """An equilibrated matrix, which judges solutions in its own units and in the caller's."""

    def __init__(self, exponents: Array, n: int, dtype: np.dtype) -> None:
        self.exponents, self._n, self._dtype = exponents, n, dtype

    @property
    @abstractmethod
    def product(self) -> Operator: ...

    @property
    @abstractmethod
    def measure(self) -> Measure: ...

    @property
    def norm(self) -> float:
        """A lower bound on the equilibrated 2-norm."""
        return float(self.measure[1][0])

    def probe(self, count: int = 1) -> Array:
        return probe(len(self.exponents), count, self._n, self._dtype)

    def norms_by_power(self, given: Array, steps: int) -> Array:
        """The bounds of a `Measure`, from that many products."""
        units, x = np.stack([np.ones(len(given)), given], axis=1)[:, :, None], self.probe(2)
        for _ in range(steps):
            x = x / np.sqrt(energies(x).sum(axis=0))[:, None]
            x = units * self.product(units * x)
        return np.sqrt(energies(x).sum(axis=0))

    @lazy
    def _sharp_measure(self) -> Measure:
        given, bounds = self.measure
        return given, np.maximum(bounds, self.norms_by_power(given, _POWER_STEPS))

    def backward_errors(self, r: Array, x: Array, b: Array, sharp: bool = False) -> Array:
        """``|r| / (|R||x| + |b|)`` for each column, in the units where it is worse."""
        errors, measure = np.empty(r.shape[1]), self._sharp_measure if sharp else self.measure
        solution.backward_errors(*map(np.ascontiguousarray, (r, x, b)), measure, errors)
        return errors


class System(Equations):
    """The form that the recursion and the transform work on."""

    def __init__(self, blocks: Array, workers: int, first: Array | None = None) -> None:
        self.lags, exponents = equilibrated(blocks, first)
        self.workers = workers
        super().__init__(exponents, len(blocks), blocks.dtype)

    @lazy
    def product(self) -> Product:
        return Product(self.lags, self.workers)

    @lazy
    def measure(self) -> Measure:
        (m, _, n), matrix = self.lags.shape, self.product.matrix
        measure, work = (
            (np.empty(m), np.empty(2)),
            workspace.borrow(4 * n + 2 * m * (m + 1) + 2 * LINE),
        )
        norms.bound_norms(matrix, self.exponents, measure, twiddles(len(matrix[1]) * LANES), work)
        workspace.give_back(work)
        return measure


def underflows(x: Array, b: Array) -> bool:
    """Whether the solution of some column that is not zero is too small to keep its digits."""
    tiny = np.abs(x).max(axis=0) < SMALLEST_FULL_PRECISION
    return bool(tiny.any() and (tiny & b.any(axis=0)).any())


def accepted(x: Array, errors: Array, b: Array) -> Array | None:
    """A short cut's solution, unless the factorization would have something to say about it."""
    return x if errors.max() <= TARGET and np.isfinite(x).all() and not underflows(x, b) else None
