"""Stacks of small systems, or just one, in a compiled loop: by Cholesky or by the formula."""

import math
from collections.abc import Callable

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array
from .._base.threads import run_shared, split
from .._base.tolerances import MAX_GAIN
from .._kernels.batched import definite
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Limits
from .._recursion import costs
from .._recursion.record import Progress
from . import columns, from_factors
from .protocol import Problem, Result, Solver, Task, stack_result

_NO_LOGDETS = np.empty(0)


def _for_each_matrix(task: Task, seconds: float) -> float:
    """The seconds for each matrix, if one takes ``seconds`` alone. A batch is shared out."""
    seconds += tuning.BATCH_ITEM_COST
    if task.is_batch:
        return costs.on_threads(seconds, task.size.workers)
    return tuning.BATCH_CALL_COST + seconds


def in_groups(
    loop: Callable[..., int],
    doubles: int,
    arrays: tuple[Array, ...],
    seconds: float,
    workers: int,
    progress: Progress | None = None,
) -> int:
    """Call ``loop(*arrays, work)`` on groups of the matrices, and count those left in doubt.

    Each matrix takes about that many seconds on one thread.
    """

    def run(group: slice) -> int:
        return workspace.call(loop, doubles, *(array[group] for array in arrays))

    count, doubtful = len(arrays[0]), 0
    groups = split(count, int(min(count, count * seconds / tuning.BATCH_GROUP_SECONDS)) + 1)
    for wave in split(len(groups), 1 if progress is None else len(groups) // (8 * workers)):
        doubtful += sum(run_shared(run, groups[wave], workers))
        if progress is not None and wave.stop < len(groups):
            progress(groups[wave.stop].start, count)
    return doubtful


def _run(problem: Problem, solver: Solver, doubles: int, loop: Callable[..., int]) -> Result:
    """``loop`` takes the blocks, ``b``, the results, the errors, the steps and a workspace."""
    task, count = problem.task, len(problem.blocks)
    outputs = task.blank_results(count), np.zeros((count, task.columns)), np.empty(count, np.intp)
    arrays, workers = (problem.blocks, problem.b, *outputs), task.size.workers
    if count == 1:
        return stack_result(solver.name, *outputs, workspace.call(loop, doubles, *arrays))
    sharing = solver.cost(task) * workers, workers, problem.progress
    return stack_result(solver.name, *outputs, in_groups(loop, doubles, arrays, *sharing))


def _cholesky_cost(task: Task) -> float:
    size, rows = task.size, task.size.rows
    if rows > tuning.BATCH_ROWS or not columns.is_one_chunk(size, task.columns):
        return math.inf
    entries = size.dense_entries
    entries *= 1 if rows < tuning.CACHED_FACTOR_ROWS else tuning.UNCACHED_FACTOR_RATIO
    one_pass = entries * tuning.SUBSTITUTION_ENTRY_COST + rows * tuning.SUBSTITUTION_ROW_COST
    passes = 2.0 + 2 * task.columns  # to keep the factor and probe it; and to solve and check
    passes += rows * tuning.BATCH_INVERSE_PASSES if task.wanted == "inverse" else 0
    return _for_each_matrix(task, costs.finding(size) + passes * one_pass)


def _by_cholesky(problem: Problem) -> Result:
    task, loading = problem.task, problem.loading

    def loop(blocks: Array, b: Array, results: Array, errors: Array, *rest: Array) -> int:
        if task.wanted == "inverse":
            return definite.invert_stack(blocks, loading, results, *rest)
        outputs = (b, results) if task.wanted == "logdet" else (results, _NO_LOGDETS)
        return definite.by_cholesky(blocks, loading, b, *outputs, errors, *rest)

    doubles = definite.cholesky_work((task.size.m, task.columns, task.size.n), task.size.dtype)
    return _run(problem, BY_CHOLESKY, doubles, loop)


@tuning.remembered
def _formula_plan(task: Task) -> tuple[Limits, int]:
    """The recursion's limits on one thread, and the doubles of workspace."""
    alone = task.size._replace(workers=1)
    leaf, shape = costs.compiled_leaf_steps(alone), (alone.m, task.columns, alone.n)
    return Limits(leaf, MAX_GAIN), definite.formula_work(shape, alone.dtype, leaf)


def _formula_cost(task: Task) -> float:
    alone = task.size._replace(workers=1)
    if (
        not (columns.is_one_chunk(alone, task.columns) and costs.is_one_call(alone))
        or _formula_plan(task)[1] > tuning.CALL_DOUBLES
    ):
        return math.inf
    return _for_each_matrix(task, costs.recursion(alone) + from_factors.solving_cost(task))


def _by_bezoutian(problem: Problem) -> Result:
    task, (limits, doubles) = problem.task, _formula_plan(problem.task)
    table, dtype = twiddles(size_for(2 * task.size.n, task.size.is_complex)), task.size.dtype
    unwanted = _NO_LOGDETS, np.empty((0,) * 5, dtype), np.empty((0, 0), dtype)

    def loop(
        blocks: Array, b: Array, results: Array, errors: Array, steps: Array, work: Array
    ) -> int:
        wanted = definite.Results(b, *unwanted)._replace(**{task.wanted: results})
        options = problem.loading, limits
        return definite.by_formula(blocks, *options, b, wanted, errors, steps, table, work)

    return _run(problem, BY_BEZOUTIAN, doubles, loop)


BY_CHOLESKY = Solver(
    "batched cholesky", ("solution", "logdet", "inverse"), _cholesky_cost, _by_cholesky, "stack"
)
BY_BEZOUTIAN = Solver(
    "batched bezoutian",
    ("solution", "logdet", "predictors", "ends"),
    _formula_cost,
    _by_bezoutian,
    "stack",
)
