"""The modelled seconds of the recursion and its products, and how each run is to be taken.

The formulas here and in the solvers count the work, and every measured number in them is in
`tuning`. Nothing here may decide whether a matrix is refused, since those depend on the CPU.
"""

from typing import NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import COMPLEX, REAL
from .._convolution.long_series import slowing
from .._jit.target import LANES
from .._kernels.schur.runs import double_work, first_part


class Size(NamedTuple):
    """What a cost depends on: ``n`` blocks (or steps) of ``m`` channels, the dtype and threads."""

    m: int
    n: int
    is_complex: bool
    workers: int = 1

    @property
    def dtype(self) -> np.dtype:
        return COMPLEX if self.is_complex else REAL

    @property
    def rows(self) -> int:
        return self.m * self.n

    @property
    def parts(self) -> int:
        """The doubles in each number."""
        return 2 if self.is_complex else 1

    @property
    def vector_flops(self) -> float:
        """The vector operations that one flop of a count for real scalars comes to."""
        return self.parts**2 / LANES

    @property
    def dense_entries(self) -> float:
        """The dense matrix's entries, with a complex one counted as several real ones."""
        return (self.m * self.n) ** 2 * (tuning.COMPLEX_ENTRY_RATIO if self.is_complex else 1)

    @property
    def point(self) -> float:
        """The seconds for each number in a transform of length about n, with its copying."""
        return tuning.TRANSFORM_COST * self.parts * slowing(self.n, tuning.TRANSFORM_CHEAP_TERMS)


def on_threads(seconds: float, threads: float) -> float:
    """The time that work of that many seconds takes on that many threads."""
    return seconds / (1 + tuning.THREAD_SPEEDUP * (threads - 1))


def rotation_threads(flops: float, m: int, workers: int) -> int:
    """Each thread takes some channels, and rotates few of them slowly, so then needs more work.

    The first thread also finds the steps. A team can relieve it of all else, so repays sooner.
    """
    shares = flops / (tuning.THREAD_FLOPS * max(1, tuning.THREAD_CHANNELS / m) ** 2)
    team = min(workers, int(tuning.TEAM_RATIO * shares)) if flops > tuning.THREAD_FLOPS else 1
    return team if team >= tuning.TEAM_THREADS else max(1, min(workers, int(shares)))


def _flops(size: Size, columns: int) -> int:
    return 2 * (1 + columns) * size.m**3 * (size.n * size.parts) ** 2


