"""Least squares by a square system, for a matrix with about as many block rows as columns.

With ``s^2 = loading``, the *augmented* system ``[[s, T], [T^H, -s]] [y, x] = [b, 0]`` is Hermitian
and block Toeplitz, and does not square the condition. With no loading, one ``s`` is zero, or a
square ``T`` is solved as it is. Rows or columns are added to make ``T`` square, and a multiplier
holds each of their unknowns at zero.
"""

from typing import Any

import numpy as np

from ..._base.arrays import Array, adjoint
from ..._convolution.toeplitz import GeneralProduct, diagonals_of
from .. import columns, select
from ..conjugate_gradients import Operator
from .equations import Solution, refine

_MOST_DIRECTIONS = 1024  # each costs a solve, and as many as there are multipliers always suffice
_TRIAL_DIRECTIONS = 200  # for more multipliers than that
_TOLERANCE = 1e-6
_UNLOADED_S = 1e-3  # any value gives the same answer, for entries of about 1
_MOST_STRETCH = 4  # of the shorter side, to make a matrix square
_MEMORY_RATIO = 8  # the memory for each entry of its blocks, over that for one of a Gram matrix


class _Multipliers:
    """Conjugate gradients on a small definite system, keeping every direction for later solves."""

    def __init__(self, product: Operator, precondition: Operator, count: int) -> None:
        self._product, self._precondition = product, precondition
        self._directions = self._images = np.empty((0, count))  # as rows
        self._steps = count + 1 if count <= _MOST_DIRECTIONS else _TRIAL_DIRECTIONS

    def _add_direction(self, z: Array) -> None:
        for _ in range(2):
            z = z - (self._images @ z.conj()).conj() @ self._directions
        image = self._product(z)
        if not (curvature := np.vdot(z, image).real) > 0:
            raise np.linalg.LinAlgError("rounding has left the multipliers' matrix indefinite")
        self._directions = np.vstack([self._directions, z / curvature**0.5])
        self._images = np.vstack([self._images, image / curvature**0.5])

    def solve(self, r: Array) -> Array:
        """For one vector. It raises `LinAlgError` if it does not converge."""
        x, goal = np.zeros_like(r), _TOLERANCE**2 * np.vdot(r, self._precondition(r)).real
        for _ in range(self._steps):
            step = (self._directions @ r.conj()).conj()
            x, r = x + step @ self._directions, r - step @ self._images
            z = self._precondition(r)
            if np.vdot(r, z).real <= goal or len(step) == len(r):
                return x
            self._add_direction(z)
        raise np.linalg.LinAlgError("the multipliers need too many directions")


def suits(height: int, width: int, k: int, l: int, loading: float) -> bool:
    """Whether so many ``(k, l)`` blocks make a square system that is smaller than a dense one."""
    if not loading and k != l:
        return False
    if not loading and height == width:  # then the system is the matrix itself
        return True
    n, unknowns = max(height, width), min(height * k, width * l)
    is_smaller = _MEMORY_RATIO * n * (k + l) ** 2 <= unknowns**2
    return is_smaller and n <= _MOST_STRETCH * min(height, width)


def solve(diagonals: Array, width: int, b: Array, loading: float, workers: int) -> Solution:
    """For ``(k, l, length)`` diagonals. It raises `LinAlgError` if the system seems singular."""
    (k, l, length), count = diagonals.shape, b.shape[1]
    n = max(height := length - width + 1, width)
    blocks = np.pad(diagonals.transpose(2, 0, 1), ((n - width, n - height), (0, 0), (0, 0)))
    column, row = blocks[n - 1 :], blocks[n - 1 :: -1]
    if is_augmented := bool(loading) or height != width:
        own = np.zeros((n, k + l, k + l), b.dtype)
        own[:, :k, k:], own[:, k:, :k] = column, adjoint(row)
        s = loading**0.5 or _UNLOADED_S
        upper, lower = (s, -s) if loading else (s, 0) if height > width else (0, -s)
        own[0] += np.diag([upper] * k + [lower] * l)
        column, row = own, adjoint(own)
    solver = select.general_solver(column, row, workers, is_augmented, may_be_dense=False)
    m, by_fft = column.shape[1], GeneralProduct(diagonals_of(column, row), n, workers)
    padded = np.pad(b.reshape(-1, k, count), ((0, n - height), (0, m - k), (0, 0)))
    right = padded.reshape(-1, count)
    if solver.solve(right[:, :1])[0] is None or not solver.is_regular:
        raise np.linalg.LinAlgError("the augmented system seems singular")
    times, channels = np.divmod(np.arange(n * m), m)
    is_x = channels >= m - l
    is_added = times >= np.where(is_x, width, height)

    def product(z: Array) -> Array:
        return columns.to_columns(by_fft(columns.to_series(z, m)))

    def inverse(r: Array) -> Any:
        return solver.solve(r)[0]

    def spread(values: Array) -> Array:
        z = np.zeros((n * m, values.shape[1]), b.dtype)
        z[is_added] = values
        return z

    # The inverse is positive definite among the added rows, and negative among the added columns.
    # Its corner is the inverse of the square's corner, but for a term for each mode that rings.
    sign = 1 if height < width else -1
    multipliers = _Multipliers(
        lambda values: sign * inverse(spread(values[:, None]))[is_added, 0],
        lambda values: product(product(spread(values[:, None])))[is_added, 0],
        int(is_added.sum()),
    )

    def correction(z: Array) -> Array:
        step = inverse((right - product(z)) * ~is_added[:, None])
        if height == width:
            return step
        each = [multipliers.solve(own) for own in (z + step)[is_added].T]
        return step - sign * inverse(spread(np.column_stack(each)))

    found = refine(correction(np.zeros_like(right)), correction, is_x)
    return Solution(found.weights[is_x & ~is_added], found.error)
