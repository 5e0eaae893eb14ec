"""The last resort: substitution with the Cholesky factor, which the recursion is replayed for."""

from .._base import tuning
from .._base.arrays import Array
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown
from . import bezoutian
from .factored import FactoredSystem
from .protocol import Solver, Task
from .refinement import by_substitution
from .result import Result


def _cost(task: Task) -> float:
    passes = tuning.REPLAY_PASSES + 2 * task.columns
    replaying = costs.finding(task.size) + passes * costs.dense_pass(task.size)
    return bezoutian.SOLVER.cost(task) + replaying


def _solve(system: FactoredSystem, b: Array) -> Result:
    try:
        return by_substitution(SOLVER.name, system, SchurCholesky(system.lags).solve, b)
    except Breakdown:
        return Result(SOLVER.name, reason="rounded another way, the matrix is not definite")


SOLVER = Solver("cholesky", ("solution",), _cost, _solve, "factorization")
