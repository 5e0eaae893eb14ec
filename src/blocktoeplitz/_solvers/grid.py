"""Conjugate gradients for a field on a grid, with two preconditioners.

A cosine transform nearly diagonalizes the matrix of an even covariance, whatever its range. Gaps
and tilts spoil that. Then each point is predicted from a few neighbours instead, which takes longer
to set up, but about as few steps.
"""

import math
from functools import reduce

import numpy as np
import scipy
from scipy.sparse import csr_array

from .._base.arrays import Array, lazy, times_power_of_two
from .._base.forks import import_late
from .._base.tolerances import SINGULAR, TARGET
from .._convolution.grid import Embedding, fold
from .._kernels.layouts import CgState, Measure
from .._recursion.costs import Size
from . import circulant, columns
from .krylov import Counted, Operator, iterate, largest_eigenvalue
from .protocol import Result, Task
from .refinement import by_conjugate_gradients, verify
from .system import Equations, lengths

_NEIGHBOURS = 20
_JITTER = 1e-13  # keeps the neighbours' covariance regular
_CLEAR = 1e-13  # of the spectrum's peak: a minimum above this is not rounding error
# For each preconditioner: the steps that it needs to pay off, and the steps between restarts.
_COSINE_STEPS, _NEIGHBOUR_STEPS = (40, 100), (500, 1000)


