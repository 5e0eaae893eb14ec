"""Few large blocks: solving by the recorded rotations, so that no polynomials are needed.

Building those is half of the recursion's work.
"""

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._kernels.layouts import UNVERIFIED
from .._recursion import costs
from .factored import FactoredSystem
from .protocol import Solver, Task
from .result import Result


def suits(task: Task) -> bool:
    """Whether the polynomials are worth putting off, and a solve without them loses little.

    Such a solve takes ``4 N^2`` flops: no longer than by the formula for a dozen blocks, and for
    more only tens of microseconds longer while ``N`` is small.
    """
    if task.wanted not in ("solution", "logdet"):  # all else needs the polynomials
        return False
    size = task.size
    terms, (always, most) = size.n * size.parts, tuning.LATTICE_TERMS
    is_short = terms <= min(max(always, tuning.LATTICE_ROWS // size.m), most)
    saves = size.m**3 * terms**2 > tuning.LATTICE_LEAST_FLOPS
    return is_short and saves and task.columns <= tuning.LATTICE_COLUMNS


def _cost(task: Task) -> float:
    size, count = task.size, task.columns
    terms = size.n + tuning.LATTICE_STEP_TERMS
    each = 4 * size.m**2 * size.n * terms * size.vector_flops * tuning.LATTICE_FLOP_COST
    checking = tuning.SOLVE_CALL_COST + costs.spectrum(size) + costs.product(size, count)
    solving = (1 + count) * each + (checking if count else 0)  # one more, for the condition
    return tuning.FACTOR_CALL_COST + costs.finding(size) + solving


def _solve(system: FactoredSystem, b: Array) -> Result:
    x, errors = np.empty(b.shape, b.dtype), np.empty(b.shape[1])
    if (steps := system.solve_into(b, x, errors, by_lattice=True)) != UNVERIFIED:
        return Result(SOLVER.name, x, errors, steps)
    reason = "the corrections stalled, or the solution is out of range"
    return Result(SOLVER.name, x, errors, 0, reason)


SOLVER = Solver("lattice", ("solution",), _cost, _solve, "factorization")
