"""The p and q rows in the layout of the rotation kernel."""

import copy

from .._base.arrays import REAL, Array, aligned
from .._jit.target import MARGIN
from .._kernels.schur import planes
from .._kernels.schur import steps as schur
from .._kernels.schur.rotation import DENSE

Span = tuple[int, int, int, int, int]
"""``(j_start, j_stop, u_start, u_stop, opening)``, as `_kernels.steps.schur` describes."""


def blank_rows(m: int, columns: int, is_complex: bool) -> Array:
    """Zeroed kernel rows with room for ``columns``, and padding on both sides."""
    return aligned(planes.rows_shape(m, columns, 1 + is_complex), REAL, zero=True)


class Band:
    """Some channels of ``(2m, channels, time)`` rows, to be taken through block steps.

    A step moves the q rows by one in time and never mixes channels, so bands of different
    channels can advance on different threads.
    """

    def __init__(
        self,
        series: Array,
        m: int,
        channels: slice,
        growth: int | None = None,
        is_identity: bool = False,
    ) -> None:
        """Residual rows; or, with ``growth``, polynomials with room for that many more terms."""
        self._first, self._width = channels.start, channels.stop - channels.start
        self._channel = self._first if is_identity else DENSE
        self._filled = series.shape[2] * self._width
        self._spent = self._width if growth is None else 0
        self._q_origin = MARGIN + (growth or 0) * self._width
        self.columns = self._filled + (growth or 0) * self._width
        self.rows = blank_rows(m, self.columns, series.dtype.kind == "c")
        layout = (self._first, self._width, 0, self._q_origin, series.shape[2])
        planes.transfer(self.rows, series, layout, True)

    @property
    def extent(self) -> tuple[int, ...]:
        return (
            self._width,
            self._q_origin,
            0,
            self.columns,
            self._spent,
            self._filled,
            self._channel,
        )

    def advance(self, coefs: Array, span: Span) -> None:
        schur.advance(self.rows, coefs, span, self.extent)

    def read(self, out: Array, step: int) -> None:
        """Fill our channels of ``out``: residuals before ``step``, or polynomials after it."""
        q_origin = MARGIN if self._spent else self._q_origin - step * self._width
        layout = (self._first, self._width, step * self._spent, q_origin, out.shape[2])
        planes.transfer(self.rows, out, layout, False)

    def copy(self) -> "Band":
        twin = copy.copy(self)
        twin.rows = aligned(self.rows.shape, REAL)
        twin.rows[...] = self.rows
        return twin
