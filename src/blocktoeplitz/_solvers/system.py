"""The matrix as an operator: equilibration, its product, and the backward error."""

from abc import ABC, abstractmethod

import numpy as np

from .._base import workspace
from .._base.arrays import Array, energies, lazy
from .._convolution.toeplitz import Product
from .._kernels import equilibration
from .._kernels.equilibration import Strides
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Measure
from .._kernels.probes import probe
from .._kernels.solve import norms, refinement
from .._kernels.solve.operators import spectrum_size
from .._recursion.costs import Size
from .krylov import Operator, largest_eigenvalue


def equilibrate(blocks: Array, loading: float = 0.0) -> tuple[Array, Array, bool]:
    """The ``(m, m, n)`` first block row with channel ``c`` divided by ``2**e[c]``; and ``e``.

    The third result says whether lag 0 is Hermitian, with variances of a safe size.
    """
    n, m, _ = blocks.shape
    lags, exponents = np.empty((m, m, n), blocks.dtype), np.empty(m, np.intp)
    outputs = exponents, np.empty(m), lags.ravel(), Strides(m * n, n, 1)
    return lags, exponents, equilibration.equilibrate(blocks, loading, *outputs)


def lengths(x: Array) -> Array:
    """The ``(k,)`` 2-norms of ``(m, k, n)`` vectors."""
    return np.sqrt(energies(x).sum(axis=0))


class Equations(ABC):
    """An equilibrated matrix, which judges solutions in its own units and in the caller's."""

    def __init__(self, size: Size, exponents: Array) -> None:
        self.size, self.exponents = size, exponents
        self.dtype, self.workers = size.dtype, size.workers

    @property
    @abstractmethod
    def product(self) -> Operator: ...

    @property
    @abstractmethod
    def measure(self) -> Measure: ...

    @property
    def norm(self) -> float:
        """A lower bound on the equilibrated 2-norm."""
        return float(self.measure.norms[0])

    def probe(self, count: int = 1) -> Array:
        return probe(self.size.m, count, self.size.n, self.dtype)

    @property
    @abstractmethod
    def sharp_measure(self) -> Measure:
        """`measure` with tighter bounds, which cost some products."""

    def backward_errors(self, r: Array, x: Array, b: Array, sharp: bool = False) -> Array:
        """``|r| / (|R||x| + |b|)`` for each column, in the units where it is worse.

        ``|R|`` is the lower bound in `measure` or, if ``sharp``, in `sharp_measure`.
        """
        errors, measure = np.empty(r.shape[1]), self.sharp_measure if sharp else self.measure
        refinement.backward_errors(*map(np.ascontiguousarray, (r, x, b)), measure, errors)
        return errors


class System(Equations):
    """The equilibrated matrix as its ``(m, m, n)`` first block row, ``lags``.

    This is the form that the recursion and the transform work on.
    """

    def __init__(self, blocks: Array, workers: int, loading: float = 0.0) -> None:
        self.lags, exponents, self.is_valid = equilibrate(blocks, loading)
        n, m, _ = blocks.shape
        super().__init__(Size(m, n, blocks.dtype.kind == "c", workers), exponents)

    @lazy
    def table(self) -> Array:
        """The twiddles for its products."""
        return twiddles(spectrum_size(self.size.n, self.size.is_complex))

    @lazy
    def product(self) -> Product:
        return Product(self.lags, self.workers)

    @lazy
    def measure(self) -> Measure:
        measure, (m, n, *_) = Measure(np.empty(self.size.m), np.empty(2)), self.size
        arrays = self.product.matrix, self.exponents, measure, self.table
        workspace.call(norms.bound_norms, norms.bound_work(m, n, self.dtype), *arrays)
        return measure

    @lazy
    def sharp_measure(self) -> Measure:
        (units, bounds), start = self.measure, self.probe()
        scales = units[:, None, None]
        own = largest_eigenvalue(self.product, start)
        given = largest_eigenvalue(lambda x: scales * self.product(scales * x), start)
        return Measure(units, np.maximum(bounds, [own, given]))
