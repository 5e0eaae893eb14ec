"""``K`` for a covariance with short memory. Its inverse ``P`` is a band, so ``K`` is one too.

The columns of ``L^-H``, for the Cholesky factor ``L`` of ``K``, die away from its diagonal. So each
needs only a *window* of the series, and all the work is in proportion to the series' length.
"""

import functools
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ...._base.arrays import Array, lazy
from ...._base.routines import lapack
from ...._convolution.correlation import lag_sums
from ...._convolution.spectral import length_for
from ...._solvers.columns import column_groups
from ...._solvers.short import ShortSystem
from .covariance import EPS, Covariance, require_room, squares

_LEAST_GROUP = 32  # of columns that are found together


class BandFactor:
    """The factor ``L`` of ``P[places, places] + diag(weights)``, for the ``short`` covariance."""

    def __init__(
        self, covariance: Covariance, short: ShortSystem, places: Array, weights: Array
    ) -> None:
        self._short, self._places, (m, n, *_) = short, places, short.size
        self._reach, terms, times = short.head.size.n - 1, short.corners.size.n, places // m
        width = int(
            (times.searchsorted(times + self._reach, "right") - np.arange(len(times))).max()
        )
        require_room((3 * len(places) * width + 2 * (terms * m) ** 2,), short.dtype, False)
        # Each column of P is one of the corners' inverse, moved down by this many places.
        moves = (times - self._reach).clip(0, n - terms) * m
        inverse = np.pad(short.corners.formula.dense(), ((0, 1), (0, 0)))
        rows = np.lib.stride_tricks.sliding_window_view(np.append(places, [n * m] * width), width)
        band = np.empty((len(places), width), short.dtype)
        for own in column_groups(len(places), 16 * width):
            moved = np.minimum(rows[own] - moves[own, None], terms * m)
            band[own] = inverse[moved, (places[own] - moves[own])[:, None]]
        band[:, 0] += weights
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
                if np.abs(part := step @ parts[-1]).max() < negligible:
                    break
                parts.append(part)
            steps_up.append(solved[:, len(own) :].copy())
            first = start - (len(parts) - 1) * size
            yield self._places[first : start + size], np.concatenate(parts[::-1])

    @lazy
    def variances(self) -> Array:
        """The diagonal of ``K^-1``."""
        total = np.zeros(self._short.size.rows)
        for places, columns in self._inverse_columns():
            total[places] += squares(columns).sum(axis=1)
        return total[self._places]

    @lazy
    def removed(self) -> tuple[Array, Array]:
        """Of ``P K^-1 P``: the sum of each block diagonal, and the diagonal itself."""
        short, (m, n, *_) = self._short, self._short.size
        sums, diagonal = np.zeros((n, m, m), short.dtype), np.zeros((n, m))
        formula = functools.cache(lambda terms: short.leading(terms).formula)
        for places, columns in self._inverse_columns():
            times, channels = np.divmod(places, m)
            terms = min(length_for(int(times[-1] - times[0]) + 2 * self._reach + 1, short.dtype), n)
            start = min(max(times[0] - self._reach, 0), n - terms)
            window = np.zeros((m, columns.shape[1], terms), short.dtype)
            window[channels, :, times - start] = columns
            image = formula(terms)(window).transpose(1, 2, 0)
            sums[:terms] += lag_sums(image, image, 1)
            diagonal[start : start + terms] += squares(image).sum(axis=0)
        return sums, diagonal.ravel()

    def inverse_sums(self) -> Array:
        """Those of ``P - P K^-1 P``. Both terms come from one head, so that its errors cancel."""
        return self._short.inverse_sums() - self.removed[0]
