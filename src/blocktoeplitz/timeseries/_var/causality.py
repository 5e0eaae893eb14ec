"""Granger causality from one model, with no second regression.

With some channels hidden, the only unknown state is their last ``p`` samples. So the best predictor
from the others is a Kalman filter of ``p`` states for each, and its Riccati equation gives the
prediction error exactly, however slowly the autocovariance decays.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._base.arrays import REAL, Array, adjoint, lazy
from ..._base.errors import warn_inaccurate
from ..._kernels.probes import probe
from ..._linalg.diagnosis import channel_label
from .frequency import cycles, frequency_groups
from .parameters import Channels, Parameters

_SAFE_WEIGHTS, _DOUBTFUL_ERROR = 100.0, 1e-3


class _Hidden(NamedTuple):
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


def _hidden(weights: Array, noise: Array, channels: list[int]) -> _Hidden:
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
    error = scipy.linalg.solve_discrete_are(
        adjoint(own - adjoint(known) @ white),
        coupling,
        (fresh + adjoint(fresh)) / 2,
        np.eye(coupling.shape[1]),
    )
    added = observation @ error @ adjoint(observation)
    gain = adjoint(
        np.linalg.solve(seen + added, adjoint(own @ error @ adjoint(observation) + cross))
    )
    transition, drive = own - gain @ observation, cross - gain @ seen
    return _Hidden(channels, others, seen, added, observation, transition, drive)


def _likely_error(hidden: _Hidden, weights: Array, noise: Array) -> float:
    """Estimate `_Hidden.error`, by solving again with other rounding and comparing.

    Only huge coefficients, such as band-passed signals need, make it large enough to matter.
    """
    if np.abs(weights).sum(axis=0).max() < _SAFE_WEIGHTS:
        return 0.0
    p, m, _ = weights.shape
    try:
        again = _hidden(weights * (1 + 1e-15 * probe(p, m, m, REAL)), noise, hidden.channels)
    except (np.linalg.LinAlgError, ValueError):
        return 1.0
    first, second = (own.growth.diagonal().real for own in (hidden, again))
    return (
        1.0
        if first.min() < -1e-9
        else float((np.abs(first - second) / (np.abs(first) + 1e-6)).max())
    )


def _judged(filters: list[_Hidden]) -> list[_Hidden]:
    if (error := max((hidden.error for hidden in filters), default=0)) > _DOUBTFUL_ERROR:
        warn_inaccurate(
            f"this Granger causality may be off by {min(3 * error, 1):.0e} of its size, since "
            "the coefficients are huge, as for band-pass filtered signals at a high order. Fit a "
            "lower order, downsample the recording, or pass loading= to fit_var"
        )
    return filters


def _between_groups(hidden: _Hidden, targets: list[int], frequencies: Array | None) -> Any:
    own = np.searchsorted(hidden.others, targets)
    noise, growth = (part[np.ix_(own, own)] for part in (hidden.noise, hidden.growth))
    total = np.log1p(scipy.linalg.eigvalsh((growth + adjoint(growth)) / 2, noise).clip(0)).sum()
    if frequencies is None:
        return float(total)
    found = np.full(len(frequencies), total + 2 * np.linalg.slogdet(noise)[1])
    for part in frequency_groups(
        frequencies, len(hidden.transition) * (len(hidden.transition) + len(own))
    ):
        response = noise + hidden.observation[own] @ hidden.state_errors(frequencies[part], own)
        found[part] -= 2 * np.linalg.slogdet(response)[1]
    return np.maximum(found, 0)


class Causality(Parameters):
    def _filter(self, channels: list[int]) -> _Hidden:
        noise = self._noise_cov / np.outer(self._spread, self._spread)
        try:
            found = _hidden(self._weights, noise, channels)
        except (np.linalg.LinAlgError, ValueError):
            raise ValueError(
                "the model is too nearly unstable for float64 to give its Granger causality"
            ) from None
        return found._replace(error=_likely_error(found, self._weights, noise))

    @lazy
    def _filters(self) -> list[_Hidden]:
        """The Kalman filter with one channel hidden, for each that enters another's equation."""
        self._require_stable("Granger causality")
        enters = (self._coefs * (1 - np.eye(len(self._mean)))).any(axis=(0, 1))
        return [self._filter([j]) for j in np.flatnonzero(enters).tolist()]

    def _of_groups(self, source: Any, target: Any, frequencies: Array | None) -> Any:
        if source is None or target is None:
            raise ValueError(
                "give both source and target for two groups, or neither for every pair"
            )
        sources = sorted(self._channels(source, "source"))
        targets = sorted(self._channels(target, "target"))
        if shared := set(sources) & set(targets):
            raise ValueError(
                f"{channel_label(min(shared), self._names)} is in both source and target"
            )
        self._require_stable("Granger causality")
        if not np.delete(self._coefs, sources, 1)[:, :, sources].any():
            return 0.0 if frequencies is None else np.zeros(len(frequencies))
        return _between_groups(_judged([self._filter(sources)])[0], targets, frequencies)

    def granger(self, source: Channels | None = None, target: Channels | None = None) -> Any:
        """Return the conditional Granger causality between every two channels, or two groups.

        From ``j`` to ``i`` it is ``log(v_without / v_with)``, where these are the variances of the
        best prediction's error for ``i``, without and with the past of ``j``. Both predictions use
        the past of all the other channels. The model must be stable. All the pairs cost
        O(m (p^3 + m^3)), after a check of that.

        Parameters
        ----------
        source, target : int, str, or a list of them, optional
            Two groups of channels with none in common; give both or neither. For groups, the
            variances are the determinants of the target's error covariances.

        Returns
        -------
        (m, m) ndarray or float
            Entry ``[i, j]`` is from ``j`` to ``i``, and the diagonal is zero. Groups give a float.

        Examples
        --------
        >>> np.exp(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2)).granger()).round(12)
        array([[1., 2.],
               [1., 1.]])
        """
        if source is not None or target is not None:
            return self._of_groups(source, target, None)
        causality = np.zeros(self._noise_cov.shape)
        for hidden in _judged(self._filters):
            causality[hidden.others, hidden.channels] = hidden.log_ratios()
        return causality

    def granger_spectrum(
        self,
        freqs: ArrayLike,
        *,
        fs: float = 1.0,
        source: Channels | None = None,
        target: Channels | None = None,
    ) -> Array:
        """Return Geweke's conditional decomposition of `granger` by frequency, ``(F, m, m)``.

        Take the error in predicting channel ``i`` without the past of ``j``. Entry ``[f, i, j]`` is
        the log of that error's variance, over the part of its spectrum that is due to ``i``'s own
        noise. The mean over all frequencies is `granger`, or less where that part is not of minimum
        phase. Each frequency costs O(m p^2 (p + m)).

        Parameters
        ----------
        freqs, fs
            As for `spectrum`.
        source, target
            As for `granger`. With them the result is ``(F,)``.

        Examples
        --------
        >>> np.exp(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2)).granger_spectrum([0.1])).round(12)
        array([[[1., 2.],
                [1., 1.]]])
        """
        frequencies, (p, m, _) = cycles(freqs, fs), self._coefs.shape
        if source is not None or target is not None:
            return np.asarray(self._of_groups(source, target, frequencies))
        causality = np.zeros((len(frequencies), m, m))
        for hidden in _judged(self._filters):
            for part in frequency_groups(frequencies, p * (p + m)):
                errors = hidden.state_errors(frequencies[part], slice(None))
                own = np.abs(1 + np.einsum("is,fsi->fi", hidden.observation, errors)) ** 2
                with np.errstate(divide="ignore"):
                    found = hidden.log_ratios() - np.log(own)
                causality[part, hidden.others, hidden.channels] = np.maximum(found, 0)
        return causality
