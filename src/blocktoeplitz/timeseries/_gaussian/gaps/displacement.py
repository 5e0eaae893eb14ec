"""What follows from stationarity: a set of entries, moved one step in time, keeps its covariance.

The set and its moved copy differ only where a run of entries starts or ends. Let ``F`` be the
columns of the set's inverse ``Q`` at the starts, and ``G`` those at the ends, each made orthonormal
under ``R``. With ``Z`` the shift, ``Q - Z Q Z^H = F F^H - Z G G^H Z^H``. For a set with no gaps,
that is the Bezoutian formula.
"""

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._solvers.columns import column_groups
from .covariance import require_room
from .holes import shifted_cholesky
from .solving import TOLERANCE, Holes, Solution, solve
from .supports import Support, scatter, substitute

_PASSES = 3
_WELL_SCALED = 30  # the condition of a Cholesky factor that needs no further pass


def edges(is_observed: Array) -> tuple[Array, Array]:
    """The places where a run starts, and where one ends, in an ``(n, m)`` mask."""
    padded = np.pad(is_observed, ((1, 1), (0, 0)))
    return np.flatnonzero(is_observed & ~padded[:-2]), np.flatnonzero(is_observed & ~padded[2:])


def generator(support: Support, holes: Holes, places: Array) -> Solution:
    """``F`` or ``G``, for ``places`` at the starts or the ends. ``filled`` is ``R`` times it."""
    size, dtype = support.covariance.size, support.covariance.dtype
    require_room((4, size, len(places)), dtype)
    basis = np.eye(len(places), dtype=dtype)
    filled, solution = np.empty((2, size, len(places)), dtype)
    for _ in range(_PASSES):
        for group in column_groups(len(places), size):
            columns = scatter(basis[:, group], places, size)
            filled[:, group], solution[:, group], *_ = solve(support, holes, columns, TOLERANCE)
        gram = adjoint(basis) @ solution[places]
        lower = shifted_cholesky((gram + adjoint(gram)) / 2, places, support.covariance)
        inverse = substitute(lower, np.eye(len(places), dtype=dtype), transposed=True)
        basis = basis @ inverse
        if np.linalg.norm(lower, 1) * np.linalg.norm(inverse, 1) < _WELL_SCALED:
            break
    return Solution(filled @ inverse, solution @ inverse)


def inverse_sums(support: Support, holes: Holes, is_observed: Array) -> Array:
    """The sum of each block diagonal of ``Q``, for a few solves at each edge.

    A term of ``F F^H`` recurs down its diagonal to the last time, so each sum has a ramp.
    """
    covariance = support.covariance
    ramp = np.repeat(np.arange(covariance.n, 0, -1), covariance.m)[:, None]
    f, g = (generator(support, holes, places).solution for places in edges(is_observed))
    return covariance.diagonal_sums(ramp * f, f) - covariance.diagonal_sums((ramp - 1) * g, g)
