"""What the recursion writes as it goes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.arrays import Array
from .._kernels.schur import determinant, runs

Progress = Callable[[int, int], object]


class Breakdown(Exception):
    """The leading minor of this many scalar rows is not positive."""

    def __init__(self, minor: int) -> None:
        super().__init__(minor)
        self.minor = minor


@dataclass
class Record:
    """Entry ``[j, k, u]`` of ``coefs`` and ``variances`` is the paper's pair ``(k, j*m + u)``."""

    coefs: Array
    """``(n, m, m, 2)``: a and a'."""
    variances: Array
    """``(n, m, m, 2)``: v and v'."""
    current: Array
    """``(2, m)``: the latest v' of each p row, then the latest v of each q row."""

    @classmethod
    def blank(cls, lags: Array) -> "Record":
        m, _, n = lags.shape
        record = cls(np.empty((n, m, m, 2), lags.dtype), np.empty((n, m, m, 2)), np.empty((2, m)))
        record.restart(lags)
        return record

    def restart(self, lags: Array) -> None:
        self.current[:] = lags[:, :, 0].diagonal().real
        self.coefs[0] = self.variances[0] = 0  # only half of the first step is written

    def from_step(self, step: int) -> tuple[Array, Array, Array]:
        """The arrays as the kernels take them, with ``step`` as their step 0."""
        return self.coefs[step:], self.variances[step:], self.current

    def after(self, step: int) -> Array:
        """What ``current`` was at the end of ``step``."""
        return np.array([self.variances[step, :, -1, 1], self.variances[step, 0, :, 0]])

    def gain(self, polynomial: Array, start: int = 0) -> float:
        """That of the recorded steps from ``start``, given their polynomial."""
        return runs.gain(polynomial, self.variances, start, (0, len(polynomial)))

    def logdets(self, exponents: Array) -> Array:
        """Of each leading block order, for the matrix before it was equilibrated."""
        logdets = np.empty(len(self.coefs))
        scaled = np.log(self.variances[0, :, :, 0].diagonal()).sum()
        determinant.leading_logdets(
            self.from_step(0), scaled + np.log(4) * exponents.sum(), logdets
        )
        return logdets
