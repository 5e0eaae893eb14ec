"""`solve`, `logdet`, `inverse` and `predictors` in one call, for one matrix or a batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import repeat
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, tuning
from .._base.arrays import Array, for_kernels
from .._base.errors import about, quiet
from .._base.memory import require_memory
from .._base.public import public
from .._base.threads import run_shared, split
from .._kernels.layouts import UNVERIFIED
from .._recursion.costs import Size
from .._recursion.record import Progress
from .._solvers import select, stopping
from .._solvers.protocol import Problem, Solver, Task, Wanted
from .._solvers.result import report
from .._solvers.short import Head
from . import batches, polynomials
from .blocks import HasBlocks, hermitian_blocks
from .diagnosis import warn_if_singular
from .factorization import factor_checked, system_of
from .polynomials import Predictors

if TYPE_CHECKING:
    from .matrix import BlockToeplitz


class _Options(NamedTuple):
    method: str
    loading: float
    workers: int
    progress: Progress | None
    raises: bool


@public
def solve(
    blocks: "ArrayLike | BlockToeplitz",
    b: ArrayLike,
    *,
    method: str = "auto",
    loading: ArrayLike = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
    on_error: str = "raise",
) -> Array:
    """Solve ``(R + loading * I) x = b`` to a backward error of 2e-15, or warn.

    ``R`` is Hermitian positive definite and block Toeplitz, with ``N = m * n`` rows. The backward
    error is ``|Rx - b| / (|R||x| + |b|)``, for each column.

    It costs about what ``factor(blocks).solve(b)`` does, or less. With ``method="auto"`` it may
    use conjugate gradients or LAPACK in place of the recursion, so only `factor` proves that the
    matrix is definite. To solve again with the same matrix, use `factor`.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    b : (N,) or (..., N, k) array_like
        A 2-D ``b`` is always ``k`` columns. Batch axes broadcast with those of ``blocks``.
    loading : float or array_like
        An amount to add to the diagonal. An array gives each matrix its own amount: its axes are
        batch axes, which broadcast with the others.
    method, workers, progress
        As for `factor`. In a batch, ``progress`` counts matrices.
    on_error : {"raise", "nan"}
        With ``"nan"``, a bad item gets NaN and the others are answered. A matrix is bad unless it
        is finite, Hermitian and positive definite, with a loading of zero or more. A column of
        ``b`` is bad if it is not finite, or if its solution overflows.

    Returns
    -------
    x : (..., N) or (..., N, k) ndarray

    Raises
    ------
    NotPositiveDefiniteError
        As for `factor`. In a batch, the message names the matrix.

    Examples
    --------
    >>> bt.solve([2, 1], [3, 3])
    array([1., 1.])
    """
    if workers is None and _is_tiny(blocks, b):
        workers = 1
    try:
        stack, options = _prepare(blocks, method, loading, workers, progress, on_error, b)
    except checks.Empty:
        if (nothing := checks.floating(b, "b")).size:
            raise
        return nothing.copy()  # no equations, as SciPy allows
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    rhs = (checks.finite if options.raises else checks.floating)(b, "b")
    checks.require_columns(rhs.shape, n * m, "b", True)
    columns, restore = batches.columns_by_matrix(rhs[:, None] if rhs.ndim == 1 else rhs, batch)
    result_type = stack.dtype if stack.dtype.kind == "c" else rhs.dtype
    columns = for_kernels(columns, result_type).view(stack.dtype)
    x = _each_matrix("solution", stack, options, columns)
    x = restore(np.ascontiguousarray(x).view(result_type))
    return x[..., 0] if rhs.ndim == 1 else x


@public
def logdet(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    method: str = "auto",
    loading: ArrayLike = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
    on_error: str = "raise",
) -> Any:
    """Return ``log det(R + loading * I)`` for a positive definite block Toeplitz ``R``.

    It costs at most what `factor` does.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    method, loading, workers, progress, on_error
        As for `solve`.

    Returns
    -------
    float or ndarray
        For a batch, an array of the batch's shape.

    Examples
    --------
    >>> round(float(np.exp(bt.logdet([2, 1]))), 12)
    3.0
    """
    stack, options = _prepare(blocks, method, loading, workers, progress, on_error)
    batch, values = stack.shape[:-3], _each_matrix("logdet", stack, options)
    return values.reshape(batch) if batch else float(values[0])


@public
def inverse(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    method: str = "auto",
    loading: ArrayLike = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
    on_error: str = "raise",
) -> Array:
    """Return the dense inverse of ``R + loading * I``, for a definite block Toeplitz ``R``.

    The usual cost is O(m N^2) beyond that of `factor`; see `Factorization.inverse`.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    method, loading, workers, progress, on_error
        As for `solve`.

    Returns
    -------
    (..., N, N) ndarray
        With ``N = m * n``.

    Examples
    --------
    >>> 3 * bt.inverse([2, 1])
    array([[ 2., -1.],
           [-1.,  2.]])
    """
    stack, options = _prepare(blocks, method, loading, workers, progress, on_error)
    batch, size = stack.shape[:-3], stack.shape[-3] * stack.shape[-1]
    instead = "use solve(), or the inverse_operator() or inverse_diagonal() of factor()"
    require_memory((*batch, size, size), stack.itemsize, "the inverse", instead)
    return _each_matrix("inverse", stack, options).reshape(*batch, size, size)


@public
def predictors(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    loading: ArrayLike = 0.0,
    workers: int | None = None,
    on_error: str = "raise",
) -> Predictors:
    """Return the linear `Predictors` of order ``n - 1`` for ``R + loading * I``, or for a batch.

    It is ``factor(blocks).predictors()``, at that cost or less: about a microsecond for a frame
    of linear prediction.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them. For frames of one channel,
        ``(frames, n)``, pass ``lags[..., None, None]``.
    loading, workers, on_error
        As for `solve`.

    Returns
    -------
    Predictors
        Each field has the batch's axes in front.

    Examples
    --------
    >>> lags = np.array([[1, 0.5], [2, -0.5]])
    >>> bt.predictors(lags[..., None, None]).forward.ravel()
    array([-0.5 ,  0.25])
    """
    stack, options = _prepare(blocks, "auto", loading, workers, None, on_error)
    packed = _each_matrix("predictors", stack, options)
    return polynomials.unpack(packed.reshape(stack.shape[:-3] + packed.shape[1:]))


def inverse_ends(stack: Array) -> tuple[Array, Array]:
    """The scaled ``(..., 2m, m, n)`` polynomials and the log-determinants, for checked blocks.

    `_kernels.schur.predictors.inverse_ends` gives the scaling. Both results are NaN for a matrix
    that is not definite.
    """
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    options = _Options("auto", 0.0, checks.worker_count(None), None, raises=False)
    packed = _run_solvers(
        "ends", stack, options, np.empty((math.prod(batch), n * m, 0), stack.dtype)
    )
    ends = np.ascontiguousarray(packed[:, :-1]).reshape(*batch, 2 * m, m, n)
    return ends, packed[:, -1].real.copy().reshape(batch)


def seconds_in_a_stack(n: int, m: int, is_complex: bool, columns: int) -> float:
    """What `solve` takes for each matrix of a batch; infinity unless it is by a compiled loop."""
    size = Size(m, n, is_complex, checks.worker_count(None))
    first = select.solvers(task := Task("solution", size, columns, is_batch=True))[0]
    return first.cost(task) if first.takes == "stack" else math.inf


def _is_tiny(blocks: Any, b: Any) -> bool:
    """Whether asking how many threads there may be would take a good part of the time."""
    return type(b) is type(blocks) is np.ndarray and blocks.size * b.size < tuning.TINY_PRODUCT


def _prepare(
    blocks: Any, method: Any, loading: Any, workers: Any, progress: Any, on_error: Any, b: Any = ()
) -> tuple[Array, _Options]:
    """The checked blocks and options. Blocks that are not finite pass if they are to give NaN."""
    checks.callback(progress)
    method = checks.choice(method, "method", checks.METHODS)
    raises = checks.choice(on_error, "on_error", batches.ON_ERROR) == "raise"
    given = blocks._blocks if isinstance(blocks, HasBlocks) else blocks
    stack = checks.block_stack(given, batch=True, may_be_nonfinite=not raises)
    if raises and (type(loading) is float or not np.ndim(loading)):
        amount = checks.loading(loading)
    else:
        others, (n, m, _) = stack.shape[:-3] + np.shape(b)[:-2], stack.shape[-3:]
        stack, amount = batches.add_loadings(stack, loading, raises), 0.0
        batches.warn_if_loading_is_noise(np.shape(loading), others, n, m)
    return for_kernels(stack), _Options(
        method, amount, checks.worker_count(workers), progress, raises
    )


def _head_of(problem: Problem) -> Head | None:
    """With short memory, no solver is quicker than the factorization."""
    return stopping.find_head(problem.blocks, problem.loading, problem.task.size.workers)


def _one_matrix(problem: Problem, solvers: Sequence[Solver], head: Head | None = None) -> Any:
    """The answer of the first solver that needs no factorization and does not decline.

    If there is none, the matrix is factored, and the factorization answers, warns or raises.
    """
    task, progress, head = problem.task, problem.progress, head or _head_of(problem)
    for solver in () if head else solvers:
        if solver.takes == "matrix":
            result = report(solver.solve(problem), task.wanted, task.size)
            if not result.reason:
                if progress is not None:
                    progress(task.size.n, task.size.n)
                return result.value
    options = problem.loading, task.method, task.size.workers, progress
    start = head or vars(problem).get("system")
    factorization = factor_checked(hermitian_blocks(problem.blocks), *options, start)
    system = system_of(factorization)
    if task.wanted == "ends":
        warn_if_singular(system, "the log-determinant")
        return system.packed_ends()
    if task.wanted == "solution":
        return factorization.solve(problem.b)
    if task.wanted == "predictors":
        return polynomials.packed_predictors(system, task.size.n - 1)
    return factorization.logdet if task.wanted == "logdet" else factorization.inverse()


def _or_nan(problem: Problem, solvers: Sequence[Solver], head: Head | None = None) -> Any:
    """`_one_matrix`, with NaN in place of an error. Each column of a solution fails on its own."""
    try:
        return _one_matrix(problem, solvers, head)
    except ValueError as error:
        result = np.full_like(problem.task.blank_results(1)[0], np.nan)
        is_overflow = isinstance(error, checks.Overflow) and problem.task.columns > 1
    for j in range(problem.task.columns if is_overflow else 0):
        alone = replace(problem, task=problem.task._replace(columns=1), b=problem.b[:, [j]].copy())
        result[:, j] = _or_nan(alone, ())[:, 0]
    return result


def _each_matrix(wanted: Wanted, stack: Array, options: _Options, b: Array | None = None) -> Array:
    """One result for each matrix. Unless errors are raised, what is not finite is set aside."""
    n, m, _ = stack.shape[-3:]
    b = np.empty((math.prod(stack.shape[:-3]), n * m, 0), stack.dtype) if b is None else b
    if options.raises:
        return _run_solvers(wanted, stack, options, b)
    is_good = np.asarray(np.isfinite(stack).all((-1, -2, -3)))
    is_good_column = np.isfinite(b).all(1, keepdims=True)
    if not is_good.all():
        identity = np.eye(m) * (np.arange(n) == 0)[:, None, None]
        stack = np.where(is_good[..., None, None, None], stack, identity)
    results = _run_solvers(wanted, stack, options, np.where(is_good_column, b, 0))
    results[~is_good.ravel()] = np.nan
    return np.where(is_good_column, results, np.nan) if wanted == "solution" else results


def _one_by_one(
    stack: Problem, items: Sequence[int], batch: tuple[int, ...], raises: bool, results: Array
) -> None:
    """Fill in those items. Threads take large ones at once, and leave what must warn or raise."""
    task, progress, count = stack.task, stack.progress, len(results)
    threads = select.batch_threads(task, len(items))
    shared = task._replace(size=task.size._replace(workers=task.size.workers // threads))

    def answer(i: int, task: Task, method: Callable[..., Any]) -> None:
        solvers = select.solvers(task) if stack.b.size or task.wanted != "solution" else ()
        results[i] = method(Problem(task, stack.blocks[i], stack.b[i], stack.loading), solvers)

    def try_quietly(i: int) -> bool:
        with quiet():
            answer(i, shared, _one_matrix)
            return True
        return False

    for wave in split(len(items), 1 if progress is None else len(items) // threads):
        done = run_shared(try_quietly, items[wave], threads) if threads > 1 else repeat(False)
        for i, is_done in zip(items[wave], done, strict=False):
            if not is_done:
                with about(f"at batch index {tuple(map(int, np.unravel_index(i, batch)))}"):
                    answer(i, task, _one_matrix if raises else _or_nan)
            if progress is not None and i + 1 < count:
                progress(i + 1, count)


def _run_solvers(wanted: Wanted, stack: Array, options: _Options, b: Array) -> Array:
    """The results from a compiled loop if it verifies them, or else one by one."""
    method, loading, workers, progress, raises = options
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    flat = stack.reshape(-1, n, m, m)
    count, size = len(flat), Size(m, n, stack.dtype.kind == "c", workers)
    task = Task(wanted, size, b.shape[2], method, count > 1)
    solvers = select.solvers(task) if b.size or wanted != "solution" else ()
    results = head = None
    rest: Sequence[int] = range(count)
    is_stacked = bool(solvers) and solvers[0].takes == "stack"
    if is_stacked and count and stopping.first_head(size):  # the first matrix speaks for a batch
        is_stacked = not (head := _head_of(Problem(task, flat[0], b[0], loading)))
    if is_stacked:
        result = report(solvers[0].solve(Problem(task, flat, b, loading, progress)), wanted, size)
        results = result.value
        rest = np.flatnonzero(result.steps == UNVERIFIED).tolist() if result.reason else []
    if rest and not batch:
        answer = _one_matrix if raises else _or_nan
        problem = Problem(task, stack, b[0], loading, progress)
        return np.asarray(answer(problem, solvers, head))[None]
    results = task.blank_results(count) if results is None else results
    if rest:
        problem = Problem(task, flat, b, loading, None if is_stacked else progress)
        _one_by_one(problem, rest, batch, raises, results)
    if progress is not None:
        progress(count, count)
    return results
