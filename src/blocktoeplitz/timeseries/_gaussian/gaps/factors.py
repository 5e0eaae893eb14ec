"""The Cholesky factor of a matrix that has a row for each of some entries.

Often only entries within some *reach* in time are linked, so the matrix is a band, whose width
varies with how close the entries lie. Its factor is held in *panels* of columns, each with only the
rows that it needs. The columns of ``L^-H`` then die away from the diagonal. So each needs only a
*window* of the series, and all the work is in proportion to the series' length.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...._base.arrays import EPS, Array, adjoint, squares
from ...._base.routines import blas, cholesky_in_place, lapack
from ...._convolution.long_series import lag_sums
from ...._convolution.spectral import length_for
from ...._solvers.columns import column_groups
from ...._solvers.krylov import Operator
from .covariance import Covariance, require_room

_PANEL_COLUMNS = 64, 512  # the least, which repay a call; and the most that BLAS gains from
_SHIFTS = 0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4  # as shares of the largest entry

Bounds = tuple[int, int, int]
"""Where a panel's columns start and stop, and where its rows end."""


class Panel(NamedTuple):
    start: int
    triangle: Array
    below: Array
    """The rows under the triangle. Both are in Fortran order."""


class Factor:
    """The lower factor ``L`` of a matrix whose rows are for the entries in those places.

    Its products are SciPy's and not NumPy's, whose threads would fight those of the substitutions.
    """

    def __init__(self, places: Array, panels: list[Panel]) -> None:
        self.places, self.panels = places, panels
        self.logdet = 2 * sum(float(np.log(own.triangle.diagonal().real).sum()) for own in panels)

    def substitute(self, x: Array, transposed: bool = False) -> Array:
        """``L^-1 x``, or ``L^-H x``."""
        if not x.size:
            return x
        dtype = np.result_type(x, self.panels[0].triangle)
        gemm, trsm = blas("gemm", dtype), blas("trsm", dtype)
        # The vectors are rows here, so that each panel's part of them can be changed in place.
        rows = np.array(adjoint(x), dtype, order="F")
        for start, triangle, below in self.panels[:: -1 if transposed else 1]:
            stop = start + len(triangle)
            own, later = rows[:, start:stop], rows[:, stop : stop + len(below)]
            if transposed and len(below):
                gemm(-1.0, later, below, 1.0, own, overwrite_c=1)
            trsm(1.0, triangle, own, side=1, lower=1, trans_a=2 * (not transposed), overwrite_b=1)
            if not transposed and len(below):
                gemm(-1.0, own, below, 1.0, later, trans_b=2, overwrite_c=1)
        return adjoint(rows)

    def inverse_columns(self, size: int = 1) -> Iterator[tuple[Array, Array]]:
        """Groups of columns of ``L^-H``: the places of their rows that matter, and those rows.

        Each group fits in memory as vectors of that ``size``.
        """
        steps_up = list[Array]()  # each gives a panel's rows of a column from those after them
        for start, triangle, below in self.panels:
            dtype, stop = triangle.dtype, start + len(triangle)
            parts = [recent := lapack("trtri", dtype)(triangle, lower=1)[0]]
            negligible = EPS * np.abs(recent).max()
            for step in reversed(steps_up):
                recent = np.asfortranarray(recent[:, : len(step)])
                if not np.abs(recent).max(initial=0) > negligible:
                    break
                parts.append(blas("gemm", dtype)(1.0, recent, step[: recent.shape[1]]))
                recent = np.hstack([parts[-1], recent])
            steps_up.append(blas("trsm", dtype)(-1.0, triangle, below, side=1, lower=1))
            columns = adjoint(np.hstack(parts[::-1]))
            matters = np.abs(columns[: -len(triangle)]).max(axis=1) > negligible
            columns = columns[np.append(matters, True).argmax() :]
            for group in column_groups(len(triangle), max(size, len(columns))):
                yield self.places[stop - len(columns) : stop], columns[:, group]

    def inverse_diagonal(self, size: int) -> Array:
        """The diagonal of ``L^-H L^-1`` in its places, among that many zeros."""
        total = np.zeros(size)
        for places, columns in self.inverse_columns():
            total[places] += squares(columns).sum(axis=1)
        return total

    def sums(
        self, covariance: Covariance, reach: int, matrix_for: Callable[[int], Operator]
    ) -> tuple[Array, Array]:
        """Of ``A L^-H L^-1 A``: the sum of each block diagonal, and the diagonal itself.

        ``A`` is a band of that reach. ``matrix_for`` gives its product with ``(m, k, terms)``
        vectors, for a window of that many terms.
        """
        (n, m, _), dtype = covariance.blocks.shape, covariance.dtype
        sums, diagonal = np.zeros((n, m, m), dtype), np.zeros((n, m))
        matrix_for = functools.cache(matrix_for)
        for places, columns in self.inverse_columns():
            times, channels = np.divmod(places, m)
            terms = min(length_for(int(times[-1] - times[0]) + 2 * reach + 1, dtype), n)
            start = min(max(times[0] - reach, 0), n - terms)
            for own in column_groups(columns.shape[1], 8 * m * terms):
                window = np.zeros((m, own.stop - own.start, terms), dtype)
                window[channels, :, times - start] = columns[:, own]
                image = matrix_for(terms)(window).transpose(1, 2, 0)
                sums[:terms] += lag_sums(image, image, covariance.workers if terms == n else 1)
                diagonal[start : start + terms] += squares(image).sum(axis=0)
        return sums, diagonal.ravel()


