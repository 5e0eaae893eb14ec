"""The last resort: substitution with the Cholesky factor, which the recursion is replayed for."""

from .._base import tuning
from .._base.arrays import Array
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown
from . import bezoutian
from .protocol import Declined, Problem, Solver, Task
from .refinement import by_substitution


def _cost(task: Task) -> float:
    passes = tuning.REPLAY_PASSES + 2 * task.columns
    replaying = costs.finding(task.size) + passes * costs.dense_pass(task.size)
    return bezoutian.SOLVER.cost(task) + replaying


def _solve(problem: Problem) -> Array | Declined:
    assert problem.factored
    system = problem.factored.system
    try:
        return by_substitution(system, SchurCholesky(system.lags).solve, problem.b)
    except Breakdown:
        return Declined("rounded another way, the matrix is not definite")


SOLVER = Solver("cholesky", ("solution",), _cost, _solve, "factorization")
