"""The exact law of a stationary Gaussian field on a grid.

Complete fields go through the factorizations of the rows' parts, and conditional means through
conjugate gradients. What needs a factorization with gaps is left to the law of the series of rows.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from ..._base.arrays import Array, lazy, times_power_of_two
from ..._base.errors import silenced, warn_inaccurate
from ..._base.noise import white_noise
from ..._convolution.grid import lag_sums
from ..._linalg import adjoints, multilevel
from ..._linalg.factorization import Factorization
from ..._linalg.grid_rows import GridRows
from ..._solvers import columns, grid
from ..._solvers.result import report

_WARNED = 0.005  # standard deviations: half of the error that is promised for a mean
_MEANS_ONLY = "for the means alone, pass variance=False"


class Field:
    """`StationaryGaussian` for a `MultilevelToeplitz`.

    The arguments have been checked. ``x`` is ``(k, *grid)`` with NaN at its gaps, and ``noise`` is
    None or has that shape. ``series_law`` makes the law of a series from a `Factorization`.
    """

    def __init__(
        self,
        matrix: multilevel.MultilevelToeplitz,
        loading: float,
        workers: int,
        series_law: Callable[[Factorization], Any],
    ) -> None:
        options = multilevel.all_lags(matrix), loading, workers
        self._matrix, self._loading, self._series_law = matrix, loading, series_law
        self._system = grid.GridSystem(*options)
        self._parts, self._whole = GridRows(*options), GridRows(*options, split=False)
        self._weight = adjoints.gaussian_weight(matrix.dtype.kind == "c")
        self.grid = self._system.grid

    @lazy
    def _law_of_rows(self) -> Any:
        return self._series_law(Factorization(self._whole.factors[0]))

    @contextmanager
    def _by_rows(self, instead: str) -> Iterator[Any]:
        """The law of the series of rows, with its complaints put in terms of the grid."""
        self._whole.require_memory(instead)
        try:
            is_singular = self._whole.warn_if_singular("the result")
            with silenced(LinAlgWarning) if is_singular else nullcontext():
                yield self._law_of_rows
        except MemoryError as error:
            raise MemoryError(f"too many pixels are missing or noisy; {instead}") from error

    def _call_by_rows(self, name: str, x: Array, noise: Array | None) -> Array:
        with self._by_rows("a likelihood with gaps or noise= needs a smaller grid") as law:
            rows = None if noise is None else self._whole.to_rows(noise)
            return getattr(law, name)(self._whole.to_rows(x), noise=rows, nan_policy="omit")

    def _solve(self, x: Array) -> Array:
        """``R^-1 x`` for complete fields, as ``(k, N)``."""
        flat = x.reshape(len(x), self._system.size.n).T
        solve = partial(multilevel.solve, self._system, self._parts)
        return columns.like_matrix(solve, flat, self._matrix.dtype).T

    def logpdf(self, x: Array, noise: Array | None) -> Array:
        if noise is not None or np.isnan(x).any():
            return self._call_by_rows("logpdf", x, noise)
        logdet, solved = self._parts.logdet, self._solve(x)[..., None]
        count = solved.shape[1]
        return adjoints.log_density(x.reshape(solved.shape), solved, count, logdet, self._weight)

    def logpdf_grad(self, x: Array, noise: Array | None) -> Array:
        if noise is not None or np.isnan(x).any():
            in_blocks = self._call_by_rows("logpdf_grad", x, noise)
            gradient = self._whole.in_lags(lambda _: in_blocks)
        else:
            with np.errstate(all="ignore"):
                of_logdet = self._parts.in_lags(lambda own: adjoints.in_blocks(own.inverse_sums()))
                sums = lag_sums(self._solve(x).reshape(x.shape), self._system.workers)
                gradient = self._weight * (sums - len(x) * of_logdet)
        return multilevel.in_given_lags(self._matrix, gradient)

    def _krige(self, x: Array, noise: Array) -> Array | None:
        """The signal's mean given ``(k, N)`` fields with one ``noise``, unless iterating fails."""
        system = grid.ObservedSystem(self._system, noise)
        b = np.array(np.where(system.weights, x, 0) * system.weights, system.dtype).T
        result = report(grid.solve(system, b), "conditional mean", system.size)
        if result.reason:
            multilevel.require_fallback(self._whole, result)
            return None
        solution = times_power_of_two(result.value.T, 2 * system.exponents)
        # A residual moves each mean, in standard deviations, by its size over the square root of
        # the least eigenvalue. The solution's length estimates both.
        with np.errstate(all="ignore"):
            peaks = np.abs(solution).max(axis=1, keepdims=True)
            gains = np.linalg.norm(solution / peaks, axis=1) / np.linalg.norm(b.T / peaks, axis=1)
            sizes = np.ldexp(np.abs(solution).mean(axis=1), -system.exponents)
            error = np.nan_to_num(sizes * gains**0.5).max() * result.error * system.norm
        if error > _WARNED:
            warn_inaccurate(
                f"the means may be off by {error:.0e} standard deviations. {self._whole.advice}"
            )
        solution *= system.weights
        own_loading = np.ldexp(self._loading, -2 * system.exponents)
        return self._system.multiply(solution) - own_loading * solution

    def predict(
        self, x: Array, noise: Array | None, variance: bool, smooths: bool
    ) -> tuple[Array, Array | None]:
        """The means and variances of `smooth` or, if not ``smooths``, of `condition`."""
        is_missing, groups = np.isnan(x), defaultdict(list)
        if not variance:
            means = np.empty(x.shape, self._matrix.dtype)
            noises = np.where(is_missing, np.inf, 0 if noise is None else noise)
            for index, own in enumerate(noises):
                groups[own.tobytes()].append(index)
            for members in groups.values():
                fields = x[members].reshape(len(members), -1)
                if (found := self._krige(fields, noises[members[0]].ravel())) is None:
                    break
                means[members] = found.reshape(-1, *self.grid)
            else:
                return (means if smooths else np.where(is_missing, means, x)), None
        instead = _MEANS_ONLY if variance else f"iterating failed too. {self._whole.advice}"
        with self._by_rows(instead) as law:
            rows = None if noise is None else self._whole.to_rows(noise)
            call = law.smooth if smooths else law.condition
            mean, var = call(self._whole.to_rows(x), noise=rows, variance=variance)
        return self._whole.to_fields(mean), self._whole.to_fields(var) if variance else None

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draws by circulant embedding if its spectrum is not negative, or else by the factors."""
        embedding, dtype = self._system.embedding, self._matrix.dtype
        if embedding.spectrum.min() < 0:
            self._parts.require_memory(
                "only a covariance that dies out within the grid is sampled without factoring, "
                "so draw on a larger grid and crop"
            )
            noise = white_noise(rng, (count, *self.grid), dtype)
            return self._parts.apply(lambda own, z: Factorization(own).colorize(z), noise)
        roots = np.ldexp(np.sqrt(embedding.spectrum), self._system.exponents[0])
        draws = np.empty((count, *self.grid), dtype)
        for group in columns.column_groups(count, math.prod(embedding.shape)):
            noise = white_noise(rng, (len(draws[group]), *embedding.shape), dtype)
            draws[group] = embedding.convolve(noise, roots)
        return draws
