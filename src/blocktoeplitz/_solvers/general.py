"""Any square system: approximate inverses, each tried until one passes the checks.

The recursion needs only that no leading minor is zero. Its inverse may then be poor, so it only
preconditions an iteration on the true residual. A solution is judged by its backward error. The
matrix is judged by right-hand sides of noise, since a singular one cannot fit those.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .._base import tuning, workspace
from .._base.arrays import Array, probe
from .._base.memory import fits_in_memory
from .._base.threads import run_shared, split
from .._base.tolerances import GENERAL_BOUND, PROBE_RESIDUAL
from .._convolution.spectral import Transform
from .._convolution.toeplitz import dense_of
from .._kernels.batched import general as stacked
from .._kernels.fft.transform import size_for
from .._kernels.fft.twiddles import twiddles
from .._kernels.layouts import Embedded, Inverse, Limits, Mixing
from .._kernels.solve import embedding
from .._recursion import costs, quadratic
from .._recursion.costs import Size
from .._recursion.record import Breakdown, blank_record
from .._recursion.superfast import Doubling
from . import columns
from .general_system import GeneralSystem, Preconditioner

ACCEPTED = GENERAL_BOUND / 2
_CAREFUL_GAIN = 1e7  # far more than a definite solve allows, since this is only a preconditioner
_SHIFTS = 0.0, 1e-5, 1e-8
_LOOSE_PROBES, _LOOSE_RESIDUAL = 4, 0.05  # a singular matrix passes one time in 25, to that power
_LARGEST_DENSE = 30_000  # rows
_USUAL_SOLVES = 8


Attempt = Callable[[GeneralSystem], Preconditioner | None]
"""A way to an approximate inverse, which gives None if it breaks down."""


@functools.lru_cache(maxsize=32)
def _mixing(m: int, width: int, seed: int = 0) -> Mixing:
    turn = np.linalg.qr(np.random.default_rng([2004, seed]).standard_normal((width, width)))[0]
    u, v = turn[:m].copy(), turn[-m:].copy()
    return Mixing(u, v, (2.0 if width == m else 1.0) * v.T.copy())


def _embedded(
    factor: int, shift: float, max_gain: float, seed: int, system: GeneralSystem
) -> Preconditioner | None:
    """Its blocks are ``factor`` times as wide, and the shift is a share of the norm."""
    (m, n, _, workers), dtype = system.size, system.size.dtype
    mixing, lags = _mixing(m, width := factor * m, seed), np.empty((width, width, n), dtype)
    doubles, amount = embedding.embed_work(m, width, n, dtype), shift and shift * system.sharp_norm
    workspace.call(embedding.embed, doubles, system.diagonals, mixing, amount, lags)
    record = blank_record(lags)._replace(floor=-math.inf)
    try:
        if costs.prefers_doubling(system.size._replace(m=width)):
            doubling = Doubling(record, workers)
            doubling.max_gain = max_gain
            polynomials = doubling.whole(lags)[0]
        else:
            polynomials = quadratic.whole(lags, record, workers)
    except Breakdown:
        return None
    transform = Transform(2 * n, dtype, workers)
    spectrum = transform.forward(polynomials, delayed=width).values
    embedded = Embedded(mixing, Inverse(polynomials, spectrum, record))

    def add(r: Array, x: Array) -> None:
        doubles = embedding.precondition_work(width, r.shape[1], n, transform.size, dtype)
        workspace.call(embedding.precondition, doubles, embedded, r, x, transform.table)

    def add_some(r: Array, x: Array, own: slice) -> None:
        add(r[:, own].copy(), part := x[:, own].copy())
        x[:, own] = part

    def precondition(r: Array, x: Array) -> None:
        threads = min(workers, r.shape[1], 24 * width * n * r.shape[1] // tuning.THREAD_POINTS)
        if threads <= 1:
            return add(r, x)
        run_shared(functools.partial(add_some, r, x), split(r.shape[1], threads), threads)

    return precondition


def has_dense_form(size: Size) -> bool:
    rows = size.m * size.n
    return rows <= _LARGEST_DENSE and fits_in_memory(2 * rows**2 * size.dtype.itemsize)


def by_dense_lu(system: GeneralSystem) -> Preconditioner | None:
    if not has_dense_form(system.size):
        return None
    matrix = dense_of(system.diagonals, system.size.n)
    factorize, solve = get_lapack_funcs(("getrf", "getrs"), (matrix,))
    packed, pivots, is_singular = factorize(matrix.T, overwrite_a=1)

    def precondition(r: Array, x: Array) -> None:
        solved = solve(packed, pivots, columns.to_columns(r), trans=1)[0]
        x += columns.to_series(solved, system.size.m)

    return None if is_singular else precondition


# Large gains are usual here, and applying them by rotations can take several times as long. So
# first another mixing is tried, which has other pivots.
HERMITIAN = functools.partial(_embedded, 1, 0.0, math.inf, 0)
EMBEDDED = (
    *(functools.partial(_embedded, 2, 0.0, math.inf, seed) for seed in range(2)),
    *(functools.partial(_embedded, 2, shift, _CAREFUL_GAIN, 0) for shift in _SHIFTS),
)


def embedded_cost(size: Size) -> float:
    """Of a factorization and a solve, for the embedding of that size."""
    return costs.recursion(size) + costs.spectrum(size) + _USUAL_SOLVES * costs.product(size, 1)


def dense_cost(size: Size) -> float:
    flops = 2 / 3 * (size.m * size.n) ** 3 * size.vector_flops
    return costs.shared(flops * tuning.DENSE_FLOP_COST, size.workers) + 8 * costs.dense_pass(size)


class Outcome(NamedTuple):
    x: Array | None
    """None if every attempt broke down."""
    error: float
    """The worst backward error."""
    is_regular: bool


class GeneralSolver:
    """It keeps the approximate inverse that last served, and goes on to the next if that fails."""

    def __init__(self, system: GeneralSystem, attempts: Sequence[Attempt]) -> None:
        self.system, self._attempts = system, attempts if system.norm else ()
        self._kept: tuple[int, Preconditioner | None] = 0, None
        self._is_regular = False

    def _fits_noise(self, precondition: Preconditioner) -> bool:
        """Rounding keeps an ill-conditioned matrix from fitting closely, so several must do."""
        m, n, *_ = self.system.size
        noise, enough = probe(m, _LOOSE_PROBES, n, self.system.size.dtype), _LOOSE_RESIDUAL
        left = self.system.improved(precondition, noise, np.full(_LOOSE_PROBES, enough))[1]
        return bool(left.max() <= enough)

    def _with(self, precondition: Preconditioner, b: Array) -> tuple[Array, Array]:
        """The solutions and their backward errors. Until the matrix is regular, it probes that."""
        (m, k, n), enough = b.shape, np.zeros(b.shape[1])
        if self._is_regular:
            x, _, errors = self.system.improved(precondition, b, enough)
            return x, errors
        both = np.concatenate([b, probe(m, 1, n, b.dtype)], axis=1)
        x, left, errors = self.system.improved(
            precondition, both, np.append(enough, PROBE_RESIDUAL)
        )
        if left[k] <= PROBE_RESIDUAL or (errors[k] <= ACCEPTED and self._fits_noise(precondition)):
            self._is_regular = True
        return x[:, :k], errors[:k]

    def _chunk(self, b: Array) -> tuple[Array | None, float]:
        (first, precondition), best, least = self._kept, None, np.full(b.shape[1], np.inf)
        for index in range(first, len(self._attempts)):
            if (precondition := precondition or self._attempts[index](self.system)) is None:
                continue
            x, errors = self._with(precondition, b)
            if best is None or errors.max() <= max(ACCEPTED, least.max()):
                self._kept = index, precondition
            best = x if best is None else np.where((errors < least)[:, None], x, best)
            least, precondition = np.minimum(errors, least), None
            if self._is_regular and least.max() <= ACCEPTED:
                break
        return best, float(least.max())

    def solve(self, b: Array) -> Outcome:
        """For ``(N, k)`` columns of the matrix's dtype."""
        x, worst, (of_rows, of_columns) = np.empty_like(b), 0.0, self.system.exponents
        with np.errstate(all="ignore"):
            for chunk in columns.chunks(b.shape, self.system.size.m):
                series, sizes = columns.scale_in(b[:, chunk], of_rows)
                solved, error = self._chunk(series)
                if solved is None:
                    return Outcome(None, math.inf, False)
                x[:, chunk], worst = columns.scale_out(solved, of_columns, sizes), max(worst, error)
        return Outcome(x, worst, self._is_regular)


