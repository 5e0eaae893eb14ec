"""`solve`, `logdet`, `inverse` and `predictors` in one call, for one matrix or a batch."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, for_kernels
from .._base.errors import about
from .._base.memory import require_memory
from .._recursion import costs
from .._recursion.record import Progress
from .._solvers import batched as stacks
from . import routes
from .matrix import BlockToeplitz
from .polynomials import Predictors
from .routes import Options, Plan

_TINY_PRODUCT = 1 << 20


def solve(
    blocks: ArrayLike | BlockToeplitz,
    b: ArrayLike,
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """Solve ``(R + loading * I) x = b`` to a backward error of 2e-15, or warn.

    It costs about what ``factor(blocks).solve(b)`` does, or less. With ``method="auto"`` it may
    skip the recursion, for conjugate gradients or for LAPACK; only `factor` is a proof that the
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
    chosen = routes.plan(_size(stack, options), columns.shape[2], options.method)
    x = _each_matrix(
        stack,
        chosen,
        options,
        lambda job: stacks.solve(job, columns),
        lambda one, i, *rest: routes.solve(one, columns[i], *rest),
        lambda: np.empty_like(columns),
    )
    x = restore(np.ascontiguousarray(x).view(result_type))
    return x[..., 0] if rhs.ndim == 1 else x


def logdet(
    blocks: ArrayLike | BlockToeplitz,
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Any:
    """``log det(R + loading * I)``: a float, or an array of the batch's shape.

    The arguments are those of `solve`, and it costs at most what `factor` does.

    Examples
    --------
    >>> round(float(np.exp(bt.logdet([2, 1]))), 12)
    3.0
    """
    stack, options = _prepare(blocks, method, loading, workers, progress)
    batch = stack.shape[:-3]
    values = _each_matrix(
        stack,
        routes.plan(_size(stack, options), 0, options.method),
        options,
        lambda job: stacks.solve(job, None),
        lambda one, i, *rest: routes.without_columns("logdet", one, *rest),
        lambda: np.empty(math.prod(batch)),
    )
    return values.reshape(batch) if batch else float(values[0])


def inverse(
    blocks: ArrayLike | BlockToeplitz,
    *,
    method: str = "auto",
    loading: float = 0.0,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Array:
    """The dense ``(..., N, N)`` inverse of ``R + loading * I``, as `Factorization.inverse`.

    The arguments are those of `solve`. The usual cost is O(m N^2).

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
    inverses = _each_matrix(
        stack,
        routes.inverse_plan(_size(stack, options), options.method),
        options,
        stacks.invert,
        lambda one, i, *rest: routes.without_columns("inverse", one, *rest),
        lambda: np.empty((math.prod(batch), size, size), stack.dtype),
    )
    return inverses.reshape(*batch, size, size)


def predictors(
    blocks: ArrayLike | BlockToeplitz, *, loading: float = 0.0, workers: int | None = None
) -> Predictors:
    """The `Predictors` of order ``n - 1`` for ``R + loading * I``, or for each of a batch.

    It is ``factor(blocks).predictors()``, at that cost or less: about a microsecond for a frame
    of linear prediction.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) array_like, or BlockToeplitz
        The lags. For frames of one channel, ``(frames, n)``, pass ``lags[..., None, None]``.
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
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    count, shapes = math.prod(batch), [(n - 1, m, m)] * 2 + [(m, m)] * 2
    fields = forward, backward, *errors = [np.empty((count, *s), stack.dtype) for s in shapes]
    done = np.empty(count, np.bool_)  # the results themselves go straight to their fields

    def compiled(job: stacks.Job) -> tuple[Array, Array]:
        return done, stacks.predict(job, (backward, forward), (errors[1], errors[0]))

    def single(one: Array, index: int, _: Plan, options: Options) -> bool:
        found = routes.factored(BlockToeplitz(one), options).predictors()
        for field, value in zip(fields, vars(found).values(), strict=True):
            field[index] = value
        return True

    chosen = routes.predictors_plan(_size(stack, options))
    _each_matrix(stack, chosen, options, compiled, single, lambda: done)
    return Predictors(*(field.reshape(batch + field.shape[1:]) for field in fields))


def _is_tiny(blocks: Any, b: Any) -> bool:
    """Whether asking how many threads there may be would take a good part of the time."""
    return type(b) is type(blocks) is np.ndarray and blocks.size * b.size < _TINY_PRODUCT


def _prepare(
    blocks: Any, method: Any, loading: Any, workers: Any, progress: Any
) -> tuple[Array, Options]:
    checks.callback(progress)
    method = checks.choice(method, "method", checks.METHODS)
    options = Options(method, checks.loading(loading), checks.worker_count(workers), progress)
    if isinstance(blocks, BlockToeplitz):
        blocks = blocks.blocks
    stack = checks.block_stack(blocks, batch=True)
    return for_kernels(stack), options


def _size(stack: Array, options: Options) -> costs.Size:
    return costs.Size(stack.shape[-1], stack.shape[-3], stack.dtype.kind == "c", options.workers)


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


def _each_matrix(
    stack: Array,
    chosen: Plan,
    options: Options,
    compiled: Callable[[stacks.Job], tuple[Array, Array]],
    single: Callable[..., Any],
    allocate: Callable[[], Array],
) -> Array:
    """One result for each matrix: from the compiled loop if it vouches, or else one by one."""
    batch = stack.shape[:-3]
    flat = stack.reshape(-1, *stack.shape[-3:])
    count, counting = len(flat), chosen.route != "compiled"
    if not counting:
        _, loading, workers, progress = options
        job = stacks.Job(flat, loading, chosen.leaf_steps, chosen.seconds, workers, progress)
        results, vouched = compiled(job)
        if np.count_nonzero(vouched) == count:
            options.finish(count)
            return results
    if not batch:
        return np.asarray(single(stack, 0, chosen, options))[None]
    if counting:
        results, vouched = allocate(), np.zeros(count, np.bool_)
    quiet = options._replace(progress=None)
    for i in np.flatnonzero(~vouched):
        with about(f"at batch index {tuple(map(int, np.unravel_index(i, batch)))}"):
            results[i] = single(flat[i], i, chosen, quiet)
        if counting and options.progress is not None and i + 1 < count:
            options.progress(int(i) + 1, count)
    options.finish(count)
    return results
