"""The gaps and the noise that some series share, and the choice of their support."""

from contextlib import suppress

import numpy as np

from ...._base import checks
from ...._base.arrays import EPS, Array, lazy
from ...._linalg.factorization import Factorization, factor, system_of
from ...._solvers.stopping import find_head
from .covariance import Covariance
from .entries import BandedEntries, Entries
from .factors import band_flops
from .holes import NEGLIGIBLE_ERROR, SEVERE_CANCELLATION, Holed, ShortHoled
from .rectangle import Rectangle
from .supports import Observed, Solution

_FEW_OUTSIDE = 8  # missing times at the ends, which cost less as holes than a new factorization
_SMALL = 256  # entries in all, for which the dense method is the quickest
_FEW_HOLES = 128  # for which a dense factor is as quick as a band
_ENTRIES_MARGIN = 4  # in flops, since a band of the observed entries has more columns to invert
_NO_NOISE = 1e-40  # of the variance: noise that changes nothing, but whose weight could overflow
_GREAT_CANCELLATION = 16  # which costs the gradient digits even at a low condition
_MOST_DENSE = 4096  # entries, whose Cholesky factor takes under a second


def noise_floor(missing: Array, noise: Array, blocks: Array) -> Array:
    """``(m,)``: the least noise of each channel. As part of the covariance, that costs nothing.

    Any amount is right for a channel that is never observed. It gets as large a share of its
    variance as any other, or all of it, so that it cannot make the covariance singular.
    """
    least, variances = np.where(missing, np.inf, noise).min(axis=0), blocks[0].diagonal().real
    floor = np.where((least > 0) & (least < np.inf), least, 0)
    with np.errstate(all="ignore"):
        share = 1 if missing.all() else np.fmin(floor / variances, 1).max()
        return np.where(missing.all(axis=0), variances * share, floor)


def add_floor(blocks: Array, floor: Array) -> Array:
    own = blocks.copy()
    with np.errstate(over="ignore"):
        own[0] += np.diag(floor)
    return own


class Complete:
    """The law with a ``floor`` of noise. A series with no more noise and no gaps costs a solve."""

    def __init__(self, factorization: Factorization, floor: Array) -> None:
        self.floor, self.given, system = floor, factorization, system_of(factorization)
        self._factorization = factorization
        if floor.any():
            blocks = checks.representable(add_floor(system.blocks, floor), "the noise")
            self._factorization = factor(blocks, workers=system.workers)

    @lazy
    def whole(self) -> Rectangle:
        covariance = Covariance(self._factorization)
        return Rectangle(covariance, range(covariance.n), np.arange(covariance.m))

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


def choose_floor(missing: Array, noise: Array | None, blocks: Array, limit: float) -> Array:
    """The `noise_floor` of the entries whose noise is at most ``limit`` times their variance.

    The moments have the floor subtracted from them, so a huge one would leave them no digits.
    """
    if noise is None:
        return np.zeros(missing.shape[1])
    with np.errstate(over="ignore"):
        return noise_floor(missing | (noise > limit * blocks[0].diagonal().real), noise, blocks)


