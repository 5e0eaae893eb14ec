"""Moves numbers between ordinary arrays and the split planes that the rotations work on."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from .codegen.jit import helper, kernel
from .codegen.target import LINE


@intrinsic
def is_complex(typing_context: Any, array: Any) -> Any:
    """Whether the array is complex, as a constant that the compiler folds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_constant(types.boolean, isinstance(array.dtype, types.Complex))

    return types.boolean(array), generate


@intrinsic
def join(typing_context: Any, like: Any, real: Any, imaginary: Any) -> Any:
    """A scalar of the dtype of ``like``; if that is real, ``imaginary`` is ignored."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if not isinstance(like.dtype, types.Complex):
            return arguments[1]
        number = context.make_complex(builder, like.dtype)
        number.real, number.imag = arguments[1:]
        return number._getvalue()

    return like.dtype(like, types.float64, types.float64), generate


@helper
def entry(rows: Any, like: Any, side: int, row: int, column: int) -> Any:
    """One number of the p (side 0) or q (side 1) rows."""
    return join(like, rows[side, 0, row, column], rows[side, -1, row, column])


@kernel
def transfer(rows: Any, series: Any, layout: tuple[int, ...], into_rows: bool) -> None:
    """Copy ``series[r, first + c, t]`` to or from column ``t * width + c`` of row ``r``.

    ``layout`` is ``(first, width, p_origin, q_origin)``. The p rows are the top ``m`` rows of
    ``series`` and the q rows its bottom ``m``, which may be the same ones.
    """
    first, width, p_origin, q_origin = layout
    m = rows.shape[2]
    count = series.shape[2]
    for side in range(2):
        origin = q_origin if side else p_origin
        for k in range(m):
            real = rows[side, 0, k]
            imaginary = rows[side, -1, k]
            for c in range(width):
                line = series[side * (series.shape[0] - m) + k, first + c]
                if into_rows:
                    for t in range(count):
                        column = types.uintp(origin + t * width + c)
                        real[column] = line[t].real
                        if is_complex(series):
                            imaginary[column] = line[t].imag
                else:
                    for t in range(count):
                        column = types.uintp(origin + t * width + c)
                        line[t] = join(series, real[column], imaginary[column])


@kernel
def scaled_first_row(blocks: Any, scales: Any, lags: Any) -> None:
    """``lags[r, c, t] = conj(blocks[t, c, r]) * scales[r] * scales[c]``, clipped.

    With the diagonal scaled below 2, an entry past that already spoils every minor that holds
    it. Clipping keeps an FFT from spreading its size over the minors before.
    """
    n, m, _ = blocks.shape
    for first in range(0, n, LINE):
        for c in range(m):
            for r in range(m):
                for t in range(first, min(first + LINE, n)):
                    value = blocks[types.uintp(t), c, r]
                    real = min(max(value.real * scales[r] * scales[c], -4.0), 4.0)
                    imaginary = min(max(value.imag * scales[r] * scales[c], -4.0), 4.0)
                    lags[r, c, types.uintp(t)] = join(lags, real, -imaginary)
