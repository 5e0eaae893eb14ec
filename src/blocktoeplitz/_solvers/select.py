"""The one place where a solver, or the method of a factorization, is chosen.

Each choice compares the costs in `_recursion.costs`, so it decides how fast an answer comes and
nothing else.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.resources import fits_in_memory
from .._base.tolerances import TARGET
from .._recursion import costs
from .._recursion.costs import Size
from . import batched, circulant, columns, dense, from_factors
from .factored import FactoredSystem
from .general import attempts as general
from .general import banded, stack
from .general.solver import GeneralSolver
from .general.system import GeneralSystem, Reach, reach_of
from .protocol import Result, Solver, Task, Wanted, report
from .refinement import verify

_ITERATIVE = (circulant.SOLVER,)
_DIRECT = batched.BY_CHOLESKY, batched.BY_BEZOUTIAN, dense.SOLVER
_FACTORED = from_factors.LATTICE, from_factors.BEZOUTIAN, from_factors.REPLAYED
SOLVERS = {solver.name: solver for solver in (*_ITERATIVE, *_DIRECT, *_FACTORED)}

_preferred: Solver | None = None


@contextmanager
def preferring(name: str) -> Iterator[None]:
    """Try that solver first for whatever it gives, at any cost: for tests and benchmarks."""
    global _preferred
    before, _preferred = _preferred, SOLVERS[name]
    try:
        with tuning.replaced():  # which forgets earlier choices
            yield
    finally:
        _preferred = before


def _short_cuts(task: Task, factoring: float) -> tuple[Solver, ...]:
    """The solvers to try before factoring, given that factoring would take that many seconds."""

    def cheapest(group: tuple[Solver, ...], limit: float) -> tuple[tuple[Solver, ...], float]:
        found = {solver: solver.cost(task) for solver in group if task.wanted in solver.gives}
        best = min(found, key=found.__getitem__, default=None)
        return ((best,), found[best]) if best and found[best] < limit else ((), limit)

    margin = 1.0 if task.wanted == "inverse" else tuning.DIRECT_MARGIN
    direct, seconds = cheapest(_DIRECT, margin * factoring)
    iterative, _ = cheapest(_ITERATIVE, min(seconds, factoring))
    if not iterative:
        return direct
    # The iteration gives up once it would take longer than the solver that follows it.
    direct, seconds = cheapest((dense.SOLVER,), factoring)
    return iterative[0]._replace(solve=partial(iterative[0].solve, seconds=seconds)), *direct


@tuning.remembered
def _with_factorization(size: Size, count: int, wanted: Wanted = "solution") -> tuple[Solver, ...]:
    if _preferred in _FACTORED:
        return _FACTORED[_FACTORED.index(_preferred) :]
    return _FACTORED if from_factors.suits_lattice(Task(wanted, size, count)) else _FACTORED[1:]


@tuning.remembered
def solvers(task: Task) -> tuple[Solver, ...]:
    """The solvers to try, in order. The last few take the factorization."""
    last = _with_factorization(task.size, task.columns, task.wanted)
    if task.method != "auto" or _preferred in _FACTORED:
        return last
    if _preferred is None:
        return *_short_cuts(task, last[0].cost(task)), *last
    return (_preferred, *last) if task.wanted in _preferred.gives else last


def batch_threads(task: Task, count: int) -> int:
    """How many of a batch's matrices to take at once, outside the compiled loop."""
    threads, size = min(task.size.workers, count), task.size
    if threads <= 1 or task.wanted == "inverse" or dense.SOLVER in solvers(task):
        return 1  # BLAS has threads of its own
    needed = threads * tuning.FACTORING_DOUBLES * size.m * size.rows * size.dtype.itemsize
    is_worthwhile = costs.recursion(size) > tuning.THREAD_SECONDS and fits_in_memory(needed)
    return threads if is_worthwhile else 1


def solve(system: FactoredSystem, b: Array) -> Result:
    """Solve for ``(N, k)`` columns with a factorization.

    Each solver takes the columns that those before it left short of the target. The result names
    the last solver that ran, and has the best solution for each column.
    """
    first, *others = _with_factorization(system.size, b.shape[1])
    result = report(first.solve(system, b), "solution", system.size)
    if not result.reason:
        return result
    _, x, errors, steps, _ = result
    for solver in others:
        if not (short := np.flatnonzero(errors > TARGET)).size:
            break
        result = report(solver.solve(system, b[:, short]), "solution", system.size)
        better, steps = result.errors <= errors[short], steps + result.steps
        x[:, short[better]], errors[short[better]] = result.value[:, better], result.errors[better]
    return verify(Result(result.solver, x, errors, steps), b)


@tuning.remembered
def is_banded(size: Size, reach: Reach, is_hermitian: bool) -> bool:
    """Whether a general matrix is best held and solved as a band."""
    if not min(reach):
        return banded.is_short(size.m, max(reach))
    embedded = general.embedded_cost(size if is_hermitian else size._replace(m=2 * size.m))
    return banded.lu_cost(size, reach) < embedded and fits_in_memory(
        2 * banded.lu_bytes(size, reach)
    )


@tuning.remembered
def attempts(size: Size, reach: Reach, is_hermitian: bool) -> tuple[general.Attempt, ...]:
    """What to try for a matrix that is not definite. Dense LU comes last, unless it is cheap."""
    if size.n > 1 and not min(reach):
        return (general.SUBSTITUTION,)
    if size.n > 1 and is_banded(size, reach, is_hermitian):
        return (general.BANDED_LU,)
    embedded = general.embedded_cost(size if is_hermitian else size._replace(m=2 * size.m))
    if general.dense_cost(size) < embedded and general.has_dense_form(size):
        return (general.DENSE_LU,)
    quick = general.QUICK if size.n <= general.MOST_QUICK_STEPS else ()
    return *[general.HERMITIAN] * is_hermitian, *quick, *general.CAREFUL, general.DENSE_LU


def general_solver(
    column: Array, row: Array, workers: int, is_hermitian: bool, may_be_dense: bool = True
) -> GeneralSolver:
    """The solver for the square matrix with that ``(n, m, m)`` first block column and row."""
    (n, m, _), reach = column.shape, reach_of(column, row)
    size = Size(m, n, column.dtype.kind == "c", workers)
    system = GeneralSystem(column, row, workers, reach, is_banded(size, reach, is_hermitian))
    own = attempts(size, reach, is_hermitian)
    return GeneralSolver(system, [each for each in own if may_be_dense or each != general.DENSE_LU])


@tuning.remembered
def stacks_general(size: Size, count: int, widening: int) -> bool:
    """Whether such matrices, with ``count`` right-hand sides, try the compiled loop first."""
    return (
        columns.is_one_chunk(size, count)
        and costs.recursion(stack.embedding_size(size, widening)) <= tuning.GENERAL_STACK_SECONDS
        and stack.plan(size, count, widening)[1] <= tuning.CALL_DOUBLES
    )


@tuning.remembered
def recursion(size: Size, method: str) -> tuple[str, bool]:
    """The method to factor by, and whether to put off the polynomials until they are needed."""
    by_lattice = _with_factorization(size, 1)[0] is from_factors.LATTICE
    if method == "auto":
        by_doubling = not by_lattice and costs.prefers_doubling(size)
        method = "superfast" if by_doubling else "quadratic"
    return method, by_lattice and method == "quadratic"
