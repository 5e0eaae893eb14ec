"""The matrix of a grid as block Toeplitz matrices, and their factorizations.

A *row* is a slice across the grid's longest axis, and the covariance of two rows is a block. If the
covariance is even along another axis, the even and the odd part of a row are uncorrelated. Each
part then has its own matrix, with blocks of half the size and an eighth of the work.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, adjoint, lazy
from .._base.errors import NotPositiveDefiniteError, warn_inaccurate
from .._base.resources import available_bytes, fits_in_memory
from .._base.threads import run_shared
from .._base.tolerances import SINGULAR
from .._convolution.grid import grid_of
from .._recursion import costs
from .._solvers.factored import FactoredSystem
from .diagnosis import suggest_loading
from .factorization import factor, system_of

_KEPT, _WORKING = 8, 28  # times the blocks' bytes: what a factorization holds, and needs on top


def _halves(width: int) -> list[Any]:
    """Orthonormal bases, as sparse columns, of the even and the odd vectors of that length."""
    eye = sparse.eye_array(width, format="csc")
    weights = np.where(2 * np.arange(width) == width - 1, 0.5, 0.5**0.5)
    even, odd = (eye + eye[:, ::-1]) * weights, (eye - eye[:, ::-1]) * weights
    return [even.tocsc()[:, : (width + 1) // 2], odd.tocsc()[:, : width // 2]][:width]


class GridRows:
    """``R + loading * I`` for lags at all offsets, in parts if it may be ``split``.

    Nothing large is made before `factors` is asked for.
    """

    def __init__(self, lags: Array, loading: float, workers: int, split: bool = True) -> None:
        self.grid, self._loading, self._workers = grid_of(lags), loading, workers
        self._axis = int(np.argmax(self.grid))
        self._lags = np.moveaxis(lags, self._axis, 0)
        self._n, *self._row = grid_of(self._lags)
        self._is_split = [
            split and np.array_equal(self._lags, np.flip(self._lags, axis))
            for axis in range(1, lags.ndim)
        ]
        halved = zip(self._row, self._is_split, strict=True)
        self._count = 2 ** sum(is_split and width > 1 for width, is_split in halved)
        m = -(-math.prod(self._row) // self._count)
        self._size = costs.Size(m, self._n, lags.dtype.kind == "c", workers)

    def _bytes(self, at_once: int) -> int:
        of_blocks = self._size.m * self._size.rows * self._lags.itemsize
        return (_KEPT * self._count + _WORKING * at_once) * of_blocks

    @property
    def seconds(self) -> float:
        """The modelled time that factoring will yet take; infinite if it cannot fit in memory."""
        if "factors" in vars(self):
            return 0.0
        is_possible = fits_in_memory(self._bytes(1))
        return self._count * costs.recursion(self._size) if is_possible else math.inf

    def require_memory(self, instead: str) -> None:
        if self.seconds == math.inf:
            raise MemoryError(
                f"factoring the matrix of a {' x '.join(map(str, self.grid))} grid would take "
                f"about {self._bytes(1) / 1e9:,.1f} GB, but {available_bytes() / 1e9:,.1f} GB is "
                f"available; {instead}"
            )

    @property
    def advice(self) -> str:
        lags = np.roll(self._lags.ravel(), -(self._lags.size // 2))[:, None, None]
        more = suggest_loading(lags, current=self._loading)
        return f"A smooth field needs some white noise, so pass {more}"

    @lazy
    def _bases(self) -> list[Any]:
        """For each part, the sparse ``Q`` whose blocks are ``Q^T B Q``."""
        by_axis = [
            _halves(width) if is_split else [sparse.eye_array(width)]
            for width, is_split in zip(self._row, self._is_split, strict=True)
        ]
        return [reduce(sparse.kron, each).tocsr() for each in product(*by_axis)]

    def _spread(self, part: int) -> Any:
        """The sparse map from the lags between two rows to that part's flattened block."""
        shape, basis = self._lags.shape[1:], self._bases[part].tocoo()
        size, width = math.prod(shape), basis.shape[1]
        offsets = np.ravel_multi_index(np.unravel_index(basis.row, self._row), shape)
        entries = np.add.outer(basis.col * width, basis.col).ravel()
        lags = np.subtract.outer(offsets, offsets).ravel() + size // 2
        weights = np.outer(basis.data, basis.data).ravel()
        return sparse.csr_array((weights, (entries, lags)), (width**2, size))

    @lazy
    def _at_once(self) -> int:
        most = min(self._workers, self._count)
        return most if fits_in_memory(self._bytes(most)) else 1

    def _each(self, task: Callable[[int], Any]) -> list[Any]:
        """The task's result for each part, from separate workers."""
        return run_shared(task, range(self._count), self._at_once)

    def _factor(self, part: int) -> FactoredSystem:
        m, lags = self._bases[part].shape[1], self._lags[self._n - 1 :].reshape(self._n, -1)
        blocks = (self._spread(part) @ lags.T).T.reshape(-1, m, m)
        blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
        workers = self._workers // self._at_once
        try:
            return system_of(factor(blocks, loading=self._loading, workers=workers))
        except NotPositiveDefiniteError as error:
            strip = list(self.grid)
            strip[self._axis] = -(-error.minor // m)
            raise NotPositiveDefiniteError(
                f"the covariance is not positive definite, even on {' x '.join(map(str, strip))} "
                f"points of the grid. {self.advice}. If that does not help, check that lags holds "
                "a valid covariance, with its zero offset in the right place",
                math.prod(strip),
            ) from None

    @lazy
    def factors(self) -> list[FactoredSystem]:
        self.require_memory("use a smaller grid. Solves and conditional means need no factoring")
        return self._each(self._factor)

    def warn_if_singular(self, what: str) -> bool:
        # A part is judged in its own units, which hides an odd part that is all rounding error.
        least = min(system.blocks[0].diagonal().real.min() for system in self.factors)
        is_lost = least < self._lags.flat[self._lags.size // 2].real / SINGULAR
        if is_singular := is_lost or any(self._each(lambda part: self.factors[part].is_singular)):
            warn_inaccurate(
                f"the covariance is singular to working precision on this grid, so {what} may be "
                f"inaccurate. {self.advice}"
            )
        return is_singular

    @property
    def logdet(self) -> float:
        return float(sum(system.logdet for system in self.factors))

    def to_rows(self, x: Array) -> Array:
        """``(..., *grid)`` fields as ``(k, n, m)`` series of whole rows."""
        rows = np.moveaxis(x, self._axis - len(self.grid), -len(self.grid))
        return rows.reshape(-1, self._n, math.prod(self._row))

    def to_fields(self, rows: Array) -> Array:
        return np.moveaxis(rows.reshape(-1, self._n, *self._row), 1, self._axis + 1)

    def apply(self, operation: Callable[[FactoredSystem, Array], Array], x: Array) -> Array:
        """Take each part of the ``(k, *grid)`` fields through ``operation(system, columns)``."""
        systems, rows = self.factors, self.to_rows(x).reshape(-1, math.prod(self._row))

        def of_part(part: int) -> Array:
            system, basis = systems[part], self._bases[part]
            own = operation(system, (rows @ basis).reshape(len(x), system.size.rows).T)
            return own.T.reshape(-1, system.size.m) @ basis.T

        return self.to_fields(np.asarray(sum(self._each(of_part))))

    def in_lags(self, in_blocks: Callable[[FactoredSystem], Array]) -> Array:
        """The gradient in the lags, given a function for the gradient in each part's blocks."""
        systems, gradient = self.factors, np.zeros(self._lags.shape, self._lags.dtype)
        parts = self._each(lambda i: in_blocks(systems[i]).reshape(self._n, -1) @ self._spread(i))
        gradient[self._n - 1 :] = np.reshape(sum(parts), (self._n, *gradient.shape[1:]))
        return np.moveaxis(gradient + np.flip(gradient).conj(), 0, self._axis) / 2
