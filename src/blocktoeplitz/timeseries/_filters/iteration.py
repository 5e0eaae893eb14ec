"""Conjugate gradients on a filter's normal equations, with a block Toeplitz preconditioner."""

import math

import numpy as np

from ..._base import tuning
from ..._base.arrays import Array
from ..._base.errors import NotPositiveDefiniteError
from ..._base.memory import fits_in_memory
from ..._kernels.layouts import CgState
from ..._kernels.probes import probe
from ..._linalg.factor import factor
from ..._linalg.factorization import system_of
from ..._recursion import costs
from ..._solvers.bezoutian import unchecked_inverse
from ..._solvers.conjugate_gradients import solve_columns
from .problem import FilterProblem, NormalEquations
from .sums import toeplitz_blocks

_TOLERANCE = 1e-10  # of the error's norm under the matrix, as a share of the solution's
_CORRECTION_ERROR = 1e-3
_SAFE_CONDITION, _PROBE_ERROR = 1e8, 1e-2
_USUAL_STEPS, _MOST_STEPS = 30, 5000
_LARGEST_DENSE = 20_000  # unknowns


class Stalled(Exception):
    """The iteration has taken as long as a dense factor would, or cannot start."""


def has_dense_form(problem: FilterProblem) -> bool:
    """Whether the Gram matrix is small enough to be formed and factored."""
    size = problem.shape.size
    return size <= _LARGEST_DENSE and fits_in_memory(4 * size**2 * problem.recording.dtype.itemsize)


def _affordable_steps(problem: FilterProblem, ends: int) -> float:
    """How many steps take as long as a dense solve, with ``ends`` heads and tails in the sums."""
    if not has_dense_form(problem):
        return _MOST_STEPS
    shape, recording = problem.shape, problem.recording
    size = costs.Size(shape.inputs, shape.reach + 1, recording.dtype.kind == "c", recording.workers)
    flops = shape.unknowns**2 * (shape.unknowns / 3 + 2 * shape.outputs)
    dense = costs.dense_flops(size, flops) + tuning.DENSE_GRAM_PASSES * costs.dense_pass(size)
    products = 8 * shape.unknowns * (3 * shape.inputs + ends) * (4 + shape.outputs) * size.parts
    step = tuning.FILTER_STEP_SECONDS + products * tuning.FILTER_PRODUCT_SECONDS
    step += shape.unknowns * shape.outputs * size.parts * tuning.FILTER_ENTRY_SECONDS
    return (dense - costs.recursion(size)) / step


def suits(problem: FilterProblem) -> bool:
    """Whether iterating is likely to be quicker than a dense solve."""
    runs = int(problem.census.counts[0] - problem.census.counts[1])
    return _affordable_steps(problem, 2 * min(runs, problem.shape.lagged)) >= _USUAL_STEPS


class Iteration:
    """The inverse of the penalised Gram matrix, whose sums must have the tapered products."""

    def __init__(self, equations: NormalEquations, loading: float) -> None:
        problem, own = equations.problem, equations.sums
        self._equations, self._loading = equations, loading
        self._steps = max(_USUAL_STEPS, _affordable_steps(problem, len(own.heads) + len(own.tails)))
        self._is_last_resort = not has_dense_form(problem)
        blocks, eye = toeplitz_blocks(own.tapered), np.eye(equations.shape.inputs)
        blocks[0] += (1 + problem.is_smooth) * loading * own.rows * eye
        blocks[1:2] -= problem.is_smooth * loading * own.rows * eye
        try:
            toeplitz = factor(blocks, workers=equations.recording.workers)
        except NotPositiveDefiniteError as error:
            if self._is_last_resort:
                raise problem.errors(loading).predictable(error.minor, len(eye)) from None
            raise Stalled from None
        self._inverse, self.condition = (
            unchecked_inverse(system_of(toeplitz)),
            system_of(toeplitz).condition,
        )
        spreads = np.tile(np.sqrt(blocks[0].diagonal().real), len(blocks))
        self.scales = np.append([math.sqrt(own.rows)] * equations.shape.constant, spreads)
        self.has_settled = True
        """Whether every solve so far converged. With a dense form, a call raises `Stalled` too."""
        ridge = loading * own.rows * (not problem.is_smooth)
        self._is_probed = bool((spreads**2).sum() < _SAFE_CONDITION * ridge)

    def _product(self, weights: Array) -> Array:
        return self._equations.product(weights) + self._equations.penalties(self._loading, weights)

    def _precondition(self, r: Array) -> Array:
        first = int(self._equations.shape.constant)
        return np.concatenate([r[:first] / self._equations.rows, self._inverse(r[first:])])

    def __call__(self, b: Array) -> Array:
        """Solve for the columns of ``b``.

        The first call also solves for a known answer, unless the ridge bounds the condition. The
        iteration converges on a singular matrix too, and only a wrong answer there shows it.
        """
        if self._is_probed:
            x = self._solved(b)
        else:
            known = probe(1, 1, len(b), b.dtype)[0].T / self.scales[:, None]
            x, self._is_probed = self._solved(np.hstack([b, self._product(known)])), True
            error = np.linalg.norm(self.scales * (x[:, -1] - known[:, 0]))
            x, self.has_settled = x[:, :-1], self.has_settled and bool(error < _PROBE_ERROR)
        if not (self.has_settled or self._is_last_resort):
            raise Stalled
        return x

    def correction(self, r: Array) -> Array:
        """The inverse to just the few digits that a small correction needs."""
        return self._solved(r, max(_TOLERANCE, _CORRECTION_ERROR / self.condition**0.5))

    def _solved(self, b: Array, tolerance: float = _TOLERANCE) -> Array:
        goals, slopes = np.zeros((2, b.shape[1]))

        def goes_on(steps: int, live: Array, state: CgState) -> Array:
            if steps == 1:
                goals[:] = tolerance**2 * state.slope
            slopes[live] = state.slope
            return (state.slope > goals[live]) & (steps < self._steps)

        # Each column is brought to unit size, since the iteration squares it.
        sizes = np.abs(b / self.scales[:, None]).max(axis=0)
        sizes[sizes == 0] = 1
        x = solve_columns(self._product, self._precondition, b / sizes, goes_on)
        self.has_settled &= bool(((slopes >= 0) & (slopes <= goals)).all())
        return x * sizes
