"""The exact law of a stationary Gaussian series."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._base import checks
from ..._base.arrays import Array, adjoint, lazy
from ..._base.errors import about
from ..._base.noise import white_noise
from ..._base.public import public
from ..._convolution.correlation import lag_sums
from ..._linalg import adjoints
from ..._linalg.factor import factor
from ..._linalg.factorization import Factorization, system_of
from ..._linalg.matrix import BlockToeplitz
from ..._recordings import NAN_POLICIES
from .fisher import trace_products
from .gaps.covariance import Covariance
from .gaps.observed import Complete, Observed
from .gaps.supports import Rectangle

_SHORT_SERIES = 8192  # entries; for more, a dot product could wake the threads of BLAS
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
    from ..._recordings.opening import read_by_position  # which plain arrays need not import

    return read_by_position(x)


@public
class Conditional(NamedTuple):
    """What `StationaryGaussian.condition` returns: each entry's law, given those observed.

    Attributes
    ----------
    mean : ndarray, shaped like ``x``
        The conditional mean of each missing entry, and the value of each observed one.
    var : ndarray, shaped like ``x``
        The conditional variance of each missing entry, and 0 for each observed one.
    """

    mean: Array
    var: Array


@public
class StationaryGaussian:
    """The law (distribution) of a stationary Gaussian series: ``n`` samples of ``m`` channels.

    The mean is zero, and ``E[x[t+k] x[t]^H] = blocks[k]``. So the ``N = n m`` entries have the
    block Toeplitz covariance ``R``. With complex blocks the law is circularly symmetric. Building
    it costs one `factor`, and a series with no gaps never needs an N-by-N array.

    Parameters
    ----------
    blocks : (n, m, m) or (n,) array_like, BlockToeplitz or Factorization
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

    _latest: Complete | Observed | None = None

    def __init__(
        self,
        blocks: ArrayLike | BlockToeplitz | Factorization,
        *,
        loading: float = 0.0,
        workers: int | None = None,
    ) -> None:
        if not isinstance(blocks, Factorization):
            self._factorization = factor(blocks, loading=loading, workers=workers)
        elif checks.loading(loading) or workers is not None:
            self._factorization = factor(blocks.matrix, loading=loading, workers=workers)
        else:
            self._factorization = blocks
        own = system_of(self._factorization).blocks
        (self._n, self._m, _), self._dtype = own.shape, own.dtype
        is_vector = not isinstance(blocks, Factorization | BlockToeplitz) and np.ndim(blocks) == 1
        self._blocks_shape = (self._n,) if is_vector else own.shape
        self._is_complex = self._dtype.kind == "c"
        self._weight = adjoints.gaussian_weight(self._is_complex)

    def __getstate__(self) -> dict[str, Any]:
        caches = "_latest", "_whole", "_log_constant"
        return {name: value for name, value in vars(self).items() if name not in caches}

    def _series(self, x: ArrayLike, nan_policy: str) -> Array:
        """``(..., n, m)``, with NaN where an entry is missing."""
        given = checks.maybe_masked(x, "x")
        series = checks.floating(np.ma.getdata(given), "x")
        series = (
            np.where(np.ma.getmask(given), np.nan, series) if np.ma.is_masked(given) else series
        )
        if not np.isfinite(series).all():
            checks.finite(np.where(np.isinf(series), series, 0), "x")
            if nan_policy == "raise":
                kind = "masked entries, the first" if np.ma.is_masked(given) else "NaN"
                raise ValueError(
                    f"x must be finite, but has {kind} at "
                    f"{checks.position(checks.first_true(np.isnan(series)))}; "
                    'for the density of the rest, pass nan_policy="omit"'
                )
        checks.choice(nan_policy, "nan_policy", NAN_POLICIES)
        adjoints.require_real_series(series.dtype.kind == "c", self._is_complex)
        return series.reshape(checks.series_shape(series.shape, self._n, self._m))

    @lazy
    def _whole(self) -> Rectangle:
        return Rectangle(Covariance(self._factorization), range(self._n), np.arange(self._m))

    def _by_gaps(self, series: Array) -> Iterator[tuple[Complete | Observed, list[int], Array]]:
        """For each pattern of gaps: its solver, which series have it, and those with NaN as 0."""
        flat = series.reshape(-1, self._n, self._m)
        missing, groups = np.isnan(flat), defaultdict(list)
        for index, pattern in enumerate(missing):
            groups[np.packbits(pattern).tobytes()].append(index)
        for members in groups.values():
            # A likelihood and its gradient are usually asked for in turn.
            known, pattern = self._latest, missing[members[0]]
            if known is None or not np.array_equal(known.missing, pattern):
                known = self._latest = (
                    Observed(self._whole, pattern.copy())
                    if pattern.any()
                    else Complete(self._factorization, pattern.copy())
                )
            yield known, members, np.where(pattern, 0, flat[members])

    @lazy
    def _log_constant(self) -> float:
        return self._n * self._m * math.log(math.pi / self._weight) + self._factorization.logdet

    def _quick_logpdf(self, x: Any) -> float | None:
        """`logpdf` of one short plain array, as MCMC asks for it; None for any other input."""
        n, m = self._n, self._m
        if type(x) is not np.ndarray or x.dtype != self._dtype or n * m > _SHORT_SERIES:
            return None
        if x.shape != (n, m) and (x.shape != (n,) or m > 1):
            return None
        try:
            solution = self._factorization.solve(flat := x.reshape(-1))
        except ValueError:  # a gap, or an overflow
            return None
        distance = float(np.vdot(flat, solution).real)
        return -self._weight * (self._log_constant + distance) if distance < math.inf else None

    def logpdf(self, x: ArrayLike, *, nan_policy: str = "raise") -> Any:
        """Return the log-density of each series: a float, or an array of the leading shape.

        That is ``-(N log 2pi + log det R + x^T R^-1 x) / 2``, or for a complex law
        ``-(N log pi + log det R + x^H R^-1 x)``. Each series costs one solve.

        Parameters
        ----------
        x : (..., n, m) array_like
            Or ``(n,)`` when ``m`` is 1.
        nan_policy : {"raise", "omit"}
            ``"omit"`` gives the exact density of the entries that are not NaN or masked. Each
            pattern of ``g`` gaps costs O(g) solves and O(g^3), with O(g^2) memory.

        Examples
        --------
        >>> round(bt.StationaryGaussian([2, 1]).logpdf([1, 1]), 6)
        -2.720517
        >>> round(bt.StationaryGaussian([2, 1]).logpdf([1, np.nan], nan_policy="omit"), 6)
        -1.515512
        """
        if nan_policy in NAN_POLICIES and (value := self._quick_logpdf(x)) is not None:
            return value
        series = self._series(_unlabelled(x), nan_policy)
        values = np.empty(series.shape[:-2])
        for known, members, given in self._by_gaps(series):
            count = int(np.count_nonzero(~known.missing))
            filled, solution = known.solve(given, for_gradient=False)
            found = adjoints.log_density(filled, solution, count, known.logdet, self._weight)
            values.reshape(-1)[members] = found
        return values if values.ndim else float(values)

    def logpdf_grad(self, x: ArrayLike, *, nan_policy: str = "raise") -> Array:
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
        sums = np.zeros((self._n, self._m, self._m), self._dtype)
        # The derivative in R is R^-1 x x^H R^-1 - R^-1, and a lag collects its block diagonal.
        with np.errstate(all="ignore"):
            for known, members, given in self._by_gaps(self._series(_unlabelled(x), nan_policy)):
                _, solution = known.solve(given, for_gradient=True)
                sums += lag_sums(solution, solution, system_of(self._factorization).workers)
                sums -= len(members) * known.inverse_sums
            gradient = self._weight * adjoints.in_blocks(sums)
        return checks.representable(gradient, "the gradient").reshape(self._blocks_shape)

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

    def condition(self, x: ArrayLike) -> Conditional:
        """Return the mean and variance of each missing entry of ``x``, given the others.

        NaN at the end makes this an exact forecast, and any horizon costs about what `logpdf`
        does. Each mean is right to 0.01 of its conditional standard deviation and each variance
        to 1%, or a `LinAlgWarning` says that the law is too nearly singular.

        Parameters
        ----------
        x : (..., n, m) array_like
            Or ``(n,)`` when ``m`` is 1. Its NaN and masked entries are the missing ones.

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
        series = self._series(x := _unlabelled(x), "omit")
        mean = series.astype(self._dtype).reshape(-1, self._n * self._m)
        var = np.zeros(mean.shape)
        for known, members, given in self._by_gaps(series):
            if isinstance(known, Observed):
                gaps = np.ix_(np.array(members), np.flatnonzero(known.missing))
                mean[gaps], var[gaps] = known.condition(given)
        return Conditional(mean.reshape(np.shape(x)), var.reshape(np.shape(x)))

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

    def sample(self, size: int | tuple[int, ...] | None = None, *, rng: Any = None) -> Array:
        """Return exact random draws of the series, of shape ``(n, m)`` or ``(*size, n, m)``.

        They come from circulant embedding where that is definite, at O(m N + N log n) each,
        and otherwise from `Factorization.colorize`. ``rng`` is anything that
        `numpy.random.default_rng` takes.

        Examples
        --------
        >>> bt.StationaryGaussian([2, 1, 0.5]).sample((4, 5), rng=0).shape
        (4, 5, 3, 1)
        """
        lengths = () if size is None else size if isinstance(size, tuple | list) else (size,)
        shape = tuple(checks.integer(length, "size", 0) for length in lengths)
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
        return f"<StationaryGaussian: {self._n} samples of {self._m} channels, {self._dtype}>"
