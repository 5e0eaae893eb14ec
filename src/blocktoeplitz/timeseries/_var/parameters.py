"""What a model holds, and the stationary law that follows from it."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, frozen, lazy
from ..._base.errors import about
from ..._linalg.derived import partial_autocorrelation
from ..._linalg.factor import factor, factor_hermitian
from ..._recordings.opening import Expected, open_recording
from ..._recordings.recording import Recording
from .autoregression import continued
from .stationary import Stationary
from .summary import Fit

Channels = int | str | Iterable[int | str]
_STATE = ("_coefs", "_noise_cov", "_mean", "_names", "_fit", "_center", "_offset")


def checked_names(names: Iterable[str] | None, m: int) -> tuple[str, ...] | None:
    labels = None if names is None else tuple(map(str, names))
    if labels is not None and (len(labels) != m or isinstance(names, str)):
        raise ValueError(f"names must be a sequence of {m} strings, not {names!r}")
    return labels


class Parameters:
    """The base of `VARModel`: its arrays, and the helpers that all its parts share."""

    def __init__(
        self,
        coefs: ArrayLike,
        noise_cov: ArrayLike,
        *,
        mean: ArrayLike | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        noise = checks.finite(noise_cov, "noise_cov")
        noise = checks.square(noise.reshape(1, 1) if noise.size == 1 else noise, "noise_cov")
        noise, m = checks.hermitian_part(noise, "noise_cov"), len(noise)
        with about("noise_cov"):
            factor_hermitian(noise)
        weights = checks.finite(coefs, "coefs")
        if weights.ndim == 1 and (m == 1 or not weights.size):
            weights = weights.reshape(-1, m, m)
        if weights.shape[1:] != (m, m):
            raise ValueError(f"coefs must have shape (p, {m}, {m}), not {weights.shape}")
        center = None if mean is None else np.atleast_1d(checks.finite(mean, "mean"))
        if center is not None and center.shape != (m,):
            raise ValueError(f"mean must have shape ({m},), not {center.shape}")
        labels = checked_names(names, m)
        self._assign(weights, noise, center, labels, None)

    def _assign(
        self,
        coefs: Array,
        noise_cov: Array,
        mean: Array | None,
        names: tuple[str, ...] | None,
        fit: Fit | None,
    ) -> None:
        mean = np.zeros(len(noise_cov)) if mean is None else mean
        dtype = np.result_type(coefs, noise_cov, mean)
        self._coefs, self._noise_cov, self._mean = (
            np.array(part, dtype, order="C") for part in (coefs, noise_cov, mean)
        )
        self._names, self._fit = names, fit
        # Samples are taken about `_center`, and `_offset` is the constant that their equations then
        # have. The center differs from the mean only after least squares: near a unit root, its
        # mean is so far from the samples that subtracting it would lose their digits.
        self._center, self._offset = self._mean, np.zeros_like(self._mean)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack a center, and hold derived values that are better computed afresh.
        self._assign(*(state[name] for name in _STATE[:5]))
        self.__dict__.update({name: state[name] for name in _STATE[5:] if name in state})

    @property
    def coefs(self) -> Array:
        """The ``(p, m, m)`` coefficients.

        ``coefs[j-1, i, c]`` is the weight of channel ``c`` at lag ``j`` in the equation of ``i``.
        """
        return frozen(self._coefs.view())

    @property
    def noise_cov(self) -> Array:
        """The ``(m, m)`` covariance of the noise ``e``. A fit makes no small-sample correction."""
        return frozen(self._noise_cov.view())

    @property
    def mean(self) -> Array:
        """The ``(m,)`` mean of the process."""
        return frozen(self._mean.view())

    @property
    def intercept(self) -> Array:
        """The ``(m,)`` constant of each channel's equation, ``(I - sum(coefs)) @ mean``."""
        return frozen(self._offset + self._center - self._coefs.sum(axis=0) @ self._center)

    @property
    def method(self) -> str | None:
        """How it was fitted: ``"yule-walker"``, ``"burg"`` or ``"least-squares"``.

        It is None for a model built by hand, or loaded from a file that did not record it.
        """
        return None if self._fit is None else self._fit.method or None

    @property
    def order(self) -> int:
        """The number of lags, ``p``."""
        return len(self._coefs)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The channels' names, or None if they have none."""
        return self._names

    @property
    def criteria(self) -> dict[str, Array] | None:
        """The information criteria of orders 0 to ``max_order``; None if not from `fit_var`.

        The keys are ``"aic"``, ``"bic"`` and ``"hqic"``, and each array is indexed by the order.
        They are ``T log det(noise_cov) + w p m^2``, with ``w`` equal to 2, ``log T`` and
        ``2 log log T`` in turn. ``T`` counts the samples of all trials; for least squares, only
        those that every order can predict, on which all the orders are compared.
        """
        if self._fit is None or self._fit.criteria is None:
            return None
        return {name: values.copy() for name, values in self._fit.criteria.items()}

    @lazy
    def _spread(self) -> Array:
        """The standard deviation of each channel's noise."""
        return np.sqrt(self._noise_cov.diagonal().real)

    @lazy
    def _weights(self) -> Array:
        """The coefficients in units of each channel's noise."""
        return self._coefs * self._spread / self._spread[:, None]

    @lazy
    def _noise_root(self) -> Array:
        return factor_hermitian(self._noise_cov).cholesky()

    @lazy
    def _stationary(self) -> Stationary:
        return Stationary(self._weights, self._noise_root / self._spread[:, None])

    @property
    def _fitted_lags(self) -> Array | None:
        """The autocovariance that a Yule-Walker or Burg fit reproduces, which proves it stable."""
        return None if self._fit is None else self._fit.blocks

    def _require_stable(self, what: str) -> None:
        if self._fitted_lags is None and not self._stationary.is_stable:
            raise ValueError(
                f"the model is unstable (not stationary), so it has no {what}: "
                f"{self._stationary.instability}"
            )

    @lazy
    def _known_lags(self) -> Array:
        """Lags 0 to ``order`` at least."""
        if self._fitted_lags is not None:
            return self._fitted_lags
        self._require_stable("autocovariance")
        return self._stationary.law.lags * np.outer(self._spread, self._spread)

    @lazy
    def _partial_autocorrelation(self) -> Array:
        if self._fit is not None and self._fit.partial is not None:
            return self._fit.partial
        if self._fitted_lags is not None:
            return partial_autocorrelation(factor(self._fitted_lags))
        self._require_stable("autocovariance")
        partial = self._stationary.law.partial * self._spread[:, None] / self._spread
        partial[-1:] = self._coefs[-1:]
        return partial

    @property
    def partial_autocorrelation(self) -> Array:
        """The last ``(m, m)`` coefficient of the fit of each order, as R's ``ar`` gives it.

        Entry ``j-1`` is for order ``j``. The shape is ``(max_order, m, m)`` after `fit_var`, and
        otherwise ``(p, m, m)``.
        """
        return frozen(self._partial_autocorrelation.view())

    def autocovariance(self, max_lag: int) -> Array:
        """Return the model's ``(max_lag + 1, m, m)`` lags ``E[x[t+k] x[t]^H]``, about the mean.

        The model must be stable. Each lag costs O(p m^3). A model built by hand or by least squares
        first takes O(p^3 m^3) once, or O(p^2) for one channel.

        Examples
        --------
        >>> bt.yule_walker([4, 2]).autocovariance(2).ravel()
        array([4., 2., 1.])
        """
        count = checks.integer(max_lag, "max_lag", 0) + 1
        known = self._known_lags[: min(count, self.order + 1)]
        inputs = np.zeros((count - len(known), *known.shape[1:]))
        later = continued(self._coefs, known.swapaxes(1, 2), inputs)
        return np.concatenate([known, later.swapaxes(1, 2)])

    def _channels(self, given: Channels, name: str) -> list[int]:
        """Indices or names as distinct indices, in order. Errors call the argument ``name``."""
        names, found = self._names or (), []
        several: Any = given if np.iterable(given) and not isinstance(given, str) else [given]
        for channel in several:
            if isinstance(channel, str) and names.count(channel) != 1:
                known = f"its channels are {', '.join(names)}" if names else "it has no names"
                raise ValueError(f"{name} {channel!r} is not one channel of the model: {known}")
            is_name, last = isinstance(channel, str), len(self._mean) - 1
            found.append(
                names.index(channel) if is_name else checks.integer(channel, name, 0, last)
            )
        if not found:
            raise ValueError(f"{name} must name at least one channel")
        return list(dict.fromkeys(found))

    def _opened(
        self, x: Any, omit: bool, *, refuses_trials: bool = False, last: int | None = None
    ) -> Recording:
        """``x`` as a recording, with its channels matched to the model's."""
        expected = Expected(
            len(self._mean), self._names, refuses_trials, last, self._fit and self._fit.step
        )
        return open_recording(x, nan_policy="omit" if omit else "raise", expected=expected)
