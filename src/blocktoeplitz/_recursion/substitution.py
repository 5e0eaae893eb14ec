"""``L^-1 b`` and ``L z`` by doubling, without ``L``.

The vectors ride along as further residual rows. So this is substitution with the columns of
``L``, and has its accuracy, but a whole run of them is subtracted by one FFT product.
"""

import numpy as np

from .._base import workspace
from .._base.arrays import Array, times_power_of_two
from .._base.threads import split
from .._kernels.schur import rhs_rows as passengers
from . import costs, quadratic
from .band import Band
from .cholesky import SchurCholesky
from .record import Breakdown, Record
from .superfast import Doubling, Run

_RIDER_ENTRIES = 1 << 22  # in one pass, unless the recursion's own rows are more
_CALL_ENTRIES = 1 << 25  # between two chances for Ctrl-C


def _riders(rows: Array) -> Array:
    return rows.transpose(0, 2, 1).copy().reshape(len(rows), -1)


class _Substitution(Doubling):
    wants_polynomials = False
    max_gain = 30.0  # lower, since nothing refines the result

    def __init__(self, lags: Array, values: Array, solving: bool, workers: int) -> None:
        super().__init__(Record.blank(lags), workers)
        self.rows += values.shape[1]
        self.leaf_steps = costs.substitution_leaf_steps(self.m, self.dtype.kind == "c")
        self._values, self._weights, self._solving = values, np.empty_like(values), solving

    def one_call_threads(self, steps: range) -> int:
        return 0

    def take_leaf(self, residual: Array, steps: range, out: Array, work: Array) -> None:
        m, count, own = self.m, len(steps), slice(self.m * steps.start, self.m * steps.stop)
        band = Band(residual[: 2 * m, :, :count].copy(), m, slice(0, m))
        arrays = _riders(residual[2 * m :, :, :count]), self._weights[own], self._values[own]
        record, opening = self.record.from_step(steps.start), int(steps.start == 0)
        if status := passengers.find(band.rows, record, opening, arrays, self._solving):
            raise Breakdown(own.start + status)
        seed = quadratic.identity_seed(m, self.dtype, steps.start)
        band = Band(seed, m, slice(0, out.shape[1]), count - 1, is_identity=True)
        riders = np.zeros((self.rows - 2 * m, band.columns), self.dtype)
        out[2 * m :] = self._carried(band, riders, steps)
        band.read(out, count - 1)
        quadratic.add_shift(out, m, -1.0)

    def skipped(self, run: Run, residual: Array, terms: int) -> Array:
        m, count = self.m, len(run.steps)
        band = Band(residual[: 2 * m, :, :terms].copy(), m, slice(0, m))
        remaining = np.empty((self.rows, m, terms - count), self.dtype)
        riders = _riders(residual[2 * m :, :, :terms])
        remaining[2 * m :] = self._carried(band, riders, run.steps)[:, :, count:]
        band.read(remaining, count)
        return remaining

    def _carried(self, band: Band, riders: Array, steps: range) -> Array:
        """Take a band and its riders through the steps; return those as ``(k, channels, time)``."""
        coefs, weights = self.record.coefs[steps.start :], self._weights[self.m * steps.start :]
        per_call = max(1, _CALL_ENTRIES // (band.columns * self.m * self.rows))
        for span in quadratic.spans(range(len(steps)), self.m, per_call, steps.start == 0):
            passengers.carry(band.rows, coefs, span, band.extent, riders, weights)
        return riders.reshape(len(riders), -1, band.extent[0]).transpose(0, 2, 1)


def by_doubling(lags: Array, columns: Array, solving: bool, workers: int) -> Array:
    """``L^-1 @ columns`` if ``solving``, and otherwise ``L @ columns``; they are ``(N, k)``."""
    (m, _, n), (size, count) = lags.shape, columns.shape
    # The q rows of the conjugate matrix are the columns of L as they stand.
    lags, result = np.conjugate(lags), np.empty((size, count), lags.dtype)
    for part in split(count, -(-count // max(2 * m, _RIDER_ENTRIES // size))):
        sizes = np.frexp(np.abs(columns[:, part]).max(axis=0))[1]
        values = times_power_of_two(columns[:, part], -sizes)
        riders = values.reshape(n, m, -1).T
        residual = np.concatenate([lags, lags, riders if solving else np.zeros_like(riders)])
        doubling = _Substitution(lags, values, solving, workers)
        work = workspace.borrow(doubling.doubles(n))
        out, _ = doubling.blank(range(n))
        doubling.descend(np.ascontiguousarray(residual), range(n), out, work)
        workspace.give_back(work)
        result[:, part] = times_power_of_two(values, sizes)
    return result


def substituted(lags: Array, columns: Array, solving: bool, workers: int) -> Array:
    """As `by_doubling`, or a panel of ``L`` at a time if that is faster."""
    size = costs.Size(len(lags), lags.shape[2], lags.dtype.kind == "c", workers)
    if costs.substitutes_by_doubling(size, columns.shape[1]):
        return by_doubling(lags, columns, solving, workers)
    factor = SchurCholesky(lags)
    return factor.whiten(columns) if solving else factor.colorize(columns)
