"""`VARModel`. Its members check their arguments, and call the modules beside this one."""

import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint, frozen, lazy, white_noise
from ..._base.errors import FitWarning, about, warn
from ..._base.public import public
from ..._linalg.diagnosis import channel_label
from ..._linalg.factorization import factor_hermitian
from ..._recordings.opening import Expected, open_recording, require_same_start
from ..._recordings.recording import Recording
from ..._recordings.stamps import rate_of
from ..._recursion.record import Progress
from . import autoregression, bootstrap, granger, spectra, standard_errors, storage, wald, whiteness
from .bootstrap import Interval
from .estimating import open_series
from .link_warnings import warn_if_loading_hides_links
from .spectra import PER_SAMPLE
from .state import BY_HAND, State, new_state
from .stationary import Stationary
from .summary import summary

Channels = int | str | Iterable[int | str]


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
class HypothesisTest(NamedTuple):
    """What `VARModel.granger_test`, `VARModel.granger_tests` and `VARModel.whiteness` return.

    From `granger_tests`, ``statistic`` and ``pvalue`` are ``(m, m)`` arrays.

    Attributes
    ----------
    statistic : float
        The F statistic of `granger_test`, or the chi-squared one of `whiteness`.
    df : int or (int, int)
        The degrees of freedom; for an F test, those of the numerator and the denominator.
    pvalue : float
        The chance of so large a statistic if there were no link, or if the residuals were white.
    """

    statistic: Any
    df: Any
    pvalue: Any


