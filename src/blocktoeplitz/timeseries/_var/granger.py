"""Granger causality from one model, with no second regression.

With some channels hidden, the only unknown state is their last ``p`` samples. So the best predictor
from the others is a Kalman filter of ``p`` states for each, and its Riccati equation gives the
prediction error exactly, however slowly the autocovariance decays.

Each channel is in units of its own noise, so ``noise`` here is a correlation matrix.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._base.arrays import REAL, Array, adjoint
from ..._base.errors import warn_inaccurate
from ..._kernels.probes import probe
from .spectra import frequency_groups
from .stationary import Stationary

_SAFE_WEIGHTS, _DOUBTFUL_ERROR = 100.0, 1e-3


class Hidden(NamedTuple):
    """The steady Kalman filter for the hidden ``channels``, which the ``others`` observe."""

    channels: list[int]
    others: Array
    noise: Array
    """The covariance of the others' noise."""
    growth: Array
    """What hiding adds to the covariance of the others' prediction error."""
    observation: Array
    """The weights of the state in the others' equations."""
    transition: Array
    """Takes the error in the estimated state one step on."""
    drive: Array
    """The covariance of what drives that error with each other channel's noise."""
    error: float = 0.0
    """The likely relative rounding error of ``growth``."""

    def log_ratios(self) -> Array:
        """The Granger causality to each of the others on its own. Their noise has variance 1."""
        return np.log1p(np.maximum(self.growth.diagonal().real, 0))

    def state_errors(self, frequencies: Array, columns: Any) -> Array:
        """``(F, states, columns)``: the state error's cross-spectrum with those others' noise."""
        shifts = np.exp(2j * np.pi * frequencies)[:, None, None] * np.eye(len(self.transition))
        return np.linalg.solve(shifts - self.transition, self.drive[None, :, columns])


def _solve_riccati(weights: Array, noise: Array, channels: list[int]) -> Hidden:
    (p, m, _), count = weights.shape, len(channels)
    others, first = np.delete(np.arange(m), channels), np.eye(p * count, count)
    effects = weights[:, :, channels].swapaxes(0, 1).reshape(m, -1)
    own, observation = np.eye(p * count, k=-count, dtype=weights.dtype), effects[others]
    own[:count] = effects[channels]
    seen, cross = noise[np.ix_(others, others)], first @ noise[channels][:, others]
    root = np.linalg.cholesky(seen)
    white, known = np.split(
        np.linalg.solve(root, np.hstack([observation, adjoint(cross)])), 2, axis=1
    )
    # The hidden channels' noise is partly known from the others'; the rest drives the state.
    fresh = first @ noise[np.ix_(channels, channels)] @ first.T - adjoint(known) @ known
    coupling = adjoint(np.linalg.qr(white).R)
    free = adjoint(own - adjoint(known) @ white)
    rest = coupling, (fresh + adjoint(fresh)) / 2, np.eye(coupling.shape[1])
    try:
        error = scipy.linalg.solve_discrete_are(free, *rest)
    except ValueError:  # the real Schur form can fail to swap two pairs of eigenvalues
        error = scipy.linalg.solve_discrete_are(free + 0j, *rest)
        error = error if free.dtype.kind == "c" else error.real
    added = observation @ error @ adjoint(observation)
    gain = adjoint(
        np.linalg.solve(seen + added, adjoint(own @ error @ adjoint(observation) + cross))
    )
    transition, drive = own - gain @ observation, cross - gain @ seen
    return Hidden(channels, others, seen, added, observation, transition, drive)


def _likely_error(hidden: Hidden, weights: Array, noise: Array) -> float:
    """Estimate `Hidden.error`, by solving again with other rounding and comparing.

    Only huge coefficients, such as band-passed signals need, make it large enough to matter.
    """
    if np.abs(weights).sum(axis=0).max() < _SAFE_WEIGHTS:
        return 0.0
    p, m, _ = weights.shape
    try:
        again = _solve_riccati(weights * (1 + 1e-15 * probe(p, m, m, REAL)), noise, hidden.channels)
    except (np.linalg.LinAlgError, ValueError):
        return 1.0
    first, second = (own.growth.diagonal().real for own in (hidden, again))
    if first.min() < -1e-9:
        return 1.0
    return float((np.abs(first - second) / (np.abs(first) + 1e-6)).max())


def _hide(weights: Array, noise: Array, channels: list[int]) -> Hidden:
    try:
        found = _solve_riccati(weights, noise, channels)
    except (np.linalg.LinAlgError, ValueError):
        raise ValueError(
            "the model is too nearly unstable for float64 to give its Granger causality"
        ) from None
    return found._replace(error=_likely_error(found, weights, noise))


def hide_each(weights: Array, noise: Array) -> list[Hidden]:
    """The Kalman filter with one channel hidden, for each that enters another's equation."""
    enters = (weights * (1 - np.eye(len(noise)))).any(axis=(0, 1))
    return [_hide(weights, noise, [j]) for j in np.flatnonzero(enters).tolist()]


def _warn_if_inaccurate(filters: list[Hidden]) -> None:
    if (error := max((hidden.error for hidden in filters), default=0)) > _DOUBTFUL_ERROR:
        warn_inaccurate(
            f"this Granger causality may be off by {min(3 * error, 1):.0e} of its size, since "
            "the coefficients are huge, as for band-pass filtered signals at a high order. Fit a "
            "lower order, downsample the recording, or fit it unfiltered"
        )


def of_pairs(filters: list[Hidden], model: Stationary, frequencies: Array | None) -> Array:
    """From the filters of `hide_each`: ``(m, m)``, or ``(F, m, m)`` if given frequencies."""
    _warn_if_inaccurate(filters)
    m = len(model.correlation)
    causality = np.zeros((m, m) if frequencies is None else (len(frequencies), m, m))
    for hidden in filters:
        if frequencies is None:
            causality[hidden.others, hidden.channels] = hidden.log_ratios()
            continue
        states = len(hidden.transition)
        for part in frequency_groups(frequencies, states * (states + m)):
            errors = hidden.state_errors(frequencies[part], slice(None))
            own = np.abs(1 + np.einsum("is,fsi->fi", hidden.observation, errors)) ** 2
            with np.errstate(divide="ignore"):
                found = hidden.log_ratios() - np.log(own)
            causality[part, hidden.others, hidden.channels] = np.maximum(found, 0)
    return causality


def of_groups(
    model: Stationary, sources: list[int], targets: list[int], frequencies: Array | None
) -> Any:
    """The causality from one group to another: a float, or ``(F,)`` if given frequencies."""
    if not np.delete(model.weights, sources, 1)[:, :, sources].any():
        return 0.0 if frequencies is None else np.zeros(len(frequencies))
    hidden = _hide(model.weights, model.correlation, sources)
    _warn_if_inaccurate([hidden])
    own, states = np.searchsorted(hidden.others, targets), len(hidden.transition)
    noise, growth = (part[np.ix_(own, own)] for part in (hidden.noise, hidden.growth))
    total = np.log1p(scipy.linalg.eigvalsh((growth + adjoint(growth)) / 2, noise).clip(0)).sum()
    if frequencies is None:
        return float(total)
    found = np.full(len(frequencies), total + 2 * np.linalg.slogdet(noise)[1])
    for part in frequency_groups(frequencies, states * (states + len(own))):
        response = noise + hidden.observation[own] @ hidden.state_errors(frequencies[part], own)
        found[part] -= 2 * np.linalg.slogdet(response)[1]
    return np.maximum(found, 0)
