"""Solving by substitution with a Cholesky factor.

Few blocks leave little structure to gain from, so LAPACK factors the dense matrix. As the last
resort for any matrix, the recursion is replayed for the factor.
"""

import math

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, mirror_upper
from .._base.memory import fits_in_memory
from .._base.routines import cholesky_in_place, lapack
from .._kernels.equilibration import Strides, equilibrate
from .._kernels.layouts import UNVERIFIED
from .._kernels.solve import cholesky, direct
from .._recursion import costs
from .._recursion.cholesky import SchurCholesky
from .._recursion.record import Breakdown
from .columns import to_columns, to_series
from .conjugate_gradients import Operator
from .factored import FactoredSystem
from .protocol import INVALID, Problem, Solver, Task
from .refinement import solve_and_refine
from .result import Result
from .system import System

_STEPS = 3


def _refine(solver: Solver, system: System, substitute: Operator, b: Array) -> Result:
    """`solve_and_refine`, given a Cholesky solve of equilibrated ``(N, k)`` columns."""
    return solve_and_refine(
        solver.name, system, lambda r: to_series(substitute(to_columns(r)), len(r)), b, _STEPS
    )


def _dense_cost(task: Task) -> float:
    size, rows = task.size, task.size.rows
    if not fits_in_memory(3 * rows**2 * size.dtype.itemsize):  # with room, as the choice is cached
        return math.inf
    inverts = task.wanted == "inverse"
    flops = rows**2 * (rows * (1 if inverts else 1 / 3) + 2 * task.columns)
    passes = tuning.DENSE_INVERSE_PASSES if inverts else tuning.DENSE_FACTOR_PASSES
    passes += task.columns * tuning.DENSE_COLUMN_PASSES
    call = tuning.DENSE_CALL_COST * (tuning.DENSE_INVERSE_CALL_RATIO if inverts else 1)
    return call + costs.dense_flops(size, flops) + passes * costs.dense_pass(size)


def _by_lapack(problem: Problem) -> Result:
    blocks, b, wanted = problem.blocks, problem.b, problem.task.wanted
    (n, m, _), (rows, count) = blocks.shape, b.shape
    exponents, scales, top = np.empty(m, np.intp), np.empty(m), np.empty((m, rows), blocks.dtype)
    outputs = exponents, scales, top.ravel(), Strides(rows, 1, m)
    if not equilibrate(blocks, problem.loading, *outputs):
        return Result(DENSE.name, reason=INVALID)
    matrix = np.empty((rows, rows), blocks.dtype)
    direct.fill_upper(top, matrix)
    factor = matrix.T  # to LAPACK, the lower triangle of conj(R)
    if cholesky_in_place(factor, clean=False):
        return Result(DENSE.name, reason="the matrix is not definite")
    # LAPACK is quicker with many columns. Given none, the kernel still tests the condition.
    are_few = count <= min(tuning.DENSE_KERNEL_COLUMNS, tuning.CALL_SCALAR_PRODUCTS // rows**2)
    own = b if are_few else np.empty((rows, 0), b.dtype)
    x, errors = np.empty_like(own), np.empty(own.shape[1])
    doubles = cholesky.solve_work((m, len(errors), n), b.dtype)
    steps = workspace.call(cholesky.solve, doubles, top, matrix, exponents, own, x, errors)
    if steps == UNVERIFIED:
        reason = "the matrix is ill conditioned, or the solution is out of range"
        return Result(DENSE.name, reason=reason)
    if wanted == "logdet":
        pivots = matrix.diagonal().real.reshape(n, m) / scales
        return Result(DENSE.name, 2 * float(np.log(pivots).sum()))
    if wanted == "inverse":
        inverse = mirror_upper(lapack("potri", blocks.dtype)(factor, lower=1, overwrite_c=1)[0].T)
        inverse *= (scales := np.tile(scales, n))
        inverse *= scales[:, None]
        return Result(DENSE.name, inverse)
    if are_few:
        return Result(DENSE.name, x, errors, steps)
    solve = lapack("potrs", blocks.dtype)
    return _refine(DENSE, problem.system, lambda r: solve(factor, r.conj(), lower=1)[0].conj(), b)


def _by_replay(system: FactoredSystem, b: Array) -> Result:
    try:
        return _refine(REPLAYED, system, SchurCholesky(system.lags).solve, b)
    except Breakdown:
        reason = "rounded another way, the matrix is not definite"
        return Result(REPLAYED.name, np.zeros_like(b), np.full(b.shape[1], np.inf), 0, reason)


DENSE = Solver("dense", ("solution", "logdet", "inverse"), _dense_cost, _by_lapack)
REPLAYED = Solver("cholesky", ("solution",), lambda _: math.inf, _by_replay, "factorization")
