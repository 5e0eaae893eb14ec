"""Warnings for a fit that is computed rightly, but is probably not what was meant."""

from collections.abc import Iterable, Sequence

import numpy as np

from ...._base.arrays import Array, energies
from ...._base.errors import FitWarning, warn
from ...._linalg.diagnosis import channel_label
from ...._recordings.piece import Windows
from ...._recordings.recording import Recording
from .candidates import Estimate

_BIASED_RATIO = 1.25
_CHANCE_EXCESS = 100
"""The energy, in samples' worth of noise, that the ends of a benign series may have by chance."""
LEAST_SHARE = 1e-11  # of an energy that a difference of sums can still resolve
_DEPENDENT_SHARE = 3e-4
_NOISE_OVER_SHARE = 300
_NAMED_CHANNELS = 12
_EXACT_SHARE = 1e-26


def end_sums(taps: Array, targets: slice | None, correlate: bool, ends: Iterable[Windows]) -> Array:
    """Row 0 is each output's summed squared error in those windows.

    With ``correlate``, the errors' correlations with the lagged inputs follow, a row for each.
    """
    width, m_y, m_x = taps.shape
    total = np.zeros((1 + correlate * width * m_x, m_y), taps.dtype)
    for windows in ends:
        errors = windows.errors(taps, targets, 1)
        total[0] += energies(errors.T.copy())
        if correlate:
            total[1:] += windows.correlated(errors, m_x, 1).swapaxes(1, 2).reshape(-1, m_y)
    return total


def excess(ratios: Array, least: float, rows: int, unknowns: int) -> int | None:
    """The worst channel, if its ratio is above ``least`` by more than chance would explain."""
    worst, spare = int(ratios.argmax()), rows - unknowns
    if spare <= 0:
        return None
    chance = 1 + (_CHANCE_EXCESS + unknowns) / spare
    return worst if ratios[worst] > max(least, chance) else None


def times(ratio: float) -> str:
    return f"{ratio:.1f}" if ratio < 10 else f"{ratio:,.0f}" if ratio < 1e6 else "over a million"


def judge_yule_walker(
    recording: Recording, counts: Array, estimate: Estimate, loading: float
) -> Array:
    """Warn if padding the runs with zeros has biased the fit; return its residuals' variances."""
    coefs, noise = estimate.coefs, estimate.noise_cov.diagonal().real
    order, m = len(coefs), len(noise)
    if (ends := estimate.end_energies) is None:
        return noise
    ridge = loading * (1 + (np.abs(coefs) ** 2).sum(axis=(0, 2)))
    inside = (counts[0] * (noise - ridge) - ends) / counts[order] + ridge
    inside = np.maximum(inside, LEAST_SHARE * noise)
    worst = excess(noise / inside, _BIASED_RATIO, int(counts[order]), order * m)
    if worst is not None:
        warn(
            "the ends of the recording bias this Yule-Walker fit: the noise variance of "
            f"{channel_label(worst, recording.names)} is {times(noise[worst] / inside[worst])} "
            "times that of the model's own residuals, as happens with sharp peaks, drift or short "
            'trials. Use method="burg", or method="least-squares" for a series with a trend',
            FitWarning,
        )
    return inside


def judge_stderr(noise: Array, inside: Array, counts: Array, names: Sequence[str] | None) -> None:
    """Warn if the ends, and not the noise ``inside`` the runs, set Yule-Walker's errors."""
    samples, runs, order = int(counts[0]), int(counts[0] - counts[1]), len(counts) - 1
    # The errors at one end add up like a single large sample, so their energy counts squared.
    least = min(_BIASED_RATIO, 1 + (2 * runs / samples) ** 0.5)
    ratios = np.divide(noise, inside, out=np.ones_like(noise), where=inside > 0)
    if (worst := excess(ratios, least, int(counts[-1]), order * len(noise))) is not None:
        warn(
            "these standard errors do not hold, since the ends of the recording bias the "
            f'Yule-Walker coefficients of {channel_label(worst, names)}. Use method="burg"',
            FitWarning,
        )


def judge_channels(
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
    shares = np.maximum(shares, _EXACT_SHARE)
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


def judge_noise(noise: Array, variances: Array, names: Sequence[str] | None) -> None:
    if (exact := np.flatnonzero(noise < _EXACT_SHARE * variances)).size:
        warn(
            f"{channel_label(int(exact[0]), names)} is predicted exactly, as a delayed copy or a "
            "noiseless signal is, so its noise variance and the criteria are only rounding",
            FitWarning,
        )
