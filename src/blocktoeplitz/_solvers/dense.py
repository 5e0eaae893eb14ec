"""A short cut for the one-shot forms: LAPACK, for few blocks.

It vouches only for a well-conditioned matrix whose answer it has checked.
"""

import functools
from types import SimpleNamespace

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._base.arrays import REAL, Array, mirror_upper, probe
from .._kernels.schur import determinant
from .._kernels.solve import stripe
from . import blocked

_FEW_COLUMNS = 3  # up to which one at a time is quicker


@functools.lru_cache(maxsize=64)
def noise(size: int) -> Array:
    return probe(1, 1, size, REAL).ravel()


@functools.cache
def _routines(dtype: np.dtype) -> SimpleNamespace:
    found = {name: get_lapack_funcs(name, dtype=dtype) for name in ("potrf", "potrs", "potri")}
    return SimpleNamespace(trsv=get_blas_funcs("trsv", dtype=dtype), **found)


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
        stripe.stack_columns(b, self._scales, noise(size), work)
        self._substitute(work[: count + 1])
        x = np.empty_like(b)
        return x if stripe.accept_columns(self._stripe, self._scales, b, work, x) else None

    def plain_factor(self) -> Array | None:
        """The factor, if the matrix is definite and well conditioned."""
        if self._factor is None:
            return None
        image = noise(len(self._factor)).astype(self._factor.dtype)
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
