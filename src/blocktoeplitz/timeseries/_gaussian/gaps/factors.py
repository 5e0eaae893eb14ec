"""Cholesky factors, dense or banded, of a matrix that has a row for each of some entries.

The columns of ``L^-H``, for a banded factor ``L``, die away from its diagonal. So each needs only a
*window* of the series, and all the work is in proportion to the series' length.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from ...._base.arrays import EPS, Array, adjoint, squares
from ...._base.routines import blas, cholesky_in_place, lapack
from ...._convolution.long_series import lag_sums
from ...._convolution.spectral import length_for
from ...._solvers.columns import column_groups
from ...._solvers.krylov import Operator
from .covariance import Covariance, require_room

_LEAST_GROUP = 32  # of columns that are found together
_SHIFTS = 0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4  # as shares of the largest entry


class Factor(ABC):
    """The lower factor ``L`` of a matrix whose rows are for the entries in those places."""

    def __init__(self, places: Array, diagonal: Array) -> None:
        self.places, self.logdet = places, 2 * float(np.log(diagonal.real).sum())

    @abstractmethod
    def substitute(self, x: Array, transposed: bool = False) -> Array:
        """``L^-1 x``, or ``L^-H x``."""

    @abstractmethod
    def inverse_columns(self) -> Iterator[tuple[Array, Array]]:
        """Groups of columns of ``L^-H``: the places of their rows that matter, and those rows."""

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


class DenseFactor(Factor):
    def __init__(self, places: Array, triangle: Array, size: int) -> None:
        """Its columns come in groups that fit in memory as vectors of that ``size``."""
        super().__init__(places, triangle.diagonal())
        self.triangle, self._size = triangle, size

    def substitute(self, x: Array, transposed: bool = False) -> Array:
        if not x.size:
            return x
        return scipy.linalg.solve_triangular(
            self.triangle, x, 2 * transposed, lower=True, check_finite=False
        )

    def inverse_columns(self) -> Iterator[tuple[Array, Array]]:
        if len(self.places):
            inverse = lapack("trtri", self.triangle.dtype)(self.triangle, lower=1)[0]
            for group in column_groups(len(self.places), self._size):
                yield self.places, adjoint(inverse[group])


def cholesky(
    matrix: Array, places: Array, covariance: Covariance, added: Array | float, shift: bool = True
) -> DenseFactor:
    """The factor of ``matrix + diag(added)``, which has a row for each of those entries.

    If it fails, a ``shift`` of the diagonal is tried, which a further pass of the caller's undoes.
    """
    diagonal, lower = matrix.diagonal().real, np.empty(matrix.shape, matrix.dtype, "F")
    for share in _SHIFTS if shift else [0]:
        lower[:] = matrix
        np.fill_diagonal(lower, diagonal + added + share * diagonal.max(initial=0))
        failed = len(lower) and cholesky_in_place(lower)
        if not failed and np.isfinite(lower.diagonal()).all():
            return DenseFactor(places, lower, covariance.size)
    raise covariance.refusal(places[failed - 1])


def factor_gram(gram: Array, places: Array, covariance: Covariance) -> DenseFactor:
    """One pass of Cholesky QR, given inner products that are Hermitian but for rounding."""
    return cholesky((gram + adjoint(gram)) / 2, places, covariance, 0.0)


def band_width(places: Array, m: int, reach: int) -> int:
    """The diagonals of a factor for those entries, if only times within ``reach`` are linked."""
    times = places // m
    return int((times.searchsorted(times + reach, "right") - np.arange(len(times))).max(initial=1))


class BandFactor(Factor):
    """The factor of ``entries(places, places) + diag(added)``, a band of that ``reach``."""

    def __init__(
        self,
        covariance: Covariance,
        places: Array,
        entries: Callable[[Array, Array], Array],
        reach: int,
        added: Array,
    ) -> None:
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
        super().__init__(places, self._band[0])

    def substitute(self, x: Array, transposed: bool = False) -> Array:
        solve = lapack("tbtrs", self._band.dtype)
        return solve(self._band, x, uplo="L", trans="C" if transposed else "N")[0] if x.size else x

    def inverse_columns(self) -> Iterator[tuple[Array, Array]]:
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
            yield self.places[first : start + size], np.concatenate(parts[::-1])
