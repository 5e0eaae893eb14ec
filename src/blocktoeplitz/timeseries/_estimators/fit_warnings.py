"""Warnings for a fit that is computed rightly, but is probably not what was meant."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base.arrays import Array, energies
from ..._base.errors import FitWarning, warn
from ..._kernels.layouts import CgState
from ..._linalg.diagnosis import channel_label
from ..._linalg.factorization import Factorization
from ..._solvers.conjugate_gradients import solve_columns
from .._samples.piece import Piece
from .._samples.recording import Recording
from .candidates import Estimate

_BIASED_RATIO = 1.25
_DOMINATED_RATIO = 2.0
_CHANCE_EXCESS = 100
"""The energy, in samples' worth of noise, that the ends of a benign series may have by chance."""
_LEAST_SHARE = 1e-11  # of an energy that a difference of sums can still resolve
_PROBING_STEPS, _PLAIN_STEP = 6, 1.2
_DEPENDENT_SHARE = 3e-4
_NOISE_OVER_SHARE = 300
_NAMED_CHANNELS = 12
_EXACT_SHARE = 1e-26


def end_sums(taps: Array, targets: slice | None, correlate: bool, piece: Piece) -> Array:
    """The energy of each error at the ends, above its correlations with the inputs if wanted."""
    width, m_y, m_x = taps.shape
    total = np.zeros((1 + correlate * width * m_x, m_y), np.result_type(taps, piece.data))
    for windows in piece.overhanging():
        errors = windows.errors(taps, targets, 1)
        total[0] += energies(errors.T.copy())
        if correlate:
            total[1:] += windows.correlated(errors, m_x, 1).swapaxes(1, 2).reshape(-1, m_y)
    return total


def _excess(ratios: Array, least: float, rows: int, unknowns: int) -> int | None:
    """The worst channel, if its ratio is above ``least`` by more than chance would explain."""
    worst, spare = int(ratios.argmax()), rows - unknowns
    if spare <= 0:
        return None
    chance = 1 + (_CHANCE_EXCESS + unknowns) / spare
    return worst if ratios[worst] > max(least, chance) else None


def _times(ratio: float) -> str:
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
    inside = np.maximum(inside, _LEAST_SHARE * noise)
    worst = _excess(noise / inside, _BIASED_RATIO, int(counts[order]), order * m)
    if worst is not None:
        warn(
            "the ends of the recording bias this Yule-Walker fit: the noise variance of "
            f"{channel_label(worst, recording.names)} is {_times(noise[worst] / inside[worst])} "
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
    if (worst := _excess(ratios, least, int(counts[-1]), order * len(noise))) is not None:
        warn(
            "these standard errors do not hold, since the ends of the recording bias the "
            f'Yule-Walker coefficients of {channel_label(worst, names)}. Use method="burg"',
            FitWarning,
        )


def _gain_inside(recording: Recording, padded: Factorization, samples: int, slope: Array) -> Array:
    """How far conjugate gradients lower the error inside the runs, starting down ``slope``."""
    m_x, reach = padded.matrix.block_size, padded.matrix.n_blocks - 1

    def product(taps: Array) -> Array:
        task = partial(end_sums, taps.reshape(reach + 1, m_x, -1).swapaxes(1, 2), None, True)
        whole = samples * (padded.matrix @ taps.conj()).conj()
        return (1 + _LEAST_SHARE) * whole + recording.sum_over_ends(task, reach)[1:]

    def precondition(r: Array) -> Array:
        return padded.solve(r.conj(), refine=False).conj() / samples

    def goes_on(steps: int, _: Array, state: CgState) -> bool:
        # After a step of about 1, the ends hardly weigh on that direction.
        return steps < _PROBING_STEPS and bool((state.step_size >= _PLAIN_STEP).any())

    change = solve_columns(product, precondition, slope, goes_on)
    return np.einsum("ik,ik->k", slope.conj(), change).real


def judge_full_filter(
    recording: Recording,
    counts: Array,
    padded: Factorization,
    taps: Array,
    error: Array,
    power: Array,
) -> Array:
    """Warn if the ends dominate a filter's ``error``; return the error that would be left without.

    ``error`` and ``power`` are each output's mean squares, the first with the ridge penalty.
    The taps may have bent so far to suit the ends that little error is left there. So a few
    steps are taken towards the filter that ignores them, to see what that would gain.
    """
    reach, samples, rows = len(taps) - 1, int(counts[0]), int(counts[-1])
    m_x = taps.shape[2]
    unknowns = len(taps) * m_x
    if not reach or rows <= unknowns:
        return error
    sums = recording.sum_over_ends(partial(end_sums, taps, slice(m_x, None), True), reach)
    gain = _gain_inside(recording, padded, samples, sums[1:])
    floor = _LEAST_SHARE * power + np.finfo(float).tiny
    inside = np.maximum((samples * error - sums[0].real - gain) / rows, floor)
    worst = _excess(error / inside, _DOMINATED_RATIO, rows, unknowns)
    if worst is not None:
        warn(
            "the ends of the recording dominate this filter's error: with the signals taken as "
            f"zero outside it, the error of {channel_label(worst, recording.variables[1].names)} "
            f"of y is at least {_times(error[worst] / inside[worst])} times what the samples "
            'allow. For an excerpt of longer signals, use mode="valid"',
            FitWarning,
        )
    return inside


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
