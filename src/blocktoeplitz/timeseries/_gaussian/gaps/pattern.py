"""The gaps and the noise that some series share, and the choice of their support."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...._base import checks
from ...._base.arrays import Array, lazy
from ...._linalg.factor import factor
from ...._linalg.factorization import Factorization, system_of
from ...._solvers.short import ShortSystem
from ...._solvers.stopping import find_head
from .covariance import Covariance
from .entries import BandedEntries, Entries
from .factors import band_width
from .holes import Holed, ShortHoled
from .observed import Observed
from .rectangle import Rectangle
from .supports import Solution

_FEW_OUTSIDE = 8  # missing times at the ends, which cost less as holes than a new factorization
_SMALL = 256  # entries in all, for which the dense method is the quickest
_FEW_HOLES = 128  # for which a dense factor is as quick as a band
_SHORT_HEAD = 1024  # entries, whose corners cost little
_ENTRIES_MARGIN = 4  # in flops, since a band of the observed entries has more columns to invert
_NO_NOISE = 1e-40  # of the variance: noise that changes nothing, but whose weight could overflow
_MOST_DENSE = 4096  # entries, whose Cholesky factor takes under a second

_Choice = Callable[[Array, Array], Observed]
"""It makes the support, given the gaps and the noise."""


def noise_floor(missing: Array, noise: Array, blocks: Array) -> Array:
    """``(m,)``: the least noise of each channel. As part of the covariance, that costs nothing.

    Any amount is right for a channel that is never observed. It gets as large a share of its
    variance as any other, so that it cannot make the covariance singular.
    """
    least, variances = np.where(missing, np.inf, noise).min(axis=0), blocks[0].diagonal().real
    floor = np.where((least > 0) & (least < np.inf), least, 0)
    with np.errstate(all="ignore"):
        return np.where(missing.all(axis=0), variances * np.fmin(floor / variances, 1).max(), floor)


def add_floor(blocks: Array, floor: Array) -> Array:
    own = blocks.copy()
    with np.errstate(over="ignore"):
        own[0] += np.diag(floor)
    return own


class Complete:
    """A series with no gaps and no noise, which costs one plain solve."""

    def __init__(self, factorization: Factorization) -> None:
        self._factorization = factorization

    def solve_series(self, x: Array, for_gradient: bool) -> Solution:
        solution = self._factorization.solve(x.reshape(len(x), -1).T)
        return Solution(x, solution.T.reshape(x.shape))

    @property
    def logdet(self) -> float:
        return self._factorization.logdet

    @lazy
    def inverse_sums(self) -> Array:
        return system_of(self._factorization).inverse_sums()

    @lazy
    def inverse_diagonal(self) -> Array:
        return np.einsum("tcc->tc", self._factorization.inverse_diagonal()).real


class Pattern:
    """``missing`` and any ``noise`` are ``(n, m)``. An ``earlier`` pattern may save some work."""

    def __init__(
        self,
        factorization: Factorization,
        missing: Array,
        noise: Array | None,
        earlier: "Pattern | None",
    ) -> None:
        self.missing, self.noise, system = missing, noise, system_of(factorization)
        self.floor = (
            np.zeros(system.size.m) if noise is None else noise_floor(missing, noise, system.blocks)
        )
        self._rest = None if noise is None else np.where(missing, 0, noise - self.floor)
        if earlier is not None and np.array_equal(earlier.floor, self.floor):
            factorization = earlier._factorization
            if "_whole" in vars(earlier):  # only if it has been built
                self._whole = earlier._whole
        elif self.floor.any():
            blocks = checks.representable(add_floor(system.blocks, self.floor), "the noise")
            factorization = factor(blocks, workers=system.workers)
        self._factorization: Factorization = factorization

    @lazy
    def _whole(self) -> Rectangle:
        n, m = self.missing.shape
        return Rectangle(Covariance(self._factorization), range(n), np.arange(m))

    @lazy
    def _scaled_noise(self) -> Array:
        """``(N,)``: what the floor leaves of the noise, in the units of the `Covariance`."""
        if self._rest is None:
            return np.zeros(self.missing.size)
        scales = self._whole.covariance.scales
        with np.errstate(all="ignore"):
            scaled = checks.representable(self._rest / scales**2, "the noise")
        return np.where(scaled > _NO_NOISE, scaled, 0).ravel()

    @lazy
    def observed(self) -> Observed:
        gaps, noise = self.missing.ravel(), self._scaled_noise
        return _choose_support(self._whole, self.missing, gaps | (noise > 0))(gaps, noise)

    @lazy
    def likelihood(self) -> Complete | Observed:
        """The quickest way to the log-density and its gradient that is accurate, if affordable."""
        if not (self.missing.any() or (self._rest is not None and self._rest.any())):
            return Complete(self._factorization)
        if self.observed.loses_digits():
            covariance, gaps = self._whole.covariance, self.missing.ravel()
            if np.count_nonzero(~gaps) <= _MOST_DENSE:
                return Entries(covariance, gaps, self._scaled_noise)
            if _band_flops(covariance, ~gaps, covariance.reach) <= _MOST_DENSE**3 / 3:
                return BandedEntries(covariance, gaps, self._scaled_noise)
        return self.observed


def _band_flops(covariance: Covariance, is_row: Array, reach: int) -> float:
    places = np.flatnonzero(is_row)
    return len(places) * band_width(places, covariance.m, reach) ** 2


def _choose_band(
    whole: Rectangle, missing: Array, is_hole: Array, dense_rows: int
) -> _Choice | None:
    """Either kind of band, if it is quicker than a dense factor of that many rows."""
    covariance, flops, best = whole.covariance, dense_rows**3 / 3, None
    if head := find_head(covariance.blocks, 0.0, covariance.workers, at_any_cost=True):
        rows, holes = head.system.size.rows, np.count_nonzero(is_hole)
        # The corners are dense, and each hole of the gradient takes a window as long as they are.
        if rows <= max(dense_rows, _SHORT_HEAD) and holes * rows <= dense_rows * covariance.size:
            flops = _band_flops(covariance, is_hole, head.system.size.n)
            best = partial(ShortHoled, whole, ShortSystem(head, covariance.blocks, 0.0, "auto"))
    is_quicker = _ENTRIES_MARGIN * _band_flops(covariance, ~missing, covariance.reach) < flops
    return partial(BandedEntries, covariance) if is_quicker else best


def _choose_support(whole: Rectangle, missing: Array, is_hole: Array) -> _Choice:
    times, channels = np.flatnonzero(~missing.all(axis=1)), np.flatnonzero(~missing.all(axis=0))
    if not len(times) or missing.size <= _SMALL:
        return partial(Entries, whole.covariance)
    span, exact = range(times[0], times[-1] + 1), int(np.count_nonzero(~is_hole))
    inside = len(span) * len(channels)
    dense_rows = min(inside - exact, int(np.count_nonzero(~missing)))
    if dense_rows > _FEW_HOLES and (band := _choose_band(whole, missing, is_hole, dense_rows)):
        return band
    if missing.size - inside <= _FEW_OUTSIDE * missing.shape[1] and missing.size <= 2 * exact:
        return partial(Holed, whole, whole)
    if inside <= 2 * exact:
        return partial(Holed, whole, Rectangle(whole.covariance, span, channels))
    return partial(Entries, whole.covariance)