class GridSystem(Equations):
    """``R + loading * I``, scaled to a variance near 1. Its vectors are ``(1, k, N)``."""

    def __init__(self, lags: Array, loading: float, workers: int) -> None:
        exponents = np.frexp([max(np.abs(lags).max(), loading)])[1].astype(np.intp) // 2
        self.lags = times_power_of_two(lags, -2 * exponents)
        self.lags.flat[lags.size // 2] += np.ldexp(loading, -2 * exponents[0])
        self.embedding = Embedding(self.lags, workers)
        self.grid, self.noise = self.embedding.grid, np.zeros(math.prod(self.embedding.grid))
        super().__init__(Size(1, len(self.noise), lags.dtype.kind == "c", workers), exponents)

    def multiply(self, x: Array) -> Array:
        fields = self.embedding.convolve(x.reshape(-1, *self.grid), self.embedding.spectrum)
        return np.ascontiguousarray(fields).reshape(x.shape)

    @property
    def product(self) -> Operator:
        return self.multiply

    @lazy
    def _cosine_diagonal(self) -> Array:
        """The diagonal of the matrix in the basis of the DCT-II, shaped like the grid."""
        values = reduce(fold, self.embedding.axes, self.lags.real)
        for n in self.grid[::-1]:
            k, sines = np.arange(n), scipy.fft.rfft(values, 2 * n).imag[..., 1:n]
            values = scipy.fft.rfft(values * (1 - k / n), 2 * n).real[..., :n]
            values[..., 1:] += sines / (n * np.sin(np.pi * k[1:] / n))
            values = np.moveaxis(values, -1, 0)
        return np.ascontiguousarray(values)

    @lazy
    def measure(self) -> Measure:
        return Measure(np.ones(1), np.full(2, np.abs(self._cosine_diagonal).max()))

    @lazy
    def sharp_measure(self) -> Measure:
        return Measure(np.ones(1), np.full(2, largest_eigenvalue(self.product, self.probe())))

    def by_cosines(self) -> Operator:
        """The inverse of `_cosine_diagonal`, in its basis."""
        options = {"axes": self.embedding.axes, "workers": self.embedding.workers}

        def precondition(r: Array) -> Array:
            z = scipy.fft.dctn(r.reshape(-1, *self.grid), **options)
            z /= self._cosine_diagonal
            return scipy.fft.idctn(z, overwrite_x=True, **options).reshape(r.shape)

        return precondition

    def by_neighbours(self) -> Operator:
        return _inverse_by_neighbours(self.lags, self.grid, self.noise)

    @lazy
    def is_indefinite(self) -> bool:
        """Whether a short iteration meets a negative variance that is more than rounding error."""
        if self.embedding.spectrum.min() >= 0:
            return False
        own = GridSystem(self.lags, _CLEAR * self.embedding.spectrum.max(), self.workers)
        r, sizes = own.probe(), []

        def goes_on(taken: int, _: Array, state: CgState) -> Array:
            sizes.append(state.step_size[0])  # which is 0 if the direction's variance is negative
            return (state.energy > TARGET) & (taken < _COSINE_STEPS[1])

        iterate(own.product, own.by_cosines(), np.zeros_like(r), r, goes_on)
        return not all(sizes)


class ObservedSystem(GridSystem):
    """``W (R + loading * I + diag(noise)) W``, for ``(N,)`` noise that is infinite at a gap.

    The diagonal ``W`` is `weights`. It is 0 at a gap, and evens out the variances elsewhere.
    """

    def __init__(self, whole: GridSystem, noise: Array) -> None:
        self.size, self.exponents, self.dtype = whole.size, whole.exponents, whole.dtype
        self.lags, self.embedding, self.grid = whole.lags, whole.embedding, whole.grid
        self.noise = times_power_of_two(noise, -2 * self.exponents)
        self.weights = (1 + self.noise) ** -0.5
        self._diagonal = np.where(self.weights, self.noise, 0) * self.weights**2

    def multiply(self, x: Array) -> Array:
        return self.weights * super().multiply(self.weights * x) + self._diagonal * x

    def probe(self, count: int = 1) -> Array:
        return super().probe(count) * (self.weights > 0)

    @lazy
    def measure(self) -> Measure:
        return self.sharp_measure

    def by_neighbours(self) -> Operator:
        inverse, scales = super().by_neighbours(), np.where(self.weights, self.weights, np.inf)
        return lambda r: inverse(r / scales) / scales


def _inverse_by_neighbours(lags: Array, grid: tuple[int, ...], noise: Array) -> Operator:
    """Vecchia's approximate inverse, ``U^H U``, for the points whose ``noise`` is finite.

    The points are put in a random order, so the early ones lie far apart and capture the long
    range. A row of ``U`` is the standardized error of predicting a point from its nearest earlier
    ones.
    """
    places = np.random.default_rng(0).permutation(np.flatnonzero(noise < np.inf))
    points, count, width = np.unravel_index(places, grid), len(places), _NEIGHBOURS + 1
    coordinates, offsets = np.transpose(points), np.ravel_multi_index(points, lags.shape)
    entries, indices = np.empty((count, width), lags.dtype), np.empty((count, width), np.int32)
    start, eye = 0, np.eye(width)
    while start < count:
        stop = min(count, start + start // 2 + width)
        tree = import_late("scipy.spatial").KDTree(coordinates[:stop])
        for group in columns.column_groups(stop - start, width**2):
            own = np.arange(start, stop)[group, None]
            near = tree.query(coordinates[own[:, 0]], 3 * width // 2)[1]
            near = np.take_along_axis(near, np.argsort(near >= own, 1, "stable")[:, :width], 1)
            near = np.minimum(near, own)
            used = near < own  # the first points have too few before them
            near[:, -1:], used[:, -1] = own, True
            local = lags.take(offsets[near][:, :, None] - offsets[near][:, None] + lags.size // 2)
            local *= used[:, :, None] & used[:, None]
            np.einsum("pii->pi", local)[:] += noise[places[near]] + ~used + _JITTER
            last = np.linalg.solve(local, eye[None, :, -1:])[..., 0]
            entries[own[:, 0]] = last.conj() / np.sqrt(np.abs(last[:, -1:]))
            indices[own[:, 0]] = places[near]
        start = stop
    starts = np.arange(count + 1, dtype=np.int32) * width
    u = csr_array((entries.ravel(), indices.ravel(), starts), (count, len(noise)))
    return lambda r: np.ascontiguousarray((u.T @ (u @ r[0].T).conj()).conj().T)[None]


def solve(system: GridSystem, b: Array, seconds: float = math.inf) -> Result:
    """Iterate for ``(N, k)`` columns, unless the ``seconds`` of factoring would be quicker.

    Unless the embedding shows that the matrix is definite, a probe tests that, as in `circulant`.
    """
    spectrum, count = system.embedding.spectrum, b.shape[1]
    size = system.size._replace(n=math.prod(system.embedding.shape) // 2 + 1)
    allowed, steps = seconds / circulant.step_costs(Task("solution", size, count))[1], 0
    with np.errstate(all="ignore"):
        series, sizes = columns.scale_in(b, system.exponents)
        if not spectrum.min() > _CLEAR * spectrum.max():
            series = np.concatenate([series, system.probe()], axis=1)
        x, errors = np.zeros_like(series), np.ones(count)
        plans = (system.by_cosines, _COSINE_STEPS), (system.by_neighbours, _NEIGHBOUR_STEPS)
        for build, (least, turn) in plans[1:] if system.noise.any() else plans:
            if errors.max() > TARGET and allowed >= least:
                counted = Counted(build())
                errors = by_conjugate_gradients(system, counted, series, x, int(min(turn, allowed)))
                steps += counted.calls
        is_singular = not (lengths(x)[count:] * system.norm < SINGULAR).all()
        x = columns.scale_out(x[:, :count], system.exponents, sizes)
    result = Result("grid iteration", x, errors, steps)
    if is_singular or not steps:
        reason = "the matrix is nearly singular" if steps else "factoring is quicker"
        return result._replace(reason=reason) if result.error else result
    return verify(result, b)
