"""Granger causality from one model, with no second regression.

With channel ``j`` hidden, the only unknown state is its last ``p`` samples. So the best predictor
from the others is a Kalman filter of ``p`` states, and its Riccati equation gives the prediction
error exactly, however slowly the autocovariance decays.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ..._base.arrays import Array, adjoint, lazy
from .frequency import cycles, frequency_groups
from .parameters import Parameters


class _Hidden(NamedTuple):
    """The steady Kalman filter for one hidden channel, which the ``others`` observe."""

    channel: int
    others: Array
    growth: Array
    """Of each other channel's prediction variance, as a share of its noise."""
    observation: Array
    transition: Array
    """Of the error in the state."""
    drive: Array
    """The covariance of what drives that error with each other channel's noise."""


def _hidden(weights: Array, noise: Array, j: int) -> _Hidden:
    p, m, _ = weights.shape
    others = np.delete(np.arange(m), j)
    own, observation = np.eye(p, k=-1, dtype=weights.dtype), weights[:, others, j].T
    own[0] = weights[:, j, j]
    seen, cross = noise[np.ix_(others, others)], np.eye(p, 1) * noise[j, others]
    root = np.linalg.cholesky(seen)
    white, shared = np.split(
        np.linalg.solve(root, np.hstack([observation, adjoint(cross)])), 2, axis=1
    )
    # The hidden channel's noise is partly known from the others'; the rest drives the state.
    fresh = noise[j, j].real * np.diag(np.eye(1, p)[0]) - adjoint(shared) @ shared
    coupling = adjoint(np.linalg.qr(white).R)
    error = scipy.linalg.solve_discrete_are(
        adjoint(own - adjoint(shared) @ white),
        coupling,
        (fresh + adjoint(fresh)) / 2,
        np.eye(coupling.shape[1]),
    )
    added = observation @ error @ adjoint(observation)
    gain = adjoint(
        np.linalg.solve(seen + added, adjoint(own @ error @ adjoint(observation) + cross))
    )
    growth = np.maximum(added.diagonal().real, 0)
    return _Hidden(j, others, growth, observation, own - gain @ observation, cross - gain @ seen)


class Causality(Parameters):
    @lazy
    def _filters(self) -> list[_Hidden]:
        """For each channel that enters another's equation."""
        self._require_stable("Granger causality")
        m, noise = len(self._mean), self._noise_cov / np.outer(self._spread, self._spread)
        sources = np.flatnonzero((self._coefs * (1 - np.eye(m))).any(axis=(0, 1)))
        try:
            return [_hidden(self._weights, noise, int(j)) for j in sources]
        except (np.linalg.LinAlgError, ValueError):
            raise ValueError(
                "the model is too nearly unstable for float64 to give its Granger causality"
            ) from None

    def granger(self) -> Array:
        """``(m, m)``: how much channel ``j`` helps to predict channel ``i``, given all the others.

        Entry ``[i, j]`` is the log of ``i``'s prediction variance without the past of ``j``, over
        that with it. The diagonal is zero. It costs O(m (p^3 + m^3)), after a check of stability.

        Examples
        --------
        >>> np.exp(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2)).granger()).round(12)
        array([[1., 2.],
               [1., 1.]])
        """
        causality = np.zeros(self._noise_cov.shape)
        for hidden in self._filters:
            causality[hidden.others, hidden.channel] = np.log1p(hidden.growth)
        return causality

    def granger_spectrum(self, freqs: ArrayLike, *, fs: float = 1.0) -> Array:
        """``(F, m, m)``: Geweke's conditional decomposition of `granger` by frequency.

        It is the log of the variance of ``i``'s prediction error without ``j``, over the part of
        that error's spectrum which is ``i``'s own noise. Its mean over all frequencies is
        `granger`, or less where that part is not of minimum phase. Each frequency costs
        O(m p^2 (p + m)).

        Examples
        --------
        >>> np.exp(bt.VARModel([[[0, 1], [0, 0]]], np.eye(2)).granger_spectrum([0.1])).round(12)
        array([[[1., 2.],
                [1., 1.]]])
        """
        frequencies, (p, m, _) = cycles(freqs, fs), self._coefs.shape
        causality = np.zeros((len(frequencies), m, m))
        for hidden in self._filters:
            for part in frequency_groups(frequencies, p * (p + m)):
                points = np.exp(2j * np.pi * frequencies[part])[:, None, None]
                errors = np.linalg.solve(points * np.eye(p) - hidden.transition, hidden.drive[None])
                own = np.abs(1 + np.einsum("is,fsi->fi", hidden.observation, errors)) ** 2
                with np.errstate(divide="ignore"):
                    found = np.log1p(hidden.growth) - np.log(own)
                causality[part, hidden.others, hidden.channel] = np.maximum(found, 0)
        return causality