def leaf_steps(m: int, is_complex: bool) -> int:
    return max(tuning.LEAST_LEAF_STEPS[is_complex], tuning.LEAF_COLUMNS[is_complex] // m)


@tuning.remembered
def shared_leaf_steps(m: int, is_complex: bool, workers: int) -> int:
    """`leaf_steps`, doubled for a team of threads that so short a leaf would not keep busy."""
    steps = leaf_steps(m, is_complex)
    flops = _flops(Size(m, steps, is_complex), 2)
    has_team = rotation_threads(flops, m, workers) >= tuning.TEAM_THREADS
    return 2 * steps if has_team and flops < workers * tuning.THREAD_FLOPS else steps


def _rotations(size: Size, terms: float) -> float:
    """The seconds to take that many terms through each of ``n`` steps."""
    m = size.m
    outgrown = float(np.interp(m, tuning.UNCACHED_BLOCKS, (1, tuning.UNCACHED_ROTATION_RATIO)))
    row = tuning.ROTATION_ROW_COST * (tuning.ONE_CHANNEL_ROW_RATIO if m == 1 else 1)
    each = m * outgrown * tuning.ROTATION_FLOP_COST + row
    return 4 * m * m * size.n * terms * size.vector_flops * each


def finding(size: Size) -> float:
    """The seconds to find the coefficients of ``n`` steps, without building their polynomial."""
    each = tuning.STEP_COST + tuning.COEFFICIENT_COST * size.m**2
    return size.n * each + _rotations(size, (size.n + 1) / 2)


def quadratic(size: Size, columns: int = 1) -> float:
    """The seconds to find ``n`` steps, and build a polynomial of ``columns * m`` columns."""
    m, n, found = size.m, size.n, finding(size)
    threads = rotation_threads(_flops(size, columns), m, min(size.workers, m // 3))
    serial = found - _rotations(size, (n + 1) / 2)
    serial += tuning.TEAM_SECONDS * (threads >= tuning.TEAM_THREADS)
    return serial + on_threads(_rotations(size, (1 + columns) * (n + 1) / 2), threads)


def _level(size: Size) -> float:
    """The seconds of the two products of a run of ``n`` steps, on one thread."""
    each = tuning.LEVEL_ENTRY_COST * slowing(size.n, tuning.LEVEL_CHEAP_STEPS)
    return size.n * size.m**2 * size.parts * (each + size.m * tuning.LEVEL_PRODUCT_COST / LANES)


@tuning.remembered
def level_threads(size: Size) -> int:
    is_small, seconds = size.m < tuning.SMALL_BLOCKS, _level(size)
    least = tuning.THREAD_SECONDS * (tuning.SMALL_BLOCK_THREAD_RATIO if is_small else 1)
    # Few helpers can save only a small share, and lose it again if one of their cores is busy.
    if seconds * (1 - 1 / size.workers) ** 2 < tuning.LEVEL_SAVING_RATIO * least:
        return 1
    return min(size.workers, int(2 * seconds / tuning.THREAD_SECONDS))


@tuning.remembered
def superfast(size: Size, columns: int = 1) -> float:
    """The seconds of `quadratic`'s work, done by doubling."""
    if size.n <= leaf_steps(size.m, size.is_complex):
        return quadratic(size, columns)
    half = first_part(size.n)
    products = on_threads(_level(size), level_threads(size))
    products *= tuning.FIRST_RUN_RATIO if columns == 1 else 1
    early, late = size._replace(n=half), size._replace(n=size.n - half)
    return products + superfast(early, columns) + superfast(late, 2)


def prefers_doubling(size: Size) -> bool:
    return (1 + tuning.USUAL_OPENING_STEPS / size.n) * superfast(size) < quadratic(size)


def compiled_leaf_steps(size: Size) -> int:
    """The longest leaf in a compiled loop. The quadratic method is one leaf of all the steps."""
    return leaf_steps(size.m, size.is_complex) if prefers_doubling(size) else size.n


@tuning.remembered
def recursion(size: Size) -> float:
    return superfast(size) if prefers_doubling(size) else quadratic(size)


@tuning.remembered
def is_one_call(size: Size) -> bool:
    """Whether a run of the superfast method is best taken as one compiled call, on one thread."""
    m, n, is_complex, _ = size
    if double_work(m, 2 * m, n, size.dtype, leaf_steps(m, is_complex)) > tuning.CALL_DOUBLES:
        return False
    return level_threads(size) == 1 and superfast(size) < tuning.CALL_SECONDS


def product(size: Size, count: float) -> float:
    """The seconds to multiply the matrix by ``count`` vectors, through its spectrum."""
    each = tuning.SPECTRUM_READ_COST + count * tuning.PRODUCT_ENTRY_COST / LANES
    transforms = tuning.PRODUCT_TRANSFORM_RATIO * count * size.point
    return size.m * size.n * (transforms + size.m * size.parts * each)


def spectrum(size: Size) -> float:
    """The seconds to make the matrix's spectrum, which is never shorter than a vector or two."""
    return tuning.SPECTRUM_TRANSFORM_RATIO * size.m**2 * (size.n + LANES) * size.point


def dense_pass(size: Size) -> float:
    """The seconds of one pass over a dense ``(N, N)`` triangle."""
    return size.dense_entries * tuning.DENSE_ENTRY_COST


def dense_flops(size: Size, flops: float) -> float:
    """The seconds that LAPACK takes for that many flops, as counted for real numbers."""
    seconds = flops * size.vector_flops * tuning.DENSE_FLOP_COST
    return on_threads(seconds, min(size.workers, max(1, seconds / tuning.THREAD_SECONDS)))


def substituting_by_panels(size: Size, count: int) -> float:
    """The seconds to whiten ``count`` vectors with panels of the replayed Cholesky factor."""
    flops = count * size.rows**2 * size.vector_flops
    return finding(size) + tuning.REPLAY_PASSES * dense_pass(size) + flops * tuning.DENSE_FLOP_COST


def substituting_by_doubling(size: Size, count: int) -> float:
    doubled = superfast(size) * (tuning.SUBSTITUTION_DOUBLING_RATIO + count / size.m)
    return tuning.SUBSTITUTION_CALL_RATIO * tuning.FACTOR_CALL_COST + doubled


def running_sums(size: Size) -> float:
    """The seconds to run the inversion formula down every diagonal of the inverse."""
    return _rotations(size, size.n)
