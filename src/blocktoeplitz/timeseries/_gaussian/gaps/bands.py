"""Banded Cholesky factors: of ``K`` with short memory, or of a covariance whose lags soon vanish.

The columns of ``L^-H``, for such a factor ``L``, die away from its diagonal. So each needs only a
*window* of the series, and all the work is in proportion to the series' length.
"""

import functools
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ...._base.arrays import Array, lazy
from ...._base.routines import blas, lapack
from ...._convolution.correlation import lag_sums
from ...._convolution.spectral import length_for
from ...._solvers.columns import column_groups
from ...._solvers.conjugate_gradients import Operator
from ...._solvers.short import ShortSystem
from .covariance import EPS, Covariance, require_room, squares

_LEAST_GROUP = 32  # of columns that are found together


def band_width(places: Array, m: int, reach: int) -> int:
    """The diagonals of a factor for those entries, if only times within ``reach`` are linked."""
    times = places // m
    return int((times.searchsorted(times + reach, "right") - np.arange(len(times))).max(initial=1))


class BandFactor:
    """The factor ``L`` of ``entries(places, places) + diag(added)``, a band of that ``reach``."""

    def __init__(
        self,
        covariance: Covariance,
        places: Array,
        entries: Callable[[Array, Array], Array],
        reach: int,
        added: Array,
    ) -> None:
        self._covariance, self._places, self._reach = covariance, places, reach
        width = band_width(places, covariance.m, reach)
        require_room((3, len(places), width), covariance.dtype, False)
        rows = np.lib.stride_tricks.sliding_window_view(np.pad(places, (0, width), "edge"), width)
        band = np.empty((len(places), width), covariance.dtype)
        for own in column_groups(len(places), 16 * width):
            band[own] = entries(rows[own], places[own, None])
        band[:, 0] += added
        self._band, failed = lapack("pbtrf", band.dtype)(band.T, lower=1, overwrite_ab=1)
        if failed:
            raise covariance.refusal(places[failed - 1])

    def diagonal(self) -> Array:
        return self._band[0]

    def substitute(self, x: Array, transposed: bool) -> Array:
        solve = lapack("tbtrs", self._band.dtype)
        return solve(self._band, x, uplo="L", trans="C" if transposed else "N")[0]

    def _inverse_columns(self) -> Iterator[tuple[Array, Array]]:
        """Groups of columns of ``L^-H``: the places of their rows that matter, and those rows."""
        width, count = self._band.shape
        multiply = blas("gemm", self._band.dtype)  # not NumPy's, whose threads would fight SciPy's
        size, steps_up = max(width, _LEAST_GROUP), list[Array]()
        for start in range(0, count, size):
            own = self._band[:, start : start + size].T.conj()
            # Rows that are read one entry short bring each diagonal of the band into its place.
            skewed = np.pad(own, ((0, 0), (0, 2 * size + 1 - width))).ravel()
            upper = skewed[: len(own) * 2 * size].reshape(-1, 2 * size)
            sides = np.hstack([np.eye(len(own)), -upper[:, size : count - start]])
            solved = scipy.linalg.solve_triangular(upper[:, : len(own)], sides, check_finite=False)
            parts = [solved[:, : len(own)]]
            negligible = EPS * np.abs(parts[0]).max()
            for step in reversed(steps_up):
                if np.abs(part := multiply(1.0, step, parts[-1])).max() < negligible:
                    break
                parts.append(part)
            steps_up.append(solved[:, len(own) :].copy("F"))
            first = start - (len(parts) - 1) * size
            yield self._places[first : start + size], np.concatenate(parts[::-1])

    @lazy
    def variances(self) -> Array:
        """The diagonal of ``L^-H L^-1``."""
        total = np.zeros(self._covariance.size)
        for places, columns in self._inverse_columns():
            total[places] += squares(columns).sum(axis=1)
        return total[self._places]

    def sums(self, matrix_for: Callable[[int], Operator] | None) -> tuple[Array, Array]:
        """Of ``A L^-H L^-1 A``: the sum of each block diagonal, and the diagonal itself.

        ``A`` is the identity, or a band of the same reach that is given for each length of window.
        """
        (n, m, _), dtype = self._covariance.blocks.shape, self._covariance.dtype
        sums, diagonal = np.zeros((n, m, m), dtype), np.zeros((n, m))
        matrix_for = matrix_for and functools.cache(matrix_for)
        for places, columns in self._inverse_columns():
            (times, channels), margin = np.divmod(places, m), self._reach if matrix_for else 0
            terms = min(length_for(int(times[-1] - times[0]) + 2 * margin + 1, dtype), n)
            start = min(max(times[0] - margin, 0), n - terms)
            for own in column_groups(columns.shape[1], 8 * m * terms):
                window = np.zeros((m, own.stop - own.start, terms), dtype)
                window[channels, :, times - start] = columns[:, own]
                image = (matrix_for(terms)(window) if matrix_for else window).transpose(1, 2, 0)
                sums[:terms] += lag_sums(image, image, 1)
                diagonal[start : start + terms] += squares(image).sum(axis=0)
        return sums, diagonal.ravel()


class ShortFactor(BandFactor):
    """The factor of ``K``, which is ``P`` at the holes plus their weights, for a ``short`` law."""

    def __init__(
        self, covariance: Covariance, short: ShortSystem, places: Array, weights: Array
    ) -> None:
        self._short, (m, n, *_), corners = short, short.size, short.corners.size
        require_room((corners.rows, corners.rows), short.dtype, False)
        inverse, reach = short.corners.formula.dense(), corners.n // 2

        def entries(rows: Array, columns: Array) -> Array:
            # Each column of P is one of the corners' inverse, moved down.
            moves = (columns // m - reach).clip(0, n - corners.n) * m
            moved = rows - moves
            return inverse[moved % corners.rows, columns - moves] * (moved < corners.rows)

        super().__init__(covariance, places, entries, reach, weights)

    @lazy
    def removed(self) -> tuple[Array, Array]:
        """`sums` for ``P K^-1 P``."""
        return self.sums(lambda terms: self._short.leading(terms).formula)

    def inverse_sums(self) -> Array:
        """Those of ``P - P K^-1 P``. Both terms come from one head, so that its errors cancel."""
        return self._short.inverse_sums() - self.removed[0]
