"""`VARModel`. Its members check their arguments, and call the modules beside this one on arrays."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint, frozen, lazy
from ..._base.errors import FitWarning, about, warn
from ..._base.noise import white_noise
from ..._base.public import public
from ..._convolution.filtering import filtered
from ..._linalg.diagnosis import channel_label
from ..._linalg.factor import factor_hermitian
from ..._recordings.opening import Expected, open_recording, require_same_start
from ..._recordings.recording import Recording
from ..._recordings.stamps import rate_of
from ..._recursion.record import Progress
from ..._solvers.least_squares.windows import Exog
from . import autoregression, bootstrap, granger, spectra, standard_errors, storage, wald, whiteness
from .bootstrap import Interval
from .estimating import Settings, estimate_var
from .estimators import fit_warnings
from .estimators.candidates import Estimate
from .spectra import PER_SAMPLE
from .stationary import Stationary
from .summary import Fit, summary

Channels = int | str | Iterable[int | str]
_STATE = ("_coefs", "_noise_cov", "_mean", "_names", "_fit", "_center", "_offset", "_exog_coefs")
_LABELS = ("_names", "_exog_names", "_kept", "_all_names", "_fs")  # which a refit keeps
_SUMMARY_LAGS = 10  # past the order, in the summary's test of whiteness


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

    _exog_coefs: Any = None
    _exog_names: tuple[str, ...] | None = None
    _kept: Array | None = None  # this and the next are as in `Expected`
    _all_names: tuple[str, ...] | None = None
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
        return {name: getattr(self, name) for name in _STATE + _LABELS}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Older pickles lack a center, and hold derived values that are better computed afresh.
        self._assign(*(state[name] for name in _STATE[:5]))
        self.__dict__.update({name: state[name] for name in _STATE[5:] + _LABELS if name in state})

    def __repr__(self) -> str:
        return f"<VARModel: order {self.order}, {len(self._mean)} channels, {self._coefs.dtype}>"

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
        return frozen(self._coefs.view())

    @property
    def exog_coefs(self) -> Array | None:
        """The ``(exog_lags + 1, m, k)`` weights of the outside inputs from lag 0; or None."""
        return None if self._exog_coefs is None else frozen(self._exog_coefs.view())

    @property
    def noise_cov(self) -> Array:
        """The ``(m, m)`` covariance of the noise ``e``. A fit makes no small-sample correction."""
        return frozen(self._noise_cov.view())

    @property
    def mean(self) -> Array:
        """The ``(m,)`` mean of the process, if that is stable and any inputs are zero."""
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
    def fs(self) -> float | None:
        """The rate of the fitted samples in hertz, or None if their labels did not tell it."""
        return self._fs or rate_of(self._fit and self._fit.step)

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
        if self._fit is None or self._fit.criteria is None:
            return None
        return {name: values.copy() for name, values in self._fit.criteria.items()}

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
        return summary(self)

    # Checks of arguments.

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

    def _require_exog(self, exog: Any) -> None:
        if exog is None and self._exog.k:
            raise ValueError("the model was fitted with outside inputs, so it needs exog")
        if exog is not None and not self._exog.k:
            raise ValueError("the model was fitted with no outside inputs, so it takes no exog")

    def _open(self, x: Any, exog: Any, takes_gaps: bool = False, **more: Any) -> Recording:
        """The samples, matched to the model's channels. A fit across gaps always takes gaps."""
        fit, inputs = self._fit, Expected(self._exog.k, self._exog_names)
        more |= {"step": fit and fit.step, "kept": self._kept, "all_names": self._all_names}
        expected = Expected(len(self._mean), self._names, outputs=inputs, **more)
        policy = "omit" if takes_gaps or (fit and fit.has_gaps) else "raise"
        recording = open_series(x, exog, nan_policy=policy, expected=expected)
        for name, reach in (("the order", self.order), ("exog_lags", self._exog.lags)):
            if (length := int(recording.lengths.max())) < reach:
                raise ValueError(f"x has {length} samples, fewer than {name}, {reach}")
        recording.require_finite('fill the gap, or fit the model with nan_policy="omit"')
        return recording

    def _open_centered(self, x: Any, exog: Any, takes_gaps: bool = False) -> Recording:
        self._require_exog(exog)
        recording = self._open(x, exog, takes_gaps)
        recording.center = np.append(self._center, np.zeros(self._exog.k, recording.dtype))
        return recording

    def _read_exog(self, exog: Any, steps: int, past: Recording | None = None) -> Array:
        """The inputs that ``steps`` samples need. After a ``past``, they begin with its rows."""
        self._require_exog(exog)
        if exog is None:
            return np.empty((steps, 0))
        before, lags = (past.lengths[0], self._exog.lags) if past else (0, 0)
        length, last = before + steps, lags + steps
        # With no lags, the dates must still go on from the last row of the past without a jump.
        step, judged = self._fit and self._fit.step, max(last, steps + 1)
        expected = Expected(self._exog.k, self._exog_names, judged, step)
        recording = open_recording(exog, expected=expected, called=("exog",))
        if recording.lengths[0] != length:
            rows = "for x and then for the steps ahead" if past else "one for each sample"
            raise ValueError(f"exog must have {length} rows, {rows}, not {recording.lengths[0]}")
        if past:
            require_same_start(past, recording)
        return checks.finite(recording.trials(last)[0], f"exog[-{last}:]")

    def _require_fit(self, what: str) -> tuple[Fit, int, int]:
        """The fit, its number of residuals, and that number less one equation's unknowns.

        It raises for a model that was not fitted to samples, naming ``what`` needed them.
        """
        fit = self._fit
        if fit is None or fit.samples is None:
            origin = "built by hand" if fit is None else "made from lags"
            origin = "from the file of an earlier release" if fit and not fit.method else origin
            raise ValueError(
                f"{what} needs the number of samples, which a model {origin} does not have; "
                "fit it with fit_var"
            )
        # The oldest pickles have neither of these.
        rows = fit.samples - self.order if fit.rows is None else fit.rows
        demean = bool(self._mean.any()) if fit.demean is None else fit.demean
        if (unknowns := self.order * len(self._mean) + self._exog.unknowns + demean) >= rows:
            raise ValueError(
                f"{what} needs more residuals than the {unknowns} unknowns of an equation"
            )
        return fit._replace(rows=rows, demean=demean), rows, rows - unknowns

    # The process in time.

    @property
    def _exog(self) -> Exog:
        weights = self._exog_coefs
        return Exog() if weights is None else Exog(weights.shape[2], len(weights) - 1)

    @property
    def _taps(self) -> Array:
        return autoregression.residual_filter(self._coefs, self._exog_coefs)

    def _driven(self, exog: Array, count: int) -> Array:
        """``(count, m)``: what the outside inputs add to the equations, at their last times."""
        if not (self._exog.k and count):
            return np.zeros((count, len(self._mean)))
        return filtered(self._exog_coefs, exog)[-count:]

    @lazy
    def _noise_root(self) -> Array:
        return factor_hermitian(self._noise_cov).cholesky()

    @lazy
    def _stationary(self) -> Stationary:
        return Stationary(self._coefs, self._noise_cov, self._fit and self._fit.blocks)

    @property
    def partial_autocorrelation(self) -> Array:
        """The last ``(m, m)`` coefficient of the fit of each order, as R's ``ar`` gives it.

        Entry ``j-1`` is for order ``j``. The shape is ``(max_order, m, m)`` after `fit_var`, and
        otherwise ``(p, m, m)``.
        """
        fitted = self._fit and self._fit.partial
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
        length, m = checks.integer(length, "length", 0), len(self._mean)
        self._stationary.require_stable("stationary samples")
        noise = white_noise(np.random.default_rng(rng), (length, m), self._coefs.dtype)
        start = self._stationary.colorize(noise[: self.order])
        shocks = noise[self.order :] @ self._noise_root.T
        rest = autoregression.run(self._coefs, start[:, None], shocks[:, None])[:, 0]
        x = np.concatenate([start, rest]) + self._mean
        if (inputs := self._read_exog(exog, length)).size:
            driven = self._driven(np.pad(inputs, ((self._exog.lags, 0), (0, 0))), length)[:, None]
            x = x + autoregression.run(self._coefs, driven[:0], driven)[:, 0]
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
        first = self._noise_root if orthogonal else np.eye(len(self._mean))
        responses = autoregression.responses(self._coefs, first, count)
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
        responses = autoregression.responses(self._coefs, self._noise_root, steps)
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
        past = recording.trials(self.order)[0] - self._center
        given = self._read_exog(exog, steps, recording)
        if np.isnan(past).any():
            raise ValueError(
                f"x has a gap in its last {self.order} samples, which the forecast needs"
            )
        inputs = (self._offset + self._driven(given, steps))[:, None]
        mean = autoregression.run(self._coefs, past[:, None], inputs)[:, 0]
        responses = autoregression.responses(self._coefs, self._noise_root, steps)
        with np.errstate(all="ignore"):
            cov = np.cumsum(responses @ adjoint(responses), axis=0)
            if parameter_error:
                cov = standard_errors.of_forecast(self, cov, responses, [past, mean], given)
        parts = mean + self._center, cov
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
        recording, taps = self._open_centered(x, exog), self._taps
        errors = [autoregression.residuals(taps, x, recording.workers) for x in recording.trials()]
        return recording.shaped([own - self._offset for own in errors])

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
        density = spectra.density(scaled.weights, scaled.noise_root, frequencies)
        return density * (np.outer(scaled.spread, scaled.spread) / float(fs))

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
        return spectra.pdc(self._coefs, spectra.cycles(freqs, fs, self.fs))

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
        return spectra.dtf(scaled.weights, scaled.spread, frequencies)

    # Granger causality.

    @lazy
    def _kalman_filters(self) -> list[granger.Hidden]:
        return granger.hide_each(self._stationary.weights, self._stationary.correlation)

    def _granger(self, source: Any, target: Any, frequencies: Array | None) -> Any:
        self._stationary.require_stable("Granger causality")
        fit_warnings.warn_if_loading_hides_links(self._noise_cov, self._fit and self._fit.loading)
        if source is None and target is None:
            return granger.of_pairs(self._kalman_filters, self._stationary, frequencies)
        if source is None or target is None:
            raise ValueError(
                "give both source and target for two groups, or neither for every pair"
            )
        sources = sorted(self._channels(source, "source"))
        targets = sorted(self._channels(target, "target"))
        if shared := set(sources) & set(targets):
            label = channel_label(min(shared), self._names)
            raise ValueError(f"{label} is in both source and target")
        return granger.of_groups(self._stationary, sources, targets, frequencies)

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
        return standard_errors.of_coefs(self._coefs, self._noise_cov, *self._require_fit("stderr"))

    @property
    def stderr(self) -> Array:
        """The ``(p, m, m)`` standard errors of `coefs`, for a model from `fit_var`.

        For least squares it is the usual one, with the degrees of freedom of statsmodels. The
        other methods take the regressors' covariance from the fitted autocovariance, and allow
        for the number of products at each lag, which in short trials falls quickly.
        A `FitWarning` says if the ends of the recording spoil those of Yule-Walker.
        """
        errors, fit = self._stderr, self._fit
        assert fit is not None
        if self.order and fit.counts is not None and fit.residual_variances is not None:
            noise = self._noise_cov.diagonal().real
            fit_warnings.check_stderr(noise, fit.residual_variances, fit.counts, self._names)
        return frozen(errors.view())

    @lazy
    def _wald(self) -> wald.Tests:
        fit, rows, spare = self._require_fit("granger_test")
        return wald.Tests(self._coefs, self._noise_cov, self._names, fit, rows, spare)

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
        self._wald.warn_of([link])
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
        lags, fit = checks.integer(lags, "lags", 1), self._fit
        if fit is not None and lags <= self.order:
            raise ValueError(f"lags must be above the fitted order, {self.order}, not {lags}")
        test, pairs = self._portmanteau(self._open_centered(x, exog, fit is None), lags)
        if fit is not None and fit.samples:
            pairs *= (fit.rows or fit.samples) / pairs[0]
            model = self._coefs, self._noise_cov, fit.blocks, fit.triangle
            if expected := whiteness.excuse(*model, pairs, test.statistic, test.df):
                warn(
                    "this p-value does not show that the residuals are correlated: with many "
                    "channels, short trials or few lags, the right model's statistic may average "
                    f"{expected:.0f} and not {test.df}. Compare orders by their criteria",
                    FitWarning,
                )
        return test

    def _portmanteau(self, recording: Recording, lags: int) -> tuple[HypothesisTest, Array]:
        """The test, and the number of pairs of residuals at each lag."""
        reach = max(self.order, self._exog.lags)
        if reach + lags >= recording.lengths.max():
            raise whiteness.too_short(reach, lags)

        def add_up(task: Callable[..., Array]) -> Array:
            return recording.checked(recording.sum(task, reach + lags))

        free_lags = lags if self._fit is None else lags - self.order
        test, pairs = whiteness.portmanteau(
            add_up, self._taps, self._offset, free_lags, recording.task_workers
        )
        return HypothesisTest(*test), pairs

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
        fit = self._require_fit("bootstrap")[0]
        options = bootstrap.check_options(
            statistic, n_resamples, confidence_level, rng, workers, progress
        )
        self._require_exog(exog)
        trials, m = self._open(x, exog).trials(), len(self._mean)
        policy = "omit" if any(np.isnan(trial).any() for trial in trials) else "raise"
        expected = Expected(m, None, outputs=Expected(self._exog.k, None))
        labels = {name: getattr(self, name) for name in _LABELS} | {"_fs": self.fs}

        def refit(samples: Any, settings: Settings) -> "VARModel":
            both: Any = samples, None
            if self._exog.k:
                both = [[trial[:, part] for trial in samples] for part in np.s_[:m, m:]]
            recording = open_series(*both, nan_policy=policy, workers=1, expected=expected)
            recording.names = self._names
            estimate, record, _ = estimate_var(recording, settings)
            return fitted_model(estimate, record, recording.center, **labels)

        return bootstrap.interval(self, fit, trials, refit, options)