@public
class VARModel:
    """A vector autoregression (VAR) of order ``p`` on ``m`` channels.

    It is the process ``x[t] - mean = sum_j coefs[j-1] @ (x[t-j] - mean) + e[t]``, for ``j`` from 1
    to ``p``. In any result with a direction, ``[i, j]`` is from channel ``j`` to channel ``i``.

    Build one by hand, or get one from `fit_var` or `yule_walker`. It is immutable.

    A model that was fitted with ``exog`` adds ``sum_j exog_coefs[j] @ exog[t-j]`` on the right.
    Its members that take samples need ``exog`` too. The others describe the process with the inputs
    held at zero: its mean, spectrum, autocovariance, responses and causality.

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

    _fs: float | None = None  # a rate that the command was told, or found in a file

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
        self._state = new_state(weights, noise, center, BY_HAND)._replace(names=labels)

    def __getstate__(self) -> dict[str, Any]:
        parts = self._state._asdict() | {"fs": self._fs}
        return {f"_{name}": part for name, part in parts.items()}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._state, self._fs = storage.restore(saved), saved.get("_fs")

    def __repr__(self) -> str:
        return f"<VARModel: order {self.order}, {self._state.m} channels, {self.coefs.dtype}>"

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
        storage.save(storage.to_arrays(self.__getstate__()), path)

    # What the model holds.

    @property
    def coefs(self) -> Array:
        """The ``(p, m, m)`` coefficients.

        ``coefs[j-1, i, c]`` is the weight of channel ``c`` at lag ``j`` in the equation of ``i``.
        """
        return frozen(self._state.coefs.view())

    @property
    def exog_coefs(self) -> Array | None:
        """The ``(exog_lags + 1, m, k)`` weights of the outside inputs from lag 0; or None."""
        return frozen(self._state.exog_coefs.view()) if self._state.exog.k else None

    @property
    def noise_cov(self) -> Array:
        """The ``(m, m)`` covariance of the noise ``e``. A fit makes no small-sample correction."""
        return frozen(self._state.noise_cov.view())

    @property
    def mean(self) -> Array:
        """The ``(m,)`` mean of the process, if that is stable and any inputs are zero."""
        return frozen(self._state.mean.view())

    @property
    def intercept(self) -> Array:
        """The ``(m,)`` constant of each channel's equation, ``(I - sum(coefs)) @ mean``."""
        return frozen(self._state.intercept)

    @property
    def method(self) -> str | None:
        """How it was fitted: ``"yule-walker"``, ``"burg"`` or ``"least-squares"``.

        It is None for a model built by hand, or loaded from a file that did not record it.
        """
        return self._state.fit.method or None

    @property
    def order(self) -> int:
        """The number of lags, ``p``."""
        return self._state.order

    @property
    def names(self) -> tuple[str, ...] | None:
        """The channels' names, or None if they have none."""
        return self._state.names

    @property
    def fs(self) -> float | None:
        """The rate of the fitted samples in hertz, or None if their labels did not tell it."""
        return self._fs or rate_of(self._state.fit.step)

    @property
    def is_stable(self) -> bool:
        """Whether every pole is inside the unit circle. It costs O(p^3 m^3) at most, once."""
        return bool(self._stationary.is_stable)

    @property
    def criteria(self) -> dict[str, Array] | None:
        """The information criteria of orders 0 to ``max_order``; None if not from `fit_var`.

        The keys are ``"aic"``, ``"bic"`` and ``"hqic"``, and each array is indexed by the order.
        They are ``T log det(noise_cov) + w p m^2``, with ``w`` equal to 2, ``log T`` and
        ``2 log log T`` in turn. ``T`` counts the samples of all trials; for least squares, only
        those that every order can predict, on which all the orders are compared.
        """
        criteria = self._state.fit.criteria
        return criteria and {name: values.copy() for name, values in criteria.items()}

    def summary(self) -> str:
        """Return the order, criteria, mean, coefficients and noise covariance, as text.

        Past 12 channels or about 100 lines, it gives only the largest coefficients and the range of
        the noise variances. After `fit_var` on up to two million numbers that are not a Dask
        collection, it also gives the `whiteness` test. Of an unstable model it says so, and gives
        no mean. Outside inputs' coefficients come with their standard errors.

        Examples
        --------
        >>> print(bt.VARModel([0.5], 1).summary().splitlines()[0])
        VAR of order 1, 1 channel
        """
        return summary(self._state, self.is_stable)

    # Checks of arguments.

    def _channels(self, given: Channels, name: str) -> list[int]:
        """Indices or names as distinct indices, in order. Errors call the argument ``name``."""
        names, found = self.names or (), []
        several: Any = given if np.iterable(given) and not isinstance(given, str) else [given]
        for channel in several:
            if not isinstance(channel, str):
                found.append(checks.integer(channel, name, 0, self._state.m - 1))
            elif names.count(channel) == 1:
                found.append(names.index(channel))
            else:
                known = f"its channels are {', '.join(names)}" if names else "it has no names"
                raise ValueError(f"{name} {channel!r} is not one channel of the model: {known}")
        if not found:
            raise ValueError(f"{name} must name at least one channel")
        return list(dict.fromkeys(found))

    def _require_exog(self, exog: Any) -> None:
        if exog is None and self._state.exog.k:
            raise ValueError("the model was fitted with outside inputs, so it needs exog")
        if exog is not None and not self._state.exog.k:
            raise ValueError("the model was fitted with no outside inputs, so it takes no exog")

    def _open(self, x: Any, exog: Any, takes_gaps: bool = False, **more: Any) -> Recording:
        """The samples, matched to the model's channels. A fit across gaps always takes gaps."""
        state = self._state
        more |= {"step": state.fit.step, "kept": state.kept, "all_names": state.all_names}
        inputs = Expected(state.exog.k, state.exog_names)
        expected = Expected(state.m, state.names, outputs=inputs, **more)
        policy = "omit" if takes_gaps or state.fit.has_gaps else "raise"
        recording = open_series(x, exog, nan_policy=policy, expected=expected)
        for name, reach in (("the order", state.order), ("exog_lags", state.exog.lags)):
            if (length := int(recording.lengths.max())) < reach:
                raise ValueError(f"x has {length} samples, fewer than {name}, {reach}")
        recording.require_finite('fill the gap, or fit the model with nan_policy="omit"')
        return recording

    def _open_centered(self, x: Any, exog: Any, takes_gaps: bool = False) -> Recording:
        self._require_exog(exog)
        recording = self._open(x, exog, takes_gaps)
        zeros = np.zeros(self._state.exog.k, recording.dtype)
        recording.center = np.append(self._state.center, zeros)
        return recording

    def _read_exog(self, exog: Any, steps: int, past: Recording | None = None) -> Array:
        """The inputs that ``steps`` samples need. After a ``past``, they begin with its rows."""
        self._require_exog(exog)
        if exog is None:
            return np.empty((steps, 0))
        before, lags = (past.lengths[0], self._state.exog.lags) if past else (0, 0)
        length, last = before + steps, lags + steps
        # With no lags, the dates must still go on from the last row of the past without a jump.
        step, judged = self._state.fit.step, max(last, steps + 1)
        expected = Expected(self._state.exog.k, self._state.exog_names, judged, step)
        recording = open_recording(exog, expected=expected, called=("exog",))
        if recording.lengths[0] != length:
            rows = "for x and then for the steps ahead" if past else "one for each sample"
            raise ValueError(f"exog must have {length} rows, {rows}, not {recording.lengths[0]}")
        if past:
            require_same_start(past, recording)
        return checks.finite(recording.trials(last)[0], f"exog[-{last}:]")

    # The process in time.

    @lazy
    def _noise_root(self) -> Array:
        return factor_hermitian(self.noise_cov).cholesky()

    @lazy
    def _stationary(self) -> Stationary:
        return Stationary(self._state)

    @property
    def partial_autocorrelation(self) -> Array:
        """The last ``(m, m)`` coefficient of the fit of each order, as R's ``ar`` gives it.

        Entry ``j-1`` is for order ``j``. The shape is ``(max_order, m, m)`` after `fit_var`, and
        otherwise ``(p, m, m)``.
        """
        fitted = self._state.fit.partial
        return frozen((self._stationary.partial if fitted is None else fitted).view())

    def autocovariance(self, max_lag: int) -> Array:
        """Return the model's ``(max_lag + 1, m, m)`` lags ``E[x[t+k] x[t]^H]``, about the mean.

        The model must be stable. Each lag costs O(p m^3). A model built by hand or by least squares
        first takes O(p^3 m^3) once, or O(p^2) for one channel.

        Examples
        --------
        >>> bt.yule_walker([4, 2]).autocovariance(2).ravel()
        array([4., 2., 1.])
        """
        return self._stationary.autocovariance(checks.integer(max_lag, "max_lag", 0))

    def simulate(self, length: int, *, rng: Any = None, exog: Any = None) -> Array:
        """Return ``(length, m)`` random samples of the process with Gaussian noise.

        They are stationary from the first, so none need be discarded, and the model must be stable.
        ``rng`` is anything that `numpy.random.default_rng` takes. The cost is O(length p m^2).
        The response to the ``(length, k)`` inputs ``exog`` is added, as if they were zero before.

        Examples
        --------
        >>> bt.VARModel([0.5], 1).simulate(100, rng=0).shape
        (100, 1)
        """
        length, m = checks.integer(length, "length", 0), self._state.m
        self._stationary.require_stable("stationary samples")
        noise = white_noise(np.random.default_rng(rng), (length, m), self.coefs.dtype)
        start = self._stationary.colorize(noise[: self.order])
        shocks = noise[self.order :] @ self._noise_root.T
        rest = autoregression.run(self.coefs, start[:, None], shocks[:, None])[:, 0]
        x = np.concatenate([start, rest]) + self.mean
        if (inputs := self._read_exog(exog, length)).size:
            padded = np.pad(inputs, ((self._state.exog.lags, 0), (0, 0)))
            driven = self._state.driven(padded, length)[:, None]
            x = x + autoregression.run(self.coefs, driven[:0], driven)[:, 0]
        return x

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
        count = checks.integer(steps, "steps", 0) + 1
        first = self._noise_root if orthogonal else np.eye(self._state.m)
        responses = autoregression.responses(self.coefs, first, count)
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
        steps, spread = checks.integer(steps, "steps", 0), self._stationary.spread
        responses = autoregression.responses(self.coefs, self._noise_root, steps)
        with np.errstate(all="ignore"):
            parts = (np.abs(responses / spread[:, None]) ** 2).cumsum(axis=0)
            return checks.representable(parts / parts.sum(axis=2, keepdims=True), "the variance")

    def forecast(
        self, x: Any, steps: int, *, exog: Any = None, parameter_error: bool = False
    ) -> Forecast:
        """Return the `Forecast` of the ``steps`` samples that follow the ``(T, m)`` series ``x``.

        Only the last ``p`` samples of ``x`` are used, and each step costs O(p m^3). Named channels
        are matched to the model's ``names``, and the result has the model's sequence of channels.

        Parameters
        ----------
        exog : (T + steps, k), optional
            The outside inputs: the rows of ``x``, and then the steps ahead. Dates must agree.
        parameter_error : bool
            By default the covariances take the model as exact. For a model from `fit_var`, this
            corrects the noise for the sample's size, and adds the error of the estimates to first
            order (Lütkepohl 2005, section 3.5). That error is averaged over the fitted samples as
            starts; with ``exog`` it is that of this very forecast. Each step then costs
            O(p^3 m^3 + steps^2 m^2).

        Examples
        --------
        >>> mean, cov = bt.VARModel([0.5], 1).forecast([3, 8], 2)
        >>> mean.ravel(), cov.ravel()
        (array([4., 2.]), array([1.  , 1.25]))
        """
        steps = checks.integer(steps, "steps", 0)
        recording = self._open(x, None, last=self.order)
        past = recording.trials(self.order)[0] - self._state.center
        given = self._read_exog(exog, steps, recording)
        if np.isnan(past).any():
            raise ValueError(
                f"x has a gap in its last {self.order} samples, which the forecast needs"
            )
        inputs = (self._state.offset + self._state.driven(given, steps))[:, None]
        mean = autoregression.run(self.coefs, past[:, None], inputs)[:, 0]
        responses = autoregression.responses(self.coefs, self._noise_root, steps)
        with np.errstate(all="ignore"):
            cov = np.cumsum(responses @ adjoint(responses), axis=0)
            if parameter_error:
                cov = standard_errors.of_forecast(self._state, cov, responses, [past, mean], given)
        parts = mean + self._state.center, cov
        return Forecast(*(checks.representable(part, "the forecast") for part in parts))

    def residuals(self, x: Any, *, exog: Any = None) -> Any:
        """Return the ``(T - p, m)`` one-step errors ``e[p:]`` on the series ``x``, oldest first.

        ``x`` and ``exog`` are as for `fit_var`; an ``exog_lags`` above ``p`` takes its place.
        Trials give ``(trials, T - p, m)``, or a list for a list. A model fitted with
        ``nan_policy="omit"`` takes gaps here too, and gives NaN for each error that needs a missing
        sample. The cost is O(T m (m + log p)).

        Examples
        --------
        >>> bt.VARModel([0.5], 1).residuals([2, 1, 3]).ravel()
        array([0. , 2.5])
        """
        recording, taps = self._open_centered(x, exog), self._state.taps
        errors = [autoregression.residuals(taps, x, recording.workers) for x in recording.trials()]
        return recording.shaped([own - self._state.offset for own in errors])

    # The process in frequency.

    def spectrum(self, freqs: ArrayLike, *, fs: float = PER_SAMPLE) -> Array:
        """Return the ``(F, m, m)`` two-sided spectral density ``H noise_cov H^H / fs``.

        ``H`` is the inverse of ``I - sum_k coefs[k-1] exp(-2 pi i k f / fs)``. Entry
        ``[f, i, j]`` is what ``scipy.signal.csd(x_j, x_i, return_onesided=False)`` estimates.
        The model must be stable. Each frequency costs O(p m^2 + m^3).

        Parameters
        ----------
        freqs : (F,) array_like
            The frequencies ``f``, in the units of ``fs``.
        fs : float
            The sampling rate. With the default, frequencies are in cycles per sample, and any past
            0.5 give a `FitWarning` if the model knows its rate, `fs`.

        Examples
        --------
        >>> bt.VARModel([0.5], 1).spectrum([0]).real
        array([[[4.]]])
        """
        frequencies, scaled = spectra.cycles(freqs, fs, self.fs), self._stationary
        scaled.require_stable("spectrum")

        def density(a: Array) -> Array:
            response = np.linalg.solve(a, scaled.noise_root[None])
            return (
                response @ adjoint(response) * (np.outer(scaled.spread, scaled.spread) / float(fs))
            )

        return spectra.by_frequency(scaled.weights, frequencies, density)

    def coherence(self, freqs: ArrayLike, *, fs: float = PER_SAMPLE) -> Array:
        """Return the ``(F, m, m)`` magnitude-squared coherence ``|S_ij|^2 / (S_ii S_jj)``.

        ``S`` is the `spectrum`, whose arguments and cost it has.

        Examples
        --------
        >>> bt.VARModel([], [[1, 0.5], [0.5, 1]]).coherence([0.1])[0]
        array([[1.  , 0.25],
               [0.25, 1.  ]])
        """
        density = self.spectrum(freqs, fs=fs)
        level = np.sqrt(density.diagonal(axis1=1, axis2=2).real)
        return np.minimum(np.abs(density / level[:, :, None] / level[:, None, :]) ** 2, 1.0)

    def pdc(self, freqs: ArrayLike, *, fs: float = PER_SAMPLE) -> Array:
        """Return the ``(F, m, m)`` partial directed coherence: direct flow from ``j`` to ``i``.

        It is ``|A|`` with columns of unit length, where ``A`` is the inverse of `spectrum`'s
        ``H``. It depends on the channels' units. The arguments are those of `spectrum`, and each
        frequency costs O(p m^2).

        Examples
        --------
        >>> bt.VARModel([[[0, 0.75], [0, 0]]], np.eye(2)).pdc([0.1])[0]
        array([[1. , 0.6],
               [0. , 0.8]])
        """
        frequencies = spectra.cycles(freqs, fs, self.fs)
        return spectra.by_frequency(self.coefs, frequencies, lambda a: spectra.normalize(a, 1))

    def dtf(self, freqs: ArrayLike, *, fs: float = PER_SAMPLE) -> Array:
        """Return the ``(F, m, m)`` directed transfer function: all the flow from ``j`` to ``i``.

        It is `spectrum`'s ``|H|`` with rows of unit length, and has the arguments and the cost of
        `spectrum`. It depends on the channels' units.

        Examples
        --------
        >>> bt.VARModel([[[0, 0.75], [0, 0]]], np.eye(2)).dtf([0.1])[0]
        array([[0.8, 0.6],
               [0. , 1. ]])
        """
        frequencies, scaled = spectra.cycles(freqs, fs, self.fs), self._stationary
        scaled.require_stable("transfer function")
        units = scaled.spread[:, None] / scaled.spread
        return spectra.by_frequency(
            scaled.weights, frequencies, lambda a: spectra.normalize(np.linalg.inv(a) * units, 2)
        )

    # Granger causality.

    @lazy
    def _kalman_filters(self) -> list[granger.Hidden]:
        return granger.hide(self._stationary, [[channel] for channel in range(self._state.m)])

    def _granger(self, source: Any, target: Any, frequencies: Array | None) -> Any:
        self._stationary.require_stable("Granger causality")
        warn_if_loading_hides_links(self._state)
        if source is None and target is None:
            return granger.causality(self._kalman_filters, self._state.m, None, frequencies)
        if source is None or target is None:
            raise ValueError("give both source and target, or neither for every pair")
        sources = sorted(self._channels(source, "source"))
        targets = sorted(self._channels(target, "target"))
        if shared := set(sources) & set(targets):
            label = channel_label(min(shared), self.names)
            raise ValueError(f"{label} is in both source and target")
        filters = granger.hide(self._stationary, [sources])
        found = granger.causality(filters, self._state.m, targets, frequencies)
        return float(found) if frequencies is None else found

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
        return self._granger(source, target, None)

    def granger_spectrum(
        self,
        freqs: ArrayLike,
        *,
        fs: float = PER_SAMPLE,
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
        return self._granger(source, target, spectra.cycles(freqs, fs, self.fs))

    # How far the fit can be trusted.

    @lazy
    def _stderr(self) -> Array:
        return standard_errors.of_coefs(self._state)

    @property
    def stderr(self) -> Array:
        """The ``(p, m, m)`` standard errors of `coefs`, for a model from `fit_var`.

        For least squares it is the usual one, with the degrees of freedom of statsmodels. The
        other methods take the regressors' covariance from the fitted autocovariance, and allow
        for the number of products at each lag, which in short trials falls quickly.
        A `FitWarning` says if the ends of the recording spoil those of Yule-Walker.
        """
        standard_errors.warn_if_biased(self._state)
        return frozen(self._stderr.view())

    @lazy
    def _wald(self) -> wald.Tests:
        return wald.Tests(self._state)

    def granger_test(
        self, source: Channels, target: Channels, *, lags: int | None = None
    ) -> HypothesisTest:
        """Test whether the past of ``source`` helps to predict ``target``, by an F test.

        The hypothesis is that no lag of ``source`` enters the equations of ``target``. It is Wald's
        test, as statsmodels' ``test_causality``; a complex coefficient counts as two. For ``s``
        sources it costs O(p^3 m^2 s), after O(p^3 m^3) once.

        The model must come from `fit_var`. Whichever method fitted it, the test is that of least
        squares at the same order. But if ``(p + 1) m`` is over 4,096, Yule-Walker and Burg test
        their own coefficients.

        Parameters
        ----------
        source, target : int, str, or a list of them
            Channels, by index or by name.
        lags : int, optional
            Test only lags 1 to ``lags``; by default all. For series with a unit root, fit one
            more lag than they need and leave it out here: that is Toda and Yamamoto's test.

        Returns
        -------
        HypothesisTest
            A small ``pvalue`` says that there is a link.

        Warns
        -----
        FitWarning
            If filtering, a trend or unit root, an evoked response, shared volatility, the
            loading or too few samples would make it find links that are not there.

        Examples
        --------
        >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(500, rng=0)
        >>> model = bt.fit_var(x, 1, method="least-squares")
        >>> model.granger_test(1, 0).pvalue < 1e-6, model.granger_test(0, 1).pvalue < 0.05
        (True, False)
        """
        sources = sorted(self._channels(source, "source"))
        targets = sorted(self._channels(target, "target"))
        (link,) = self._wald.links(sources, [targets], lags)
        self._wald.judge.warn_of([link])
        return HypothesisTest(link.statistic, link.df, link.pvalue)

    def granger_tests(
        self, *, lags: int | None = None, correction: str | None = None
    ) -> HypothesisTest:
        """Return `granger_test` from each channel ``j`` to each other ``i``, in O(p^3 m^3).

        It gives one `FitWarning` for each cause that may mislead the tests.

        Parameters
        ----------
        lags : int, optional
            As for `granger_test`.
        correction : {None, "fdr", "bonferroni"}
            Adjusts the p-values for the ``m (m - 1)`` tests. ``"fdr"`` (Benjamini and Hochberg)
            bounds the expected share of false links among those found. ``"bonferroni"`` bounds
            the chance of finding any false link.

        Returns
        -------
        HypothesisTest
            ``statistic`` and ``pvalue`` are ``(m, m)``, with NaN on the diagonal. All the tests
            have the same pair ``df``.

        Examples
        --------
        >>> x = bt.VARModel([[[0.5, 0.4], [0, -0.3]]], np.eye(2)).simulate(500, rng=0)
        >>> bt.fit_var(x, 1).granger_tests(correction="fdr").pvalue < 0.05
        array([[False,  True],
               [False, False]])
        """
        if correction is not None:
            checks.choice(correction, "correction", ("fdr", "bonferroni"))
        statistics, df, pvalues = self._wald.of_pairs(lags)
        return HypothesisTest(statistics, df, wald.correct(pvalues, correction))

    def whiteness(self, x: Any, lags: int, *, exog: Any = None) -> HypothesisTest:
        """Test whether the residuals on ``x`` are uncorrelated, by a portmanteau test.

        The statistic is ``sum_k |S_k|^2 / T_k``, where ``S_k`` sums the ``T_k`` products of
        whitened residuals ``k`` apart: statsmodels' ``test_whiteness(adjusted=True)``. It has
        ``m^2 (lags - p)`` degrees of freedom, or ``m^2 lags`` for a model built by hand, of
        which nothing was fitted; twice as many if complex. It costs O(T m (m + log lags)).

        Parameters
        ----------
        x, exog
            As for `fit_var`; with gaps if the model was built by hand or fitted across gaps.
        lags : int
            Lags 1 to ``lags`` are tested. For a fitted model it must be above the order.

        Returns
        -------
        HypothesisTest
            A small ``pvalue`` says that the residuals are correlated.

        Warns
        -----
        FitWarning
            If it rejects a fitted model, but many channels, short trials or few lags would make
            the right model's statistic as large.

        Examples
        --------
        >>> x = bt.VARModel([0.5, 0.3], 1).simulate(2000, rng=0)
        >>> [bt.fit_var(x, order).whiteness(x, 10).pvalue < 0.01 for order in (1, 2)]
        [True, False]
        """
        lags, state = checks.integer(lags, "lags", 1), self._state
        if state.is_fitted and lags <= self.order:
            raise ValueError(f"lags must be above the fitted order, {self.order}, not {lags}")
        recording = self._open_centered(x, exog, takes_gaps=not state.is_fitted)
        (statistic, df, pvalue), pairs = whiteness.portmanteau(state, recording, lags)
        if state.fit.samples:
            pairs *= state.fit.rows / pairs[0]
            if expected := whiteness.excuse(state, pairs, statistic, df):
                warn(
                    "this p-value does not show that the residuals are correlated: with many "
                    "channels, short trials or few lags, the right model's statistic may average "
                    f"{expected:.0f} and not {df}. Compare orders by their criteria",
                    FitWarning,
                )
        return HypothesisTest(statistic, df, pvalue)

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
        exog: Any = None,
    ) -> Interval:
        """Return a bootstrap percentile interval for each entry of ``statistic(model)``.

        Each resample is fitted as this model was, at the same order. With 20 trials or more, whole
        trials are drawn. Otherwise each stretch between gaps keeps its first ``p`` samples, and a
        model continues it from residuals drawn at random. So that no bias counts twice, that model
        is fitted with no loading, and by Burg's method in place of Yule-Walker.

        The model must come from `fit_var`. It costs a fit for each resample, up to the same
        ``max_order``, so it is quickest for a model that was given its ``order``.

        Parameters
        ----------
        x, exog
            What the model was fitted to. It is held in memory. Each trial keeps its own ``exog``.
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
        self._state.require_fit("bootstrap")
        if not callable(statistic):
            raise TypeError(f"statistic must be a function of a model, not {statistic!r}")
        if not 0 < (level := checks.real_number(confidence_level, "confidence_level")) < 1:
            raise ValueError(f"confidence_level must be between 0 and 1, not {level}")
        checks.callback(progress)
        count, workers = checks.integer(n_resamples, "n_resamples", 1), checks.worker_count(workers)
        self._require_exog(exog)
        refit, level = bootstrap.resampler(self._state, self._open(x, exog).trials(), level)
        if self._state.fit.rows * self._state.m < bootstrap.THREADED_ENTRIES:
            workers = 1
        seeds = np.random.default_rng(rng).integers(1 << 62, size=count)
        samples = bootstrap.evaluate(
            statistic, self, lambda own: model_of(refit(own), self.fs), seeds, workers, progress
        )
        low, high = bootstrap.quantiles(samples, level)
        return Interval(low, high, samples)


def checked_names(names: Iterable[str] | None, m: int) -> tuple[str, ...] | None:
    labels = None if names is None else tuple(map(str, names))
    if labels is not None and (len(labels) != m or isinstance(names, str)):
        raise ValueError(f"names must be a sequence of {m} strings, not {names!r}")
    return labels


def model_of(state: State, fs: float | None = None) -> VARModel:
    """The model that holds a state, with no checks."""
    model = VARModel.__new__(VARModel)
    model._state, model._fs = state, fs
    return model
