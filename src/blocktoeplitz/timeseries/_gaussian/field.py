"""The exact law of a stationary Gaussian field on a grid.

Complete fields go through the factorizations of the rows' parts, and conditional means through
conjugate gradients. What needs a factorization with gaps is left to the law of the series of rows.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy.linalg import LinAlgWarning

from ..._base import checks
from ..._base.arrays import Array, lazy, times_power_of_two, white_noise
from ..._base.errors import silenced, warn_inaccurate
from ..._convolution.grid import offset_sums
from ..._linalg import adjoints, multilevel
from ..._linalg.factorization import Factorization
from ..._linalg.grid_rows import GridRows
from ..._solvers import columns, grid
from ..._solvers.protocol import report
from .gaps.covariance import inner_products

_WARNED = 0.005  # standard deviations: half of the error that is promised for a mean
_SMALLER = "for a likelihood with gaps or noise=, use a smaller grid"
_MEANS_ONLY = "for the means alone, pass variance=False"
_FAILED = "iterating failed too, so check that lags is a valid covariance, or raise loading="


class Field:
    """`StationaryGaussian` for a `MultilevelToeplitz`.

    The arguments have been checked. ``x`` is ``(..., *grid)`` with NaN at its gaps, and ``noise``
    is None or has that shape. ``series_law`` makes the law of a series from a `Factorization`.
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
        self.grid, self._count, self._dtype = self._system.grid, matrix.shape[0], matrix.dtype

    @lazy
    def _law_of_rows(self) -> Any:
        return self._series_law(Factorization(self._whole.factors[0]))

    def require_shape(self, x: Array) -> Array:
        if x.shape[-len(self.grid) :] != self.grid:
            raise ValueError(f"x must have shape (..., {str(self.grid)[1:]}, not {x.shape}")
        return x

    def _by_rows(self, name: str, x: Array, noise: Array | None, instead: str, **more: Any) -> Any:
        """Call that member of the law of the rows, with its complaints put in terms of the grid."""
        whole = self._whole
        whole.require_memory(instead)
        rows = [None if own is None else whole.to_rows(own) for own in (x, noise)]
        try:
            with silenced(LinAlgWarning) if whole.warn_if_singular("the result") else nullcontext():
                return getattr(self._law_of_rows, name)(rows[0], noise=rows[1], **more)
        except MemoryError as error:
            raise MemoryError(f"too many points are missing or have noise; {instead}") from error

    def _solve(self, x: Array) -> Array:
        """``R^-1 x`` for complete fields, as ``(k, N)``."""
        b, systems = x.reshape(-1, self._count).T, (self._system, self._parts)
        return columns.like_matrix(lambda own: multilevel.solve(*systems, own), b, self._dtype).T

    def logpdf(self, x: Array, noise: Array | None) -> Any:
        if noise is not None or np.isnan(x).any():
            values = self._by_rows("logpdf", x, noise, _SMALLER, nan_policy="omit")
        else:
            logdet, solved = self._parts.logdet, self._solve(x)[..., None]
            flat = x.reshape(solved.shape)
            values = adjoints.log_density(flat, solved, self._count, logdet, self._weight)
        values = values.reshape(x.shape[: -len(self.grid)])
        return values if values.ndim else float(values)

    def logpdf_grad(self, x: Array, noise: Array | None) -> Array:
        with np.errstate(all="ignore"):
            if noise is not None or np.isnan(x).any():
                in_blocks = self._by_rows("logpdf_grad", x, noise, _SMALLER, nan_policy="omit")
                gradient = self._whole.in_lags(lambda _: in_blocks)
            else:
                of_logdet = self._parts.in_lags(lambda own: adjoints.in_blocks(own.inverse_sums()))
                solved = self._solve(x).reshape(-1, *self.grid)
                sums = offset_sums(solved, self._system.workers)
                gradient = self._weight * (sums - len(solved) * of_logdet)
            gradient = multilevel.in_given_lags(self._matrix, gradient)
        return checks.representable(gradient, "the gradient")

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
        # the least eigenvalue. The solution lies mostly along the smallest ones, so it shows both.
        with np.errstate(all="ignore"):
            peaks = np.abs(solution).max(axis=1)
            unit = solution.T / peaks
            least = np.abs(inner_products(unit, b / peaks)) / inner_products(unit, unit)
            residuals = np.ldexp(peaks, -system.exponents) * system.norm * result.error
            error = np.nan_to_num(residuals / least**0.5).max()
        if error > _WARNED:
            warn_inaccurate(
                f"the means may be off by {error:.0e} standard deviations. {self._whole.advice}"
            )
        solution *= system.weights
        own_loading = np.ldexp(self._loading, -2 * system.exponents)
        return self._system.multiply(solution) - own_loading * solution

    def moments(
        self, x: Array, noise: Array | None, variance: bool, of_signal: bool
    ) -> tuple[Array, Array | None]:
        """The means and variances of `smooth` or, if not ``of_signal``, of `condition`."""
        # Kriging sees only the observed points, whose matrix may be definite when the law's is not.
        if not variance and not self._system.is_indefinite:
            flat, groups = x.reshape(-1, self._count), defaultdict(list)
            noises = np.where(np.isnan(x), np.inf, 0 if noise is None else noise)
            for index, own in enumerate(noises := noises.reshape(flat.shape)):
                groups[own.tobytes()].append(index)
            means = np.empty(flat.shape, self._dtype)
            for members in groups.values():
                if (found := self._krige(flat[members], noises[members[0]])) is None:
                    break
                means[members] = checks.representable(found, "the mean")
            else:
                return np.where(np.isnan(x) | of_signal, means.reshape(x.shape), x), None
        name = "smooth" if of_signal else "condition"
        instead = _MEANS_ONLY if variance else _FAILED
        rows = self._by_rows(name, x, noise, instead, variance=variance)
        mean = self._whole.to_fields(rows.mean).reshape(x.shape)
        return mean, self._whole.to_fields(rows.var).reshape(x.shape) if variance else None

    def sample(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Draws by circulant embedding if its spectrum is not negative, or else by the factors."""
        embedding, dtype, count = self._system.embedding, self._dtype, math.prod(shape)
        if embedding.spectrum.min() < 0:
            self._parts.require_memory(
                "to sample without factoring, the covariance must die out within the grid, so draw "
                f"on a larger grid and crop. If it already does: {self._parts.advice}"
            )
            noise = white_noise(rng, (count, *self.grid), dtype)
            draws = self._parts.apply(lambda own, z: Factorization(own).colorize(z), noise)
            return draws.reshape(*shape, *self.grid)
        roots = np.ldexp(np.sqrt(embedding.spectrum), self._system.exponents[0])
        draws = np.empty((count, *self.grid), dtype)
        for group in columns.column_groups(count, math.prod(embedding.shape)):
            noise = white_noise(rng, (len(draws[group]), *embedding.shape), dtype)
            draws[group] = embedding.convolve(noise, roots)
        return draws.reshape(*shape, *self.grid)
