"""A vector autoregression."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_lyapunov

from .._base import checks
from .._base.arrays import Array, adjoint, frozen, lazy
from .._base.errors import about
from .._convolution.filtering import filtered
from .._linalg.factor import factor, factor_hermitian
from ._autoregression import continued
from ._estimators.candidates import Estimate
from ._noise import white_noise
from ._samples.opening import open_recording
from ._summary import Fit, summary

_SPECTRUM_ENTRIES = 1 << 20  # of work space, for a group of frequencies
_UNIT_ROOT = 1 - 1e-12
_STATE = ("_coefs", "_noise_cov", "_mean", "_names", "_fit", "_center", "_offset")


class Forecast(NamedTuple):
    """The ``(steps, m)`` expected samples, and their ``(steps, m, m)`` error covariances."""

    mean: Array
    cov: Array


Forecast.__module__ = "blocktoeplitz"


class VARModel:
    """The process ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]``.

    Build one by hand, or get one from `fit_var` or `yule_walker`. It is immutable.

    Parameters
    ----------
    coefs : (p, m, m) array_like
        Or ``(p,)`` for one channel.
    noise_cov : (m, m) array_like
        The positive definite covariance of the white noise ``e``.
    mean : (m,) array_like, optional
    names : sequence of m str, optional

    Examples
    --------
    >>> bt.VARModel([0.5], 0.75).autocovariance(2).ravel()
    array([1.  , 0.5 , 0.25])
    """

    __module__ = "blocktoeplitz"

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
        labels = None if names is None else tuple(map(str, names))
        if labels is not None and (len(labels) != m or isinstance(names, str)):
            raise ValueError(f"names must be a sequence of {m} strings, not {names!r}")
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
        # Near a unit root the mean is far from the samples, so they are taken about a center.
        self._center, self._offset = self._mean, np.zeros_like(self._mean)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STATE}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack a center, and hold derived values that are better computed afresh.
        self._assign(*(state[name] for name in _STATE[:5]))
        self.__dict__.update({name: state[name] for name in _STATE[5:] if name in state})

    @property
    def coefs(self) -> Array:
        """``(p, m, m)``: ``coefs[j-1, i, c]`` takes channel ``c`` at lag ``j`` to channel ``i``."""
        return frozen(self._coefs.view())

    @property
    def noise_cov(self) -> Array:
        """``(m, m)``, with no small-sample correction."""
        return frozen(self._noise_cov.view())

    @property
    def mean(self) -> Array:
        """``(m,)``."""
        return frozen(self._mean.view())

    @property
    def intercept(self) -> Array:
        """``(m,)``: ``(I - sum(coefs)) @ mean``, the constant of each equation."""
        return frozen(self._offset + self._center - self._coefs.sum(axis=0) @ self._center)

    @property
    def method(self) -> str | None:
        """``"yule-walker"``, ``"burg"`` or ``"least-squares"``; None if built by hand."""
        return None if self._fit is None else self._fit.method

    @property
    def order(self) -> int:
        """``p``."""
        return len(self._coefs)

    @property
    def names(self) -> tuple[str, ...] | None:
        """The channels' names, if they have any."""
        return self._names

    @property
    def criteria(self) -> dict[str, Array] | None:
        """``aic``, ``bic`` and ``hqic`` for orders 0 to ``max_order``; None if not from `fit_var`.

        Each is ``T log det(noise_cov) + w p m^2``, where ``w`` is 2, ``log T`` or
        ``2 log log T``, and ``T`` counts the samples of all trials. For least squares it
        counts those that every order can predict, on which all are compared.
        """
        if self._fit is None or self._fit.criteria is None:
            return None
        return {name: values.copy() for name, values in self._fit.criteria.items()}

    @lazy
    def _partial_autocorrelation(self) -> Array:
        if self._fit is not None and self._fit.partial is not None:
            return self._fit.partial
        blocks = self._known_lags
        n, m, _ = blocks.shape
        t = factor(blocks).inverse_factor("upper").t.reshape(n, m, n, m)
        orders = np.arange(1, n)
        # Block column j of t is the adjoint of the order-j predictor, times its own last block.
        return -np.linalg.solve(adjoint(t[orders, :, orders]), adjoint(t[0, :, orders]))

    @property
    def partial_autocorrelation(self) -> Array:
        """Entry ``j-1`` is the last ``(m, m)`` coefficient of the order-``j`` fit, as in R.

        It runs to ``max_order`` after `fit_var`, and otherwise to ``order``.
        """
        return frozen(self._partial_autocorrelation.view())

    @lazy
    def _companion(self) -> Array:
        """The state transition, in units of each channel's noise."""
        p, m, _ = self._coefs.shape
        spread = np.sqrt(self._noise_cov.diagonal().real)
        companion = np.eye(p * m, k=-m, dtype=self._coefs.dtype)
        companion[:m] = np.hstack(self._coefs * spread / spread[:, None])
        return companion

    @lazy
    def _spectral_radius(self) -> float:
        return float(np.abs(np.linalg.eigvals(self._companion)).max())

    def _require_stable(self, what: str) -> None:
        is_proven = self._fit is not None and self._fit.blocks is not None
        if not is_proven and self.order and self._spectral_radius >= _UNIT_ROOT:
            raise ValueError(
                f"the model is unstable (not stationary), so it has no {what}: its companion "
                f"matrix has an eigenvalue of modulus {self._spectral_radius:.6g}, not below 1"
            )

    @lazy
    def _known_lags(self) -> Array:
        """Lags 0 to ``order`` at least. A fit has the sample's, which the model reproduces."""
        if self._fit is not None and self._fit.blocks is not None:
            return self._fit.blocks
        p, m, _ = self._coefs.shape
        if not p:
            return self._noise_cov[None]
        self._require_stable("autocovariance")
        spread = np.sqrt(self._noise_cov.diagonal().real)
        drive = np.zeros_like(self._companion)
        drive[:m, :m] = self._noise_cov / spread / spread[:, None]
        state = solve_discrete_lyapunov(self._companion, drive)
        state = (state + adjoint(state)) / 2
        row = np.hstack([state[:m], self._companion[:m] @ state[:, -m:]])
        return row.reshape(m, p + 1, m).transpose(1, 0, 2) * np.outer(spread, spread)

    def autocovariance(self, max_lag: int) -> Array:
        """``(max_lag + 1, m, m)`` blocks ``E[x[t+k] x[t]^H]`` about the mean.

        Each lag costs O(p m^3), after O(p^3 m^3) once for a model built by hand.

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

    def spectrum(self, freqs: ArrayLike, *, fs: float = 1.0) -> Array:
        """The ``(F, m, m)`` two-sided spectral density ``H noise_cov H^H / fs``.

        ``H`` is the inverse of ``I - sum_j coefs[j-1] exp(-2 pi i j f / fs)``. Entry
        ``[f, i, j]`` is what ``scipy.signal.csd(x_j, x_i, return_onesided=False)`` estimates.
        Each frequency costs O(p m^2 + m^3).

        Examples
        --------
        >>> bt.VARModel([0.5], 1).spectrum([0]).real
        array([[[4.]]])
        """
        frequencies, rate = (
            np.atleast_1d(checks.real(freqs, "freqs")),
            checks.real_number(fs, "fs"),
        )
        if frequencies.ndim != 1:
            raise ValueError(f"freqs must have shape (F,), not {frequencies.shape}")
        if rate <= 0:
            raise ValueError(f"fs must be positive, not {rate}")
        self._require_stable("spectrum")
        p, m, _ = self._coefs.shape
        spread = np.sqrt(self._noise_cov.diagonal().real)
        weights = (self._coefs * spread / spread[:, None]).reshape(p, m * m)
        root = self._noise_root / spread[:, None]
        density = np.empty((len(frequencies), m, m), complex)
        group = max(1, _SPECTRUM_ENTRIES // (p + m * m))
        for first in range(0, len(frequencies), group):
            part = slice(first, first + group)
            waves = np.exp(-2j * np.pi * np.outer(frequencies[part] / rate, np.arange(1, p + 1)))
            response = np.linalg.solve(np.eye(m) - (waves @ weights).reshape(-1, m, m), root[None])
            density[part] = response @ adjoint(response)
        return density * (np.outer(spread, spread) / rate)

    def coherence(self, freqs: ArrayLike, *, fs: float = 1.0) -> Array:
        """The ``(F, m, m)`` magnitude-squared coherence ``|S_ij|^2 / (S_ii S_jj)`` of `spectrum`.

        Examples
        --------
        >>> bt.VARModel([], [[1, 0.5], [0.5, 1]]).coherence([0.1])[0]
        array([[1.  , 0.25],
               [0.25, 1.  ]])
        """
        density = self.spectrum(freqs, fs=fs)
        level = np.sqrt(density.diagonal(axis1=1, axis2=2).real)
        return np.minimum(np.abs(density / level[:, :, None] / level[:, None, :]) ** 2, 1.0)

    def _centered(self, x: Any, last: int | None = None) -> Array:
        has_gaps = self._fit is not None and self._fit.has_gaps
        recording = open_recording(x, nan_policy="omit" if has_gaps else "raise", time_first=False)
        m, length, own = len(self._mean), int(recording.lengths[0]), self._names
        if recording.variables[0].has_trials:
            raise ValueError(f"x must have shape (T, {m}), not be trials; pass one at a time")
        if recording.m != m:
            hint = "; it looks like channels by time" if length == m else ""
            raise ValueError(f"x must have shape (T, {m}), not {(length, recording.m)}{hint}")
        given = recording.names
        if given and own and given != own and sorted(given) == sorted(own):
            raise ValueError(f"the columns of x are {given}, but the model's order is {own}")
        if length < self.order:
            raise ValueError(f"x has {length} samples, fewer than the order, {self.order}")
        recording.require_finite('fill the gap, or fit the model with nan_policy="omit"')
        return recording.samples(last) - self._center

    def forecast(self, x: Any, steps: int) -> Forecast:
        """The next ``steps`` samples after the ``(T, m)`` series ``x``, at O(p m^3) each.

        The error covariances take the model as exact.

        Examples
        --------
        >>> mean, cov = bt.VARModel([0.5], 1).forecast([3, 8], 2)
        >>> mean.ravel(), cov.ravel()
        (array([4., 2.]), array([1.  , 1.25]))
        """
        steps, m = checks.integer(steps, "steps", 0), len(self._mean)
        past = self._centered(x, self.order)
        if np.isnan(past).any():
            raise ValueError(
                f"x has a gap in its last {self.order} samples, which the forecast needs"
            )
        inputs = np.broadcast_to(self._offset, (steps, 1, m))
        mean = continued(self._coefs, past[:, None], inputs)[:, 0] + self._center
        shocks = np.zeros((steps, m, m), self._coefs.dtype)
        shocks[:1] = self._noise_root.T
        responses = continued(self._coefs, shocks[:0], shocks).swapaxes(1, 2)
        with np.errstate(all="ignore"):
            cov = np.cumsum(responses @ adjoint(responses), axis=0)
        return Forecast(*(checks.representable(part, "the forecast") for part in (mean, cov)))

    def residuals(self, x: Any) -> Array:
        """The ``(T - p, m)`` errors ``e[p:]`` on the ``(T, m)`` series ``x``, oldest first.

        They cost O(T m (m + log p)). A model fitted with ``nan_policy="omit"`` takes gaps here
        too, and gives NaN for each error that needs a missing sample.

        Examples
        --------
        >>> bt.VARModel([0.5], 1).residuals([2, 1, 3]).ravel()
        array([0. , 2.5])
        """
        centered, p = self._centered(x), self.order
        missing = np.isnan(centered).any(axis=1)
        centered[missing] = 0
        taps = np.concatenate([np.eye(len(self._mean))[None], -self._coefs])
        errors = filtered(taps, centered, checks.worker_count(None)) - self._offset
        gaps_before = np.append(0, missing.cumsum())
        errors[gaps_before[p + 1 :] > gaps_before[: -p - 1]] = np.nan
        return errors

    @lazy
    def _noise_root(self) -> Array:
        return factor_hermitian(self._noise_cov).cholesky()

    def simulate(self, length: int, *, rng: Any = None) -> Array:
        """``(length, m)`` Gaussian samples, stationary from the first, in O(length p m^2).

        ``rng`` is anything that `numpy.random.default_rng` takes.

        Examples
        --------
        >>> bt.VARModel([0.5], 1).simulate(100, rng=0).shape
        (100, 1)
        """
        length, m = checks.integer(length, "length", 0), len(self._mean)
        self._require_stable("stationary samples")
        noise = white_noise(np.random.default_rng(rng), (length, m), self._coefs.dtype)
        start, rest = noise[: self.order], noise[self.order :]
        if len(start):
            start = factor(self._known_lags[: len(start)]).colorize(start.ravel()).reshape(-1, m)
        rest = continued(self._coefs, start[:, None], (rest @ self._noise_root.T)[:, None])
        return np.concatenate([start, rest[:, 0]]) + self._mean

    def summary(self) -> str:
        """The order, the criteria, the mean, the coefficients and the noise covariance, as text.

        Examples
        --------
        >>> print(bt.VARModel([0.5], 1).summary().splitlines()[0])
        VAR of order 1, 1 channel
        """
        return summary(self._coefs, self._noise_cov, self._mean, self._names, self._fit)

    def __repr__(self) -> str:
        return f"<VARModel: order {self.order}, {len(self._mean)} channels, {self._coefs.dtype}>"


def fitted_model(
    estimate: Estimate, fit: Fit, center: Array | None = None, names: tuple[str, ...] | None = None
) -> VARModel:
    model = VARModel.__new__(VARModel)
    model._assign(estimate.coefs, estimate.noise_cov, center, names, fit)
    if estimate.offset is not None:
        model._offset = estimate.offset.copy()
        spread = np.sqrt(estimate.noise_cov.diagonal().real)
        gain = (np.eye(len(spread)) - estimate.coefs.sum(axis=0)) * spread / spread[:, None]
        try:
            shift = np.linalg.solve(gain, model._offset / spread)
        except np.linalg.LinAlgError:  # an exact unit root, which leaves the mean open
            shift = np.linalg.lstsq(gain, model._offset / spread)[0]
        model._mean = model._center + spread * shift
    return model
