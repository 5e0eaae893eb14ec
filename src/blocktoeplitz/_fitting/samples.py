"""All that an estimator knows of a recording."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .._base.arrays import Array, adjoint
from .._recordings.piece import Piece


class Samples(Protocol):
    """Centred samples of ``m`` channels, which can be read again and again in pieces."""

    m: int
    dtype: np.dtype
    center: Array
    names: tuple[str, ...] | None
    lengths: Array
    """Of the trials, which gaps may cut further if ``omit``."""
    omit: bool
    is_low_precision: bool
    workers: int
    task_workers: int

    def sum(self, task: Callable[[Piece], Any], reach: int, merge: Any = ..., **scan: Any) -> Any:
        """One pass: the merged results of ``task`` on pieces that overlap by ``reach``."""

    def lagged_products(self, max_lag: int) -> Array:
        """``sum_t z[t+k] x[t]^H`` within each run, where ``z`` is ``x`` and any outputs."""

    def checked(self, sums: Array) -> Array:
        """Return those sums over the samples, or raise if they are not finite."""


def as_covariance(sums: Array, samples: int) -> Array:
    """Lagged products of a recording with itself, as a covariance."""
    blocks = sums / samples
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def describe(counts: Array) -> str:
    """The samples in words, given how many follow ``k`` others with no gap, for each ``k``."""
    runs, longest = counts[0] - counts[1], np.count_nonzero(counts)
    if runs == 1:
        return f"{counts[0]} samples"
    most = f", the longest of {longest}" if longest < len(counts) else ""
    return f"{counts[0]} samples in {runs} trials or pieces{most}"
