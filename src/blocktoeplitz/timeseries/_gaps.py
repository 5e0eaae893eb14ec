"""The covariance of the entries of a series that are there, ``R`` less some rows and columns.

Each class here gives its log-determinant and its inverse, padded with zeros at the gaps, with a
dense factor no larger than the number of gaps or of entries, whichever is less.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._base.arrays import Array, adjoint, lazy
from .._base.errors import NotPositiveDefiniteError
from .._base.memory import require_memory
from .._linalg.derived import column_groups, inverse_submatrix, inverse_sums, lag_sums, workers_of
from .._linalg.factor import factor
from .._linalg.factorization import Factorization

_MANY_OUTSIDE = 512  # gaps in whole channels and at the ends, which then repay a smaller matrix


class Observed(ABC):
    logdet: float

    def __init__(self, factorization: Factorization, missing: Array) -> None:
        """``missing`` is ``(n, m)``."""
        self.factorization, self.missing = factorization, missing
        self.matrix, self.workers = factorization.matrix, workers_of(factorization)

    @abstractmethod
    def solved(self, x: Array) -> Array:
        """The inverse times ``(count, n, m)`` series, which are zero at the gaps."""

    @abstractmethod
    def inverse_sums(self) -> Array:
        """``(n, m, m)``: the sum of each block diagonal of the inverse."""

    def _entries(self, rows: Array, columns: Array) -> Array:
        """Of ``R``."""
        blocks, m = self.matrix.blocks, self.missing.shape[1]
        both = np.concatenate([adjoint(blocks[:0:-1]), blocks])
        return both[
            np.subtract.outer(rows // m + len(blocks) - 1, columns // m),
            rows[:, None] % m,
            columns % m,
        ]

    def _explained(self, places: Array) -> Array:
        """The variance of those entries that the others account for."""
        columns = self._entries(np.arange(self.missing.size), places)
        series = columns.T.reshape(-1, *self.missing.shape) * ~self.missing
        return np.einsum("ktc,ktc->k", series.conj(), self.solved(series)).real

    def variances(self, places: Array) -> Array:
        """Of those missing entries, given all that are there."""
        found = self.matrix.blocks[0].diagonal().real[places % self.missing.shape[1]]
        for group in column_groups(len(places), self.missing.size):
            found[group] -= self._explained(places[group])
        return np.maximum(found, 0)

    def _solve(self, x: Array) -> Array:
        """With the whole of ``R``."""
        return self.factorization.solve(x.reshape(len(x), self.missing.size).T).T.reshape(x.shape)

    def _scattered(self, lower: Array, places: Array) -> Iterator[Array]:
        """The columns of ``lower^-H`` as series, a group at a time."""
        for group in column_groups(len(places), self.missing.size):
            units = np.eye(len(places), group.stop - group.start, -group.start)
            series = np.zeros((units.shape[1], self.missing.size), lower.dtype)
            series[:, places] = scipy.linalg.solve_triangular(lower, units, "C", True).T
            yield series.reshape(-1, *self.missing.shape)


def _require_room(count: int, matrix: Array) -> None:
    instead = "split the series, or fill some of its gaps"
    require_memory((3, count, count), matrix.itemsize, "the work for the gaps", instead)


def _cholesky(matrix: Array, places: Array) -> tuple[Array, float]:
    """The lower factor, and the log-determinant."""
    if not len(matrix):
        return matrix, 0.0
    lower, failed = scipy.linalg.get_lapack_funcs("potrf", (matrix,))(matrix, lower=1)
    if failed or not np.isfinite(lower.diagonal()).all():
        raise NotPositiveDefiniteError(
            "the matrix is too nearly singular for float64 to condition on these entries. "
            "Pass loading= to add to its diagonal",
            int(places[failed - 1]) + 1,
        )
    return lower, 2 * float(np.log(lower.diagonal().real).sum())


class Complete(Observed):
    @property
    def logdet(self) -> float:  # type: ignore[override]
        return self.factorization.logdet

    def solved(self, x: Array) -> Array:
        return self._solve(x)

    @lazy
    def _sums(self) -> Array:
        return inverse_sums(self.factorization)

    def inverse_sums(self) -> Array:
        return self._sums


class _FewGaps(Observed):
    """By ``R^-1`` at the gaps, which is the inverse of their covariance given the rest."""

    def __init__(self, factorization: Factorization, missing: Array) -> None:
        super().__init__(factorization, missing)
        self._places = places = np.flatnonzero(missing)
        _require_room(len(places), self.matrix.blocks)
        self._lower, logdet = _cholesky(inverse_submatrix(factorization, places), places)
        self.logdet = factorization.logdet + logdet

    def solved(self, x: Array) -> Array:
        # With each gap at its conditional mean, R^-1 x is zero there. The second turn refines.
        filled = x.astype(self.matrix.dtype)
        for _ in range(2):
            excess = self._solve(filled)[:, self.missing].T
            filled[:, self.missing] -= scipy.linalg.cho_solve((self._lower, True), excess).T
        return self._solve(filled) * ~self.missing

    def inverse_sums(self) -> Array:
        sums = inverse_sums(self.factorization)
        for images in map(self._solve, self._scattered(self._lower, self._places)):
            sums -= lag_sums(images, images, self.workers)
        return sums

    def variances(self, places: Array) -> Array:
        root = scipy.linalg.get_lapack_funcs("trtri", (self._lower,))(self._lower, lower=1)[0]
        return (np.abs(root) ** 2).sum(axis=0)[np.searchsorted(self._places, places)]


class _FewEntries(Observed):
    """By the dense covariance of what is there."""

    def __init__(self, factorization: Factorization, missing: Array) -> None:
        super().__init__(factorization, missing)
        self._places = places = np.flatnonzero(~missing)
        _require_room(len(places), self.matrix.blocks)
        self._lower, self.logdet = _cholesky(self._entries(places, places), places)

    def solved(self, x: Array) -> Array:
        solved, there = np.zeros(x.shape, self.matrix.dtype), ~self.missing
        if there.any():
            solved[:, there] = scipy.linalg.cho_solve((self._lower, True), x[:, there].T).T
        return solved

    def inverse_sums(self) -> Array:
        parts = (lag_sums(s, s, self.workers) for s in self._scattered(self._lower, self._places))
        return sum(parts, np.zeros_like(self.matrix.blocks))

    def _explained(self, places: Array) -> Array:
        cross = self._entries(self._places, places)
        white = (
            scipy.linalg.solve_triangular(self._lower, cross, lower=True) if len(cross) else cross
        )
        return (np.abs(white) ** 2).sum(axis=0)


class _Framed(Observed):
    """Without whole channels, and runs at the ends, the matrix is a smaller block Toeplitz one."""

    def __init__(
        self, factorization: Factorization, missing: Array, times: Array, channels: Array
    ) -> None:
        super().__init__(factorization, missing)
        self._frame, self._lags = (
            np.ix_(times, channels),
            np.ix_(times - times[0], channels, channels),
        )
        smaller = factor(self.matrix.blocks[self._lags], workers=self.workers)
        self._inner = observed(smaller, missing[self._frame])
        self.logdet = self._inner.logdet

    def solved(self, x: Array) -> Array:
        solved = np.zeros(x.shape, self.matrix.dtype)
        times, channels = self._frame
        solved[:, times, channels] = self._inner.solved(x[:, times, channels])
        return solved

    def inverse_sums(self) -> Array:
        sums = np.zeros_like(self.matrix.blocks)
        sums[self._lags] = self._inner.inverse_sums()
        return sums

    def variances(self, places: Array) -> Array:
        inner = np.full(self.missing.shape, -1)
        inner[self._frame] = np.arange(self._inner.missing.size).reshape(self._inner.missing.shape)
        inside, found = (own := inner.ravel()[places]) >= 0, np.empty(len(places))
        found[inside] = self._inner.variances(own[inside])
        found[~inside] = super().variances(places[~inside])
        return found


def observed(factorization: Factorization, missing: Array) -> Observed:
    if not (count := np.count_nonzero(missing)):
        return Complete(factorization, missing)
    times, channels = np.flatnonzero(~missing.all(axis=1)), np.flatnonzero(~missing.all(axis=0))
    if len(times):
        times = np.arange(times[0], times[-1] + 1)
        if missing.size - len(times) * len(channels) > _MANY_OUTSIDE:
            return _Framed(factorization, missing, times, channels)
    return (_FewGaps if 2 * count <= missing.size else _FewEntries)(factorization, missing)
