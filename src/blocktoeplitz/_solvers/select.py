"""The one place where a solver, or a method, is chosen.

Each choice compares modelled costs, so it decides how fast an answer comes and nothing else. Two
smaller choices are in `_recursion.costs`, since the costs themselves depend on them. One is how a
method shares its work out among calls and threads. The other is `costs.prefers_doubling`, which
`recursion` asks here, and which the compiled loops and the embedding ask for their own recursions.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import Array
from .._base.tolerances import TARGET
from .._recursion import costs
from .._recursion.costs import Size
from . import batched, bezoutian, cholesky, circulant, columns, dense, large_blocks, lattice
from .factored import FactoredSystem
from .general import attempts as general
from .general import stack
from .protocol import Declined, Problem, Solver, Task

_ITERATIVE = circulant.SOLVER, large_blocks.SOLVER
_DIRECT = batched.BY_CHOLESKY, batched.BY_BEZOUTIAN, dense.SOLVER
_FACTORED = lattice.SOLVER, bezoutian.SOLVER, cholesky.SOLVER
SOLVERS = {solver.name: solver for solver in (*_ITERATIVE, *_DIRECT, *_FACTORED)}

_NO_BLOCKS = np.empty((0, 0, 0))  # a factorization has its own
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
def solvers(task: Task) -> tuple[Solver, ...]:
    """The solvers to try, in order. The last few take the factorization."""
    last = _FACTORED if lattice.suits(task) else _FACTORED[1:]
    may_skip = task.method == "auto" and not task.is_factored
    if _preferred is None:
        return (*_short_cuts(task, last[0].cost(task)), *last) if may_skip else last
    if _preferred in _FACTORED:
        return _FACTORED[_FACTORED.index(_preferred) :]
    return (_preferred, *last) if may_skip and task.wanted in _preferred.gives else last


@tuning.remembered
def _for_factored(size: Size, count: int) -> tuple[Task, Solver, tuple[Solver, ...]]:
    task = Task("solution", size, count, is_factored=True)
    return task, solvers(task)[0], solvers(task)[1:]


def solve(factored: FactoredSystem, b: Array) -> Array | Declined:
    """Solve for ``(N, k)`` columns with a factorization.

    Each solver takes the columns that those before it left short of the target. If the first
    declines, the result is a `Declined` with the best solution and its errors, even if later
    solvers mend every column.
    """
    task, first, others = _for_factored(factored.system.size, b.shape[1])
    problem = Problem(task, _NO_BLOCKS, b, factored=factored)
    if not isinstance(outcome := first.solve(problem), Declined):
        return outcome
    x = np.zeros_like(b) if outcome.best is None else outcome.best
    errors = np.full(b.shape[1], np.inf) if outcome.best is None else outcome.errors
    for solver in others:
        if not (short := np.flatnonzero(errors > TARGET)).size:
            break
        problem.b = b[:, short]
        if not isinstance(found := solver.solve(problem), Declined):
            x[:, short], errors[short] = found, 0
        elif found.best is not None:
            better = found.errors <= errors[short]
            x[:, short[better]], errors[short[better]] = found.best[:, better], found.errors[better]
    return Declined(outcome.reason, x, errors)


@tuning.remembered
def attempts(size: Size, is_hermitian: bool) -> tuple[general.Attempt, ...]:
    """What to try for a matrix that is not definite. Dense LU comes last, unless it is cheap."""
    embedded = general.embedded_cost(size if is_hermitian else size._replace(m=2 * size.m))
    if general.dense_cost(size) < embedded and general.has_dense_form(size):
        return (general.by_dense_lu,)
    return *[general.HERMITIAN] * is_hermitian, *general.EMBEDDED, general.by_dense_lu


@tuning.remembered
def stacks_general(size: Size, count: int, widening: int) -> bool:
    """Whether such matrices, with ``count`` right-hand sides, try the compiled loop first."""
    return (
        columns.is_one_chunk(size, count)
        and costs.recursion(stack.embedding_size(size, widening)) <= tuning.GENERAL_STACK_SECONDS
        and stack.plan(size, count, widening)[1] <= tuning.CALL_DOUBLES
    )


class Factoring(NamedTuple):
    method: str
    defers_polynomials: bool


@tuning.remembered
def recursion(size: Size, method: str) -> Factoring:
    """The method to factor by, and whether to put off the polynomials until they are needed."""
    by_lattice = _for_factored(size, 1)[1] is lattice.SOLVER
    if method == "auto":
        by_doubling = not by_lattice and costs.prefers_doubling(size)
        method = "superfast" if by_doubling else "quadratic"
    return Factoring(method, by_lattice and method == "quadratic")


def refactors_lower_order(size: Size) -> bool:
    """Whether doubling over the first ``size.n`` lags beats replaying their recorded steps."""
    return costs.superfast(size) < costs.quadratic(size) / 2  # replaying is half of that work


def substitutes_by_doubling(size: Size, count: int) -> bool:
    """Whether doubling whitens ``count`` vectors faster than panels of the Cholesky factor do."""
    return costs.substituting_by_doubling(size, count) < costs.substituting_by_panels(size, count)


def solves_for_entries(size: Size, count: int) -> bool:
    """Whether ``count`` columns of the inverse are quicker by solves than by running sums."""
    return tuning.INVERSE_COLUMN_RATIO * costs.product(size, count) < costs.running_sums(size)
