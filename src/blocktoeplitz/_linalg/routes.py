"""Picks the fastest route for a one-shot call.

A short cut either returns a checked answer or declines. Every error and warning comes from
the factorization, so they are the same on every route.
"""

import functools
from typing import Any, Literal, NamedTuple

from .._base.arrays import COMPLEX, REAL, Array
from .._base.memory import fits_in_memory
from .._convolution.toeplitz import DIRECT_BLOCKS
from .._recursion import costs, subtree
from .._recursion.record import Progress
from .._solvers import circulant, columns
from .._solvers import dense as direct
from .._solvers import large_blocks as wide
from .._solvers.solver import solve_by_factor
from .._solvers.system import System, accepted
from .factorization import Factorization
from .matrix import BlockToeplitz, first_block
from .state import compute

_LEAST_CIRCULANT_STEPS = 30  # what an easy matrix needs
_LARGEST_COMPILED = 1500  # one system is one call, which Ctrl-C must wait for
_LARGEST_COMPILED_INVERSE = 128
_FEW_BLOCKS = 8


class Options(NamedTuple):
    method: str
    loading: float
    workers: int
    progress: Progress | None

    def finish(self, total: int) -> None:
        if self.progress is not None:
            self.progress(total, total)


class Plan(NamedTuple):
    route: str
    seconds: float
    """For one system."""
    circulant_steps: float = 0.0
    """How many steps of conjugate gradients may be tried first."""
    leaf_steps: int = 0
    """If a compiled loop is to use the inversion formula rather than the Cholesky factor."""
    is_wide: bool = False


def _dense_fits(size: costs.Size) -> bool:
    """With room to spare, since the answer is remembered."""
    return fits_in_memory(3 * (size.m * size.n) ** 2 * (16 if size.is_complex else 8))


def _in_one_call(size: costs.Size, count: int) -> list[Plan]:
    """The factorization's own route with no Python between its parts, if it is short enough."""
    alone, dtype = size._replace(workers=1), COMPLEX if size.is_complex else REAL
    seconds, leaf = costs.in_one_call(alone, count)
    is_short = subtree.threads_for(size.m, size.n, dtype, leaf, size.workers) > 0
    fits = len(columns.chunks((size.m * size.n, count), size.m)) == 1
    plan = Plan("compiled", seconds, leaf_steps=leaf)
    return [plan] if is_short and fits else []


@functools.lru_cache(maxsize=256)
def predictors_plan(size: costs.Size) -> Plan:
    return [*_in_one_call(size, 0), Plan("factor", 0.0)][0]


@functools.lru_cache(maxsize=256)
def plan(size: costs.Size, count: int, method: str) -> Plan:
    """How to treat one matrix with ``count`` right-hand sides."""
    best = Plan("factor", costs.factor_and_solve(size, count))
    if method != "auto":
        return best
    if costs.dense(size, count) < best.seconds and _dense_fits(size):
        best = Plan("dense", costs.dense(size, count))
    steps = costs.circulant_steps(size, count, best.seconds) if count else 0
    if steps >= _LEAST_CIRCULANT_STEPS:
        best = best._replace(circulant_steps=steps, is_wide=costs.is_wide(size))
    plans = [best]
    if size.m * size.n <= _LARGEST_COMPILED and not best.is_wide:
        plans.append(Plan("compiled", costs.compiled(size, count)))
    if not best.circulant_steps and size.n > DIRECT_BLOCKS:
        plans += _in_one_call(size, count)
    return min(plans, key=lambda option: option.seconds)


@functools.lru_cache(maxsize=256)
def inverse_plan(size: costs.Size, method: str) -> Plan:
    rows = size.m * size.n
    if method == "auto" and rows <= _LARGEST_COMPILED_INVERSE:
        return Plan("compiled", costs.compiled(size, rows // 8))
    few_blocks = method == "auto" and size.n < _FEW_BLOCKS
    return Plan("dense" if few_blocks else "factor", 0.0)


def factored(
    matrix: BlockToeplitz, options: Options, system: System | None = None
) -> Factorization:
    """Where every short cut that declines ends up."""
    method, loading, workers, progress = options
    return Factorization(compute(matrix, loading, method, workers, progress, system))


def _by_lapack(blocks: Array, b: Array, options: Options) -> Array | None:
    dense = direct.DenseCholesky(blocks, options.loading)
    x = dense.solve(b)
    if x is None and dense.plain_factor() is not None:
        system = System(blocks, options.workers, first_block(blocks, options.loading))
        return accepted(*solve_by_factor(system, dense.substitute, b), b)
    return x


def solve(blocks: Array, b: Array, chosen: Plan, options: Options) -> Array:
    """Solve one system, for ``(N, k)`` columns of its own dtype."""
    (_, loading, workers, _), x, system = options, None, None
    if chosen.circulant_steps and b.size:
        first = first_block(blocks, loading)
        if chosen.is_wide:
            x = wide.solve(blocks, first, b, chosen.circulant_steps, workers)
        else:
            system = System(blocks, workers, first)
            x = circulant.solve(system, b, chosen.circulant_steps)
    if x is None and chosen.route == "dense":
        x = _by_lapack(blocks, b, options)
    if x is None:
        return factored(BlockToeplitz(blocks), options, system).solve(b)
    options.finish(len(blocks))
    return x


def without_columns(
    name: Literal["logdet", "inverse"], blocks: Array, chosen: Plan, options: Options
) -> Any:
    """The log-determinant or the inverse of one matrix."""
    if chosen.route == "dense":
        result = getattr(direct.DenseCholesky(blocks, options.loading), name)()
        if result is not None:
            options.finish(len(blocks))
            return result
    factorization = factored(BlockToeplitz(blocks), options)
    return factorization.logdet if name == "logdet" else factorization.inverse()
