"""Conjugate gradients on a filter's normal equations, with a block Toeplitz preconditioner."""

from functools import partial

import numpy as np

from ..._base import tuning
from ..._base.arrays import Array, lazy
from ..._base.memory import fits_in_memory
from ..._kernels.layouts import CgState
from ..._kernels.probes import probe
from ..._recursion import costs
from .. import bezoutian, factoring
from ..conjugate_gradients import solve_columns
from ..system import System
from .design import toeplitz_blocks
from .equations import Equations, Solution
from .windows import Shape

_TOLERANCE = 1e-10  # of the error's norm under the matrix, as a share of the solution's
_CORRECTION_ERROR = 1e-3
_REGULAR_CONDITION, _PROBE_ERROR = 1e8, 1e-2
_USUAL_STEPS, _MOST_STEPS = 30, 5000
_LARGEST_DENSE = 20_000  # unknowns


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
        x = bezoutian.unchecked_inverse(self._toeplitz)(r[first:])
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
