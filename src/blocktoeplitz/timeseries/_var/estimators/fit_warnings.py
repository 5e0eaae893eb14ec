"""Warnings for a fit that is computed rightly, but is probably not what was meant."""

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import FitWarning, warn
from ...._fitting.diagnosis import (
    EXACT_SHARE,
    LARGE_MEAN,
    LEAST_SHARE,
    FitErrors,
    describe_exact,
    format_ratio,
    worst_excess,
)
from ...._linalg.diagnosis import channel_label
from .candidates import Estimate

_BIASED_RATIO = 1.25
_MOSTLY_LOADING = 1.1  # a noise variance, as a multiple of the loading


def check_yule_walker(estimate: Estimate, counts: Array, fit_errors: FitErrors) -> Array:
    """Warn if padding the runs with zeros has biased the fit; return its residuals' variances."""
    coefs, noise = estimate.coefs, estimate.noise_cov.diagonal().real
    order, m = len(coefs), len(noise)
    if (ends := estimate.end_energies) is None:
        return noise
    ridge = fit_errors.loading + (np.abs(coefs * fit_errors.loading**0.5) ** 2).sum(axis=(0, 2))
    inside = (counts[0] * (noise - ridge) - ends) / counts[order] + ridge
    inside = np.maximum(inside, LEAST_SHARE * noise)
    worst = worst_excess(noise / inside, _BIASED_RATIO, int(counts[order]), order * m)
    if worst is not None:
        label = channel_label(worst, fit_errors.names)
        advice = fit_errors.advise_demean(LARGE_MEAN) or (
            'Use method="burg", or method="least-squares" for a series with a trend'
        )
        warn(
            f"the ends of the recording bias this Yule-Walker fit: the noise variance of {label} "
            f"is {format_ratio(noise[worst] / inside[worst])} times that of the model's own "
            f"residuals, as happens with sharp peaks, drift or short trials. {advice}",
            FitWarning,
        )
    return inside


def check_stderr(noise: Array, inside: Array, counts: Array, names: Sequence[str] | None) -> None:
    """Warn if the ends, and not the noise ``inside`` the runs, set Yule-Walker's errors."""
    samples, runs, order = int(counts[0]), int(counts[0] - counts[1]), len(counts) - 1
    # The errors at one end add up like a single large sample, so their energy counts squared.
    least = min(_BIASED_RATIO, 1 + (2 * runs / samples) ** 0.5)
    ratios = np.divide(noise, inside, out=np.ones_like(noise), where=inside > 0)
    if (worst := worst_excess(ratios, least, int(counts[-1]), order * len(noise))) is not None:
        warn(
            "these standard errors do not hold, since the ends of the recording bias the "
            f'Yule-Walker coefficients of {channel_label(worst, names)}. Use method="burg"',
            FitWarning,
        )


def warn_if_swamped(variances: Array, loading: float, names: Sequence[str] | None) -> None:
    """``variances`` are without the loading. A constant channel has nothing to lose."""
    if (small := np.flatnonzero((variances > 0) & (variances < loading))).size:
        warn(
            f"the loading, {loading:.2g}, is larger than the variance of "
            f"{channel_label(int(small[0]), names)}, {variances[small[0]]:.2g}, so it hides that "
            "channel's dynamics and links. Bring the channels to like units, or use a smaller one",
            FitWarning,
        )


def warn_if_loading_hides_links(noise_cov: Array, loading: float | None) -> None:
    """Warn if the noise of some combination of the channels is little more than the loading."""
    if loading and len(noise_cov) > 1:
        scales = noise_cov.diagonal().real ** -0.5
        own = noise_cov - _MOSTLY_LOADING * loading * np.eye(len(scales))
        if np.linalg.eigvalsh(own * scales * scales[:, None])[0] < 0:
            warn(
                "this Granger causality does not hold: the channels are dependent, or some are far "
                "smaller than the loading. The others then stand in for any one channel, which "
                'erases its links. Fit with no loading, and with on_dependent="drop"',
                FitWarning,
            )


def warn_if_exact(noise: Array, variances: Array, names: Sequence[str] | None) -> None:
    if (exact := np.flatnonzero(noise < EXACT_SHARE * variances)).size:
        cause = describe_exact(int(exact[0]), names)
        warn(f"{cause}, so its noise variance and the criteria are only rounding", FitWarning)
