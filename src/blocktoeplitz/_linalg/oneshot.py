"""`solve`, `logdet`, `inverse` and `predictors` in one call, for one matrix or a batch."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, tuning
from .._base.arrays import Array, for_kernels
from .._base.errors import NotPositiveDefiniteError, about
from .._base.memory import require_memory
from .._base.public import public
from .._kernels.layouts import UNVERIFIED
from .._recursion.costs import Size
from .._recursion.record import Progress
from .._solvers import select
from .._solvers.protocol import Problem, Solver, Task, Wanted
from .._solvers.result import report
from . import polynomials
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


@public
def solve(
    blocks: "ArrayLike | BlockToeplitz",
    b: ArrayLike,
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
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
    method, loading, workers, progress
        As for `factor`. In a batch, ``progress`` counts matrices.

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
        stack, options = _prepare(blocks, method, loading, workers, progress)
    except checks.Empty:
        if (nothing := checks.floating(b, "b")).size:
            raise
        return nothing.copy()  # no equations, as SciPy allows
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    rhs = checks.right_hand_side(b, n * m, batch=True)
    columns, restore = _columns_by_matrix(rhs[:, None] if rhs.ndim == 1 else rhs, batch)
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
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """Return ``log det(R + loading * I)`` for a positive definite block Toeplitz ``R``.

    It costs at most what `factor` does.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    method, loading, workers, progress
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
    stack, options = _prepare(blocks, method, loading, workers, progress)
    batch, values = stack.shape[:-3], _each_matrix("logdet", stack, options)
    return values.reshape(batch) if batch else float(values[0])


@public
def inverse(
    blocks: "ArrayLike | BlockToeplitz",
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """Return the dense inverse of ``R + loading * I``, for a definite block Toeplitz ``R``.

    The usual cost is O(m N^2) beyond that of `factor`; see `Factorization.inverse`.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them.
    method, loading, workers, progress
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
    stack, options = _prepare(blocks, method, loading, workers, progress)
    batch, size = stack.shape[:-3], stack.shape[-3] * stack.shape[-1]
    instead = "use solve(), or the inverse_operator() or inverse_diagonal() of factor()"
    require_memory((*batch, size, size), stack.itemsize, "the inverse", instead)
    return _each_matrix("inverse", stack, options).reshape(*batch, size, size)


@public
def predictors(
    blocks: "ArrayLike | BlockToeplitz", *, loading: float = 0.0, workers: int | None = None
) -> Predictors:
    """Return the linear `Predictors` of order ``n - 1`` for ``R + loading * I``, or for a batch.

    It is ``factor(blocks).predictors()``, at that cost or less: about a microsecond for a frame
    of linear prediction.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The first block **column** of ``R``, or a batch of them. For frames of one channel,
        ``(frames, n)``, pass ``lags[..., None, None]``.
    loading, workers
        As for `factor`.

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
    stack, options = _prepare(blocks, "auto", loading, workers, None)
    packed = _each_matrix("predictors", stack, options)
    return polynomials.unpack(packed.reshape(stack.shape[:-3] + packed.shape[1:]))


def inverse_ends(stack: Array) -> tuple[Array, Array]:
    """The scaled ``(..., 2m, m, n)`` polynomials and the log-determinants, for checked blocks.

    `_kernels.schur.predictors.inverse_ends` gives the scaling. Both results are NaN for a matrix
    that is not definite.
    """
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    packed = _each_matrix("ends", stack, _Options("auto", 0.0, checks.worker_count(None), None))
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
    blocks: Any, method: Any, loading: Any, workers: Any, progress: Any
) -> tuple[Array, _Options]:
    checks.callback(progress)
    method = checks.choice(method, "method", checks.METHODS)
    options = _Options(method, checks.loading(loading), checks.worker_count(workers), progress)
    stack = checks.block_stack(
        blocks._blocks if isinstance(blocks, HasBlocks) else blocks, batch=True
    )
    return for_kernels(stack), options


