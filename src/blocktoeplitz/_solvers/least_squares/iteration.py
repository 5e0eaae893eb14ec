"""Conjugate gradients on a filter's normal equations, with block Toeplitz preconditioners.

`Augmented` is for one block Toeplitz matrix ``T`` of any shape, and does not square its condition.
With ``s t = loading``, the *augmented* matrix ``[[s, T], [T^H, -t]]`` has the inverse of the normal
equations in its inverse's corner. It is block Toeplitz if ``T`` has as many block rows as columns.
Any other ``T`` is cut into such square *tiles*, whose blocks are joined into larger ones. The last
tile overlaps the one before. Counting those rows or columns twice changes the normal equations by a
factor of at most 2, which a dozen steps of conjugate gradients make up for.
"""

from functools import partial

import numpy as np

from ..._base import tuning
from ..._base.arrays import Array, adjoint, lazy
from ..._base.resources import fits_in_memory
from ..._base.tolerances import GENERAL_BOUND
from ..._kernels.layouts import CgState
from ..._kernels.probes import probe
from ..._recursion import costs
from .. import factoring, from_factors, select
from ..krylov import solve_columns
from ..system import System
from .design import toeplitz_blocks
from .equations import Equations, Solution
from .windows import Shape

_TOLERANCE = 1e-10  # of the error's norm under the matrix, as a share of the solution's
_CORRECTION_ERROR = 1e-3
_REGULAR_CONDITION, _PROBE_ERROR = 1e8, 1e-2
_USUAL_STEPS, _MOST_STEPS = 30, 5000
_LARGEST_DENSE = 20_000  # unknowns
_LEAST_S = 1e-13  # of the norm, for a loading to keep the matrix regular
_UNLOADED_S = 1e-3  # any value gives the same answer, for entries of about 1
_AUGMENTED_STEPS = 40
_OVERLAP_S = 1e-8  # of the norm, which keeps it regular where tiles share columns
# The memory for each entry of its blocks, over that for one of a Gram matrix: with no loading,
# which usually takes an embedding, and with one.
_MEMORY_RATIOS = 40, 8


def has_dense_form(shape: Shape, dtype: np.dtype) -> bool:
    """Whether the Gram matrix is small enough to be formed and factored."""
    return shape.size <= _LARGEST_DENSE and fits_in_memory(4 * shape.size**2 * dtype.itemsize)


def _affordable_steps(shape: Shape, dtype: np.dtype, workers: int, ends: int) -> float:
    """How many steps take as long as a dense solve, with ``ends`` heads and tails in the sums."""
    if not has_dense_form(shape, dtype):
        return _MOST_STEPS
    size = costs.Size(shape.inputs, shape.reach + 1, dtype.kind == "c", workers)
    flops = shape.unknowns**2 * (shape.unknowns / 3 + 2 * shape.outputs)
    dense = costs.dense_flops(size, flops) + tuning.DENSE_GRAM_PASSES * costs.dense_pass(size)
    products = 8 * shape.unknowns * (3 * shape.inputs + ends) * (4 + shape.outputs) * size.parts
    step = tuning.FILTER_STEP_SECONDS + products * tuning.FILTER_PRODUCT_SECONDS
    step += shape.unknowns * shape.outputs * size.parts * tuning.FILTER_ENTRY_SECONDS
    return (dense - costs.recursion(size)) / step


def is_quicker(shape: Shape, dtype: np.dtype, workers: int, segments: int) -> bool:
    """Whether iterating is likely to be quicker than a dense solve."""
    return _affordable_steps(shape, dtype, workers, 2 * min(segments, shape.lagged)) >= _USUAL_STEPS


