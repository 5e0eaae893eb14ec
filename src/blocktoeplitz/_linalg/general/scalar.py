"""Drop-in replacements for SciPy's `solve_toeplitz` and `matmul_toeplitz`."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks, tuning
from ..._base.arrays import COMPLEX, REAL, Array, for_kernels
from ..._base.public import public
from ..._base.resources import available_cores
from ..._convolution.toeplitz import GeneralProduct, diagonals_of
from ..._kernels.layouts import UNVERIFIED
from ..._recursion.costs import Size
from ..._solvers import select
from ..._solvers.columns import in_chunks
from ..._solvers.general import stack as general
from .. import oneshot
from ..batches import at_index, broadcast_batches
from . import square


def _arguments(c_or_cr: Any, b: Any, name: str) -> tuple[Array, Array | None, Array]:
    if b is None:
        raise ValueError(f"{name} must be an array, not None")
    if isinstance(c_or_cr, tuple) and len(c_or_cr) != 2:
        raise ValueError(f"a tuple must be (c, r), but this has {len(c_or_cr)} items; pass a list")
    c, r = c_or_cr if isinstance(c_or_cr, tuple) else (c_or_cr, None)
    c, r = checks.floating(c, "c"), None if r is None else checks.floating(r, "r")
    b = checks.floating(b, name)
    if not (c.ndim and b.ndim and (r is None or r.ndim)):
        raise ValueError(f"c, r and {name} must each have at least one dimension")
    width, rows = (c if r is None else r).shape[-1], b.shape[-2 if b.ndim > 1 else 0]
    if width != rows:
        raise ValueError(
            f"Incompatible dimensions: the matrix has {width} columns, and {name} {rows} rows"
        )
    return c, r, b


def _stacks(c: Array, r: Array, b: Array) -> tuple[Array, Array, Array, tuple[int, ...]]:
    """``(count, n, 1, 1)`` columns and rows, ``(count, n, k)`` vectors, and the batch's shape."""
    dtype = COMPLEX if "c" in (c.dtype.kind, r.dtype.kind, b.dtype.kind) else REAL
    b, batch = b[:, None] if b.ndim == 1 else b, tuple[int, ...]()
    if c.ndim + r.ndim + b.ndim > 4:
        batch = broadcast_batches(c=c.shape[:-1], r=r.shape[:-1], vectors=b.shape[:-2])
        c, r = (np.broadcast_to(part, batch + part.shape[-1:]) for part in (c, r))
        b = np.broadcast_to(b, batch + b.shape[-2:])
    count = math.prod(batch)
    return (
        for_kernels(c, dtype).reshape(count, c.shape[-1], 1, 1),
        for_kernels(r, dtype).reshape(count, r.shape[-1], 1, 1),
        for_kernels(b, dtype).reshape(count, *b.shape[-2:]),
        batch,
    )


def _finite_columns(c: Array, r: Array, b: Array) -> Array:
    """Which columns of ``b`` get a result that is not NaN, for one item of a batch."""
    return np.asarray(np.isfinite(b).all(axis=0) & np.isfinite(c).all() & np.isfinite(r[1:]).all())


def _require_finite(c: Array, r: Array | None, b: Array, name: str) -> None:
    for part, own in ((c, "c"), (r, "r"), (b, name)):
        if part is not None:
            checks.finite(part, own)


def _are_hermitian(c: Array, r: Array | None) -> bool:
    """Whether every matrix of the batch is exactly Hermitian."""
    if c.dtype.kind == "c" and c[..., 0].imag.any():
        return False
    if r is None:
        return True
    # One entry settles most matrices.
    is_alike = c.shape == r.shape and (c.shape[-1] == 1 or c.item(1) == r.item(1).conjugate())
    return is_alike and bool((r[..., 1:] == c[..., 1:].conj()).all())


def _is_band(c: Array, r: Array | None, is_hermitian: bool) -> bool:
    """Whether one matrix is a band, with diagonals on both sides, that LU solves most quickly."""
    row = c if r is None else r
    has_both_sides = c.ndim == row.ndim == 1 and bool(c[1:].any() and row[1:].any())
    return has_both_sides and square.is_banded(c[:, None, None], row[:, None, None], is_hermitian)


