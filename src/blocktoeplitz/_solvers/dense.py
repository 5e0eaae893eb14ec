"""Few blocks leave little structure to gain from, so LAPACK factors the dense matrix."""

import math

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import mirror_upper
from .._base.resources import fits_in_memory
from .._base.routines import cholesky_in_place, lapack
from .._kernels.equilibration import Strides, equilibrate
from .._kernels.layouts import UNVERIFIED
from .._kernels.solve import checked, direct
from .._recursion import costs
from .protocol import INVALID, Problem, Result, Solver, Task
from .refinement import solve_by_substitution


def _cost(task: Task) -> float:
    size, rows = task.size, task.size.rows
    if not fits_in_memory(3 * rows**2 * size.dtype.itemsize):  # with room, as the choice is cached
        return math.inf
    inverts = task.wanted == "inverse"
    flops = rows**2 * (rows * (1 if inverts else 1 / 3) + 2 * task.columns)
    passes = tuning.DENSE_INVERSE_PASSES if inverts else tuning.DENSE_FACTOR_PASSES
    passes += task.columns * tuning.DENSE_COLUMN_PASSES
    call = tuning.DENSE_CALL_COST * (tuning.DENSE_INVERSE_CALL_RATIO if inverts else 1)
    return call + costs.dense_flops(size, flops) + passes * costs.dense_pass(size)


def _solve(problem: Problem) -> Result:
    blocks, b, wanted = problem.blocks, problem.b, problem.task.wanted
    (n, m, _), (rows, count) = blocks.shape, b.shape
    exponents, scales, top = np.empty(m, np.intp), np.empty(m), np.empty((m, rows), blocks.dtype)
    outputs = exponents, scales, top.ravel(), Strides(rows, 1, m)
    if not equilibrate(blocks, problem.loading, *outputs):
        return Result(SOLVER.name, reason=INVALID)
    matrix = np.empty((rows, rows), blocks.dtype)
    direct.fill_upper(top, matrix)
    factor = matrix.T  # to LAPACK, the lower triangle of conj(R)
    if cholesky_in_place(factor, clean=False):
        return Result(SOLVER.name, reason="the matrix is not definite")
    # LAPACK is quicker with many columns. Given none, the kernel still tests the condition.
    are_few = count <= min(tuning.DENSE_KERNEL_COLUMNS, tuning.CALL_SCALAR_PRODUCTS // rows**2)
    own = b if are_few else np.empty((rows, 0), b.dtype)
    x, errors = np.empty_like(own), np.empty(own.shape[1])
    doubles = checked.dense_work((m, len(errors), n), b.dtype)
    steps = workspace.call(checked.solve_dense, doubles, top, matrix, exponents, own, x, errors)
    if steps == UNVERIFIED:
        reason = "the matrix is ill conditioned, or the solution is out of range"
        return Result(SOLVER.name, reason=reason)
    if wanted == "logdet":
        pivots = matrix.diagonal().real.reshape(n, m) / scales
        return Result(SOLVER.name, 2 * float(np.log(pivots).sum()))
    if wanted == "inverse":
        inverse = mirror_upper(lapack("potri", blocks.dtype)(factor, lower=1, overwrite_c=1)[0].T)
        inverse *= (scales := np.tile(scales, n))
        inverse *= scales[:, None]
        return Result(SOLVER.name, inverse)
    if are_few:
        return Result(SOLVER.name, x, errors, steps)
    solve = lapack("potrs", blocks.dtype)
    return solve_by_substitution(
        SOLVER.name, problem.system, lambda r: solve(factor, r.conj(), lower=1)[0].conj(), b
    )


SOLVER = Solver("dense", ("solution", "logdet", "inverse"), _cost, _solve)