def checked_names(names: Iterable[str] | None, m: int) -> tuple[str, ...] | None:
    labels = None if names is None else tuple(map(str, names))
    if labels is not None and (len(labels) != m or isinstance(names, str)):
        raise ValueError(f"names must be a sequence of {m} strings, not {names!r}")
    return labels


def open_series(x: Any, exog: Any, **options: Any) -> Recording:
    """``x``, with any outside inputs as further channels."""
    return open_recording(*([x] if exog is None else [x, exog]), called=("x", "exog"), **options)


def fitted_model(estimate: Estimate, fit: Fit, center: Any = None, **labels: Any) -> VARModel:
    """The model of an estimate that was made about ``center``, with no checks of its input."""
    model, m = VARModel.__new__(VARModel), len(estimate.noise_cov)
    center = None if center is None else center[:m]  # the rest is that of the outside inputs
    model._assign(estimate.coefs, estimate.noise_cov, center, None, fit)
    model.__dict__.update(labels, _exog_coefs=estimate.exog_coefs)
    if estimate.offset is not None:
        model._offset = estimate.offset.copy()
        spread = np.sqrt(estimate.noise_cov.diagonal().real)
        gain = (np.eye(m) - estimate.coefs.sum(axis=0)) * spread / spread[:, None]
        try:
            shift = np.linalg.solve(gain, model._offset / spread)
        except np.linalg.LinAlgError:  # an exact unit root, which leaves the mean open
            shift = np.linalg.lstsq(gain, model._offset / spread)[0]
        model._mean = model._center + spread * shift
    return model


def usual_whiteness(model: VARModel, recording: Recording) -> tuple[int, float, int, float] | None:
    """As `Fit.whiteness`, some lags past the order; None if the runs are too short."""
    longest = int(recording.lengths.max()) - max(model.order, model._exog.lags)
    lags = min(model.order + _SUMMARY_LAGS, longest // 4)
    if lags > model.order:
        with suppress(ValueError):
            return (lags, *model._portmanteau(recording, lags)[0])
    return None
