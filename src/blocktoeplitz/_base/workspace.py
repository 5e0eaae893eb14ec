"""Scratch memory that is kept from call to call.

Fresh memory costs a page fault for every 4 kB, which can take longer than the arithmetic on it.
A kernel carves its arrays from a workspace, and the function beside it whose name ends in
``_work`` says how many doubles that takes.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from . import tuning
from .arrays import REAL, Array, aligned

_LINE = 8

_spare: list[Array] = []
_reserved_bytes = 0
_is_strict = False


@contextmanager
def strict() -> Iterator[None]:
    """Lend exactly the size asked for, filled with NaN, so that no spare room hides a mistake."""
    global _is_strict
    before, _is_strict = _is_strict, True
    try:
        yield
    finally:
        _is_strict = before


def fresh(shape: tuple[int, ...], dtype: np.dtype = REAL) -> Array:
    """An empty array that is part of no workspace."""
    array = aligned(shape, dtype)
    if _is_strict:
        array[...] = np.nan
    return array


def borrow(doubles: int) -> Array:
    """At least that many doubles, starting on a cache line; the caller's own until `give_back`."""
    if _is_strict:
        return fresh((doubles,))
    try:
        if len(work := _spare.pop()) >= doubles:
            return work
    except IndexError:
        pass
    return aligned((max(doubles, tuning.LEAST_WORKSPACE_DOUBLES),), REAL)


def _fits(doubles: int) -> bool:
    held = sum(map(len, _spare)) if _spare else 0
    return 8 * (held + doubles) + _reserved_bytes <= tuning.KEPT_BYTES


def give_back(work: Array) -> None:
    if not _is_strict and _fits(len(work)):
        _spare.append(work)
        _spare.sort(key=len)  # a call borrows its main workspace before its threads' scratch


def reserve(size: int) -> None:
    """Leave that many of the kept bytes to the table of twiddles."""
    global _reserved_bytes
    _reserved_bytes = size
    with suppress(IndexError):
        while not _fits(0):
            _spare.pop(0)


def call(kernel: Callable[..., Any], doubles: int, *arguments: Any) -> Any:
    """``kernel(*arguments, work)``, with a borrowed workspace of that size."""
    work = borrow(doubles)
    result = kernel(*arguments, work)
    give_back(work)
    return result


def doubles_in(shape: tuple[int, ...], dtype: np.dtype = REAL) -> int:
    """The doubles that an array takes of a workspace, rounded up to whole cache lines."""
    return (math.prod(shape) * (dtype.itemsize // 8) + _LINE - 1) & -_LINE


def carve(work: Array, shape: tuple[int, ...], dtype: np.dtype = REAL) -> tuple[Array, Array]:
    """An array from the start of a workspace, and the rest. If it will not fit, it is fresh."""
    used = doubles_in(shape, dtype)
    if used > len(work) or _is_strict:
        return fresh(shape, dtype), work
    return np.ndarray(shape, dtype, work), work[used:]
