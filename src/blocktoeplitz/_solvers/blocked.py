"""LAPACK's Cholesky a panel at a time, so that Ctrl-C can get in between the calls.

SciPy's wrappers would copy every submatrix, so this goes through its table of C pointers.
"""

import ctypes
import math
import sys

import numpy as np
from numba.extending import get_cython_function_address

from .._base.arrays import Array

CALL_FLOPS = 1.5e10 if sys.byteorder == "little" else math.inf
"""The most for one call; see `_call` for why it cannot be cut on other machines."""
_NARROWEST, _WIDEST = 64, 384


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
    width = int(min(max(CALL_FLOPS / (size**2 * (4 if is_complex else 1)), _NARROWEST), _WIDEST))
    one, info = np.ones(1, matrix.dtype), np.zeros(1, np.int64)
    for start in range(0, size, width):
        stop = min(start + width, size)
        corner, below, rest = matrix[start:, start:], matrix[stop:, start:], matrix[stop:, stop:]
        _call("lapack", prefix + "potrf", b"L", stop - start, corner, size, info)
        if info[0]:
            return False
        if stop < size:
            sizes = size - stop, width
            _call(
                "blas",
                prefix + "trsm",
                b"R",
                b"L",
                b"C",
                b"N",
                *sizes,
                one,
                corner,
                size,
                below,
                size,
            )
            _call("blas", update, b"L", b"N", *sizes, -one, below, size, one, rest, size)
    return True
