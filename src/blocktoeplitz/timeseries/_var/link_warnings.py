"""Reasons why a Granger test may find a link that is not there.

Each is judged by how far it moves the test of those channels, so a long recording does not
warn for a flaw that is certain but harmless.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ..._base.arrays import Array
from ..._linalg.diagnosis import channel_label
from .._summary import Fit
from .wald import Regression

_LEVEL, _WORST_LEVEL = 0.05, 0.09
_ROOT_LAGS = 40  # the most that are used to look for a unit root
_FEW_DECAYS, _FEW_DECAYS_TOGETHER = 4.0, 5.0
_SHARED_NOISE = 0.5  # a correlation
_EVOKED_GAIN = 0.2  # in the mean of the statistic, which is 1 with no link
_IMPROPER = 0.6

ROUNDED = (
    "the lagged samples are so nearly dependent, as band-pass filtered ones are at high orders, "
    'that the sums which this model keeps lack the digits for it. Fit with method="least-squares"'
)


class Link(NamedTuple):
    """One test."""

    sources: list[int]
    targets: list[int]
    statistic: float
    df: tuple[int, int]
    penalty: float
    """What the loading would add to the statistic if there were no link."""


def decays(fit: Fit, found: Regression | None, order: int, m: int, rows: int) -> Array:
    """How many times over each channel's slowest mode decays by 1/e during the recording.

    A random walk gives about 5 whatever its length, and a trend gives about 0.
    """
    lags, radii = min(order, _ROOT_LAGS), np.empty(m)
    for channel in range(m):
        if found is not None:
            past, now = found.triangle[:, channel : lags * m : m], found.effects[:, channel]
        else:
            assert fit.blocks is not None
            own = fit.blocks[: lags + 1, channel, channel]
            past, now = scipy.linalg.toeplitz(own[:-1]), own[1:]
        weights = np.linalg.lstsq(past, now)[0]
        radii[channel] = np.abs(np.roots(np.append(1, -weights))).max(initial=0)
    return rows * (1 - radii)


def _is_inflated(df: int, excess: float) -> bool:
    """Whether a statistic that is too large by that share rejects too often."""
    critical = scipy.special.chdtri(df, _LEVEL)
    return excess > 0 and scipy.special.chdtrc(df, critical / (1 + excess)) > _WORST_LEVEL


def _few_residuals(link: Link, order: int, spare: int, m: int) -> bool:
    """The test counts every equation's residuals, so compare it with Hotelling and Lawley's."""
    q, parts = len(link.targets), link.df[1] // (m * spare)
    rank = min(q, order * len(link.sources))
    if (df := rank * (spare - q - 1) + 2) < 1:
        return True
    critical = scipy.special.fdtri(*link.df, 1 - _LEVEL) * df / (rank * spare)
    return bool(scipy.special.fdtrc(link.df[0], parts * df, critical) > 2 * _LEVEL)


class Judge(NamedTuple):
    """What is known of a fit that bears on its tests."""

    fit: Fit
    coefs: Array
    noise_cov: Array
    names: Sequence[str] | None
    rows: int
    spare: int
    decays: Array
    is_own: bool
    """Whether the tests use the model's own coefficients, for want of a regression."""

    def doubts(self, link: Link) -> Iterator[tuple[str, str]]:
        """Each cause, as a key and as words that say what to do."""
        pairs = [(i, j) for i in link.targets for j in link.sources if i != j]
        order, m, _ = self.coefs.shape
        if pairs:
            targets, sources = np.transpose(pairs)
            cause = self._evoked(link, targets, sources) or self._unit_root(targets, sources)
            # Those two leave their mark on the residuals, which would then name the wrong cause.
            yield from [cause] if cause else self._residuals(link, targets, sources)
            if self.is_own and self.fit.method == "yule-walker":
                yield from self._ends(link, targets, sources)
        if link.penalty > 0.1 * link.statistic and _is_inflated(link.df[0], link.penalty):
            yield (
                "loading",
                "the loading acts as noise on each channel, which correlated channels help to "
                f"remove from each other, and that adds about {link.penalty:.2g} to F. "
                "Drop any dependent channels, and test without loading=",
            )
        if _few_residuals(link, order, self.spare, m):
            yield (
                "few",
                f"each equation has only {self.spare} more residuals than unknowns, too few for "
                "its F distribution. Use a lower order, fewer channels or more samples",
            )

    def _both(self, targets: Array, sources: Array, sizes: Array) -> str:
        worst = int(sizes.argmax())
        return " and ".join(channel_label(int(c[worst]), self.names) for c in (sources, targets))

    def _evoked(self, link: Link, targets: Array, sources: Array) -> tuple[str, str] | None:
        if (shares := (self.fit.symptoms or {}).get("evoked")) is None:
            return None
        if shares.max() < 0:
            trials = -1 / shares.max()
            if not _is_inflated(link.df[0], 1 / (trials - 1)):
                return None
            return "averaged", (
                f"the average of only {trials:.0f} trials has been subtracted from each, which "
                f"makes F {trials / (trials - 1):.2g} times too large. Divide it by that"
            )
        gains = self.rows * shares[targets] * shares[sources]
        if gains.mean() <= _EVOKED_GAIN:
            return None
        return "evoked", (
            f"{self._both(targets, sources, gains)} have an evoked response, the same in every "
            "trial, so the earlier one seems to drive the later. Subtract the average over "
            "trials from each trial"
        )

    def _unit_root(self, targets: Array, sources: Array) -> tuple[str, str] | None:
        """A wandering source misleads if the target wanders too, or shares its noise."""
        decay = np.maximum(self.decays, 0)
        spread = np.sqrt(self.noise_cov.diagonal().real)
        shared = np.abs(self.noise_cov[targets, sources]) > (
            _SHARED_NOISE * spread[targets] * spread[sources]
        )
        found = (decay[sources] + decay[targets] < 2 * _FEW_DECAYS_TOGETHER) | (
            shared & (decay[sources] < _FEW_DECAYS)
        )
        if not found.any():
            return None
        label = channel_label(int(sources[found.argmax()]), self.names)
        return "unit root", (
            f"{label} has a trend or a unit root, as a random walk with drift does, or an "
            "oscillation that never dies away, such as mains hum. Test the differences of the "
            "series, or first remove the trend or the oscillation"
        )

    def _residuals(self, link: Link, targets: Array, sources: Array) -> Iterator[tuple[str, str]]:
        symptoms = self.fit.symptoms or {}
        if "autocorrelation" not in symptoms:
            return
        excess = symptoms["autocorrelation"][targets, sources]
        if _is_inflated(link.df[0], excess.mean()):
            bias = ', and method="burg" for sharp peaks' * (self.fit.method == "yule-walker")
            yield (
                "autocorrelation",
                f"the residuals of {self._both(targets, sources, excess)} are autocorrelated "
                "alike, as after a band-pass or low-pass filter, or with too low an order or a "
                "shared trend. Test the unfiltered recording, or downsample it until its band "
                f"fills the spectrum. If it is not filtered, detrend it or try a higher order{bias}",
            )
        excess = symptoms["volatility"][targets, sources]
        if _is_inflated(link.df[0], excess.mean()):
            yield (
                "volatility",
                f"{self._both(targets, sources, excess)} have shared volatility: their noise "
                f"grows and shrinks together, which makes F at least {1 + excess.mean():.2g} times "
                "too large. Divide the channels by their local standard deviation, or cut out "
                "the bursts",
            )
        if (sizes := symptoms.get("impropriety")) is not None:
            sizes = sizes[targets] * sizes[sources]
            if sizes.mean() > _IMPROPER:
                yield (
                    "impropriety",
                    f"the complex noise of {self._both(targets, sources, sizes)} is not circular, "
                    "but lies mostly along one line. Fit real channels instead",
                )

    def _ends(self, link: Link, targets: Array, sources: Array) -> Iterator[tuple[str, str]]:
        """Yule-Walker's errors at the ends come at the same times in every channel."""
        assert self.fit.blocks is not None and self.fit.samples is not None
        order, variances = len(self.coefs), self.fit.blocks[0].diagonal().real
        energies = np.arange(1, order + 1) @ (np.abs(self.coefs) ** 2 @ variances)
        energies *= (self.fit.samples - self.rows) / order / self.noise_cov.diagonal().real
        excess = (energies[targets] * energies[sources]).mean() / (self.rows * order)
        if _is_inflated(link.df[0], excess):
            yield (
                "ends",
                "it uses the coefficients of Yule-Walker, which the ends of the recording bias. "
                'Fit again with method="least-squares"',
            )