@public
def solve_toeplitz(c_or_cr: Any, b: ArrayLike, check_finite: bool = True) -> Array:
    """Solve ``T x = b``, as `scipy.linalg.solve_toeplitz`, to a backward error of 1e-14, or warn.

    Unlike SciPy's, it takes any nonsingular matrix, whatever its leading minors. It costs
    O(n log^2 n). The method, errors and warnings are those of `GeneralBlockToeplitz.solve`.

    Parameters
    ----------
    c_or_cr : (..., n) array_like, or a tuple of two
        The first column ``c``, and the first row ``r``, whose first entry is ignored. By default
        ``r`` is the conjugate of ``c``.
    b : (n,) or (..., n, k) array_like
        The right-hand sides. Their batch axes broadcast against those of ``c`` and ``r``.
    check_finite : bool
        If False, NaN or infinity gives NaN in the columns that it reaches, and not an error.

    Returns
    -------
    x : (..., n) or (..., n, k) ndarray of float64 or complex128

    Examples
    --------
    >>> bt.solve_toeplitz(([0, 1], [0, 2]), [4, 3]).round(12)
    array([3., 2.])
    """
    c, r, rhs = _arguments(c_or_cr, b, "b")
    n = c.shape[-1]
    if r is not None and r.shape[-1] != n:
        raise ValueError(f"Incompatible dimensions: c has {n} entries, and r {r.shape[-1]}")
    is_hermitian = bool(c.size) and _are_hermitian(c, r)
    is_band = c.size >= tuning.BAND_LEAST_ROWS and _is_band(c, r, is_hermitian)
    if is_hermitian and rhs.size and (c[..., 0].real > 0).all() and not is_band:
        own_b = rhs if r is None or r.dtype.kind != "c" else rhs.astype(COMPLEX)
        with suppress(ValueError):  # what follows gives any error in the terms of this function
            return oneshot.solve(c if c.ndim == 1 else c[..., None, None], own_b)
    columns, rows, stack, batch = _stacks(c, c.conj() if r is None else r, rhs)
    shape = batch + rhs.shape[-2:]
    if not stack.size:
        return np.empty(shape, stack.dtype)
    workers = 1 if c.size * rhs.size < tuning.TINY_PRODUCT else checks.worker_count(None)
    size, widening = Size(1, n, stack.dtype.kind == "c", workers), 2 - is_hermitian
    if not is_band and select.stacks_general(size, stack.shape[2], widening):
        _, x, _, steps, reason = general.solve(size, widening, columns, rows, stack)
        if not reason:
            return x.reshape(shape)
    else:
        x, steps = np.empty_like(stack), np.full(len(stack), UNVERIFIED)
    if check_finite:
        _require_finite(c, r, rhs, "b")
    for i in np.flatnonzero(steps == UNVERIFIED).tolist():
        own: Any = slice(None)
        if not check_finite:
            x[i], own = np.nan, _finite_columns(columns[i], rows[i], stack[i])
        if stack[i][:, own].size:
            with at_index(i, batch):
                solve = square.solver(columns[i], rows[i], workers, may_be_definite=bool(batch))
                x[i][:, own] = solve(stack[i][:, own])
    return x.reshape(shape)


@public
def matmul_toeplitz(
    c_or_cr: Any, x: ArrayLike, check_finite: bool = False, workers: int | None = None
) -> Array:
    """Return ``T @ x`` by FFT, as `scipy.linalg.matmul_toeplitz` does.

    For a matrix of ``height`` rows and ``width`` columns, each column of ``x`` costs
    O((height + width) log(height + width)).

    Parameters
    ----------
    c_or_cr : (..., height) array_like, or a tuple of that and (..., width)
        The first column and row, as for `solve_toeplitz`, but the matrix need not be square.
    x : (width,) or (..., width, k) array_like
        The vectors to multiply.
    check_finite : bool
        As for `solve_toeplitz`.
    workers : int, optional
        The most threads to use; by default one. A negative number counts back from all the cores.

    Returns
    -------
    y : (..., height) or (..., height, k) ndarray of float64 or complex128

    Examples
    --------
    >>> bt.matmul_toeplitz(([1, 2, 3], [1, 5]), [1, 1]).round(12)
    array([6., 3., 5.])
    """
    c, r, given = _arguments(c_or_cr, x, "x")
    if check_finite:
        _require_finite(c, r, given, "x")
    threads = 1 if workers is None else checks.integer(workers, "workers", -available_cores())
    threads = checks.worker_count(threads + (available_cores() + 1) * (threads < 0))
    columns, rows, stack, batch = _stacks(c, c.conj() if r is None else r, given)
    y = np.zeros((len(stack), height := c.shape[-1], stack.shape[2]), stack.dtype)
    for i in range(len(y) if y.size and stack.size else 0):
        own = _finite_columns(columns[i], rows[i], stack[i])
        product = GeneralProduct(diagonals_of(columns[i], rows[i]), len(rows[i]), threads)
        y[i][:, ~own] = np.nan
        with at_index(i, batch):
            y[i][:, own] = in_chunks(product, stack[i][:, own], height, 1, y.dtype)
    return y.reshape(*batch, height, *given.shape[-2:][1:])