def _columns_by_matrix(b: Array, batch: tuple[int, ...]) -> tuple[Array, Callable[[Array], Array]]:
    """``b`` as ``(matrices, N, columns)``, and the way back to the broadcast shape.

    Batch axes of ``b`` that share one matrix become more columns, so it is factored once.
    """
    if b.shape[:-2] == batch:
        return b.reshape(math.prod(batch), *b.shape[-2:]), lambda x: x.reshape(b.shape)
    try:
        full = np.broadcast_shapes(batch, b.shape[:-2])
    except ValueError:
        raise ValueError(
            f"the batch shapes of blocks, {batch}, and of b, {b.shape[:-2]}, do not broadcast"
        ) from None
    padded = (1,) * (len(full) - len(batch)) + batch
    shared = [axis for axis, length in enumerate(padded) if length == 1]
    last = list(range(-len(shared), 0))
    moved = np.moveaxis(np.broadcast_to(b, full + b.shape[-2:]), shared, last)
    count = b.shape[-1] * math.prod(full[axis] for axis in shared)
    columns = moved.reshape(math.prod(batch), b.shape[-2], count)
    return columns, lambda x: np.ascontiguousarray(
        np.moveaxis(x.reshape(moved.shape), last, shared)
    )


def _one_matrix(problem: Problem, solvers: Sequence[Solver]) -> Any:
    """The answer of the first solver that needs no factorization and does not decline.

    If there is none, the matrix is factored, and the factorization answers, warns or raises.
    """
    task, progress = problem.task, problem.progress
    for solver in solvers:
        if solver.takes == "matrix":
            result = report(solver.solve(problem), task.wanted, task.size)
            if not result.reason:
                if progress is not None:
                    progress(task.size.n, task.size.n)
                return result.value
    options = problem.loading, task.method, task.size.workers, progress, vars(problem).get("system")
    try:
        factorization = factor_checked(hermitian_blocks(problem.blocks), *options)
    except NotPositiveDefiniteError:
        if task.wanted != "ends":
            raise
        return np.full_like(task.blank_results(1)[0], np.nan)
    system = system_of(factorization)
    if task.wanted == "ends":
        warn_if_singular(system, "the log-determinant")
        return system.packed_ends()
    if task.wanted == "solution":
        return factorization.solve(problem.b)
    if task.wanted == "predictors":
        return polynomials.packed_predictors(system, task.size.n - 1)
    return factorization.logdet if task.wanted == "logdet" else factorization.inverse()


def _each_matrix(wanted: Wanted, stack: Array, options: _Options, b: Array | None = None) -> Array:
    """One result for each matrix: from a compiled loop if it verifies them, or else one by one."""
    method, loading, workers, progress = options
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    flat = stack.reshape(-1, n, m, m)
    count, size = len(flat), Size(m, n, stack.dtype.kind == "c", workers)
    b = np.empty((count, n * m, 0), stack.dtype) if b is None else b
    task = Task(wanted, size, b.shape[2], method, count > 1)
    solvers = select.solvers(task) if b.size or wanted != "solution" else ()
    results = None
    rest: Sequence[int] = range(count)
    if is_stacked := bool(solvers) and solvers[0].takes == "stack":
        result = report(solvers[0].solve(Problem(task, flat, b, loading, progress)), wanted, size)
        results = result.value
        rest = np.flatnonzero(result.steps == UNVERIFIED).tolist() if result.reason else []
    if rest and not batch:
        return np.asarray(_one_matrix(Problem(task, stack, b[0], loading, progress), solvers))[None]
    results = task.blank_results(count) if results is None else results
    for i in rest:
        with about(f"at batch index {tuple(map(int, np.unravel_index(i, batch)))}"):
            results[i] = _one_matrix(Problem(task, flat[i], b[i], loading), solvers)
        if progress is not None and not is_stacked and i + 1 < count:
            progress(i + 1, count)
    if progress is not None:
        progress(count, count)
    return results
