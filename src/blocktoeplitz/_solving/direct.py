"""Short cuts for the one-shot forms: a compiled loop for small systems, LAPACK for few blocks.

Each vouches only for a well-conditioned matrix whose answer it has checked.
"""

import functools
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._base.arrays import REAL, Array, mirror_upper, probe
from .._base.threads import run_shared, split
from .._kernels import batch, determinant, stripe
from .._recursion.band import blank_rows
from .._recursion.record import Progress
from . import blocked

_FEW_COLUMNS = 3  # up to which one at a time is quicker
_GROUP_SECONDS = 5e-3  # of a stack's work, between two chances for Ctrl-C and progress


@functools.lru_cache(maxsize=64)
def _noise(size: int) -> Array:
    return probe(1, 1, size, REAL).ravel()


@functools.cache
def _routines(dtype: np.dtype) -> SimpleNamespace:
    found = {name: get_lapack_funcs(name, dtype=dtype) for name in ("potrf", "potrs", "potri")}
    return SimpleNamespace(trsv=get_blas_funcs("trsv", dtype=dtype), **found)


def _scratch(blocks: Array) -> tuple[Any, ...]:
    _, n, m, _ = blocks.shape
    size, dtype = n * m, blocks.dtype
    square = np.empty((size + m + 4, size), dtype)
    record = (np.zeros((n, m, m, 2), dtype), np.empty((n, m, m, 2)), np.empty((2, m)))
    return (
        square[size : size + m],
        np.empty(m),
        blank_rows(m, size, dtype.kind == "c"),
        record,
        square[:size],
        np.empty(size),
        square[-4:],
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
        self._is_complex = blocks.dtype.kind == "c"
        self._routines = _routines(blocks.dtype)
        self._scales = np.empty(m)
        dense = np.empty((n * m, n * m), blocks.dtype)
        self._factor = None
        if stripe.load_stripe(blocks, loading, dense[:m], self._scales):
            self._stripe = dense[:m].copy()
            stripe.fill_upper(dense, m)
            # To LAPACK this upper triangle is the lower one of conj(R).
            self._factor = dense.T if self._factor_in_place(dense.T) else None

    def _factor_in_place(self, matrix: Array) -> bool:
        if len(matrix) ** 3 / 3 * (4 if self._is_complex else 1) > blocked.CALL_FLOPS:
            return blocked.cholesky_in_place(matrix)
        return not self._routines.potrf(matrix, lower=1, clean=0, overwrite_a=1)[1]

    def _substitute(self, rows: Array) -> None:
        """Replace each equilibrated row ``b`` by ``R^-1 b``."""
        if self._is_complex:
            np.conjugate(rows, out=rows)
        if len(rows) > _FEW_COLUMNS:
            self._routines.potrs(self._factor, rows.T, lower=1, overwrite_b=1)
        else:
            for row in rows:
                for transpose in (0, 2):
                    self._routines.trsv(self._factor, row, lower=1, trans=transpose, overwrite_x=1)
        if self._is_complex:
            np.conjugate(rows, out=rows)

    def substitute(self, columns: Array) -> Array:
        """An unchecked solve of the equilibrated system, for `plain_factor` to vouch for."""
        rows = columns.T.copy()
        self._substitute(rows)
        return rows.T

    def solve(self, b: Array) -> Array | None:
        if self._factor is None:
            return None
        size, count = b.shape
        work = np.empty((count + 4, size), b.dtype)
        stripe.stack_columns(b, self._scales, _noise(size), work)
        self._substitute(work[: count + 1])
        x = np.empty_like(b)
        return x if stripe.accept_columns(self._stripe, self._scales, b, work, x) else None

    def plain_factor(self) -> Array | None:
        """The factor, if the matrix is definite and well conditioned."""
        if self._factor is None:
            return None
        image = _noise(len(self._factor)).astype(self._factor.dtype)
        self._substitute(image[None])
        return self._factor if stripe.plainly_conditioned(image) else None

    def logdet(self) -> float | None:
        factor = self.plain_factor()
        return None if factor is None else determinant.log_product(factor.T, 2, self._scales)

    def inverse(self) -> Array | None:
        if (factor := self.plain_factor()) is None:
            return None
        inverse = mirror_upper(self._routines.potri(factor, lower=1, overwrite_c=1)[0].T)
        scales = np.resize(self._scales, len(inverse))
        inverse *= scales
        inverse *= scales[:, None]
        return inverse
