"""A square block Toeplitz matrix of any kind, equilibrated, and corrections to its solutions.

Vectors are ``(m, k, n)``. A *preconditioner* returns its guess at ``T^-1 r``.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import workspace
from ..._base.arrays import Array, for_kernels, lazy
from ..._base.tolerances import BOUND, GENERAL_BOUND
from ..._convolution.toeplitz import GeneralProduct, adjoint_diagonals, has_zero_column
from ..._kernels.layouts import Measure
from ..._kernels.solve import banded, embedding
from ..._recursion.costs import Size
from ..krylov import Operator, largest_eigenvalue
from ..refinement import Iterate, Stage, refine
from ..system import Equations, lengths

_CORRECTIONS, _CORRECTION_SHRINK = 8, 0.01
_CYCLES, _CYCLE_SHRINK, _CYCLE_STEPS = 6, 0.5, 24
_PATIENT_STEPS, _STALLED = 12, 0.9  # a cycle gives up if those steps leave that share
_CHANNEL_PASSES, _CHANNEL_ERROR = 20, 1e-14


def _inner(x: Array, y: Array) -> Array:
    """``(k, 1)``, to multiply vectors."""
    return np.einsum("ckt,ckt->k", x.conj(), y)[:, None]


class Reach(NamedTuple):
    """The furthest block diagonals that are not zero, below the main one and above it."""

    below: int
    above: int


def reach_of(column: Array, row: Array) -> Reach:
    def last(blocks: Array) -> int:
        if blocks[-1].any():
            return len(blocks) - 1
        return int(np.flatnonzero(blocks != 0).max(initial=0)) // blocks[0].size

    return Reach(last(column), last(row))


class GeneralSystem(Equations):
    """Its ``(2, m)`` exponents are those of the rows' channels, and then of the columns'.

    Errors are measured only after equilibration. Its norm is zero if some channel is all zero. If
    it ``is_banded``, it holds just the diagonals within ``reach``, and multiplies by them directly.
    """

    def __init__(
        self, column: Array, row: Array, workers: int, reach: Reach, is_banded: bool
    ) -> None:
        n, m, _ = column.shape
        super().__init__(Size(m, n, column.dtype.kind == "c", workers), np.empty((2, m), np.intp))
        self.reach, self.is_banded, held = reach, is_banded, max(reach) + 1 if is_banded else n
        self.diagonals = np.empty((m, m, 2 * held - 1), column.dtype)
        arrays = for_kernels(column[:held]), for_kernels(row[:held]), self.exponents, self.diagonals
        self._norm = workspace.call(embedding.equilibrate, embedding.equilibrate_work(m), *arrays)

    def _product_by(self, diagonals: Array) -> Operator:
        def directly(x: Array) -> Array:
            banded.apply_band(diagonals, np.ascontiguousarray(x), out := np.empty(x.shape, x.dtype))
            return out

        return directly if self.is_banded else GeneralProduct(diagonals, self.size.n, self.workers)

    @lazy
    def product(self) -> Operator:
        return self._product_by(self.diagonals)

    @property
    def has_zero_line(self) -> bool:
        """Whether a row or a column is all zero. A banded matrix's own LU finds that as quickly."""
        if self.is_banded or self.diagonals.all():
            return False
        both = self.diagonals, self.diagonals.swapaxes(0, 1)
        return any(has_zero_column(own, self.size.n) for own in both)

    @lazy
    def measure(self) -> Measure:
        return Measure(np.ones(self.size.m), np.full(2, self._norm))

    @lazy
    def sharp_measure(self) -> Measure:
        adjoint = self._product_by(adjoint_diagonals(self.diagonals))
        norm = largest_eigenvalue(lambda x: adjoint(self.product(x)), self.probe(), 4) ** 0.5
        return self.measure._replace(norms=np.maximum(self.measure.norms, norm))

    def solve(self, precondition: Operator, b: Array, enough: Array | float = 0.0) -> Iterate:
        """Solve for ``b``, to a backward error of `BOUND` or a residual norm of ``enough``.

        It takes plain corrections while those converge fast, and then cycles of generalized
        conjugate residuals.
        """
        stages = [
            Stage(lambda start: start.x + precondition(start.r), _CORRECTIONS, _CORRECTION_SHRINK),
            Stage(partial(self._cycle, precondition), _CYCLES, _CYCLE_SHRINK),
        ]
        first = Iterate.at(self, b, precondition(b))
        is_useful = (first.errors < 0.5).all()  # and otherwise zero is a better start
        first.enough[:] = enough
        if is_useful and not min(self.reach):
            # A correction would bring the rounding of large entries into a triangle's small ones.
            return refine(self, refine(self, first, [], BOUND), stages, GENERAL_BOUND / 2)
        return refine(self, first if is_useful else Iterate.at_zero(b, enough), stages, BOUND)

    def correct_each_channel(self, precondition: Operator, b: Array, x: Array) -> Array:
        """Correct a solution until each channel's equations hold at that channel's own size.

        If channels are uncoupled, or coupled one way, the matrix cannot tell their units. A small
        one is then lost in the others' rounding, and each pass here recovers some 15 digits of it.
        """
        if len(b) == 1:
            return x
        sizes, of_b = np.abs(self.diagonals).sum(axis=2), np.abs(b).max(axis=2)
        for _ in range(_CHANNEL_PASSES):
            r = b - self.product(x)
            left = np.abs(r).max(axis=2)
            fails = left > _CHANNEL_ERROR * (sizes @ np.abs(x).max(axis=2) + of_b) + 1e-290
            if not (some := fails.any(axis=0)).any():
                break
            scales = (left * fails).max(axis=0)[some, None]
            own = np.ascontiguousarray((r * fails[..., None])[:, some] / scales)
            x = x.copy()
            x[:, some] += scales * self.solve(precondition, own).x
        return x

    def _cycle(self, precondition: Operator, start: Iterate) -> Array:
        """A better solution, by one cycle of generalized conjugate residuals."""
        x, r, earlier = np.zeros_like(start.x), start.r, list[tuple[Array, Array]]()
        # Below 1e-11 of its first size, `r` drifts from the true residual.
        goals = np.maximum(start.left * np.maximum(BOUND / start.errors / 2, 1e-11), start.enough)
        for taken in range(1, _CYCLE_STEPS + 1):
            z = precondition(r)
            image = self.product(z)
            for old_z, old_image in 2 * earlier:
                overlap = _inner(old_image, image)
                z -= overlap * old_z
                image -= overlap * old_image
            scales = np.where(lengths(r) > goals, 1 / (lengths(image) + 1e-300), 0)[:, None]
            earlier.append((z := z * scales, image := image * scales))
            step = _inner(image, r)
            x += step * z
            r -= step * image
            is_stalled = (taken >= _PATIENT_STEPS) & (lengths(r) > _STALLED * start.left)
            if (is_stalled | ~(lengths(r) > goals)).all():
                break
        return start.x + x
