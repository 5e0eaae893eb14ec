"""`VARModel`: running it over samples, resampling it and saving it. `_var` has its other parts."""

import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks, saved
from ..._base.arrays import Array, adjoint
from ..._base.errors import FitWarning, NotPositiveDefiniteError, silenced, warn
from ..._base.noise import white_noise
from ..._base.public import public
from ..._convolution.filtering import filtered
from ..._linalg.factor import factor
from ..._recordings.opening import Expected, open_recording
from ..._recordings.recording import Recording
from ..._recursion.record import Progress
from . import bootstrap as _bootstrap
from . import storage
from .autoregression import continued, residual_filter
from .bootstrap import Interval
from .causality import Causality
from .estimating import Settings, estimated
from .estimators.candidates import Estimate
from .frequency import Spectra
from .inference import Inference
from .summary import Fit, summary


@public
class Forecast(NamedTuple):
    """What `VARModel.forecast` returns. Entry ``k`` of each field is ``k + 1`` steps ahead.

    Attributes
    ----------
    mean : (steps, m) ndarray
        The expected samples.
    cov : (steps, m, m) ndarray
        The covariance of each one's error.
    """

    mean: Array
    cov: Array


@public
class VARModel(Spectra, Inference, Causality):
    """A vector autoregression (VAR) of order ``p`` on ``m`` channels.

    It is the process ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]``, for ``j`` from 1
    to ``p``. In any result with a direction, ``[i, j]`` is from channel ``j`` to channel ``i``.

    Build one by hand, or get one from `fit_var` or `yule_walker`. It is immutable.

    Parameters
    ----------
    coefs : (p, m, m) array_like
        The weights of lags 1 to ``p``; or ``(p,)`` for one channel. They need not be stable.
    noise_cov : (m, m) array_like
        The positive definite covariance of the white noise ``e``.
    mean : (m,) array_like, optional
        By default zero.
    names : sequence of m str, optional
        The channels' names, which methods then take in place of indices.

    Examples
    --------
    >>> bt.VARModel([0.5], 0.75).autocovariance(2).ravel()
    array([1.  , 0.5 , 0.25])
    """

    def _checked(self, x: Any, **options: Any) -> Recording:
        recording = self._opened(x, self._fit is not None and self._fit.has_gaps, **options)
        if (length := int(recording.lengths.max())) < self.order:
            raise ValueError(f"x has {length} samples, fewer than the order, {self.order}")
        recording.require_finite('fill the gap, or fit the model with nan_policy="omit"')
        return recording

    def _centered(self, x: Any, last: int | None = None) -> Array:
        return self._checked(x, refuses_trials=True, last=last).trials(last)[0] - self._center

    def _responses(self, count: int, first: Array) -> Array:
        shocks = np.zeros((count, *first.shape), self._coefs.dtype)
        shocks[:1] = first.T
        return continued(self._coefs, shocks[:0], shocks).swapaxes(1, 2)

    def impulse_response(self, steps: int, *, orthogonal: bool = False) -> Array:
        """Return the ``(steps + 1, m, m)`` responses of the channels to a shock in the noise.

        Entry ``[k, i, j]`` is channel ``i``, ``k`` steps after shock ``j``. Step 0 is the identity,
        or if ``orthogonal`` the lower Cholesky factor of ``noise_cov``, which depends on how the
        channels are ordered. Each step costs O(p m^3).

        Examples
        --------
        >>> bt.VARModel([0.5], 4).impulse_response(2, orthogonal=True).ravel()
        array([2. , 1. , 0.5])
        """
        first = self._noise_root if orthogonal else np.eye(len(self._mean))
        responses = self._responses(checks.integer(steps, "steps", 0) + 1, first)
        return checks.representable(np.ascontiguousarray(responses), "the response")

    def variance_decomposition(self, steps: int) -> Array:
        """Return the ``(steps, m, m)`` shares of the forecast error's variance due to each shock.

        Entry ``[k, i, j]`` is for channel ``i``, ``k + 1`` steps ahead, and orthogonal shock ``j``,
        so it sums to 1 over ``j``. Like the orthogonal `impulse_response`, it depends on how the
        channels are ordered, and each step costs O(p m^3).

        Examples
        --------
        >>> bt.VARModel([[[0, 1], [0, 0]]], np.eye(2)).variance_decomposition(2)[:, 0]
        array([[1. , 0. ],
               [0.5, 0.5]])
        """
        responses = self._responses(checks.integer(steps, "steps", 0), self._noise_root)
        with np.errstate(all="ignore"):
            parts = (np.abs(responses / self._spread[:, None]) ** 2).cumsum(axis=0)
            return checks.representable(parts / parts.sum(axis=2, keepdims=True), "the variance")

    def forecast(self, x: Any, steps: int) -> Forecast:
        """Return the `Forecast` of the ``steps`` samples that follow the ``(T, m)`` series ``x``.

        Only the last ``p`` samples of ``x`` are used, and each step costs O(p m^3). The error
        covariances take the model as exact. Named channels are matched to the model's ``names``,
        and the result has its channels in the model's sequence.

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
        responses = self._responses(steps, self._noise_root)
        with np.errstate(all="ignore"):
            cov = np.cumsum(responses @ adjoint(responses), axis=0)
        return Forecast(*(checks.representable(part, "the forecast") for part in (mean, cov)))

    def residuals(self, x: Any) -> Any:
        """Return the ``(T - p, m)`` one-step errors ``e[p:]`` on the series ``x``, oldest first.

        ``x`` is as for `fit_var`. Trials give ``(trials, T - p, m)``, or a list for a list. A model
        fitted with ``nan_policy="omit"`` takes gaps here too, and gives NaN for each error that
        needs a missing sample. The cost is O(T m (m + log p)).

        Examples
        --------
        >>> bt.VARModel([0.5], 1).residuals([2, 1, 3]).ravel()
        array([0. , 2.5])
        """
        recording = self._checked(x)
        return recording.shaped(
            [self._errors(trial - self._center) for trial in recording.trials()]
        )

    def _errors(self, centered: Array) -> Array:
        p = self.order
        missing = np.isnan(centered).any(axis=1)
        centered[missing] = 0
        taps = residual_filter(self._coefs)
        errors = filtered(taps, centered, checks.worker_count(None)) - self._offset
        gaps_before = np.append(0, missing.cumsum())
        errors[gaps_before[p + 1 :] > gaps_before[: -p - 1]] = np.nan
        return errors

    def _first_samples(self, noise: Array) -> Array:
        """Up to ``order`` samples of white noise, times the Cholesky factor of their covariance."""
        if self._fitted_lags is not None:
            # Burg's lags can be too near singular for float64, though its model is fine.
            with suppress(NotPositiveDefiniteError):
                colored = factor(self._fitted_lags[: len(noise)]).colorize(noise.ravel())
                return colored.reshape(noise.shape)
        return self._stationary.law.colorize(noise) * self._spread

    def simulate(self, length: int, *, rng: Any = None) -> Array:
        """Return ``(length, m)`` random samples of the process with Gaussian noise.

        They are stationary from the first, so none need be discarded, and the model must be stable.
        ``rng`` is anything that `numpy.random.default_rng` takes. The cost is O(length p m^2).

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
            start = self._first_samples(start)
        rest = continued(self._coefs, start[:, None], (rest @ self._noise_root.T)[:, None])
        return np.concatenate([start, rest[:, 0]]) + self._mean

    def summary(self) -> str:
        """Return the order, criteria, mean, coefficients and noise covariance, as text.

        Past 12 channels or about 100 lines, it gives only the largest coefficients and the range of
        the noise variances. After `fit_var` on up to two million numbers that are not a Dask
        collection, it also gives the `whiteness` test.

        Examples
        --------
        >>> print(bt.VARModel([0.5], 1).summary().splitlines()[0])
        VAR of order 1, 1 channel
        """
        return summary(self._coefs, self._noise_cov, self._mean, self._names, self._fit)

    def bootstrap(
        self,
        x: Any,
        statistic: Callable[["VARModel"], ArrayLike],
        *,
        n_resamples: int = 999,
        confidence_level: float = 0.95,
        rng: Any = None,
        workers: int | None = None,
        progress: Progress | None = None,
    ) -> Interval:
        """Return a bootstrap percentile interval for each entry of ``statistic(model)``.

        Each resample is fitted as this model was, at the same order. With 20 trials or more, whole
        trials are drawn. Otherwise each stretch between gaps keeps its first ``p`` samples, and a
        model continues it from residuals drawn at random. So that no bias counts twice, that model
        is fitted with no loading, and by Burg's method in place of Yule-Walker.

        The model must come from `fit_var`. It costs a fit for each resample.

        Parameters
        ----------
        x
            What the model was fitted to. It is held in memory.
        statistic : callable
            It takes a model and gives an array. Of a complex one, each part has its own interval.
        n_resamples : int
            How many resamples to fit.
        confidence_level : float
            The coverage of each entry's interval on its own, not of all at once.
        rng : seed or numpy.random.Generator, optional
            The same one gives the same result, whatever ``workers`` is.
        workers, progress
            As for `factor`; ``progress`` counts resamples.

        Returns
        -------
        Interval
            ``low`` and ``high``, shaped like the statistic; and ``samples``, which stacks its
            value on each resample.

        Warns
        -----
        FitWarning
            If some resamples are left out, since their fit or statistic raised `ValueError`; or if
            Yule-Walker is too biased on ``x`` for its intervals to hold.

        Examples
        --------
        >>> x = bt.VARModel([0.5], 1).simulate(500, rng=0)
        >>> low, high, _ = bt.fit_var(x, 1).bootstrap(x, lambda m: m.coefs, n_resamples=99, rng=0)
        >>> low.item() < 0.5 < high.item()
        True
        """
        self._freedom("bootstrap")
        options = _bootstrap.checked(
            statistic, n_resamples, confidence_level, rng, workers, progress
        )
        trials, fit, p = self._checked(x).trials(), self._fit, self.order
        assert fit is not None
        there = sum(int((~np.isnan(trial).any(axis=1)).sum()) for trial in trials)
        if there != fit.samples:
            warn(f"x has {there} samples, but the model was fitted to {fit.samples}", FitWarning)
        policy = "omit" if there < sum(map(len, trials)) else "raise"
        demean = bool(self._mean.any()) if fit.demean is None else fit.demean
        own = Settings(p, None, "aic", demean, fit.loading, fit.method)

        def fitted(samples: Any, settings: Settings) -> "VARModel":
            expected = Expected(len(self._mean), None)
            recording = open_recording(samples, nan_policy=policy, workers=1, expected=expected)
            recording.names = self._names
            return fitted_model(*estimated(recording, settings)[:2], recording.center, self._names)

        if fit.criteria and (highest := len(fit.criteria["aic"]) - 1) > p:
            # The other orders take time, so they are fitted only for a statistic that reads them.
            with silenced(FitWarning), suppress(IndexError):
                own = own._replace(max_order=highest)
                alone = own._replace(max_order=None)
                if np.shape(statistic(fitted(trials, alone))) == np.shape(statistic(self)):
                    own = alone

        # Samples made by a biased model, and fitted in the same way, would have its bias twice.
        source, is_padded = self, fit.method == "yule-walker"
        if is_padded or fit.loading:
            with silenced(FitWarning), suppress(ValueError):
                source = fitted(
                    trials,
                    Settings(p, None, "aic", demean, 0.0, "burg" if is_padded else fit.method),
                )
        if source is not self and not fit.loading:
            _bootstrap.judge(self, source)
        draw = _bootstrap.drawing(trials, source._coefs, source._center, source._offset)
        entries = there * len(self._mean)
        options = options._replace(level=_bootstrap.widened(options.level, trials))
        return _bootstrap.interval(
            self, statistic, lambda rng: fitted(draw(rng), own), entries, options
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one ``.npz`` file with no pickle, for `load`, at exactly ``path``.

        It holds all that the model's members need, which is O((p m)^2) numbers at most. The write
        is atomic: if it fails, what was at ``path`` stays whole.

        Examples
        --------
        >>> bt.VARModel([0.5], 1).save(folder / "model.npz")
        >>> bt.load(folder / "model.npz").coefs
        array([[[0.5]]])
        """
        saved.write(storage.FORMAT, storage.to_arrays(self.__getstate__()), path)

    def __repr__(self) -> str:
        return f"<VARModel: order {self.order}, {len(self._mean)} channels, {self._coefs.dtype}>"


def fitted_model(
    estimate: Estimate, fit: Fit, center: Array | None = None, names: tuple[str, ...] | None = None
) -> VARModel:
    """The model of an estimate that was made about ``center``, with no checks of its input."""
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
