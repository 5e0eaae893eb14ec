"""The Cholesky factor ``R = L L^H``, a few columns at a time, by replaying the recursion.

Its columns are the residuals of the q rows. Solving with them is backward stable at any
condition, which the inversion formula is not.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from .._base import tuning
from .._base.arrays import Array, mirror_upper
from .._base.routines import blas, lapack
from .._base.threads import split
from .._kernels.layouts import Span
from .._kernels.schur import steps
from .band import Band
from .quadratic import spans
from .record import Breakdown, blank_record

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
