"""The work of a one-shot function: checking a batch of matrices, and answering for each one."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array, for_kernels
from .._base.errors import about, warn, warnings_as_errors
from .._base.threads import run_shared, split
from .._kernels.layouts import UNVERIFIED
from .._recursion.costs import Size
from .._solvers import select, stopping
from .._solvers.protocol import Problem, Task, Wanted, report
from .._solvers.short import Head
from .diagnosis import warn_if_singular
from .factorization import factor_checked, system_of
from .polynomials import packed_predictors

ON_ERROR = ("raise", "nan")


class Batch:
    """The checked matrices and options of one call. A single matrix has the ``shape`` ``()``."""

    def __init__(
        self, blocks: Any, method: Any, loading: Any, workers: Any, on_error: Any, b: Any = ()
    ) -> None:
        self.method = checks.choice(method, "method", checks.METHODS)
        self.raises = raises = checks.choice(on_error, "on_error", ON_ERROR) == "raise"
        given = blocks._blocks if isinstance(blocks, checks.HasBlocks) else blocks
        stack = checks.block_stack(given, batch=True, may_be_nonfinite=not raises)
        n, m, _ = stack.shape[-3:]
        if type(loading) is float and 0 <= loading < math.inf:
            self.loading = loading
        elif raises and not np.ndim(loading):
            self.loading = checks.loading(loading)
        else:
            others = stack.shape[:-3] + np.shape(b)[:-2]
            stack, self.loading = _add_loadings(stack, loading, raises), 0.0
            warn_if_loading_is_noise(np.shape(loading), others, n, m)
        self.shape, self.blocks = stack.shape[:-3], for_kernels(stack).reshape(-1, n, m, m)
        self.size = Size(m, n, stack.dtype.kind == "c", checks.worker_count(workers))

    def answer(self, wanted: Wanted, progress: Any = None, b: Array | None = None) -> Array:
        """The results along one axis, given any ``(count, N, k)`` columns of the blocks' dtype."""
        checks.callback(progress)
        blocks, (m, n, _, _) = self.blocks, self.size
        b = np.empty((len(blocks), m * n, 0), blocks.dtype) if b is None else b
        task = Task(wanted, self.size, b.shape[2], self.method, len(blocks) > 1)
        if self.raises or wanted == "ends":  # then all is known to be finite
            return self._run(Problem(task, blocks, b, self.loading, progress))
        # Replace what is not finite, so that those items too stay in the compiled loop.
        is_good = np.isfinite(blocks).all((1, 2, 3), keepdims=True)
        is_good_column = np.isfinite(b).all(1, keepdims=True)
        if not is_good.all():
            blocks = np.where(is_good, blocks, np.eye(n * m, m).reshape(n, m, m))
        b = np.where(is_good_column, b, 0)
        results = self._run(Problem(task, blocks, b, self.loading, progress))
        results[~is_good.ravel()] = np.nan
        return np.where(is_good_column, results, np.nan) if wanted == "solution" else results

    def _run(self, whole: Problem) -> Array:
        """The results from a compiled loop if it verifies them, or else one by one."""
        task, count, progress = whole.task, len(whole.blocks), whole.progress
        first, results, head = select.solvers(task)[0], None, None
        rest: Sequence[int] = range(count)
        # With short memory, factoring is the quickest. The first matrix speaks for a batch.
        if count and (first.takes == "stack" or not self.shape) and stopping.first_head(task.size):
            head = stopping.find_head(whole.blocks[0], self.loading, task.size.workers)
        if first.takes == "stack" and not head:
            result = report(first.solve(whole), task.wanted, task.size)
            results = result.value
            rest = np.flatnonzero(result.steps == UNVERIFIED).tolist() if result.reason else []
        if rest and not self.shape:
            one = Problem(task, whole.blocks[0], whole.b[0], self.loading, progress)
            return np.asarray(_one_matrix(one, head) if self.raises else _or_nan(one, head))[None]
        if results is None:
            self._one_by_one(whole, rest, results := task.blank_results(count))
        elif rest:  # the compiled loop has already shown its progress
            self._one_by_one(replace(whole, progress=None), rest, results)
        if progress is not None:
            progress(count, count)
        return results

    def _one_by_one(self, whole: Problem, items: Sequence[int], results: Array) -> None:
        """Fill in those items. Threads take large ones, but leave any that must warn or raise."""
        task, progress, count = whole.task, whole.progress, len(results)
        threads = select.batch_threads(task, len(items))
        shared = task._replace(size=task.size._replace(workers=task.size.workers // threads))

        def fill(i: int, task: Task, answer: Callable[[Problem, Head | None], Any]) -> None:
            head = stopping.find_head(whole.blocks[i], self.loading, task.size.workers)
            results[i] = answer(Problem(task, whole.blocks[i], whole.b[i], self.loading), head)

        def try_quietly(i: int) -> bool:
            with suppress(ValueError), warnings_as_errors():
                fill(i, shared, _one_matrix)
                return True
            return False

        for wave in split(len(items), 1 if progress is None else len(items) // threads):
            done = run_shared(try_quietly, items[wave], threads) if threads > 1 else repeat(False)
            for i, is_done in zip(items[wave], done, strict=False):
                if not is_done:
                    with at_index(i, self.shape):
                        fill(i, task, _one_matrix if self.raises else _or_nan)
                if progress is not None and i + 1 < count:
                    progress(i + 1, count)


def _one_matrix(problem: Problem, head: Head | None) -> Any:
    """The answer of the first solver that needs no factorization and does not decline.

    If there is none, the matrix is factored, and the factorization answers, warns or raises.
    """
    task, progress = problem.task, problem.progress
    for solver in select.solvers(task):
        if solver.takes == "matrix" and not head:
            result = report(solver.solve(problem), task.wanted, task.size)
            if not result.reason:
                if progress is not None:
                    progress(task.size.n, task.size.n)
                return result.value
    options = problem.loading, task.method, task.size.workers, progress
    start = head or vars(problem).get("system")
    factorization = factor_checked(checks.hermitian_blocks(problem.blocks), *options, start)
    system = system_of(factorization)
    if task.wanted == "ends":
        warn_if_singular(system, "the log-determinant")
        return system.packed_ends()
    if task.wanted == "solution":
        return factorization.solve(problem.b)
    if task.wanted == "predictors":
        return packed_predictors(system, task.size.n - 1)
    return factorization.logdet if task.wanted == "logdet" else factorization.inverse()


def _or_nan(problem: Problem, head: Head | None) -> Any:
    """`_one_matrix`, with NaN in place of an error. Each column of a solution fails on its own."""
    try:
        return _one_matrix(problem, head)
    except ValueError as error:
        if not isinstance(error, checks.Overflow) or problem.task.columns <= 1:
            return np.full_like(problem.task.blank_results(1)[0], np.nan)
    task, each = problem.task._replace(columns=1), problem.b.T.copy()[..., None]
    return np.hstack([_or_nan(replace(problem, task=task, b=b), head) for b in each])


def at_index(item: int, batch: tuple[int, ...]) -> AbstractContextManager[None]:
    """Name that item of the flattened batch, if there is one, in errors and warnings."""
    index = tuple(map(int, np.unravel_index(item, batch)))
    return about(f"at batch index {index}") if batch else nullcontext()


def warn_if_loading_is_noise(
    loading: tuple[int, ...], others: tuple[int, ...], n: int, m: int
) -> None:
    """Warn if a loading of that shape alone makes the batch, and is as long as a series is.

    ``others`` is the batch shape that the other arguments have.
    """
    is_like_data = loading in ((n,), (m,), (n, 1), (n, m))
    if math.prod(others) == 1 and is_like_data and (count := math.prod(loading)) > 1:
        each = "sample" if loading[0] == n else "channel"
        warn(
            f"loading has {count} entries, so it makes a batch of {count} matrices, each with one "
            f"amount added to its whole diagonal. It is not a variance for each {each}, as noise= "
            "is in logpdf. If a batch is meant, give the blocks that batch axis too",
            UserWarning,
        )


def _add_loadings(stack: Array, loading: Any, raises: bool) -> Array:
    """New ``(..., n, m, m)`` blocks, each with its loading. A bad one is an error, or makes NaN."""
    amounts = checks.real(loading, "loading") if raises else checks.floating(loading, "loading")
    is_good = (amounts.real >= 0) & (amounts.imag == 0)
    if raises and not is_good.all():
        place = checks.position(index := checks.first_true(~is_good))
        raise ValueError(f"loading must not be negative, but has {amounts[index]} at {place}")
    batch = broadcast_batches(blocks=stack.shape[:-3], loading=amounts.shape)
    own = np.array(np.broadcast_to(stack, batch + stack.shape[-3:]), order="C")
    variances = np.einsum("...cc->...c", own[..., 0, :, :])
    with np.errstate(all="ignore"):
        variances += np.where(is_good, amounts.real, np.nan)[..., None]
    return checks.representable(own, "blocks[0] with its loading") if raises else own


def broadcast_batches(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch shape of a result, given that of each named argument."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        each = " and ".join(f"of {name}, {shape}," for name, shape in shapes.items())
        raise ValueError(f"the batch shapes {each} do not broadcast") from None


def columns_by_matrix(b: Array, batch: tuple[int, ...]) -> tuple[Array, Callable[[Array], Array]]:
    """``b`` as ``(matrices, N, columns)``, and the way back to the broadcast shape.

    Batch axes of ``b`` that share one matrix become more columns, so it is factored once.
    """
    if b.shape[:-2] == batch:
        return b.reshape(math.prod(batch), *b.shape[-2:]), lambda x: x.reshape(b.shape)
    full = broadcast_batches(blocks=batch, b=b.shape[:-2])
    padded = (1,) * (len(full) - len(batch)) + batch
    shared = [axis for axis, length in enumerate(padded) if length == 1]
    last = list(range(-len(shared), 0))
    moved = np.moveaxis(np.broadcast_to(b, full + b.shape[-2:]), shared, last)
    count = b.shape[-1] * math.prod(full[axis] for axis in shared)
    columns = moved.reshape(math.prod(batch), b.shape[-2], count)
    return columns, lambda x: np.moveaxis(x.reshape(moved.shape), last, shared)
