"""Errors and warnings for samples that are dependent or nearly so, in the recording's terms."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._base.arrays import Array
from .._base.errors import FitWarning, NotPositiveDefiniteError, warn, warn_inaccurate
from .._linalg.diagnosis import channel_label, dependence, dependent_channel, suggest_loading
from .._solvers.least_squares.equations import DOUBTFUL_ERROR

LEAST_SHARE = 1e-11  # of an energy that a difference of sums can still resolve
EXACT_SHARE = 1e-26
_CHANCE_EXCESS = 100
"""The energy, in samples' worth of noise, that the ends of a benign series may have by chance."""
_DEPENDENT_SHARE = 3e-4
_NOISE_OVER_SHARE = 300
_NAMED_CHANNELS = 12
_ROUNDED_SHARE = 1e-15
_LEAST_VARIANCE = 1e-290  # below it, products of samples underflow
_REGULAR_LOADING, _DAMPING_LOADING = 1e-6, 1e-3
"""The shares of the variance that make a fit computable, and that damp coefficients of noise."""
LARGE_MEAN, _SWAMPING_MEAN = 3.0, 1e4
"""In standard deviations: a mean that makes a step at each end, and one that costs 8 digits."""


def describe_exact(channel: int, names: Sequence[str] | None) -> str:
    label = channel_label(channel, names)
    return f"{label} is predicted exactly, as a delayed copy or a noiseless signal is"


def _listed(channels: Array, names: Sequence[str] | None, most: int | None = None) -> str:
    more = len(channels[most or len(channels) :])
    listed = ", ".join(channel_label(int(channel), names) for channel in channels[:most])
    return listed + f" and {more} more" * bool(more)


def independent_channels(covariance: Array, most: int | None = None) -> Array:
    """A largest independent set, of at ``most`` so many channels, in order.

    Pivoting on the null space of the correlation matrix finds the channels that weigh most in it,
    and leaving those out keeps the rest well conditioned. A tie goes against the later channel.
    """
    kept = np.flatnonzero(covariance.diagonal().real > 0)
    while kept.size:
        scales = covariance.diagonal().real[kept] ** -0.5
        shares, vectors = np.linalg.eigh(covariance[np.ix_(kept, kept)] * scales * scales[:, None])
        if (count := max((shares < LEAST_SHARE).sum(), len(kept) - (most or len(kept)))) == 0:
            break
        null = vectors[:, :count].T * (1 + 1e-6 * np.linspace(0, 1, len(kept)))
        kept = np.delete(kept, scipy.linalg.qr(null, mode="r", pivoting=True)[1][:count])
    return kept


def _is_rank_deficient(covariance: Array) -> bool:
    """Whether some channel is a combination of the others, in whichever order they come.

    Those that pivoting leaves out are tested last, since rounding hides a dependence in which the
    last channel weighs little.
    """
    kept = independent_channels(covariance)
    order = np.append(kept, np.delete(np.arange(len(covariance)), kept))
    return len(kept) < len(order) and dependent_channel(covariance[order][:, order]) is not None


