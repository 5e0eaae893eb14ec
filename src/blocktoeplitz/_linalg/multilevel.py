"""The covariance matrix of a field on a grid."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base import checks
from .._base.arrays import Array, frozen, lazy, times_power_of_two
from .._base.public import public
from .._base.resources import require_memory
from .._base.tolerances import HERMITIAN_TOLERANCE
from .._convolution.grid import Embedding, fold
from .._solvers import columns, select
from .._solvers import grid as iteration
from .._solvers.protocol import Result, report
from .._solvers.refinement import solve_and_refine
from .diagnosis import warn_if_inaccurate
from .grid_rows import GridRows
from .matrix import HermitianOperator

_FACTORED_STEPS = 3


@public
class MultilevelToeplitz(HermitianOperator):
    """The covariance ``R`` of a stationary field on a 2-D or 3-D grid, as a `LinearOperator`.

    The ``N`` points are in C order, as in ``field.ravel()``. Entry ``[p, q]`` is the lag at the
    offset of point ``p`` from point ``q``, so ``R`` is block Toeplitz with Toeplitz blocks. Only
    the lags are stored, and a product costs O(N log N). `StationaryGaussian` takes such a matrix.

    Parameters
    ----------
    lags : array_like
        It has an axis for each axis of the grid, and is copied. For an axis of ``n`` points it has
        either ``2n - 1`` entries, at the offsets ``1 - n`` to ``n - 1``, or ``n`` entries, at the
        offsets 0 to ``n - 1``. The second form says that the covariance is even along that axis.
        Opposite offsets must have conjugate lags, within 1e-6 of the variance.
    grid : tuple of 2 or 3 ints
        The shape of a field.

    Examples
    --------
    >>> matrix = bt.MultilevelToeplitz([[4, 2], [1, 0]], (2, 2))
    >>> matrix @ [1, 0, 0, 0]
    array([4., 2., 1., 0.])
    """

    def __init__(self, lags: ArrayLike, grid: Sequence[int]) -> None:
        if np.ndim(grid) != 1 or len(grid) not in (2, 3):
            raise ValueError(f"grid must be the shape of a 2-D or 3-D field, not {grid!r}")
        self._grid = tuple(checks.integer(n, "each side of the grid", 1) for n in grid)
        given = checks.finite(lags, "lags")
        if given.shape not in set(product(*((n, 2 * n - 1) for n in self._grid))):
            sizes = ", ".join(f"{n} or {2 * n - 1}" for n in self._grid)
            raise ValueError(f"for this grid, lags must have shape ({sizes}), not {given.shape}")
        self._even = tuple(i for i, n in enumerate(self._grid) if given.shape[i] == n)
        mirrored = np.flip(given, tuple(set(range(given.ndim)) - set(self._even))).conj()
        variance = given[tuple(np.subtract(given.shape, self._grid))]
        if (wrong := np.abs(given - mirrored) > HERMITIAN_TOLERANCE * abs(variance)).any():
            index = checks.first_true(wrong)
            raise ValueError(
                f"opposite offsets must have conjugate lags, but lags{checks.position(index)} is "
                f"{given[index]:.8g}, not {mirrored[index]:.8g}. Along an axis of 2n - 1 entries "
                "the zero offset is in the middle, and a tilted covariance needs that on each axis"
            )
        self._lags = frozen(np.where(given == mirrored, given, given / 2 + mirrored / 2))
        super().__init__(given.dtype, (math.prod(self._grid),) * 2)

    def solve(self, b: ArrayLike, *, loading: float = 0.0) -> Array:
        """Solve ``(R + loading * I) x = b`` to a backward error of 2e-15, or warn.

        The matrix must be positive definite. Conjugate gradients usually take 30 to 300 steps of
        O(N log N), in O(N) memory. If they stall, or would be slower, the matrix is factored as
        for `logdet`. If that cannot fit, a `MemoryError` gives the error that they reached.

        Parameters
        ----------
        b : (N,) or (N, k) array_like
            The right-hand sides, and the shape of the result.
        loading : float
            An amount to add to the diagonal: the variance of white noise.

        Examples
        --------
        >>> bt.MultilevelToeplitz([[4, 2], [1, 0]], (2, 2)).solve([7, 7, 7, 7]).round(12)
        array([1., 1., 1., 1.])
        """
        rhs = checks.right_hand_side(b, self.shape[0])
        options = all_lags(self), checks.loading(loading), checks.worker_count(None)
        system, rows = iteration.GridSystem(*options), GridRows(*options)
        return columns.like_matrix(lambda part: solve(system, rows, part), rhs, self.dtype)

    def logdet(self, *, loading: float = 0.0) -> float:
        """Return the exact ``log det(R + loading * I)``, for a positive definite matrix.

        With ``n`` points along the longest axis and ``m = N / n``, it costs O(m^3 n log n) time and
        O(m^2 n) memory. Each other axis along which the covariance is even divides that time by
        4. A grid that is too large raises a `MemoryError` at once.

        Examples
        --------
        >>> round(bt.MultilevelToeplitz([[4, 2], [1, 0]], (2, 2)).logdet(), 6)
        4.65396
        """
        rows = GridRows(all_lags(self), checks.loading(loading), checks.worker_count(None))
        rows.warn_if_singular("the log-determinant")
        return rows.logdet

    def to_dense(self) -> Array:
        """Return the matrix as a new ``(N, N)`` array; a `MemoryError` if that cannot fit.

        Examples
        --------
        >>> bt.MultilevelToeplitz([[2, 1]], (1, 2)).to_dense()
        array([[2., 1.],
               [1., 2.]])
        """
        require_memory(self.shape, self.dtype.itemsize, "the dense matrix", "multiply with @")
        windows = np.lib.stride_tricks.sliding_window_view(all_lags(self), self._grid)
        return np.flip(windows, tuple(range(-len(self._grid), 0))).copy().reshape(self.shape)

    @lazy
    def _embedding(self) -> Embedding:
        return Embedding(all_lags(self), checks.worker_count(None))

    def _apply(self, x: Array) -> Array:
        def multiply(series: Array) -> Array:
            fields = series.reshape(-1, *self._grid)
            return self._embedding.convolve(fields, self._embedding.spectrum).reshape(series.shape)

        return columns.in_chunks(multiply, x, len(x), 1, self.dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._lags, self._grid)

    def __repr__(self) -> str:
        return f"<MultilevelToeplitz: {' x '.join(map(str, self._grid))} grid, {self.dtype}>"


def all_lags(matrix: MultilevelToeplitz) -> Array:
    """The lags with ``2n - 1`` offsets along every axis."""
    missing = [(n - 1 if axis in matrix._even else 0, 0) for axis, n in enumerate(matrix._grid)]
    return np.pad(matrix._lags, missing, "reflect")


def in_given_lags(matrix: MultilevelToeplitz, gradient: Array) -> Array:
    """A gradient in `all_lags`, as one in the lags that the matrix was given."""
    return reduce(fold, matrix._even, gradient)


def require_fallback(rows: GridRows, declined: Result) -> None:
    """Raise if the iteration has declined, and the matrix is too large to factor instead."""
    rows.require_memory(
        f"iterating instead stopped at a backward error of {declined.error:.1e}, since "
        f"{declined.reason}. Either the covariance is not positive definite, or the field is too "
        "smooth for its noise. Pass a larger loading=, such as 1e-3 of the variance"
    )


def solve(system: iteration.GridSystem, rows: GridRows, b: Array) -> Array:
    """Solve for ``(N, k)`` columns: by iterating or, if that declines, by factoring."""
    result = report(iteration.solve(system, b, rows.seconds), "solution", system.size)
    if not result.reason:
        return result.value
    require_fallback(rows, result)

    def inverse(r: Array) -> Array:
        fields = times_power_of_two(r.reshape(-1, *rows.grid), system.exponents)
        solved = rows.apply(lambda part, own: select.solve(part, own).value, fields)
        return times_power_of_two(solved, system.exponents).reshape(r.shape)

    result = solve_and_refine("grid factorization", system, inverse, b, _FACTORED_STEPS)
    x = checks.representable(report(result, "solution", system.size).value, "the solution")
    if not rows.warn_if_singular("the solution"):
        warn_if_inaccurate(x, b, result.error, lambda: rows.advice)
    return x