class Pattern:
    """``missing`` and any ``noise`` are ``(n, m)``. The noise includes the floor."""

    def __init__(self, complete: Complete, missing: Array, noise: Array | None) -> None:
        self.complete, self.missing, self.count = complete, missing, int(np.count_nonzero(~missing))
        self._rest = 0.0 if noise is None else np.where(missing, 0, noise - complete.floor)
        self._noise, self._is_complete = noise, not (missing.any() or np.any(self._rest))

    @lazy
    def _arguments(self) -> tuple[Array, Array]:
        """``(N,)``: the gaps, and the rest of the noise in the units of the `Covariance`."""
        scales = np.broadcast_to(self.complete.whole.covariance.scales, self.missing.shape)
        with np.errstate(all="ignore"):
            scaled = checks.representable(self._rest / scales**2, "the noise")
        return self.missing.ravel(), np.where(scaled > _NO_NOISE, scaled, 0).ravel()

    @lazy
    def quickest(self) -> Observed:
        return _choose_support(self.complete.whole, *self._arguments)

    @lazy
    def _by_entries(self) -> Observed | None:
        """A factor of the observed entries' own covariance, if that is cheap."""
        covariance = self.complete.whole.covariance
        flops = band_flops(covariance, ~self.missing, covariance.reach)
        if self.count <= _MOST_DENSE and self.count**3 <= _ENTRIES_MARGIN * flops:
            return Entries(covariance, *self._arguments)
        return BandedEntries(covariance, *self._arguments) if flops <= _MOST_DENSE**3 / 3 else None

    def likelihood(self, for_gradient: bool) -> Complete | Observed:
        """What gives the log-density, or its gradient.

        The quickest support is as accurate as a factor of the whole matrix. If the observed entries
        are far better conditioned, their own factor is better still.
        """
        if self._is_complete:
            return self.complete
        quickest, limit = self.quickest, _GREAT_CANCELLATION if for_gradient else np.inf
        if EPS * quickest.condition > NEGLIGIBLE_ERROR:
            limit = SEVERE_CANCELLATION
        is_far_better = quickest.condition > limit and quickest.cancellation > limit
        return (self._by_entries if is_far_better else None) or quickest

    def moments(
        self, x: Array, loading: float, of_signal: bool, has_variances: bool
    ) -> tuple[Array, Array, Array]:
        """`Observed.moments` without the floor or that ``loading``.

        A quiet channel can fix another's signal far below that one's floor, which subtracting the
        floor would lose. Then each floor is lowered to the quiet channel's share of its variance.
        """
        given, floor = self.complete.given, self.complete.floor
        if has_variances and not self.quickest.keeps_variances(floor + loading, of_signal):
            variances = system_of(given).blocks[0].diagonal().real
            level = variances * (floor / variances).min()
            if ((lower := np.where(2 * level < floor, level, floor)) < floor).any():
                with suppress(MemoryError):  # since the rest of the noise makes more holes
                    other = Pattern(Complete(given, lower), self.missing, self._noise)
                    return other.quickest.moments(x, lower + loading, of_signal, True)
        return self.quickest.moments(x, floor + loading, of_signal, has_variances)


def _choose_band(whole: Rectangle, gaps: Array, noise: Array, dense_rows: int) -> Observed | None:
    """Either kind of band, if it is quicker than a dense factor of that many rows."""
    covariance, is_hole = whole.covariance, gaps | (noise > 0)
    flops, short = float(dense_rows) ** 3, None  # a dense factor is inverted too, or corrected
    # The law's own head, if it has one, may be longer than it need be.
    if head := find_head(covariance.blocks, 0.0, covariance.workers, at_any_cost=True):
        reach = head.system.size.n - 1
        # For the gradient each hole takes a window of that reach, or else the whole series.
        if np.count_nonzero(is_hole) * reach <= dense_rows * covariance.n:
            flops = band_flops(covariance, is_hole, reach)
            short = Rectangle(covariance, whole.times, whole.channels, head)
    if _ENTRIES_MARGIN * band_flops(covariance, ~gaps, covariance.reach) < flops:
        return BandedEntries(covariance, gaps, noise)
    return ShortHoled(short, short, gaps, noise) if short else None


def _choose_support(whole: Rectangle, gaps: Array, noise: Array) -> Observed:
    covariance, is_seen = whole.covariance, ~gaps.reshape(-1, whole.covariance.m)
    times, channels = np.flatnonzero(is_seen.any(axis=1)), np.flatnonzero(is_seen.any(axis=0))
    if not len(times) or len(gaps) <= _SMALL:
        return Entries(covariance, gaps, noise)
    span, seen = range(times[0], times[-1] + 1), int(np.count_nonzero(is_seen))
    inside, exact = len(span) * len(channels), seen - int(np.count_nonzero(noise))
    dense_rows = min(inside - exact, seen)
    if dense_rows > _FEW_HOLES and (band := _choose_band(whole, gaps, noise, dense_rows)):
        return band
    if len(gaps) - inside <= _FEW_OUTSIDE * covariance.m and len(gaps) <= 2 * exact:
        return Holed(whole, whole, gaps, noise)
    if inside <= 2 * exact:
        return Holed(whole, Rectangle(covariance, span, channels), gaps, noise)
    return Entries(covariance, gaps, noise)