def dense_factor(places: Array, triangle: Array) -> Factor:
    return Factor(places, [Panel(0, triangle, triangle[:0])] if len(places) else [])


def cholesky(
    matrix: Array, places: Array, covariance: Covariance, added: Array | float, shift: bool = True
) -> Array:
    """The lower factor of ``matrix + diag(added)``, which has a row for each of those entries.

    If it fails, a ``shift`` of the diagonal is tried, which a further pass of the caller's undoes.
    """
    diagonal, lower = matrix.diagonal().real, np.empty(matrix.shape, matrix.dtype, "F")
    for share in _SHIFTS if shift else [0]:
        lower[:] = matrix
        np.fill_diagonal(lower, diagonal + added + share * diagonal.max(initial=0))
        failed = len(lower) and cholesky_in_place(lower)
        if not failed and np.isfinite(lower.diagonal()).all():
            return lower
    raise covariance.refusal(places[failed - 1])


def factor_gram(gram: Array, places: Array, covariance: Covariance) -> Array:
    """One pass of Cholesky QR, given inner products that are Hermitian but for rounding."""
    return cholesky((gram + adjoint(gram)) / 2, places, covariance, 0.0)


def band_flops(covariance: Covariance, is_row: Array, reach: int) -> float:
    """Those of factoring a band of that reach, which has a row for each of those entries."""
    times = np.flatnonzero(is_row) // covariance.m
    widths = times.searchsorted(times + reach, "right") - np.arange(len(times), dtype=float)
    return squares(widths).sum()


def _panel_bounds(times: Array, reach: int) -> Iterator[Bounds]:
    """Panels of whole times, each about half as wide as the band is there."""
    ends, start, (least, most) = times.searchsorted(times + reach, "right"), 0, _PANEL_COLUMNS
    while start < len(times):
        stop = min(start + min(max((ends[start] - start) // 2, least), most), len(times))
        stop = times.searchsorted(times[stop - 1], "right")
        yield start, stop, ends[stop - 1]
        start = stop


def factor_band(
    upper_rows: Callable[[Array, list[Bounds]], Iterable[Array]],
    places: Array,
    covariance: Covariance,
    added: Array,
    reach: int,
) -> Factor:
    """As `cholesky`, for a band of that ``reach``. `Formula.upper_rows` shows how it is given."""
    bounds, panels = list(_panel_bounds(places // covariance.m, reach)), list[Panel]()
    entries = sum((stop - start) * (end - start) for start, stop, end in bounds)
    require_room((3, len(places), entries // len(places)), covariance.dtype, False)
    gemm, trsm = blas("gemm", covariance.dtype), blas("trsm", covariance.dtype)
    for (start, stop, _), upper in zip(bounds, upper_rows(places, bounds), strict=True):
        own, width = adjoint(upper), stop - start
        for first, triangle, below in reversed(panels):
            if not len(linked := below[start - first - len(triangle) :]):
                break
            own[: len(linked), : len(linked)] -= gemm(1.0, linked, linked[:width], trans_b=2)
        triangle = cholesky(own[:width], places[start:stop], covariance, added[start:stop], False)
        below = trsm(1.0, triangle, own[width:], side=1, lower=1, trans_a=2)
        panels.append(Panel(start, triangle, below))
    return Factor(places, panels)