class FitErrors(NamedTuple):
    """The settings of a fit that decide whether its samples are refused, and in what words."""

    names: Sequence[str] | None
    loading: float
    demean: bool
    levels: Callable[[], tuple[Array, Array]]
    """Gives each channel's mean, as the fit sees it, and its variance. It may cost a pass."""
    is_smooth: bool = False
    """Whether the loading is on the taps' differences, which leaves their level free."""
    is_var: bool = False
    """If so, the fit can drop channels itself, and a loading distorts its causality."""

    def advise_loading(self, share: float = _DAMPING_LOADING) -> str:
        means, variances = self.levels()
        powers = np.diag(variances + np.abs(means) ** 2)[None]
        loading = suggest_loading(powers, share, self.loading * (not self.is_smooth))
        loading += " if you need no Granger causality" * (self.is_var and len(means) > 1)
        return f"or pass {loading}" + ' with penalty="ridge"' * self.is_smooth

    def advise_demean(self, least: float) -> str:
        """A sentence about a channel whose mean is over ``least`` standard deviations, if any."""
        if self.demean:
            return ""
        means, variances = self.levels()
        large = np.flatnonzero((np.abs(means) > least * np.sqrt(variances)) & (variances > 0))
        if not large.size:
            return ""
        label = channel_label(int(large[0]), self.names)
        return f"The mean of {label} is far larger than its variation, so pass demean=True"

    def _error(self, message: str, minor: int) -> NotPositiveDefiniteError:
        """A large mean makes any lagged samples look dependent, so it is named first."""
        if advice := self.advise_demean(_SWAMPING_MEAN):
            message = f"the fit has too few digits. {advice}"
        return NotPositiveDefiniteError(message, minor)

    def _advise_dropping(self, cause: str) -> str:
        return f"{cause}. Drop that channel, {self.advise_loading(_REGULAR_LOADING)}"

    def _describe_rank(self, covariance: Array) -> str:
        kept, m = independent_channels(covariance), len(covariance)
        others = np.delete(np.arange(m), kept)
        each, them = ("each of ", "those channels") if len(others) > 1 else ("", "that channel")
        return (
            f"the {m} channels have rank {len(kept)}: {each}{_listed(others, self.names)} "
            "duplicates or is a combination of the rest, as in EEG after an average reference or "
            f'the removal of components. Drop {them}, or pass on_dependent="drop", to keep the '
            f"well-conditioned set {[self.names[c] if self.names else c for c in kept.tolist()]}"
        )

    def require_varying(self, covariance: Array) -> None:
        variances = covariance.diagonal().real
        silent = np.flatnonzero(variances < _LEAST_VARIANCE)
        if silent.size and (self.is_smooth or not self.loading):
            channel = int(silent[0])
            label = channel_label(channel, self.names)
            flat = "constant" if self.demean else "all zero"
            if variances[channel] > 0:
                raise ValueError(f"{label} is too small for float64 to square. Rescale it")
            if self.is_var and 0 < len(independent_channels(covariance)) < len(covariance) - 1:
                raise NotPositiveDefiniteError(self._describe_rank(covariance), channel + 1)
            # Samples of under about 1e-162 have squares of exactly zero.
            cause = f"{label} is {flat} (or too small for float64 to square: if so, rescale it)"
            raise NotPositiveDefiniteError(self._advise_dropping(cause), channel + 1)

    def find_dependent(self, covariance: Array) -> int | None:
        """A channel that is a combination of earlier ones, unless a ridge makes up for it."""
        self.require_varying(covariance)
        return None if self.loading and not self.is_smooth else dependent_channel(covariance)

    def require_independent(self, covariance: Array) -> None:
        channel = self.find_dependent(covariance)
        minor = len(covariance) if channel is None else channel + 1
        if self.is_var and not self.loading:
            if channel is not None or _is_rank_deficient(covariance):
                raise self._error(self._describe_rank(covariance), minor)
        elif channel is not None:
            raise self._error(self._advise_dropping(dependence(channel, self.names)), minor)

    def predictable(self, minor: int, m: int, is_yule_walker: bool = False) -> Exception:
        lag, channel = divmod(minor - 1, m)
        cause = (
            f"{channel_label(channel, self.names)} is a combination of the other channels and the "
            f"samples up to lag {lag}"
        )
        if is_yule_walker:  # Burg's lattice does not square the condition, so it may succeed
            cause = (
                f"to the precision of Yule-Walker, {cause}. For band-pass or low-pass filtered "
                'signals, use method="burg". If it is a delayed copy or a noiseless signal, drop'
            )
        else:
            cause += ", as a delayed copy, a noiseless signal or a constant is. Drop"
        remedy = f"that channel, use fewer lags, {self.advise_loading(_REGULAR_LOADING)}"
        return self._error(f"{cause} {remedy}", minor)

    @contextmanager
    def naming_the_cause(self, covariance: Array, is_yule_walker: bool = False) -> Iterator[None]:
        """Turn a solver's failing minor into an error that names a channel and a remedy."""
        try:
            yield
            return
        except NotPositiveDefiniteError as error:
            minor = error.minor
        self.require_independent(covariance)
        raise self.predictable(minor, len(covariance), is_yule_walker) from None

    def warn_if_inaccurate(self, error: float) -> None:
        if not error <= DOUBTFUL_ERROR:
            advice = f"Use fewer lags, {self.advise_loading(_REGULAR_LOADING)}"
            warn_inaccurate(
                "the lagged samples are nearly dependent, so the coefficients may be off by "
                f"{min(error, 1):.0e} of their size. {self.advise_demean(_SWAMPING_MEAN) or advice}"
            )

    def warn_if_nearly_dependent(self, covariance: Array, unexplained: float) -> None:
        """Warn if some combination of the channels is so small that it is given huge coefficients.

        ``unexplained`` is the largest share of a target's variance that is noise. Channels that
        share a drift are highly correlated too, but then that share is as small, and does no harm.
        """
        if len(covariance) == 1:
            return
        scales = (np.maximum(covariance.diagonal().real, 0) + self.loading) ** -0.5
        shares, vectors = np.linalg.eigh(covariance * scales * scales[:, None])
        shares, weights = np.maximum(shares, EXACT_SHARE), np.abs(vectors.T * scales) ** 2
        damped = (shares + self.loading * weights.sum(axis=1)) ** 2 / shares + _ROUNDED_SHARE
        limit = min(_DEPENDENT_SHARE, unexplained / _NOISE_OVER_SHARE)
        if not (damped < limit).any():
            return
        # Each combination is judged against the variances alone, without any means that were kept.
        varying = np.minimum(weights @ (self.levels()[1] + self.loading), 1)
        if not (weak := damped < limit * varying).any():
            return
        parts = np.linalg.norm(vectors[:, weak], axis=1)
        involved = np.flatnonzero(parts > 0.05 * parts.max())
        listed = _listed(involved, self.names, _NAMED_CHANNELS)
        least = (shares[weak] / varying[weak]).min()
        kept = independent_channels(covariance, sum(~weak))
        best = _listed(np.delete(np.arange(len(weak)), kept), self.names)
        warn(
            f"{listed} are nearly dependent: a combination of "
            f"them has only {least:.0e} of their variance (as after an average reference and "
            "rounding), so their coefficients are mostly noise. "
            f"Drop {'one' if weak.sum() == 1 else weak.sum()} of them (the best choice is {best}), "
            f"{self.advise_loading()}",
            FitWarning,
        )


def worst_excess(ratios: Array, least: float, rows: int, unknowns: int) -> int | None:
    """The worst channel, if its ratio is above ``least`` by more than chance would explain."""
    worst, spare = int(ratios.argmax()), rows - unknowns
    if spare <= 0:
        return None
    chance = 1 + (_CHANCE_EXCESS + unknowns) / spare
    return worst if ratios[worst] > max(least, chance) else None


def format_ratio(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 10 else f"{ratio:,.0f}" if ratio < 1e6 else "over a million"
