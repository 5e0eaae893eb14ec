"""Errors and warnings for samples that are dependent or nearly so, in the recording's terms."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.errors import FitWarning, NotPositiveDefiniteError, warn, warn_inaccurate
from .._linalg.diagnosis import channel_label, dependence, dependent_channel
from .._solvers.least_squares.equations import DOUBTFUL_ERROR

LEAST_SHARE = 1e-11  # of an energy that a difference of sums can still resolve
EXACT_SHARE = 1e-26
_CHANCE_EXCESS = 100
"""The energy, in samples' worth of noise, that the ends of a benign series may have by chance."""
_DEPENDENT_SHARE = 3e-4
_NOISE_OVER_SHARE = 300
_NAMED_CHANNELS = 12


class FitErrors(NamedTuple):
    """The settings of a fit that decide whether its samples are refused, and in what words."""

    names: Sequence[str] | None
    loading: float
    demean: bool
    is_smooth: bool = False
    """Whether the loading is on the taps' differences, which leaves their level free."""

    def _error(self, cause: str, minor: int) -> NotPositiveDefiniteError:
        remedy = "or pass a larger loading=" if self.loading else "or pass loading="
        remedy = 'or pass loading= with penalty="ridge"' if self.is_smooth else remedy
        return NotPositiveDefiniteError(f"{cause}, {remedy}", minor)

    def require_varying(self, covariance: Array) -> None:
        silent = np.flatnonzero(covariance.diagonal().real <= 0)
        if silent.size and (self.is_smooth or not self.loading):
            label, flat = channel_label(int(silent[0]), self.names), ("all zero", "constant")
            cause = f"{label} is {flat[bool(self.demean)]}. Drop that channel"
            raise self._error(cause, int(silent[0]) + 1)

    def find_dependent(self, covariance: Array) -> int | None:
        """A channel that is a combination of earlier ones, unless a ridge makes up for it."""
        self.require_varying(covariance)
        return None if self.loading and not self.is_smooth else dependent_channel(covariance)

    def require_independent(self, covariance: Array) -> None:
        if (channel := self.find_dependent(covariance)) is not None:
            raise self._error(f"{dependence(channel, self.names)}. Drop that channel", channel + 1)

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
            cause += ", as a delayed copy or a noiseless signal is. Drop"
        return self._error(f"{cause} that channel, use fewer lags", minor)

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


def warn_if_inaccurate(error: float) -> None:
    if not error <= DOUBTFUL_ERROR:
        warn_inaccurate(
            "the lagged samples are nearly dependent, so the coefficients may be off by "
            f"{min(error, 1):.0e} of their size. Use fewer lags, or pass loading="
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


def warn_if_nearly_dependent(
    covariance: Array, loading: float, unexplained: float, names: Sequence[str] | None
) -> None:
    """Warn if some combination of the channels is so small that it is given huge coefficients.

    ``unexplained`` is the largest share of a target's variance that is noise. Channels that
    share a drift are highly correlated too, but then that share is as small, and no harm is done.
    """
    if len(covariance) == 1:
        return
    scales = (np.maximum(covariance.diagonal().real, 0) + loading) ** -0.5
    shares, vectors = np.linalg.eigh(covariance * scales * scales[:, None])
    shares = np.maximum(shares, EXACT_SHARE)
    ridges = loading * (np.abs(vectors.T * scales) ** 2).sum(axis=1)
    damped = (shares + ridges) ** 2 / shares
    weak = damped < min(_DEPENDENT_SHARE, unexplained / _NOISE_OVER_SHARE)
    if not weak.any():
        return
    parts = np.linalg.norm(vectors[:, weak], axis=1)
    involved = np.flatnonzero(parts > 0.05 * parts.max())
    listed = ", ".join(channel_label(int(c), names) for c in involved[:_NAMED_CHANNELS])
    more = len(involved) - _NAMED_CHANNELS
    warn(
        f"{listed}{f' and {more} more' * (more > 0)} are nearly dependent: a combination of them "
        f"has only {shares[weak].min():.0e} of their variance (as after an average reference and "
        "rounding), so their coefficients are mostly noise. "
        f"Drop {'one' if weak.sum() == 1 else weak.sum()} of them, or pass "
        f"{'a larger ' * bool(loading)}loading=",
        FitWarning,
    )
