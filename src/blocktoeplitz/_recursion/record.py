"""Making and reading the `Record` that the recursion writes."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array
from .._kernels.layouts import Part, Record
from .._kernels.schur import runs

Progress = Callable[[int, int], object]


class Breakdown(Exception):
    """The leading minor of this many scalar rows is not positive."""

    def __init__(self, minor: int) -> None:
        super().__init__(minor)
        self.minor = minor


def blank_record(lags: Array) -> Record:
    """An empty record for those ``(m, m, n)`` lags. Step 0 of the recursion starts it."""
    m, _, n = lags.shape
    return Record(np.empty((n, m, m, 2), lags.dtype), np.empty((n, m, m, 2)), np.empty((2, m)))


def from_step(record: Record, step: int) -> Record:
    """The same arrays, with ``step`` as their step 0."""
    return record._replace(coefs=record.coefs[step:], variances=record.variances[step:])


def current_after(variances: Array, step: int) -> Array:
    """What ``current`` was at the end of ``step``."""
    return np.array([variances[step, :, -1, 1], variances[step, 0, :, 0]])


def gain(record: Record, polynomials: Array) -> float:
    """`runs.gain` of the recorded steps from the first, given their polynomials."""
    return runs.gain(polynomials, record.variances, 0, Part(0, len(polynomials)))
