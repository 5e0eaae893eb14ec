"""Reasons why a Granger test may find a link that is not there.

Each is judged by how far it moves the test of those channels, so a long recording does not
warn for a flaw that is certain but harmless.
"""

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


def _is_inflated(df: int, excess: float) -> bool:
    """Whether a statistic that is too large by that share rejects too often."""
    critical = scipy.special.chdtri(df, LEVEL)
    return excess > 0 and scipy.special.chdtrc(df, critical / (1 + excess)) > WORST_LEVEL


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
        causes: dict[str, list[tuple[float, str]]] = {}
        for link in links:
            for cause, words in self._causes(link).items():
                if words:
                    causes.setdefault(cause, []).append((link.pvalue, words))
        for said in causes.values():
            pvalue, words = min(said)
            # Among many tests a few show a cause by chance, which matters only if they find a link.
            if len(said) > len(links) / 10 or pvalue < 0.05 / len(said):
                subject = f"{len(said):,} of the {len(links):,} Granger tests"
                subject = subject if len(links) > 1 else "this Granger test"
                warn(f"{subject} may find a link that is not there: {words}", FitWarning)

    def _causes(self, link: Link) -> dict[str, str | None]:
        """The words of a warning for each cause that applies, keyed by the name of its check."""
        # Residuals that are only rounding would trigger the other checks, so those are skipped.
        if exact := [c for c in self.exact if c in link.targets or self.is_rounded]:
            cause = describe_exact(exact[0], self.state.names)
            return {"exact": f"{cause}, so its residuals are only rounding. Drop that channel"}
        found = {check.__name__: check(link) for check in (self._loading, self._few_residuals)}
        if len(link.pairs[0]):
            # An earlier cause also triggers the later checks, so only the first is named.
            checks: Any = (self._evoked, self._unit_root, self._filtering, self._drift, self._hum)
            if self._has_spare_lag(link) and self._unit_root(link):
                # Only least squares leaves white residuals on a walk with drift.
                is_white = self.fit.method == "least-squares"
                checks = self._evoked, *[self._filtering, self._hum] * is_white
            for check in (*checks, self._volatility):
                if words := check(link):
                    found[check.__name__] = words
                    break
            found |= {check.__name__: check(link) for check in (self._improper, self._ends)}
        if self.is_rounded:
            found["rounded"] = (
                "the lagged samples are so nearly dependent, as band-pass filtered ones are at "
                "high orders, that the sums which this model keeps have too few digits. Fit with "
                'method="least-squares"'
                + ", or with demean=True if the cause is a large mean"
                * (not self.fit.demean)
            )
        return found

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

    def _evoked(self, link: Link) -> str | None:
        if self.fit.rows * (shares := self._symptom("evoked", link)).mean() > _EVOKED_GAIN:
            return (
                f"{self._worst(link, shares)} have an evoked response, the same in every trial, "
                "so the earlier one seems to drive the later. Subtract the average over trials "
                "from each trial, scaled to fit that trial if the response varies in size"
            )
        removed = -(self.fit.symptoms or {}).get("evoked", np.zeros(1)).max()
        if _is_inflated(link.df[0], removed / (1 - removed)):
            return (
                f"the average of only {1 / removed:.0f} trials has been subtracted from each, "
                f"which makes F {1 / (1 - removed):.2g} times too large. Divide it by that"
            )
        return None

    def _unit_root(self, link: Link) -> str | None:
        """A unit root in the source misleads if the target has one too, or shares its noise."""
        (targets, sources), spread = link.pairs, np.sqrt(self.state.noise_variances)
        of_target, of_source = self.decays[0, targets], self.decays[0, sources]
        with np.errstate(all="ignore"):
            rho = np.abs(self.state.noise_cov[targets, sources] / spread[targets] / spread[sources])
        is_alone = (of_source < _FEW_DECAYS_ALONE * rho**2) & (of_target > 4 * of_source)
        if not (found := (of_source + of_target < _FEW_DECAYS) | is_alone).any():
            return None
        return (
            f"{channel_label(int(sources[found.argmax()]), self.state.names)} has a unit root or "
            "a trend, as a random walk with drift does. Test the differences of the series; or fit "
            "one more lag, and leave it untested with lags=; or detrend it if it stays near a line"
        )

    def _filtering(self, link: Link) -> str | None:
        excess = self._symptom("autocorrelation", link)
        if not _is_inflated(link.df[0], excess.mean()):
            return None
        return (
            f"the residuals of {self._worst(link, excess)} are autocorrelated alike, as after a "
            "band-pass or low-pass filter. Test the unfiltered recording, or downsample it until "
            "its band fills the spectrum. If it is not filtered, remove any trend or hum, or try "
            "a higher order" + ' or method="burg"' * (self.fit.method == "yule-walker")
        )

    def _drift(self, link: Link) -> str | None:
        if self.fit.rows * (shares := self._symptom("drift", link)).mean() <= _COMMON_GAIN:
            return None
        return (
            f"{self._worst(link, shares)} both have a trend, or a mean that the model lacks, such "
            "as one for each trial. Detrend each trial first"
        )

    def _hum(self, link: Link) -> str | None:
        shares = self._symptom("lines", link)
        is_undamped = self.decays[1, link.pairs].sum(axis=0) < _UNDAMPED_DECAYS
        if self.fit.rows * shares.mean() <= _COMMON_GAIN and not is_undamped.any():
            return None
        return (
            f"{self._worst(link, shares + is_undamped)} have an oscillation that hardly dies away, "
            "such as mains hum, a season, or what a narrow band-pass filter leaves. Subtract a "
            "fitted sinusoid from each channel, or test the unfiltered recording"
        )

    def _volatility(self, link: Link) -> str | None:
        excess = self._symptom("volatility", link)
        if not _is_inflated(link.df[0], excess.mean()):
            return None
        return (
            f"{self._worst(link, excess)} have shared volatility: their noise grows and shrinks "
            f"together, which makes F at least {1 + excess.mean():.2g} times too large. Divide "
            "the channels by their local standard deviation, or cut out the bursts"
        )

    def _improper(self, link: Link) -> str | None:
        if (sizes := self._symptom("impropriety", link)).mean() <= _IMPROPER:
            return None
        return (
            f"the complex noise of {self._worst(link, sizes)} is not circular, but lies mostly "
            "along one line. Fit real channels instead"
        )

    def _ends(self, link: Link) -> str | None:
        """Yule-Walker's errors at the ends come at the same times in every channel."""
        if self.regression is not None or self.fit.method != "yule-walker":
            return None
        assert self.fit.blocks is not None and self.fit.samples is not None
        order, spread = self.state.order, np.sqrt(self.fit.blocks[0].diagonal().real)
        energies = np.arange(1, order + 1) @ (np.abs(self.state.coefs * spread) ** 2).sum(axis=2)
        energies *= (self.fit.samples - self.fit.rows) / order / self.state.noise_variances
        excess = energies[link.pairs].prod(axis=0).mean() / (self.fit.rows * order)
        if not _is_inflated(link.df[0], excess):
            return None
        return (
            "it uses the coefficients of Yule-Walker, which the ends of the recording bias. "
            'Fit again with method="least-squares"'
        )

    def _loading(self, link: Link) -> str | None:
        if link.penalty <= 0.1 * link.statistic or not _is_inflated(link.df[0], link.penalty):
            return None
        return (
            "the loading acts as noise on each channel, which correlated channels help to remove "
            f"from each other, and that adds about {link.penalty:.2g} to F. Drop any dependent "
            "channels, and test without loading="
        )

    def _few_residuals(self, link: Link) -> str | None:
        """The test counts every equation's residuals, so compare it with Hotelling and Lawley's."""
        (order, m, _), q, spare = self.state.coefs.shape, len(link.targets), self.state.spare
        rank, parts = min(q, order * len(link.sources)), link.df[1] // (m * spare)
        if (df := rank * (spare - q - 1) + 2) > 0:
            critical = scipy.special.fdtri(*link.df, 1 - LEVEL) * df / (rank * spare)
            if scipy.special.fdtrc(link.df[0], parts * df, critical) <= 2 * LEVEL:
                return None
        return (
            f"each equation has only {spare} more residuals than unknowns, too few for its F "
            "distribution. Use a lower order, fewer channels or more samples"
        )
