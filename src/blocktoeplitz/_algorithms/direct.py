"""Short cuts for the one-shot forms: a compiled loop for small systems, LAPACK for few blocks.

Each vouches only for a well-conditioned matrix whose answer it has checked.
"""

import functools
import math
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._kernels import batch, stripe
from .arrays import REAL, Array, probe
from .band import blank_rows
from .bezoutian import mirror_upper
from .parallel import run_shared, split
from .record import Progress

_GROUP_SECONDS = 5e-3  # of a stack's work, between two chances for Ctrl-C and progress


@functools.lru_cache(maxsize=64)
def _noise(size: int) -> Array:
    return probe(1, 1, size, REAL).ravel()


def _scratch(blocks: Array) -> tuple[Any, ...]:
    _, n, m, _ = blocks.shape
    size, dtype = n * m, blocks.dtype
    square = np.empty((size + m + 3, size), dtype)
    record = (np.zeros((n, m, m, 2), dtype), np.empty((n, m, m, 2)), np.empty((2, m)))
    return (
        square[size : size + m],
        np.empty(m),
        blank_rows(m, size, dtype.kind == "c"),
        record,
        square[:size],
        np.empty(size),
        square[-3:],
        _noise(size),
    )


def _in_groups(
    task: Any, count: int, seconds_each: float, workers: int, progress: Progress | None
) -> None:
    if count == 1:
        task(slice(1))
        return
    groups = split(count, int(count * seconds_each / _GROUP_SECONDS) + 1)
    wave = len(groups) if progress is None else 4 * workers
    for first in range(0, len(groups), wave):
        running = groups[first : first + wave]
        run_shared(task, running, workers)
        if progress is not None and running[-1].stop < count:
            progress(running[-1].stop, count)


def solve_stack(
    blocks: Array,
    loading: float,
    b: Array | None,
    seconds_each: float,
    workers: int,
    progress: Progress | None,
) -> tuple[Array, Array]:
    """Solutions, or log-determinants if ``b`` is None; and which of them are vouched for."""
    count, n, m, _ = blocks.shape
    columns = np.empty((count, n * m, 0), blocks.dtype) if b is None else b
    x, vouched = np.empty_like(columns), np.empty(count, np.bool_)
    logdets = np.empty(count if b is None else 0)

    def task(group: slice) -> None:
        results = (x[group], logdets[group], vouched[group])
        batch.solve_stack(blocks[group], loading, columns[group], results, _scratch(blocks))

    _in_groups(task, count, seconds_each, workers, progress)
    return logdets if b is None else x, vouched


def invert_stack(
    blocks: Array, loading: float, seconds_each: float, workers: int, progress: Progress | None
) -> tuple[Array, Array]:
    count, n, m, _ = blocks.shape
    inverses, vouched = np.empty((count, n * m, n * m), blocks.dtype), np.empty(count, np.bool_)

    def task(group: slice) -> None:
        results = (inverses[group], vouched[group])
        batch.invert_stack(blocks[group], loading, results, _scratch(blocks))

    _in_groups(task, count, seconds_each, workers, progress)
    return inverses, vouched


class DenseCholesky:
    """LAPACK on the equilibrated matrix. Each method returns None rather than a doubt."""

    def __init__(self, blocks: Array, loading: float) -> None:
        n, m, _ = blocks.shape
        self._prefix = "z" if blocks.dtype.kind == "c" else "d"
        self._scales = np.empty(m)
        dense = np.empty((n * m, n * m), blocks.dtype)
        self._factor = None
        if stripe.load_stripe(blocks, loading, dense[:m], self._scales):
            self._stripe = dense[:m].copy()
            stripe.fill_upper(dense, m)
            # To LAPACK this upper triangle is the lower one of conj(R).
            factor, info = self._lapack("potrf")(dense.T, lower=1, clean=0, overwrite_a=1)
            self._factor = None if info else factor

    def _lapack(self, name: str) -> Any:
        return getattr(lapack, self._prefix + name)

    def solve(self, b: Array) -> Array | None:
        if self._factor is None:
            return None
        size, count = b.shape
        work = np.empty((count + 3, size), b.dtype)
        stripe.stack_columns(b, self._scales, _noise(size), work)
        rows = work[: count + 1]
        if self._prefix == "z":
            np.conjugate(rows, out=rows)
        self._lapack("potrs")(self._factor, rows.T, lower=1, overwrite_b=1)
        if self._prefix == "z":
            np.conjugate(rows, out=rows)
        x = np.empty_like(b)
        return x if stripe.accept_columns(self._stripe, self._scales, b, work, x) else None

    def _plain_factor(self) -> Array | None:
        factor = self._factor
        if factor is None or self.solve(np.empty((len(factor), 0), factor.dtype)) is None:
            return None
        return factor

    def logdet(self) -> float | None:
        if (factor := self._plain_factor()) is None:
            return None
        units = len(factor) // len(self._scales) * np.log2(self._scales).sum()
        return float(2 * np.log(factor.diagonal().real).sum() - units * math.log(4))

    def inverse(self) -> Array | None:
        if (factor := self._plain_factor()) is None:
            return None
        inverse = mirror_upper(self._lapack("potri")(factor, lower=1, overwrite_c=1)[0].T)
        scales = np.resize(self._scales, len(inverse))
        inverse *= scales
        inverse *= scales[:, None]
        return inverse
