"""The Cholesky factor ``R = L L^H``, by running the recursion again.

Its columns are the residuals of the q rows. Solving with them is backward stable at any
condition, which the inversion formula is not. `SchurCholesky` makes a few columns at a time.

`substitute_by_doubling` never forms them: the vectors go along as further residual rows. So it has
the accuracy of substitution, but a whole run of columns is subtracted by one FFT product.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._base import tuning, workspace
from .._base.arrays import Array, mirror_upper, times_power_of_two
from .._base.routines import blas, lapack
from .._base.threads import split
from .._kernels.layouts import RhsRows, Span
from .._kernels.schur import rhs_rows, steps
from . import quadratic
from .quadratic import Band, spans
from .record import Breakdown, blank_record, from_step
from .superfast import Doubling, Run

_Panel = tuple[int, Array]
"""The index of a diagonal entry, and some columns of L from that entry down."""
_State = tuple[Band, Array]
"""Where a replay has got to: the residual rows, and `Record.current`."""


class SchurCholesky:
    """The factor ``L`` of the matrix with the ``(m, m, n)`` first block row ``lags``.

    Each operation replays the recursion, a *panel* of columns at a time, and may raise `Breakdown`.
    Only `solve` keeps the panels, and only if they are small enough.
    """

    def __init__(self, lags: Array) -> None:
        # The q rows of the conjugate matrix are the columns of L as they stand.
        self._lags = np.conjugate(lags)
        self._m, _, n = lags.shape
        self.size = self._m * n
        per_panel = tuning.PANEL_BYTES / (lags.itemsize * self._m * self.size)
        self._spans = list(spans(range(n), self._m, per_panel, True))
        self._scratch = blank_record(lags)
        self._stored: list[_Panel] | None = None
        self._gemm, self._trsm = blas("gemm", lags.dtype), blas("trsm", lags.dtype)

    def _start(self) -> _State:
        return Band(self._lags, self._m, slice(0, self._m)), np.empty((2, self._m))

    def _extent(self, span: Span) -> tuple[int, int]:
        """The first column of L that a span yields, and how many."""
        first = span.start * self._m + span.u_start
        return first, (span.stop - span.start) * (span.u_stop - span.u_start)

    def _bytes(self, some: list[Span]) -> int:
        extents = map(self._extent, some)
        return self._lags.itemsize * sum((self.size - first) * width for first, width in extents)

    def _panels(self, state: _State, some: list[Span]) -> Iterator[_Panel]:
        band, current = state
        record = self._scratch._replace(current=current)
        for span in some:
            first, width = self._extent(span)
            panel = np.zeros((width, self.size - first), self._lags.dtype)
            if status := steps.cholesky_rows(band.rows, record, span, panel):
                raise Breakdown(status)
            yield first, panel.T

    def _forwards(self) -> Iterable[_Panel]:
        return self._stored or self._panels(self._start(), self._spans)

    def _backwards(self, state: _State, some: list[Span]) -> Iterator[_Panel]:
        """The panels last to first, recomputed from checkpoints that nest as deep as needed."""
        if len(some) == 1 or self._bytes(some) <= tuning.STORED_BYTES:
            yield from reversed(list(self._panels(state, some)))
            return
        band, current = state
        parts = min(
            self._bytes(some) // tuning.STORED_BYTES + 1, tuning.STORED_BYTES // band.rows.nbytes
        )
        groups = [some[part] for part in split(len(some), max(2, parts))]
        checkpoints = []
        for group in groups[:-1]:
            checkpoints.append((band.copy(), current.copy()))
            record = self._scratch._replace(current=current)
            for span in group:
                if status := steps.eliminate(band.rows, record, span, self.size):
                    raise Breakdown(status)
        checkpoints.append(state)
        for group in reversed(groups):
            yield from self._backwards(checkpoints.pop(), group)

    def dense(self) -> Array:
        factor = np.zeros((self.size, self.size), self._lags.dtype, order="F")
        for first, panel in self._forwards():
            factor[first:, first : first + panel.shape[1]] = panel
        return factor

    def inverse(self) -> Array:
        """The dense inverse of R, as LAPACK forms it from L, in O(N^3)."""
        lower, _ = lapack("potri", self._lags.dtype)(self.dense(), lower=1, overwrite_c=1)
        return mirror_upper(lower.T).T

    def whiten(self, b: Array) -> Array:
        """``L^-1 b`` for ``(N, k)`` columns."""
        x = np.array(b, order="C")
        for first, panel in self._forwards():
            head = slice(first, first + panel.shape[1])
            solved = self._trsm(1.0, panel[: panel.shape[1]], x[head], lower=1)
            self._accumulate(x[first:], -1.0, panel, solved)
            x[head] = solved
        return x

    def colorize(self, z: Array) -> Array:
        """``L z`` for ``(N, k)`` columns."""
        x = np.zeros(z.shape, z.dtype)
        for first, panel in self._forwards():
            self._accumulate(x[first:], 1.0, panel, z[first : first + panel.shape[1]])
        return x

    def _accumulate(self, target: Array, sign: float, panel: Array, x: Array) -> None:
        """``target += sign * panel @ x`` in place, on SciPy's BLAS as the triangular solves are."""
        self._gemm(sign, x, panel, 1.0, target.T, trans_a=1, trans_b=1, overwrite_c=1)

    def solve(self, b: Array) -> Array:
        """``R^-1 b`` for ``(N, k)`` columns."""
        if self._stored is None and self._bytes(self._spans) <= tuning.STORED_BYTES:
            self._stored = list(self._forwards())
        y = self.whiten(b)
        x = np.zeros_like(y)
        for first, panel in (
            reversed(self._stored) if self._stored else self._backwards(self._start(), self._spans)
        ):
            head = slice(first, first + panel.shape[1])
            known = self._gemm(1.0, panel, x[first:].T, trans_a=2, trans_b=1)
            x[head] = self._trsm(1.0, panel[: panel.shape[1]], y[head] - known, lower=1, trans_a=2)
        return x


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
        band = Band(residual, m, slice(0, m), terms=count)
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
        band = Band(residual, m, slice(0, m), terms=terms)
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


def substitute_by_doubling(lags: Array, columns: Array, solving: bool, workers: int) -> Array:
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