@tuning.remembered
def stack_plan(size: Size, count: int, factor: int) -> tuple[Limits, int] | None:
    """The limits and the workspace for that many right-hand sides, if one compiled call will do."""
    wide = size._replace(m=factor * size.m, workers=1)
    leaf = costs.leaf_steps(wide.m, wide.is_complex) if costs.prefers_doubling(wide) else wide.n
    is_one_chunk = len(columns.chunks((size.m * size.n, count), size.m)) == 1
    if not is_one_chunk or costs.recursion(wide) > tuning.GENERAL_STACK_SECONDS:
        return None
    doubles = stacked.stack_work((size.m, count, size.n), wide.m, size.dtype, leaf)
    return (Limits(leaf, math.inf), doubles) if doubles <= tuning.CALL_DOUBLES else None


def solve_stack(
    column: Array, row: Array, b: Array, factor: int, workers: int
) -> tuple[Array, Array]:
    """The solutions of a stack of systems, and which are verified; none if they are too large."""
    count, n, m, _ = column.shape
    size, x = Size(m, n, b.dtype.kind == "c", workers), np.empty_like(b)
    verified = np.zeros(count, np.bool_)
    if (plan := stack_plan(size, b.shape[2], factor)) is None:
        return x, verified
    mixing, table = _mixing(m, factor * m), twiddles(size_for(2 * n, size.is_complex))
    if count == 1:
        workspace.call(
            stacked.solve_stack, plan[1], column, row, mixing, plan[0], b, x, verified, table
        )
        return x, verified

    def run(own: slice) -> None:
        arrays = column[own], row[own], mixing, plan[0], b[own], x[own], verified[own], table
        workspace.call(stacked.solve_stack, plan[1], *arrays)

    seconds = count * embedded_cost(size._replace(m=factor * m, workers=1))
    run_shared(
        run, split(count, int(min(count, seconds / tuning.BATCH_GROUP_SECONDS + 1))), workers
    )
    return x, verified
