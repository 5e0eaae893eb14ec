"""The *attempts*: ways to make an approximate inverse of a square matrix.

The recursion needs only that no leading minor is zero. Its inverse may then be poor, so it only
preconditions an iteration on the true residual.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._base import tuning, workspace
from ..._base.arrays import Array
from ..._base.resources import fits_in_memory
from ..._base.routines import lapack, lu_in_place
from ..._base.threads import run_shared, split
from ..._convolution.spectral import Transform
from ..._convolution.toeplitz import apply_operator, dense_of
from ..._kernels.layouts import Embedded, Inverse, Mixing, Record
from ..._kernels.solve import embedding
from ..._recursion import costs, quadratic
from ..._recursion.costs import Size
from ..._recursion.record import Breakdown, blank_record
from ..._recursion.superfast import Doubling, Run
from .. import columns
from ..krylov import Operator
from . import banded
from .system import GeneralSystem

_LEAF_ENTRIES = 3600  # steps times m^2. A shorter leaf would spend most of its time in Python
_CHOICE_SHARE = 4  # a leaf may stop anywhere in its last quarter
_MAX_GAIN = 1e8  # far more than a definite solve allows, since this is only a preconditioner
MOST_QUICK_STEPS = 50_000  # past which the rounding of unlimited gains leaves nothing of an inverse
_LARGEST_DENSE = 30_000  # rows


def _largest_minor(variances: Array) -> int:
    """After which of those recorded steps the leading minor is furthest above its trend."""
    logs = np.log(np.abs(variances[:, :, -1, 1])).sum(axis=1).cumsum()
    times = np.arange(len(logs)) - (len(logs) - 1) / 2
    return int((logs - times * (times @ logs) / (times @ times)).argmax())


class _LookAhead(Doubling):
    """The superfast method for an indefinite matrix, some of whose leading minors are nearly zero.

    A run that starts or ends at such a minor has a large gain, but a run that passes over it does
    not. So each leaf stops a little early, at a large minor, except at the matrix's end.
    """

    may_compile = False

    def __init__(self, record: Record, workers: int) -> None:
        super().__init__(record, workers)
        self.leaf_steps = max(self.leaf_steps, _LEAF_ENTRIES // self.m**2)

    def descend(self, residual: Array, steps: range, out: Array, work: Array) -> list[Run]:
        record, choices = self.record, len(steps) // _CHOICE_SHARE
        if len(steps) <= self.leaf_steps and steps.stop < len(record.coefs) and choices > 1:
            quadratic.find(residual, steps, record._replace(current=record.current.copy()))
            first = steps.stop - choices
            last = first + _largest_minor(record.variances[first : steps.stop])
            steps = range(steps.start, last + 1)
            out = self.blank(steps)
        return super().descend(residual, steps, out, work)


class Attempt(NamedTuple):
    name: str
    invert: Callable[[GeneralSystem], Operator | None]
    """Makes the approximate inverse, or returns None if it breaks down."""


@functools.lru_cache(maxsize=32)
def mixing_of(m: int, width: int, seed: int = 0) -> Mixing:
    """The fixed random rotation with which blocks of size ``m`` are embedded in ``width``."""
    turn = np.linalg.qr(np.random.default_rng([2004, seed]).standard_normal((width, width)))[0]
    u, v = turn[:m].copy(), turn[-m:].copy()
    return Mixing(u, v, (2.0 if width == m else 1.0) * v.T.copy())


def _by_embedding(
    system: GeneralSystem,
    widening: int = 2,
    damping: float = 0.0,
    max_gain: float = _MAX_GAIN,
    seed: int = 0,
    shift: int = 0,
) -> Operator | None:
    """Factor the embedding, and return its inverse as a preconditioner; None on a breakdown.

    Its blocks are ``widening`` times as wide as the matrix's. ``damping`` is a share of the norm,
    and ``seed`` picks the mixing. ``shift`` first moves the matrix down by that many block rows,
    which gives it other leading minors. Each row that is lost costs the iteration a step or two.
    """
    (m, n, _, workers), dtype = system.size, system.size.dtype
    mixing, lags = mixing_of(m, width := widening * m, seed), np.empty((width, width, n), dtype)
    doubles = embedding.embed_work(m, width, n, dtype)
    amount = damping and damping * system.sharp_measure.norms[0]
    diagonals = np.roll(system.diagonals, shift, axis=2)
    workspace.call(embedding.embed, doubles, diagonals, mixing, amount, lags)
    record = blank_record(lags)._replace(floor=-math.inf)
    try:
        if costs.prefers_doubling(system.size._replace(m=width)):
            doubling = (Doubling if max_gain == math.inf else _LookAhead)(record, workers)
            doubling.max_gain = max_gain
            polynomials = doubling.whole(lags)[0]
        else:
            polynomials = quadratic.whole(lags, record, workers)
    except Breakdown:
        return None
    transform = Transform(2 * n, dtype, workers)
    spectrum = transform.forward(polynomials, delayed=width).values
    embedded = Embedded(mixing, Inverse(spectrum, record, spectrum[:0]))

    def on_one_thread(r: Array) -> Array:
        r = np.roll(r, shift, axis=2) if shift else r
        doubles = embedding.precondition_work(width, r.shape[1], n, transform.size, dtype)
        return apply_operator(embedding.precondition, doubles, embedded, r, transform.table)

    def precondition(r: Array) -> Array:
        points = 6 * width * r.shape[1] * 4 * n  # six transforms, counted as `spectral` does
        threads = min(workers, points // tuning.THREAD_POINTS)
        parts = [r[:, own] for own in split(r.shape[1], threads)]
        return np.concatenate(run_shared(on_one_thread, parts, len(parts)), axis=1)

    return precondition


def has_dense_form(size: Size) -> bool:
    rows = size.rows
    return rows <= _LARGEST_DENSE and fits_in_memory(2 * rows**2 * size.dtype.itemsize)


def _by_dense_lu(system: GeneralSystem) -> Operator | None:
    if not has_dense_form(system.size):
        return None
    packed = dense_of(system.diagonals, system.size.n).T
    pivots, solve = lu_in_place(packed), lapack("getrs", packed.dtype)

    def precondition(r: Array) -> Array:
        solved = solve(packed, pivots, columns.to_columns(r), trans=1)[0]
        return columns.to_series(solved, system.size.m)

    return None if pivots is None else precondition


def _embedding(name: str, **options: Any) -> Attempt:
    return Attempt(name, functools.partial(_by_embedding, **options))


# Large gains are usual here, and keeping them small takes a few times as long. So the first
# attempts put no limit on the gain. The next has another mixing, whose pivots differ.
HERMITIAN = _embedding("indefinite recursion", widening=1, max_gain=math.inf)
QUICK = (_embedding("embedding", max_gain=math.inf),)
CAREFUL = (
    _embedding("embedding with look-ahead", seed=1),
    _embedding("shifted embedding", shift=1),
    _embedding("embedding damped by 1e-13", damping=1e-13),
    _embedding("embedding damped by 1e-5", damping=1e-5),
    _embedding("embedding damped by 1e-8", damping=1e-8),
    _embedding("embedding damped by 1e-6", damping=1e-6, max_gain=1e4),
)
DENSE_LU = Attempt("dense LU", _by_dense_lu)
BANDED_LU = Attempt("banded LU", banded.by_banded_lu)
SUBSTITUTION = Attempt("substitution", banded.by_substitution)


def embedded_cost(size: Size) -> float:
    """The seconds to factor an embedding of that size, and solve with it."""
    solving = costs.spectrum(size) + tuning.GENERAL_PRODUCTS * costs.product(size, 1)
    return costs.recursion(size) + solving


def dense_cost(size: Size) -> float:
    factoring = costs.dense_flops(size, 2 / 3 * size.rows**3)
    return factoring + tuning.DENSE_LU_PASSES * costs.dense_pass(size)
