"""LAPACK's Cholesky a panel at a time, so that Ctrl-C can get in between the calls.

SciPy's wrappers would copy every submatrix, so this goes through its table of C pointers.
"""

import ctypes
import sys

import numpy as np
from numba.extending import get_cython_function_address

from .._base import tuning
from .._base.arrays import Array


def _flops_for_a_column(matrix: Array) -> int:
    return matrix.size * (4 if matrix.dtype.kind == "c" else 1)


def is_long(matrix: Array) -> bool:
    """Whether factoring it should be cut into calls. `_call` says why the byte order matters."""
    flops = _flops_for_a_column(matrix) * len(matrix) / 3
    return flops > tuning.CALL_LAPACK_FLOPS and sys.byteorder == "little"


def _call(library: str, name: str, *arguments: Array | bytes | int) -> None:
    """Fortran takes everything by address. For an array that is its first entry's.

    SciPy's integers may have 32 bits or 64. With the low bytes first, 64 serve for both.
    """
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)
    held = [np.array(x, np.int64) if isinstance(x, int) else np.asarray(x) for x in arguments]
    function(*(x.ctypes.data for x in held))


def cholesky_in_place(matrix: Array) -> bool:
    """Factor the lower triangle of a Fortran-ordered matrix; False if it is not definite."""
    size, is_complex = len(matrix), matrix.dtype.kind == "c"
    prefix, update = ("z", "zherk") if is_complex else ("d", "dsyrk")
    width = int(
        np.clip(
            tuning.CALL_LAPACK_FLOPS / _flops_for_a_column(matrix), *tuning.LAPACK_PANEL_COLUMNS
        )
    )
    one, info = np.ones(1, matrix.dtype), np.zeros(1, np.int64)
    for start in range(0, size, width):
        stop = min(start + width, size)
        corner, below, rest = matrix[start:, start:], matrix[stop:, start:], matrix[stop:, stop:]
        _call("lapack", prefix + "potrf", b"L", stop - start, corner, size, info)
        if info[0]:
            return False
        if stop < size:
            sizes, form = (size - stop, width), (b"R", b"L", b"C", b"N")
            _call("blas", prefix + "trsm", *form, *sizes, one, corner, size, below, size)
            _call("blas", update, b"L", b"N", *sizes, -one, below, size, one, rest, size)
    return True
