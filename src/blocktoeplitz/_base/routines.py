"""BLAS and LAPACK, from SciPy.

Importing `scipy.linalg` takes longer than most solves, and few need it. So it waits until here.
"""

import functools
from typing import Any

import numpy as np

from .forks import import_late


@functools.cache
def blas(name: str, dtype: np.dtype) -> Any:
    return import_late("scipy.linalg").get_blas_funcs(name, dtype=dtype)


@functools.cache
def lapack(name: str, dtype: np.dtype) -> Any:
    return import_late("scipy.linalg").get_lapack_funcs(name, dtype=dtype)
