"""`solve`, `logdet`, `inverse` and `predictors` in one call, for one matrix or a batch."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks, tuning
from .._base.arrays import Array, for_kernels
from .._base.public import public
from .._base.resources import require_memory
from .._recursion.costs import Size
from .._recursion.record import Progress
from .._solvers import select
from .._solvers.protocol import Task
from .batches import Batch, columns_by_matrix
from .polynomials import Predictors, unpack

if TYPE_CHECKING:
    from .matrix import BlockToeplitz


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
    if workers is None and type(b) is type(blocks) is np.ndarray:
        # Asking how many threads there may be would take a good part of a tiny solve's time.
        workers = 1 if blocks.size * b.size < tuning.TINY_PRODUCT else None
    try:
        batch = Batch(blocks, method, loading, workers, on_error, b)
    except checks.Empty:
        if (nothing := checks.floating(b, "b")).size:
            raise
        return nothing.copy()  # no equations, as SciPy allows
    rhs, dtype = (checks.finite if batch.raises else checks.floating)(b, "b"), batch.blocks.dtype
    checks.require_columns(rhs.shape, batch.size.rows, "b", True)
    columns, restore = columns_by_matrix(rhs[:, None] if rhs.ndim == 1 else rhs, batch.shape)
    result_type = dtype if dtype.kind == "c" else rhs.dtype
    x = batch.answer("solution", progress, for_kernels(columns, result_type).view(dtype))
    x = np.ascontiguousarray(restore(np.ascontiguousarray(x).view(result_type)))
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
    batch = Batch(blocks, method, loading, workers, on_error)
    values = batch.answer("logdet", progress)
    return values.reshape(batch.shape) if batch.shape else float(values[0])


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
    batch = Batch(blocks, method, loading, workers, on_error)
    shape = (*batch.shape, batch.size.rows, batch.size.rows)
    instead = "use solve(), or the inverse_operator() or inverse_diagonal() of factor()"
    require_memory(shape, batch.blocks.itemsize, "the inverse", instead)
    return batch.answer("inverse", progress).reshape(shape)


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
    batch = Batch(blocks, "auto", loading, workers, on_error)
    packed = batch.answer("predictors")
    return unpack(packed.reshape(batch.shape + packed.shape[1:]))


def ends_and_logdets(stack: Array) -> tuple[Array, Array]:
    """The scaled ``(..., 2m, m, n)`` polynomials and the log-determinants, for checked blocks.

    `_kernels.schur.results.inverse_ends` gives the scaling. Both results are NaN for a matrix
    that is not definite.
    """
    batch, (n, m, _) = stack.shape[:-3], stack.shape[-3:]
    packed = Batch(stack, "auto", 0.0, None, "nan").answer("ends")
    ends = np.ascontiguousarray(packed[:, :-1]).reshape(*batch, 2 * m, m, n)
    return ends, packed[:, -1].real.copy().reshape(batch)


def seconds_in_a_stack(n: int, m: int, is_complex: bool, columns: int) -> float:
    """What `solve` takes for each matrix of a batch; infinity unless it is by a compiled loop."""
    size = Size(m, n, is_complex, checks.worker_count(None))
    first = select.solvers(task := Task("solution", size, columns, is_batch=True))[0]
    return first.cost(task) if first.takes == "stack" else math.inf
