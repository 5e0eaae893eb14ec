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
    factorize, width = lapack("potrf", matrix.dtype), tuning.CHOLESKY_PANEL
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
