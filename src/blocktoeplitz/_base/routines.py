"""BLAS and LAPACK, from SciPy.

Importing `scipy.linalg` takes longer than most solves, and few need it. So it waits until here.
"""

import functools
from typing import Any

import numpy as np


@functools.cache
def blas(name: str, dtype: np.dtype) -> Any:
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs(name, dtype=dtype)


@functools.cache
def lapack(name: str, dtype: np.dtype) -> Any:
    from scipy.linalg import get_lapack_funcs

    return get_lapack_funcs(name, dtype=dtype)
