"""Reasons why a Granger test may find a link that is not there.

Each is judged by how far it moves the test of those channels, so a long recording does not
warn for a flaw that is certain but harmless.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from ..._base.arrays import Array
from ..._base.errors import FitWarning, warn
from ..._fitting.diagnosis import describe_exact
from ..._linalg.diagnosis import channel_label
from .estimators.moments import Regression
from .state import State
from .whiteness import LEVEL, WORST_LEVEL

_ROOT_LAGS = 40  # the most that are used to look for a unit root
_FEW_DECAYS, _UNDAMPED_DECAYS = 8.0, 4.0  # of a trend and an oscillation, in both channels together
_FEW_DECAYS_ALONE = 14.0  # of a source whose noise is all the target's
_COMMON_GAIN, _EVOKED_GAIN = 0.15, 0.3  # in the mean of the statistic, which is 1 with no link
_IMPROPER = 0.6
_CLEAR = 8.0  # a squared t statistic, which chance passes one time in 200
_MOSTLY_LOADING = 1.1  # a noise variance, as a multiple of the loading

_WORDS = {
    "exact": "{}, so its residuals are only rounding. Drop that channel",
    "loading": (
        "the loading acts as noise on each channel, which correlated channels help to remove "
        "from each other, and that adds about {:.2g} to F. Drop any dependent channels, and test "
        "without loading="
    ),
    "few residuals": (
        "each equation has only {} more residuals than unknowns, too few for its F distribution. "
        "Use a lower order, fewer channels or more samples"
    ),
    "evoked": (
        "{} have an evoked response, the same in every trial, so the earlier one seems to drive "
        "the later. Subtract the average over trials from each trial, scaled to fit that trial if "
        "the response varies in size"
    ),
    "averaged": (
        "the average of only {:.0f} trials has been subtracted from each, which makes F {:.2g} "
        "times too large. Divide it by that"
    ),
    "unit root": (
        "{} has a unit root or a trend, as a random walk with drift does. Test the differences of "
        "the series; or fit one more lag, and leave it untested with lags=; or detrend it if it "
        "stays near a line"
    ),
    "filtering": (
        "the residuals of {} are autocorrelated alike, as after a band-pass or low-pass filter. "
        "Test the unfiltered recording, or downsample it until its band fills the spectrum. If it "
        "is not filtered, remove any trend or hum, or try a higher order{}"
    ),
    "drift": (
        "{} both have a trend, or a mean that the model lacks, such as one for each trial. "
        "Detrend each trial first"
    ),
    "hum": (
        "{} have an oscillation that hardly dies away, such as mains hum, a season, or what a "
        "narrow band-pass filter leaves. Subtract a fitted sinusoid from each channel, or test "
        "the unfiltered recording"
    ),
    "volatility": (
        "{} have shared volatility: their noise grows and shrinks together, which makes F at "
        "least {:.2g} times too large. Divide the channels by their local standard deviation, or "
        "cut out the bursts"
    ),
    "improper": (
        "the complex noise of {} is not circular, but lies mostly along one line. Fit real "
        "channels instead"
    ),
    "ends": (
        "it uses the coefficients of Yule-Walker, which the ends of the recording bias. Fit again "
        'with method="least-squares"'
    ),
    "rounded": (
        "the lagged samples are so nearly dependent, as band-pass filtered ones are at high "
        "orders, that the sums which this model keeps have too few digits. Fit with "
        'method="least-squares"{}'
    ),
}
Cause = tuple[str, *tuple[Any, ...]]
"""A key of `_WORDS`, and what goes into its gaps."""


class Link(NamedTuple):
    """One Granger test, from some channels to others."""

    sources: list[int]
    targets: list[int]
    statistic: float
    df: tuple[int, int]
    penalty: float
    """What the loading would add to the statistic if there were no link."""
    pairs: Array
    """``(2, count)``: the target and the source of each pair of different channels in the test."""
    lags: int
    """Lags 1 to this are tested."""

    @property
    def pvalue(self) -> float:
        return float(scipy.special.fdtrc(*self.df, self.statistic))

    def is_inflated(self, excess: float) -> bool:
        """Whether a statistic that is too large by that share rejects too often."""
        critical = scipy.special.chdtri(self.df[0], LEVEL)
        return (
            excess > 0 and scipy.special.chdtrc(self.df[0], critical / (1 + excess)) > WORST_LEVEL
        )


def warn_if_loading_hides_links(state: State) -> None:
    """Warn if the noise of some combination of the channels is little more than the loading."""
    if state.fit.loading and state.m > 1:
        scales = state.noise_variances**-0.5
        own = state.noise_cov - _MOSTLY_LOADING * state.fit.loading * np.eye(state.m)
        if np.linalg.eigvalsh(own * scales * scales[:, None])[0] < 0:
            warn(
                "this Granger causality does not hold: the channels are dependent, or some are far "
                "smaller than the loading. The others then stand in for any one channel, which "
                'erases its links. Fit with no loading, and with on_dependent="drop"',
                FitWarning,
            )


def _decays(state: State, found: Regression | None) -> Array:
    """``(2, m)``: how many times each channel's slowest trend, and oscillation, decays by 1/e.

    The count is over the whole recording. A random walk gives about 5 whatever its length, and a
    drift about 0.
    """
    m, blocks, rows = state.m, state.fit.blocks, state.fit.rows
    lags, counts = min(state.order, _ROOT_LAGS), np.empty((2, m))
    for channel in range(m):
        if found is not None:
            past, now = found.triangle[:, channel : lags * m : m], found.effects[:, channel]
        else:
            assert blocks is not None
            own = blocks[: lags + 1, channel, channel]
            past, now = scipy.linalg.toeplitz(own[:-1]), own[1:]
        roots = np.roots(np.append(1, -np.linalg.lstsq(past, now)[0]))
        each = rows * np.maximum(1 - np.abs(roots), 0)
        turns = np.abs(np.angle(roots)) * rows > 2 * np.pi
        # An oscillation has two degrees of freedom, so its decays count twice.
        counts[:, channel] = each[~turns].min(initial=np.inf), 2 * each[turns].min(initial=np.inf)
    return counts


class Judge:
    """Warns of a model's tests. With no ``regression``, they use the model's own coefficients.

    ``is_rounded`` says that they come from sums that have too few digits.
    """

    def __init__(self, state: State, regression: Regression | None, is_rounded: bool) -> None:
        self.state, self.fit, self.regression = state, state.fit, regression
        self.is_rounded, self.decays = is_rounded, _decays(state, regression)
        self.exact = [] if regression is None else regression.exact_channels()

    def warn_of(self, links: list[Link]) -> None:
        """Give one warning for each cause that may mislead these tests."""
        warn_if_loading_hides_links(self.state)
        causes: dict[str, list[tuple[float, list[Any]]]] = {}
        for link in links:
            for cause, *details in self._causes(link):
                causes.setdefault(cause, []).append((link.pvalue, details))
        for cause, said in causes.items():
            pvalue, details = min(said)
            # Among many tests a few show a cause by chance, which matters only if they find a link.
            if len(said) > len(links) / 10 or pvalue < 0.05 / len(said):
                subject = f"{len(said):,} of the {len(links):,} Granger tests"
                subject = subject if len(links) > 1 else "this Granger test"
                words = _WORDS[cause].format(*details)
                warn(f"{subject} may find a link that is not there: {words}", FitWarning)

    def _causes(self, link: Link) -> Iterator[Cause]:
        # Residuals that are only rounding would trigger the other checks, so those are skipped.
        if exact := [c for c in self.exact if c in link.targets or self.is_rounded]:
            yield "exact", describe_exact(exact[0], self.state.names)
            return
        if link.penalty > 0.1 * link.statistic and link.is_inflated(link.penalty):
            yield "loading", link.penalty
        if self._has_few_residuals(link):
            yield "few residuals", self.state.spare
        if link.pairs.size:
            yield from islice(self._flaws(link), 1)
            if (sizes := self._symptom("impropriety", link)).mean() > _IMPROPER:
                yield "improper", self._worst(link, sizes)
            if self.regression is None and link.is_inflated(self._excess_from_ends(link)):
                yield ("ends",)
        if self.is_rounded:
            advice = ", or with demean=True if the cause is a large mean"
            yield "rounded", advice * (not self.fit.demean)

    def _flaws(self, link: Link) -> Iterator[Cause]:
        """Of the recording. An earlier one also triggers the later checks, so the first counts."""
        rows, method = self.fit.rows, self.fit.method
        if rows * (shares := self._symptom("evoked", link)).mean() > _EVOKED_GAIN:
            yield "evoked", self._worst(link, shares)
        removed = -(self.fit.symptoms or {}).get("evoked", np.zeros(1)).max()
        if link.is_inflated(removed / (1 - removed)):
            yield "averaged", 1 / removed, 1 / (1 - removed)
        if (walks := self._unit_roots(link)) and not self._has_spare_lag(link):
            yield "unit root", channel_label(walks[0], self.state.names)
        # Only least squares leaves white residuals on a walk with drift.
        is_white = not walks or method == "least-squares"
        if is_white and link.is_inflated((excess := self._symptom("autocorrelation", link)).mean()):
            advice = ' or method="burg"' * (method == "yule-walker")
            yield "filtering", self._worst(link, excess), advice
        if not walks and rows * (shares := self._symptom("drift", link)).mean() > _COMMON_GAIN:
            yield "drift", self._worst(link, shares)
        shares = self._symptom("lines", link)
        is_undamped = self.decays[1, link.pairs].sum(axis=0) < _UNDAMPED_DECAYS
        if is_white and (rows * shares.mean() > _COMMON_GAIN or is_undamped.any()):
            yield "hum", self._worst(link, shares + is_undamped)
        if link.is_inflated((excess := self._symptom("volatility", link)).mean()):
            yield "volatility", self._worst(link, excess), 1 + excess.mean()

    def _has_spare_lag(self, link: Link) -> bool:
        """Whether the last lag is untested and not needed, which makes up for a unit root.

        It is needed if it clearly helps a channel to predict itself, as one near a trend.
        """
        state, found = self.state, self.regression
        if link.lags == state.order or found is None:
            return link.lags < state.order
        own = np.abs(found.effects[-state.m :].diagonal()) ** 2
        is_needed = state.spare * own > _CLEAR * found.scatter.diagonal().real
        return not is_needed[link.sources + link.targets].any()

    def _symptom(self, name: str, link: Link) -> Array:
        """Its size for each of the link's pairs. One kept by channel gives the pair's product."""
        values, (targets, sources) = (self.fit.symptoms or {}).get(name), link.pairs
        if values is None:
            return np.zeros(len(targets))
        if values.ndim == 2:
            return values[targets, sources]
        return np.maximum(values[targets], 0) * np.maximum(values[sources], 0)

    def _worst(self, link: Link, sizes: Array) -> str:
        (target, source), names = link.pairs[:, sizes.argmax()].tolist(), self.state.names
        return f"{channel_label(source, names)} and {channel_label(target, names)}"

    def _unit_roots(self, link: Link) -> list[int]:
        """The sources whose unit root misleads, as a target has one too or shares their noise."""
        (targets, sources), spread = link.pairs, np.sqrt(self.state.noise_variances)
        of_target, of_source = self.decays[0, link.pairs]
        with np.errstate(all="ignore"):
            rho = np.abs(self.state.noise_cov[targets, sources] / spread[targets] / spread[sources])
        is_alone = (of_source < _FEW_DECAYS_ALONE * rho**2) & (of_target > 4 * of_source)
        return sources[(of_source + of_target < _FEW_DECAYS) | is_alone].tolist()

    def _excess_from_ends(self, link: Link) -> float:
        """Yule-Walker's errors at the ends come at the same times in every channel."""
        if self.fit.method != "yule-walker":
            return 0.0
        assert self.fit.blocks is not None and self.fit.samples is not None
        order, spread = self.state.order, np.sqrt(self.fit.blocks[0].diagonal().real)
        energies = np.arange(1, order + 1) @ (np.abs(self.state.coefs * spread) ** 2).sum(axis=2)
        energies *= (self.fit.samples - self.fit.rows) / order / self.state.noise_variances
        return energies[link.pairs].prod(axis=0).mean() / (self.fit.rows * order)

    def _has_few_residuals(self, link: Link) -> bool:
        """The test counts every equation's residuals, so compare it with Hotelling and Lawley's."""
        (order, m, _), q, spare = self.state.coefs.shape, len(link.targets), self.state.spare
        rank, parts = min(q, order * len(link.sources)), link.df[1] // (m * spare)
        df = rank * (spare - q - 1) + 2
        critical = scipy.special.fdtri(*link.df, 1 - LEVEL) * df / (rank * spare)
        return df <= 0 or scipy.special.fdtrc(link.df[0], parts * df, critical) > 2 * LEVEL
