"""Warnings for a fit that is computed rightly, but is probably not what was meant."""

from collections.abc import Sequence

import numpy as np

from ...._base.arrays import Array
from ...._base.errors import FitWarning, warn
from ...._fitting.diagnosis import EXACT_SHARE, LEAST_SHARE, format_ratio, worst_excess
from ...._linalg.diagnosis import channel_label
from .candidates import Estimate

_BIASED_RATIO = 1.25


def check_yule_walker(
    estimate: Estimate, counts: Array, loading: float, names: Sequence[str] | None
) -> Array:
    """Warn if padding the runs with zeros has biased the fit; return its residuals' variances."""
    coefs, noise = estimate.coefs, estimate.noise_cov.diagonal().real
    order, m = len(coefs), len(noise)
    if (ends := estimate.end_energies) is None:
        return noise
    ridge = loading * (1 + (np.abs(coefs) ** 2).sum(axis=(0, 2)))
    inside = (counts[0] * (noise - ridge) - ends) / counts[order] + ridge
    inside = np.maximum(inside, LEAST_SHARE * noise)
    worst = worst_excess(noise / inside, _BIASED_RATIO, int(counts[order]), order * m)
    if worst is not None:
        warn(
            "the ends of the recording bias this Yule-Walker fit: the noise variance of "
            f"{channel_label(worst, names)} is {format_ratio(noise[worst] / inside[worst])} "
            "times that of the model's own residuals, as happens with sharp peaks, drift or short "
            'trials. Use method="burg", or method="least-squares" for a series with a trend',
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


def warn_if_exact(noise: Array, variances: Array, names: Sequence[str] | None) -> None:
    if (exact := np.flatnonzero(noise < EXACT_SHARE * variances)).size:
        warn(
            f"{channel_label(int(exact[0]), names)} is predicted exactly, as a delayed copy or a "
            "noiseless signal is, so its noise variance and the criteria are only rounding",
            FitWarning,
        )
