"""Scratch memory that is kept from call to call.

Fresh memory costs a page fault for every 4 kB, which can take longer than the arithmetic on it.
"""

import math

import numpy as np

from .arrays import REAL, Array, aligned

_LEAST_DOUBLES = 1 << 16
_KEPT_DOUBLES = 1 << 23  # 64 MB in all
_LINE = 8

_spare: list[Array] = []


def borrow(doubles: int) -> Array:
    """At least that many doubles, from a cache line on, for no one else until `give_back`."""
    try:
        work = _spare.pop()
    except IndexError:
        pass
    else:
        if len(work) >= doubles:
            return work
    return aligned((max(doubles, _LEAST_DOUBLES),), REAL)


def give_back(work: Array) -> None:
    if len(work) + (sum(map(len, _spare)) if _spare else 0) <= _KEPT_DOUBLES:
        _spare.append(work)
        _spare.sort(key=len)  # a call borrows its main workspace before its threads' scratch


def doubles_in(shape: tuple[int, ...], dtype: np.dtype = REAL) -> int:
    """What an array takes of a workspace, in whole cache lines."""
    return (math.prod(shape) * (dtype.itemsize // 8) + _LINE - 1) & -_LINE


def carve(work: Array, shape: tuple[int, ...], dtype: np.dtype = REAL) -> tuple[Array, Array]:
    """An array from the start of a workspace, and the rest; a new array if it does not fit."""
    used = doubles_in(shape, dtype)
    if used > len(work):
        return aligned(shape, dtype), work
    return np.ndarray(shape, dtype, work), work[used:]


def at_least(work: Array, doubles: int) -> Array:
    """That workspace, or a new one if it is too small."""
    return work if len(work) >= doubles else aligned((doubles,), REAL)
