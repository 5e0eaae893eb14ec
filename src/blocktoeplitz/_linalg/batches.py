"""Batches of matrices: a loading for each, and the right-hand sides that each one gets."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._base import checks
from .._base.arrays import Array
from .._base.errors import warn

ON_ERROR = ("raise", "nan")


def warn_if_loading_is_noise(
    loading: tuple[int, ...], others: tuple[int, ...], n: int, m: int
) -> None:
    """Warn if a loading of that shape alone makes the batch, and is as long as a series is.

    ``others`` is the batch shape that the other arguments have.
    """
    is_like_data = loading in ((n,), (m,), (n, 1), (n, m))
    if math.prod(others) == 1 and is_like_data and (count := math.prod(loading)) > 1:
        each = "sample" if loading[0] == n else "channel"
        warn(
            f"loading has {count} entries, so it makes a batch of {count} matrices, each with one "
            f"amount added to its whole diagonal. It is not a variance for each {each}, as noise= "
            "is in logpdf. If a batch is meant, give the blocks that batch axis too",
            UserWarning,
        )


def add_loadings(stack: Array, loading: Any, raises: bool) -> Array:
    """New ``(..., n, m, m)`` blocks, each with its loading. A bad one is an error, or makes NaN."""
    amounts = checks.real(loading, "loading") if raises else checks.floating(loading, "loading")
    is_good = (amounts.real >= 0) & (amounts.imag == 0)
    if raises and not is_good.all():
        index = checks.first_true(~is_good)
        raise ValueError(
            f"loading must not be negative, but has {amounts[index]} at {checks.position(index)}"
        )
    batch = broadcast_batches(stack.shape[:-3], amounts.shape, "loading")
    own = np.array(np.broadcast_to(stack, batch + stack.shape[-3:]), order="C")
    with np.errstate(all="ignore"):
        np.einsum("...cc->...c", own[..., 0, :, :])[...] += np.where(is_good, amounts.real, np.nan)[
            ..., None
        ]
    return checks.representable(own, "blocks[0] with its loading") if raises else own


def broadcast_batches(batch: tuple[int, ...], other: tuple[int, ...], name: str) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(batch, other)
    except ValueError:
        raise ValueError(
            f"the batch shapes of blocks, {batch}, and of {name}, {other}, do not broadcast"
        ) from None


def columns_by_matrix(b: Array, batch: tuple[int, ...]) -> tuple[Array, Callable[[Array], Array]]:
    """``b`` as ``(matrices, N, columns)``, and the way back to the broadcast shape.

    Batch axes of ``b`` that share one matrix become more columns, so it is factored once.
    """
    if b.shape[:-2] == batch:
        return b.reshape(math.prod(batch), *b.shape[-2:]), lambda x: x.reshape(b.shape)
    full = broadcast_batches(batch, b.shape[:-2], "b")
    padded = (1,) * (len(full) - len(batch)) + batch
    shared = [axis for axis, length in enumerate(padded) if length == 1]
    last = list(range(-len(shared), 0))
    moved = np.moveaxis(np.broadcast_to(b, full + b.shape[-2:]), shared, last)
    count = b.shape[-1] * math.prod(full[axis] for axis in shared)
    columns = moved.reshape(math.prod(batch), b.shape[-2], count)
    return columns, lambda x: np.ascontiguousarray(
        np.moveaxis(x.reshape(moved.shape), last, shared)
    )
