"""Few blocks, which leave little structure to gain from: LAPACK's Cholesky, checked."""

import math
from functools import cache, partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._base import tuning, workspace
from .._base.arrays import Array, mirror_upper
from .._base.memory import fits_in_memory
from .._kernels.equilibration import Strides, equilibrate
from .._kernels.schur.determinant import cholesky_logdet
from .._kernels.solve import cholesky, direct
from .._recursion import costs
from . import blocked
from .protocol import INVALID, Declined, Problem, Solver, Task
from .refinement import by_substitution


@cache
def _routines(dtype: np.dtype) -> SimpleNamespace:
    names = "potrf", "potrs", "potri"
    return SimpleNamespace(**{name: get_lapack_funcs(name, dtype=dtype) for name in names})


def _factor_in_place(matrix: Array) -> bool:
    if blocked.is_long(matrix):
        return blocked.cholesky_in_place(matrix)
    return not _routines(matrix.dtype).potrf(matrix, lower=1, clean=0, overwrite_a=1)[1]


def _substitute(factor: Array, b: Array) -> Array:
    """``R^-1 b`` for equilibrated ``(N, k)`` columns, given the factor of ``conj(R)``."""
    return _routines(factor.dtype).potrs(factor, b.conj(), lower=1)[0].conj()


def _cost(task: Task) -> float:
    size, rows = task.size, task.size.m * task.size.n
    if not fits_in_memory(3 * rows**2 * size.dtype.itemsize):  # with room, as the choice is cached
        return math.inf
    inverts = task.wanted == "inverse"
    flops = rows**2 * (rows * (1 if inverts else 1 / 3) + 2 * task.columns)
    passes = tuning.DENSE_INVERSE_PASSES if inverts else tuning.DENSE_FACTOR_PASSES
    passes += task.columns * tuning.DENSE_COLUMN_PASSES
    call = tuning.DENSE_CALL_COST * (tuning.DENSE_INVERSE_CALL_RATIO if inverts else 1)
    return call + costs.dense_flops(size, flops) + passes * costs.dense_pass(size)


def _solve(problem: Problem) -> Any:
    blocks, b, wanted = problem.blocks, problem.b, problem.task.wanted
    (n, m, _), (rows, count) = blocks.shape, b.shape
    exponents, scales, top = np.empty(m, np.intp), np.empty(m), np.empty((m, rows), blocks.dtype)
    if not equilibrate(
        blocks, problem.loading, exponents, scales, top.ravel(), Strides(rows, 1, m)
    ):
        return INVALID
    matrix = np.empty((rows, rows), blocks.dtype)
    direct.fill_upper(top, matrix)
    if not _factor_in_place(factor := matrix.T):  # to LAPACK, the lower triangle of conj(R)
        return Declined("the matrix is not definite")
    # LAPACK is quicker with many columns. Given none, the kernel still tests the condition.
    are_few = count <= min(tuning.DENSE_KERNEL_COLUMNS, tuning.CALL_SCALAR_PRODUCTS // rows**2)
    own = b if are_few else np.empty((rows, 0), b.dtype)
    x, doubles = np.empty_like(own), cholesky.solve_work((m, own.shape[1], n), b.dtype)
    if not workspace.call(cholesky.solve, doubles, top, matrix, exponents, own, x):
        return Declined("the matrix is ill conditioned, or the solution is out of range")
    if wanted == "logdet":
        return cholesky_logdet(matrix, exponents)
    if wanted == "inverse":
        inverse = mirror_upper(_routines(blocks.dtype).potri(factor, lower=1, overwrite_c=1)[0].T)
        inverse *= (scales := np.tile(scales, n))
        inverse *= scales[:, None]
        return inverse
    return x if own is b else by_substitution(problem.system, partial(_substitute, factor), b)


SOLVER = Solver("dense", ("solution", "logdet", "inverse"), _cost, _solve)