class Iteration:
    """The inverse of the penalised Gram matrix. Making it raises `Breakdown` if that is singular.

    It gives up once it has taken as long as a dense factor would, or after ``most_steps``.
    """

    has_converged = True
    """Whether every solve so far has."""

    def __init__(self, equations: Equations, most_steps: int | None = None) -> None:
        self.equations, design, shape = equations, equations.design, equations.shape
        ends = len(design.sums.heads) + len(design.sums.tails)
        blocks = toeplitz_blocks(design.sums.tapered)
        ridge = equations.amount * np.eye(shape.inputs)
        self._steps = most_steps or max(
            _USUAL_STEPS, _affordable_steps(shape, blocks.dtype, design.workers, ends)
        )
        blocks[0] += (1 + equations.is_smooth) * ridge
        blocks[1:2] -= equations.is_smooth * ridge
        self._toeplitz = factoring.factor(System(blocks, design.workers), blocks, 0.0, "auto")
        self.condition = equations.allow_for_rounding(self._toeplitz.condition)
        self._is_probed = equations.condition_bound < _REGULAR_CONDITION
        # A small correction needs only a few digits.
        self._rough_tolerance = max(_TOLERANCE, _CORRECTION_ERROR / self._toeplitz.condition**0.5)

    @lazy
    def _scales(self) -> Array:
        design, shape = self.equations.design, self.equations.shape
        each = np.tile(design.energies.max(axis=0) + self.equations.amount, shape.reach + 1)
        return np.sqrt(np.append([design.count] * shape.constant, each))

    def _multiply(self, weights: Array) -> Array:
        return self.equations.design.multiply(weights) + self.equations.penalise(weights)

    def _precondition(self, r: Array) -> Array:
        first = int(self.equations.shape.constant)
        x = from_factors.unchecked_inverse(self._toeplitz)(r[first:])
        return np.concatenate([r[:first] / self.equations.design.count, x])

    def _iterate(self, b: Array, tolerance: float) -> Array:
        goals, slopes = np.zeros((2, b.shape[1]))

        def goes_on(steps: int, live: Array, state: CgState) -> Array:
            if steps == 1:
                goals[:] = tolerance**2 * state.slope
            slopes[live] = state.slope
            return (state.slope > goals[live]) & (steps < self._steps) & self.has_converged

        # Each column is brought to unit size, since the iteration squares it.
        sizes = np.abs(b / self._scales[:, None]).max(axis=0)
        sizes[sizes == 0] = 1
        x = solve_columns(self._multiply, self._precondition, b / sizes, goes_on)
        self.has_converged &= bool(((slopes >= 0) & (slopes <= goals)).all())
        return x * sizes

    def __call__(self, b: Array) -> Array:
        """Solve the normal equations for the columns of ``b``.

        The first call also solves for a known answer, unless the ridge bounds the condition. The
        iteration converges on a singular matrix too, and only a wrong answer there shows it.
        """
        if self._is_probed:
            return self._iterate(b, _TOLERANCE)
        known = probe(1, 1, len(b), b.dtype)[0].T / self._scales[:, None]
        x, self._is_probed = self._iterate(np.hstack([b, self._multiply(known)]), _TOLERANCE), True
        error = np.linalg.norm(self._scales * (x[:, -1] - known[:, 0]))
        self.has_converged &= bool(error < _PROBE_ERROR)
        return x[:, :-1]

    def solve(self, refine: bool = True) -> Solution:
        """Its error holds only if the iteration `has_converged`."""
        weights = self(self.equations.design.right_side)
        if not (refine and self.has_converged):
            return Solution(weights, 0.0)
        roughly = partial(self._iterate, tolerance=self._rough_tolerance)
        return self.equations.refine(weights, roughly, self._scales)


def _tiling(diagonals: Array, width: int) -> tuple[int, Array, Array]:
    """The side of a tile, and the block rows and the block columns at which tiles start."""
    n = min(height := diagonals.shape[2] - width + 1, width)
    tops, lefts = (np.minimum(np.arange(0, side, n), side - n) for side in (height, width))
    return n, tops, lefts


def suits_tiles(equations: Equations, diagonals: Array) -> bool:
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
        self._rows, self._steps = rows, _AUGMENTED_STEPS * damping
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
