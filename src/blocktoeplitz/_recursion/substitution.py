"""``L^-1 b`` and ``L z`` by doubling, without forming the Cholesky factor ``L``.

The vectors go along as further residual rows. So this is substitution with the columns of
``L``, and has its accuracy, but a whole run of them is subtracted by one FFT product.
"""

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, times_power_of_two
from .._base.threads import split
from .._kernels.layouts import RhsRows
from .._kernels.schur import rhs_rows
from . import quadratic
from .band import Band
from .record import Breakdown, blank_record, from_step
from .superfast import Doubling, Run


def _as_rows(rows: Array) -> Array:
    return rows.transpose(0, 2, 1).copy().reshape(len(rows), -1)


class _Substitution(Doubling):
    """`Doubling` with a row for each vector below the p and q rows; results land in ``values``."""

    wants_polynomials = may_compile = False
    max_gain = 30.0  # lower, since nothing refines the result

    def __init__(self, lags: Array, values: Array, solving: bool, workers: int) -> None:
        super().__init__(blank_record(lags), workers)
        self.rows += values.shape[1]
        if self.m < tuning.SMALL_BLOCKS:
            self.leaf_steps *= tuning.SUBSTITUTION_LEAF_RATIO
        self._values, self._weights, self._solving = values, np.empty_like(values), solving

    def take_leaf(self, residual: Array, steps: range, out: Array) -> None:
        m, count, own = self.m, len(steps), slice(self.m * steps.start, self.m * steps.stop)
        band = Band(residual[: 2 * m, :, :count].copy(), m, slice(0, m))
        rhs = RhsRows(_as_rows(residual[2 * m :, :, :count]), self._weights[own], self._values[own])
        record, from_zero = from_step(self.record, steps.start), int(steps.start == 0)
        if status := rhs_rows.find(band.rows, record, from_zero, rhs, self._solving):
            raise Breakdown(own.start + status)
        seed = quadratic.identity_seed(m, self.dtype, steps.start)
        band = Band(seed, m, slice(0, out.shape[1]), count - 1, is_identity=True)
        sides = np.zeros((self.rows - 2 * m, band.extent.stop), self.dtype)
        out[2 * m :] = self._carry(band, sides, steps)
        band.read(out, count - 1)
        quadratic.add_shift(out, m, -1.0)

    def rotate(self, run: Run, residual: Array, terms: int) -> Array:
        m, count = self.m, len(run.steps)
        band = Band(residual[: 2 * m, :, :terms].copy(), m, slice(0, m))
        remaining = np.empty((self.rows, m, terms - count), self.dtype)
        sides = _as_rows(residual[2 * m :, :, :terms])
        remaining[2 * m :] = self._carry(band, sides, run.steps)[:, :, count:]
        band.read(remaining, count)
        return remaining

    def _carry(self, band: Band, sides: Array, steps: range) -> Array:
        """Take a band and ``sides`` through the steps; return the latter, ``(k, width, time)``."""
        coefs, weights = self.record.coefs[steps.start :], self._weights[self.m * steps.start :]
        per_call = max(1, tuning.CALL_SCALAR_PRODUCTS // (band.extent.stop * self.m * self.rows))
        for span in quadratic.spans(range(len(steps)), self.m, per_call, steps.start == 0):
            rhs_rows.carry(band.rows, coefs, span, band.extent, sides, weights)
        return sides.reshape(len(sides), -1, band.extent.width).transpose(0, 2, 1)


def by_doubling(lags: Array, columns: Array, solving: bool, workers: int) -> Array:
    """``L^-1 @ columns`` if ``solving``, and otherwise ``L @ columns``; they are ``(N, k)``."""
    (m, _, n), (size, count) = lags.shape, columns.shape
    # The q rows of the conjugate matrix are the columns of L as they stand.
    lags, result = np.conjugate(lags), np.empty((size, count), lags.dtype)
    for part in split(count, -(-count // max(2 * m, 2 * tuning.GROUP_ENTRIES // size))):
        sizes = np.frexp(np.abs(columns[:, part]).max(axis=0))[1]
        values = times_power_of_two(columns[:, part], -sizes)
        sides = values.reshape(n, m, -1).T
        residual = np.concatenate([lags, lags, sides if solving else np.zeros_like(sides)])
        doubling = _Substitution(lags, values, solving, workers)
        work, out = doubling.borrow(), doubling.blank(range(n))
        doubling.descend(np.ascontiguousarray(residual), range(n), out, work)
        workspace.give_back(work)
        result[:, part] = times_power_of_two(values, sizes)
    return result
