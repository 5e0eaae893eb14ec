"""Granger causality from one model, with no second regression.

With some channels hidden, the only unknown state is their last ``p`` samples. So the best predictor
from the others is a Kalman filter of ``p`` states for each, and its Riccati equation gives the
prediction error exactly, however slowly the autocovariance decays.

Each channel is in units of its own noise, so ``noise`` here is a correlation matrix.
"""

import numpy as np
import scipy.linalg

from ..._base.arrays import REAL, Array, adjoint
from ..._base.errors import warn_inaccurate
from ..._kernels.probes import probe
from .spectra import in_groups
from .stationary import Stationary

_SAFE_WEIGHTS, _DOUBTFUL_ERROR = 100.0, 1e-3


class Hidden:
    """The steady Kalman filter for the hidden ``channels``, which the ``others`` observe."""

    error = 0.0
    """The likely relative rounding error of the causality."""

    def __init__(self, weights: Array, noise: Array, channels: list[int]) -> None:
        (p, m, _), count = weights.shape, len(channels)
        others, first = np.delete(np.arange(m), channels), np.eye(p * count, count)
        effects = weights[:, :, channels].swapaxes(0, 1).reshape(m, -1)
        own, observation = np.eye(p * count, k=-count, dtype=weights.dtype), effects[others]
        own[:count] = effects[channels]
        seen, cross = noise[np.ix_(others, others)], first @ noise[channels][:, others]
        both = np.linalg.solve(np.linalg.cholesky(seen), np.hstack([observation, adjoint(cross)]))
        white, known = np.hsplit(both, 2)
        # The hidden channels' noise is partly known from the others'; the rest drives the state.
        fresh = first @ noise[np.ix_(channels, channels)] @ first.T - adjoint(known) @ known
        unknown = _solve_riccati(own - adjoint(known) @ white, np.linalg.qr(white).R, fresh)
        self.channels, self.others = channels, others
        self.noise, self.observation = seen, observation
        self.growth = observation @ unknown @ adjoint(observation)
        """What hiding adds to the covariance of the others' prediction error."""
        ahead = own @ unknown @ adjoint(observation) + cross
        gain = adjoint(np.linalg.solve(seen + self.growth, adjoint(ahead)))
        self.transition = own - gain @ observation
        """Takes the error in the estimated state one step on."""
        self.drive = cross - gain @ seen
        """The covariance of what drives that error with each other channel's noise."""

    def causality(self, targets: Array, frequencies: Array | None) -> Array:
        """To the channels in each row of ``targets``: ``(groups,)``, or ``(F, groups)``."""
        own, states = np.searchsorted(self.others, targets), len(self.transition)
        noise, growth = (part[own[:, :, None], own[:, None]] for part in (self.noise, self.growth))
        whitener = np.linalg.inv(np.linalg.cholesky(noise))
        gains = np.linalg.eigvalsh(whitener @ (growth + adjoint(growth)) @ adjoint(whitener) / 2)
        total = np.log1p(gains.clip(0)).sum(axis=1)

        def by_frequency(group: Array) -> Array:
            shifts = np.exp(2j * np.pi * group)[:, None, None] * np.eye(states)
            errors = np.linalg.solve(shifts - self.transition, self.drive[None, :, own.ravel()])
            errors = errors.reshape(-1, states, *own.shape)
            response = noise + np.einsum("gis,fsgj->fgij", self.observation[own], errors)
            return np.maximum(total + 2 * (_logdets(noise) - _logdets(response)), 0)

        entries = states * (states + own.size)
        return total if frequencies is None else in_groups(by_frequency, frequencies, entries)


def _logdets(matrices: Array) -> Array:
    with np.errstate(divide="ignore"):
        is_scalar = matrices.shape[-1] == 1  # for which LAPACK would double the time of a spectrum
        return np.log(np.abs(matrices[..., 0, 0])) if is_scalar else np.linalg.slogdet(matrices)[1]


def _solve_riccati(transition: Array, observation: Array, drive: Array) -> Array:
    """The covariance of the error in a state that is observed in white noise of variance 1."""
    rest = adjoint(observation), (drive + adjoint(drive)) / 2, np.eye(len(observation))
    try:
        return scipy.linalg.solve_discrete_are(adjoint(transition), *rest)
    except ValueError:  # the real Schur form can fail to swap two pairs of eigenvalues
        found = scipy.linalg.solve_discrete_are(adjoint(transition) + 0j, *rest)
        return found if transition.dtype.kind == "c" else found.real


def _likely_error(hidden: Hidden, weights: Array, noise: Array) -> float:
    """Estimate `Hidden.error`, by solving again with other rounding and comparing."""
    p, m, _ = weights.shape
    try:
        again = Hidden(weights * (1 + 1e-15 * probe(p, m, m, REAL)), noise, hidden.channels)
    except ValueError:
        return 1.0
    first, second = (own.growth.diagonal().real for own in (hidden, again))
    return 1.0 if first.min() < -1e-9 else (np.abs(first - second) / (np.abs(first) + 1e-6)).max()


def hide(model: Stationary, groups: list[list[int]]) -> list[Hidden]:
    """The Kalman filter with a group hidden, for each that enters another channel's equation."""
    weights, noise = model.weights, model.correlation
    entering = [group for group in groups if np.delete(weights[:, :, group], group, 1).any()]
    try:
        filters = [Hidden(weights, noise, group) for group in entering]
    except ValueError:
        raise ValueError(
            "the model is too nearly unstable for float64 to give its Granger causality"
        ) from None
    # Only huge coefficients, such as band-passed signals need, make the error matter.
    if np.abs(weights).sum(axis=0).max() >= _SAFE_WEIGHTS:
        for hidden in filters:
            hidden.error = _likely_error(hidden, weights, noise)
    return filters


def causality(
    filters: list[Hidden], m: int, targets: list[int] | None, frequencies: Array | None
) -> Array:
    """To each of the ``m`` channels from each, or to the ``targets`` together from one filter.

    Any frequencies are along a first axis. A source that has no filter gives zero.
    """
    if (error := max((hidden.error for hidden in filters), default=0)) > _DOUBTFUL_ERROR:
        warn_inaccurate(
            f"this Granger causality may be off by {min(3 * error, 1):.0e} of its size, since "
            "the coefficients are huge, as for band-pass filtered signals at a high order. Fit a "
            "lower order, downsample the recording, or fit it unfiltered"
        )
    shape = () if frequencies is None else frequencies.shape
    if targets and filters:
        return filters[0].causality(np.array([targets]), frequencies)[..., 0]
    found = np.zeros(shape if targets else (*shape, m, m))
    for hidden in filters:
        others = hidden.others
        found[..., others, hidden.channels] = hidden.causality(others[:, None], frequencies)
    return found
