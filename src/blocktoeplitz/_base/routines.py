"""BLAS and LAPACK, from SciPy.

Importing `scipy.linalg` takes longer than most solves, and few need it. So it waits until here.
"""

import functools
from typing import Any

import numpy as np

from . import tuning
from .arrays import Array, adjoint
from .forks import import_late


@functools.cache
def blas(name: str, dtype: np.dtype) -> Any:
    return import_late("scipy.linalg").get_blas_funcs(name, dtype=dtype)


@functools.cache
def lapack(name: str, dtype: np.dtype) -> Any:
    return import_late("scipy.linalg").get_lapack_funcs(name, dtype=dtype)


def cholesky_in_place(matrix: Array, clean: bool = True) -> int:
    """LAPACK's lower ``potrf`` of a Fortran-ordered matrix; 0, or the leading minor that fails.

    A large one goes by panels, since OpenBLAS on two threads crashes from about 16,000 rows.
    """
    factorize, width = lapack("potrf", matrix.dtype), tuning.DENSE_PANEL
    if len(matrix) <= 4 * width:
        return factorize(matrix, lower=1, clean=clean, overwrite_a=1)[1]
    for start in range(0, len(matrix), width):
        panel, known = matrix[start:, start : start + width], matrix[start:, :start]
        panel[:width] = np.tril(panel[:width])  # what lies above may not have been set
        panel -= known @ adjoint(known[:width])
        top, failed = factorize(panel[:width], lower=1)
        if failed:
            return start + failed
        panel[:] = blas("trsm", matrix.dtype)(1.0, top, panel, side=1, lower=1, trans_a=2)
        panel[:width], matrix[:start, start : start + width] = top, 0
    return 0


def lu_in_place(matrix: Array) -> Array | None:
    """LAPACK's ``getrf`` of a square Fortran-ordered matrix; its pivots, or None if one is zero.

    A large one goes by panels, for the same reason as in `cholesky_in_place`.
    """
    (size, _), dtype, pivots = matrix.shape, matrix.dtype, np.zeros(len(matrix), np.intc)
    width = tuning.DENSE_PANEL if size > 4 * tuning.DENSE_PANEL else size
    for start in range(0, size, width):
        stop = min(start + width, size)
        panel, rows, failed = lapack("getrf", dtype)(matrix[start:, start:stop], overwrite_a=1)
        if failed:
            return None
        pivots[start:stop] = start + rows
        for others in matrix[:, :start], matrix[:, stop:]:
            if others.size:
                lapack("laswp", dtype)(others, pivots, start, stop - 1, overwrite_a=1)
        matrix[start:, start:stop] = panel
        for left in range(stop, size, width):
            top, below = np.split(matrix[start:, left : left + width], [width])
            top[:] = blas("trsm", dtype)(1.0, panel[:width], top, lower=1, diag=1)
            below -= panel[width:] @ top
    return pivots
