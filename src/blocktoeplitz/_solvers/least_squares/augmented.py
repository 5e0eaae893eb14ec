"""A preconditioner for one block Toeplitz matrix of any shape, which does not square its condition.

With ``s t = loading``, the *augmented* matrix ``[[s, T], [T^H, -t]]`` has the inverse of the normal
equations in its inverse's corner. It is block Toeplitz if ``T`` has as many block rows as columns.
Any other ``T`` is cut into such square *tiles*, whose blocks are joined into larger ones. The last
tile overlaps the one before. Counting those rows or columns twice changes the normal equations by a
factor of at most 2, which a dozen steps of conjugate gradients make up for.
"""

import numpy as np

from ..._base.arrays import Array, adjoint
from ..._base.tolerances import GENERAL_BOUND
from .. import select
from .equations import Equations
from .iteration import Iteration

_LEAST_S = 1e-13  # of the norm, for a loading to keep the matrix regular
_UNLOADED_S = 1e-3  # any value gives the same answer, for entries of about 1
_MOST_STEPS = 40
_OVERLAP_S = 1e-8  # of the norm, which keeps it regular where tiles share columns
# The memory for each entry of its blocks, over that for one of a Gram matrix: with no loading,
# which usually takes an embedding, and with one.
_MEMORY_RATIOS = 40, 8


def _tiling(diagonals: Array, width: int) -> tuple[int, Array, Array]:
    """The side of a tile, and the block rows and the block columns at which tiles start."""
    n = min(height := diagonals.shape[2] - width + 1, width)
    tops, lefts = (np.minimum(np.arange(0, side, n), side - n) for side in (height, width))
    return n, tops, lefts


def suits(equations: Equations, diagonals: Array) -> bool:
    """Whether the augmented matrix takes less memory than the Gram matrix."""
    (k, l, _), (n, tops, lefts) = diagonals.shape, _tiling(diagonals, equations.shape.reach + 1)
    entries = n * (len(tops) * k + len(lefts) * l) ** 2
    return _MEMORY_RATIOS[equations.amount > 0] * entries <= equations.shape.unknowns**2


class Augmented(Iteration):
    """For the ``equations`` of the matrix that has those ``(k, l, length)`` diagonals.

    ``damping`` multiplies ``s`` and ``t``. That lowers the condition, and costs as many more steps.
    """

    _rough_tolerance = 1e-6

    def __init__(self, equations: Equations, diagonals: Array, damping: int) -> None:
        self.equations, (k, l, _), width = equations, diagonals.shape, equations.shape.reach + 1
        n, tops, lefts = _tiling(diagonals, width)
        places = np.arange(1 - n, n)[:, None, None] + tops[:, None] - lefts + width - 1
        rows, columns = len(tops) * k, len(lefts) * l
        joined = diagonals[:, :, places].transpose(2, 3, 0, 4, 1).reshape(-1, rows, columns)
        blocks = np.zeros((n, rows + columns, rows + columns), joined.dtype)
        blocks[:, :rows, rows:] = joined[n - 1 :]
        blocks[:, rows:, :rows] = adjoint(joined[n - 1 :: -1])
        root, norm = damping * equations.amount**0.5, np.abs(diagonals).sum()
        # The general solver's probe finds a singular matrix, unless we make that regular ourselves.
        self._is_probed = bool(root) or len(lefts) == 1
        root = root if self._is_probed else _OVERLAP_S * norm
        is_loaded = root > _LEAST_S * norm
        self._s = root if is_loaded else _UNLOADED_S
        blocks[0] += np.diag([self._s] * rows + [-(root**2) / self._s] * columns)
        self._solver = select.general_solver(
            blocks, adjoint(blocks), equations.design.workers, is_hermitian=True, may_be_dense=False
        )
        self._solver.is_regular = is_loaded  # which spares its probe
        self._rows, self._steps = rows, _MOST_STEPS * damping
        self._is_exact = len(tops) == len(lefts) == damping == 1
        times = np.arange(n)[:, None] + lefts
        self._unknowns = np.arange(width * l).reshape(width, l)[times].reshape(n, columns)

    def _multiply(self, weights: Array) -> Array:
        """By the rows, since their Gram matrix has the squared condition."""
        return self.equations.penalise(weights) - self.equations.design.sum_errors(weights, None)[0]

    def _precondition(self, r: Array) -> Array:
        x, right = np.zeros_like(r), np.pad(r[self._unknowns], ((0, 0), (self._rows, 0), (0, 0)))
        both, error = self._solver.solve(right.reshape(-1, r.shape[1]))
        self.has_converged &= self._solver.is_regular and error <= GENERAL_BOUND
        if both is not None and self.has_converged:  # and otherwise the zeros stop the iteration
            np.subtract.at(x, self._unknowns, both.reshape(right.shape)[:, self._rows :])
        return x / self._s

    def _iterate(self, b: Array, tolerance: float) -> Array:
        return self._precondition(b) if self._is_exact else super()._iterate(b, tolerance)
