"""The exact law of a stationary Gaussian series."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint, lazy, white_noise
from ..._base.errors import about
from ..._base.forks import import_late
from ..._base.public import public
from ..._convolution.long_series import lag_sums
from ..._linalg import adjoints
from ..._linalg.factorization import Factorization, factor, system_of
from ..._linalg.matrix import BlockToeplitz
from ..._linalg.multilevel import MultilevelToeplitz
from ..._recordings import NAN_POLICIES
from ..._solvers.short import ShortSystem
from .field import Field
from .fisher import trace_products
from .gaps.pattern import Complete, Pattern, choose_floor
from .gaps.supports import Observed

_SHORT_SERIES = 8192  # entries; for more, a dot product could wake the threads of BLAS
_MOST_FLOOR = 1e6  # of the variance: a floor of noise that costs the variances six digits
_SAMPLE_ENTRIES = 1 << 20  # of work space, for a group of samples


def _fast_length(least: int) -> int:
    """The first even length from ``least`` with no prime factor above 5; 1 stays 1.

    Seeded samples depend on it, so it must not change.
    """
    if least <= 1:
        return 1
    odd = (3**i * 5**j for i in range(7) for j in range(5))
    return min(base << max(1, (-(-least // base) - 1).bit_length()) for base in odd)


def _unlabelled(x: Any) -> Any:
    """``x`` to be read by position, after a warning if it has labels that disagree."""
    if isinstance(x, np.ndarray | list | tuple):
        return x
    return import_late("blocktoeplitz._recordings.opening").read_by_position(x)


def _with_gaps(value: ArrayLike, name: str) -> tuple[Array, bool]:
    """Floats, with NaN for masked entries; and whether there are any of those."""
    given = checks.maybe_masked(value, name)
    if type(given) is np.ndarray:
        return checks.floating(given, name), False
    return np.where(np.ma.getmask(given), np.nan, checks.floating(np.ma.getdata(given), name)), True


def _noise_for(series: Array, shape: tuple[int, ...], noise: ArrayLike) -> tuple[Array, Array]:
    """``(..., n, m)`` series that were given in that shape, and their noise, both broadcast."""
    given = _with_gaps(noise, "noise")[0]
    series, own = np.broadcast_arrays(series, given.reshape(checks.noise_shape(given.shape, shape)))
    own = np.where(np.isnan(series) & np.isnan(own), 0, own)  # a gap need have no error bar
    is_good = (own.real >= 0) & (own.imag == 0) & (np.isfinite(own) | np.isnan(series))
    if not is_good.all():
        index = checks.first_true(~is_good)
        raise ValueError(
            f"noise must be a finite variance of zero or more, but is {own[index]} at "
            + checks.position(index[: len(shape)] if len(shape) == 1 else index)
        )
    return series, own.real


@public
class Conditional(NamedTuple):
    """Each entry's law given those observed, from `StationaryGaussian.condition` or `smooth`.

    Attributes
    ----------
    mean : ndarray, shaped like ``x``
        The conditional mean of each entry.
    var : ndarray shaped like ``x``, or None
        The conditional variance of each entry, unless ``variance=False`` was passed.
    """

    mean: Array
    var: Any


@public
class StationaryGaussian:
    """The law (distribution) of a stationary Gaussian series: ``n`` samples of ``m`` channels.

    The mean is zero, and ``E[x[t+k] x[t]^H] = blocks[k]``. So the ``N = n m`` entries have the
    block Toeplitz covariance ``R``. With complex blocks the law is circularly symmetric. Building
    it costs one `factor`, and a series with no gaps never needs an N-by-N array.

    Given a `MultilevelToeplitz`, it is the law of a field. Its grid then takes the place of
    ``(n, m)`` in every shape, and its ``lags`` that of ``blocks``. It is factored only when a
    result needs that, which conditional means do not.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, BlockToeplitz, Factorization or MultilevelToeplitz
        The autocovariance at lags 0 to ``n - 1``. A `Factorization` is used as it is, unless
        ``loading`` or ``workers`` is given.
    loading, workers
        As for `factor`. The loading is the variance of white noise added to the series.

    Examples
    --------
    >>> law = bt.StationaryGaussian([2, 1, 0.5])
    >>> law.logpdf(law.sample(5, rng=0)).shape
    (5,)
    """

    _latest: tuple[Any, Pattern | None] = None, None  # after the bytes of its gaps and noise
    _of_field: tuple[MultilevelToeplitz, float, int] | None = None  # with loading and workers
    _earlier_loading = 0.0  # that of a given factorization, if it was factored again

    def __init__(
        self,
        blocks: ArrayLike | BlockToeplitz | Factorization | MultilevelToeplitz,
        *,
        loading: float = 0.0,
        workers: int | None = None,
    ) -> None:
        if isinstance(blocks, MultilevelToeplitz):
            self._of_field = blocks, checks.loading(loading), checks.worker_count(workers)
            self._is_complex = blocks.dtype.kind == "c"
            return
        if not isinstance(blocks, Factorization):
            self._factorization = factor(blocks, loading=loading, workers=workers)
        elif checks.loading(loading) or workers is not None:
            self._factorization = factor(blocks.matrix, loading=loading, workers=workers)
            self._earlier_loading = blocks.loading
        else:
            self._factorization = blocks
        own = system_of(self._factorization).blocks
        (self._n, self._m, _), self._dtype = own.shape, own.dtype
        is_vector = not isinstance(blocks, Factorization | BlockToeplitz) and np.ndim(blocks) == 1
        self._blocks_shape = (self._n,) if is_vector else own.shape
        self._is_complex = self._dtype.kind == "c"
        self._weight = adjoints.gaussian_weight(self._is_complex)

    def __getstate__(self) -> dict[str, Any]:
        caches = "_latest", "_log_constant", "_field"
        return {name: value for name, value in vars(self).items() if name not in caches}

    @lazy
    def _field(self) -> Field | None:
        return Field(*self._of_field, StationaryGaussian) if self._of_field else None

    def _series(
        self, x: ArrayLike, nan_policy: str, noise: ArrayLike | None
    ) -> tuple[Array, Array | None]:
        """``(..., n, m)`` series, with NaN at the gaps; and any noise, shaped alike."""
        series, is_masked = _with_gaps(_unlabelled(x), "x")
        if not np.isfinite(series).all():
            checks.finite(np.where(np.isinf(series), series, 0), "x")
            if nan_policy == "raise":
                kind = "masked entries, the first" if is_masked else "NaN"
                raise ValueError(
                    f"x must be finite, but has {kind} at "
                    f"{checks.position(checks.first_true(np.isnan(series)))}; "
                    'for the density of the rest, pass nan_policy="omit"'
                )
        checks.choice(nan_policy, "nan_policy", NAN_POLICIES)
        adjoints.require_real_series(series.dtype.kind == "c", self._is_complex)
        if self._field:
            own = self._field.require_shape(series)
        else:
            own = series.reshape(checks.series_shape(series.shape, self._n, self._m))
        return (own, None) if noise is None else _noise_for(own, series.shape, noise)

    def _by_pattern(
        self, series: Array, noise: Array | None, floor_limit: float = math.inf
    ) -> Iterator[tuple[Pattern, list[int], Array]]:
        """For each pattern of gaps and noise: which series have it, and those with NaN as 0."""
        flat = series.reshape(-1, self._n, self._m)
        missing, groups = np.isnan(flat), defaultdict(list)
        noises = [None] * len(flat) if noise is None else list(noise.reshape(flat.shape))
        for index, (gaps, own) in enumerate(zip(missing, noises, strict=True)):
            groups[np.packbits(gaps).tobytes(), own is None or own.tobytes()].append(index)
        for key, members in groups.items():
            gaps, own = missing[members[0]].copy(), noises[members[0]]
            floor = choose_floor(gaps, own, system_of(self._factorization).blocks, floor_limit)
            known_key, known = self._latest  # a likelihood and its gradient often come in turn
            if known is None or not np.array_equal(known.complete.floor, floor):
                known = Pattern(Complete(self._factorization, floor), gaps, own)
            elif key != known_key:
                known = Pattern(known.complete, gaps, own)
            self._latest = key, known
            given = flat[members]
            given[:, gaps] = 0
            yield known, members, given

    @lazy
    def _log_constant(self) -> float:
        return self._n * self._m * math.log(math.pi / self._weight) + self._factorization.logdet

    def _quick_logpdf(self, x: Any) -> float | None:
        """`logpdf` of one plain array, as MCMC asks for it; None for any other input."""
        n, m = self._n, self._m
        if type(x) is not np.ndarray or x.dtype != self._dtype:
            return None
        if x.shape != (n, m) and (x.shape != (n,) or m > 1):
            return None
        try:
            distance = self._distance(x.reshape(-1))
        except ValueError:  # a gap, or an overflow
            return None
        return -self._weight * (self._log_constant + distance) if math.isfinite(distance) else None

    def _distance(self, x: Array) -> float:
        """``x^H R^-1 x``, for an ``(N,)`` vector."""
        if isinstance(system := system_of(self._factorization), ShortSystem):
            return system.distance(x.reshape(self._n, self._m).T[:, None])
        solution, is_short = self._factorization.solve(x), len(x) <= _SHORT_SERIES
        product = np.vdot(x, solution) if is_short else np.einsum("i,i", x.conj(), solution)
        return float(product.real)

    def logpdf(
        self, x: ArrayLike, *, nan_policy: str = "raise", noise: ArrayLike | None = None
    ) -> Any:
        """Return the log-density of each series: a float, or an array of the leading shape.

        That is ``-(N log 2pi + log det R + x^T R^-1 x) / 2``, or for a complex law
        ``-(N log pi + log det R + x^H R^-1 x)``. Each series costs one solve.

        Parameters
        ----------
        x : (..., n, m) array_like
            Or ``(n,)`` when ``m`` is 1.
        nan_policy : {"raise", "omit"}
            ``"omit"`` gives the exact density of the entries that are not NaN or masked.
        noise : array_like, optional
            A variance of zero or more for each entry, such as its squared error bar. It broadcasts
            against ``x``, and adds to the diagonal of ``R``. At a gap it may be NaN.

        Notes
        -----
        A pattern of ``g`` gaps and noisy entries costs O(g) if the covariance has short memory.
        Otherwise it costs O(g) solves and O(g^3), with O(g^2) memory.

        Examples
        --------
        >>> round(bt.StationaryGaussian([2, 1]).logpdf([1, 1]), 6)
        -2.720517
        >>> round(bt.StationaryGaussian([2, 1]).logpdf([1, np.nan], nan_policy="omit"), 6)
        -1.515512
        """
        if self._field:
            return self._field.logpdf(*self._series(x, nan_policy, noise))
        is_plain = noise is None and nan_policy in NAN_POLICIES
        if is_plain and (value := self._quick_logpdf(x)) is not None:
            return value
        series, variances = self._series(x, nan_policy, noise)
        values = np.empty(series.shape[:-2])
        for pattern, members, given in self._by_pattern(series, variances):
            known = pattern.likelihood(for_gradient=False)
            filled, solution, misfit, _ = known.solve_series(given, for_gradient=False)
            rest = checks.representable(np.asarray(known.logdet + misfit), "x^H R^-1 x")
            found = adjoints.log_density(filled, solution, pattern.count, rest, self._weight)
            values.reshape(-1)[members] = found
        return values if values.ndim else float(values)

    def logpdf_grad(
        self, x: ArrayLike, *, nan_policy: str = "raise", noise: ArrayLike | None = None
    ) -> Array:
        """Return the gradient of ``sum(logpdf(x))`` in ``blocks``, shaped like ``blocks``.

        It is the ``G`` for which ``d sum(logpdf(x)) = Re sum(conj(G) * d_blocks)``. ``G[0]`` is
        Hermitian, and its trace is the derivative in ``loading``. The arguments are those of
        `logpdf`. It costs a few solves for each series and for each gap, and
        O(m^3 n + m^2 n log n).

        Examples
        --------
        >>> bt.StationaryGaussian([2]).logpdf_grad([2]).round(12)
        array([0.25])
        """
        if self._field:
            return self._field.logpdf_grad(*self._series(x, nan_policy, noise))
        sums = np.zeros((self._n, self._m, self._m), self._dtype)
        with np.errstate(all="ignore"):
            for pattern, _, given in self._by_pattern(*self._series(x, nan_policy, noise)):
                sums += self._gradient(pattern.likelihood(for_gradient=True), given)[0]
        return checks.representable(sums, "the gradient").reshape(self._blocks_shape)

    def _gradient(self, known: Complete | Observed, series: Array) -> tuple[Array, Array]:
        """The ``(n, m, m)`` gradient for series of one pattern, and their solutions."""
        # The derivative in R is R^-1 x x^H R^-1 - R^-1, and a lag collects its block diagonal.
        solution = known.solve_series(series, for_gradient=True).solution
        sums = lag_sums(solution, solution, system_of(self._factorization).workers)
        sums = sums - len(series) * known.inverse_sums
        return self._weight * adjoints.in_blocks(sums), solution

    def fisher(self, d_blocks: ArrayLike) -> Array:
        """Return the ``(k, k)`` Fisher information in one series, for ``k`` parameters.

        Entry ``[i, j]`` is ``tr(R^-1 dR_i R^-1 dR_j)``, halved for a real law. Its inverse is the
        asymptotic covariance of their maximum likelihood estimates. It costs ``2m`` solves and a
        correlation for each parameter, and no N-by-N array.

        Parameters
        ----------
        d_blocks : (k, n, m, m) array_like
            The derivative of ``blocks`` in each parameter; or ``(k, n)`` when ``m`` is 1. For the
            parameter ``loading``, it is the identity at lag 0 and zero after.

        Examples
        --------
        >>> bt.StationaryGaussian([2, 0]).fisher([[1, 0]]).round(12)
        array([[0.25]])
        """
        if self._field:
            raise ValueError("fisher is for series only; for a field, difference logpdf_grad")
        given, (n, m) = checks.finite(d_blocks, "d_blocks"), (self._n, self._m)
        changes = given[..., None, None] if given.shape[1:] == (n,) and m == 1 else given
        if changes.shape[1:] != (n, m, m):
            hint = "; for one parameter, pass [d_blocks]" * (given.shape in ((n, m, m), (n,)))
            raise ValueError(
                f"d_blocks must have shape (k, {n}, {m}, {m}), not {given.shape}{hint}"
            )
        if changes.dtype.kind == "c" and not self._is_complex:
            changes = checks.real(changes, "d_blocks")
        matrices = []
        for i, change in enumerate(changes):
            with about(f"in d_blocks[{i}]"):
                matrices.append(BlockToeplitz(change))
        with np.errstate(all="ignore"):
            information = self._weight * trace_products(self._factorization, matrices)
        return checks.representable(information, "the Fisher information")

    def condition(
        self, x: ArrayLike, *, noise: ArrayLike | None = None, variance: bool = True
    ) -> Conditional:
        """Return the mean and variance of each missing entry of ``x``, given the others.

        NaN at the end makes this an exact forecast, and any horizon costs about what `logpdf`
        does. Each mean is right to 0.01 of its conditional standard deviation and each variance
        to 1%, or a `LinAlgWarning` says that the law is too nearly singular.

        Parameters
        ----------
        x : (..., n, m) array_like
            Or ``(n,)`` when ``m`` is 1. Its NaN and masked entries are the missing ones.
        noise : array_like, optional
            As for `logpdf`. The variance of a missing entry includes its own noise.
        variance : bool
            If False, only the means are computed.

        Returns
        -------
        Conditional
            ``mean`` and ``var``, shaped like ``x``. At an observed entry they are its value and 0.

        Examples
        --------
        >>> mean, var = bt.StationaryGaussian([2, 1]).condition([4, np.nan])
        >>> mean.round(12), var.round(12)
        (array([4., 2.]), array([0. , 1.5]))
        """
        return self._moments(x, noise, variance, of_signal=False)

    def smooth(
        self, x: ArrayLike, *, noise: ArrayLike | None = None, variance: bool = True
    ) -> Conditional:
        """Return the mean and variance of the *signal* at every time, given the observed entries.

        The signal is the series without its ``loading`` and ``noise``. The arguments and the
        accuracy are those of `condition`. The means cost about what `logpdf` does, and the
        variances what `logpdf_grad` does.

        Returns
        -------
        Conditional
            ``mean`` and ``var``, shaped like ``x``.

        Examples
        --------
        >>> mean, var = bt.StationaryGaussian([2, 1]).smooth([4, np.nan], noise=2)
        >>> mean.round(12), var.round(12)
        (array([2., 1.]), array([1.  , 1.75]))
        """
        return self._moments(x, noise, variance, of_signal=True)

    def _moments(
        self, x: ArrayLike, noise: ArrayLike | None, variance: bool, of_signal: bool
    ) -> Conditional:
        series, noise = self._series(x := _unlabelled(x), "omit", noise)
        if self._field:
            return Conditional(*self._field.moments(series, noise, variance, of_signal))
        mean = np.array(series, self._dtype, order="C").reshape(-1, self._n * self._m)
        var, loading = np.zeros(mean.shape), self._factorization.loading + self._earlier_loading
        limit = _MOST_FLOOR if variance else _MOST_FLOOR**2  # the means lose only its square root
        for pattern, members, given in self._by_pattern(series, noise, limit):
            if of_signal or pattern.missing.any():
                places, *found = pattern.moments(given, of_signal * loading, of_signal, variance)
                own = np.ix_(np.array(members), places)
                mean[own], var[own] = found
        if noise is not None and not of_signal:
            var += np.where(np.isnan(series), noise, 0).reshape(var.shape)
        shape = series.shape if np.ndim(x) > 1 else (self._n,)
        return Conditional(mean.reshape(shape), var.reshape(shape) if variance else None)

    @lazy
    def _embedding(self) -> tuple[int, Array] | None:
        """The length and the spectral square roots of a definite circulant around R, if any."""
        blocks, n = self._factorization.matrix.blocks, self._n
        for length in dict.fromkeys([_fast_length(2 * n - 1), 2 * n - 1]):
            column = np.zeros((length, self._m, self._m), self._dtype)
            column[:n], column[length - n + 1 :] = blocks, adjoint(blocks[:0:-1])
            spectrum = (np.fft.fft if self._is_complex else np.fft.rfft)(column, axis=0)
            try:
                return length, np.linalg.cholesky(spectrum)
            except np.linalg.LinAlgError:
                continue
        return None

    def sample(
        self,
        size: int | tuple[int, ...] | None = None,
        *,
        rng: Any = None,
        given: ArrayLike | None = None,
    ) -> Array:
        """Return exact random draws of the series, of shape ``(n, m)`` or ``(*size, n, m)``.

        They come from circulant embedding where that is definite, at O(m N + N log n) each,
        and otherwise from `Factorization.colorize`.

        Parameters
        ----------
        size : int or tuple of ints, optional
        rng
            Anything that `numpy.random.default_rng` takes.
        given : (..., n, m) array_like, optional
            Or ``(n,)`` when ``m`` is 1. The draws equal it wherever it is not NaN or masked, and
            elsewhere follow the conditional law. They are ``(*size, ..., n, m)``, and each costs
            the means of `condition` too.

        Examples
        --------
        >>> bt.StationaryGaussian([2, 1, 0.5]).sample((4, 5), rng=0).shape
        (4, 5, 3, 1)
        >>> bt.StationaryGaussian([2, 1]).sample(rng=0, given=[4, np.nan])[0]
        array([4.])
        """
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(checks.integer(length, "size", 0) for length in lengths)
        if given is not None:
            # A free draw, corrected by the conditional mean of its misses, is a conditional draw.
            series = self._series(given, "omit", None)[0]
            rank = len(self._field.grid) if self._field else 2
            draws = self.sample(shape + series.shape[:-rank], rng=rng)
            misses = self.condition(series - draws, variance=False).mean
            return np.where(np.isnan(series), draws + misses, series)
        if self._field:
            return self._field.sample(shape, np.random.default_rng(rng))
        n, m, count, generator = self._n, self._m, math.prod(shape), np.random.default_rng(rng)
        if self._embedding is None:
            noise = white_noise(generator, (count, n * m), self._dtype)
            # A new object keeps no dense factor, so a seed gives the same bits on every call.
            fresh = Factorization(system_of(self._factorization))
            return fresh.colorize(noise.T).T.reshape(*shape, n, m)
        length, roots = self._embedding
        forward, inverse = (
            (np.fft.fft, np.fft.ifft) if self._is_complex else (np.fft.rfft, np.fft.irfft)
        )
        draws = np.empty((count, n, m), self._dtype)
        group = max(1, _SAMPLE_ENTRIES // (length * m))
        for first in range(0, count, group):
            noise = white_noise(generator, (min(group, count - first), m, length), self._dtype)
            colored = inverse((roots @ forward(noise).T).T, length)
            draws[first : first + group] = colored[:, :, :n].swapaxes(1, 2)
        return draws.reshape(*shape, n, m)

    def __repr__(self) -> str:
        if self._of_field:
            return f"<StationaryGaussian: a field with {self._of_field[0]}>"
        return f"<StationaryGaussian: {self._n} samples of {self._m} channels, {self._dtype}>"


def all_gradients(law: StationaryGaussian, x: Array, noise: Array) -> Array:
    """``(n, m, m + 2)``: those of one series' log-density, in the blocks, ``x`` and its noise."""
    ((pattern, _, given),), weight = law._by_pattern(*law._series(x, "omit", noise)), law._weight
    with np.errstate(all="ignore"):
        blocks_grad, solution = law._gradient(known := pattern.likelihood(for_gradient=True), given)
        own = np.where(pattern.missing, 0, solution[0])
        noise_grad = weight * (np.abs(own) ** 2 - known.inverse_diagonal)
        found = np.dstack([blocks_grad, -2 * weight * own, noise_grad])
    return checks.representable(found, "the gradient")
