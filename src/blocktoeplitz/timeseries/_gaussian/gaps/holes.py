"""Factoring ``K``, the support's inverse at its holes, so that it is right in every direction.

The inversion formula and plain solves err in proportion to the largest eigenvalue of ``K``. But
the middle of a long gap is far less certain than its edges, and depends on the smallest. So the
factor ``L`` is tested, and if need be found again from ``L^-1 K L^-H``. That is near the identity,
so its errors are small beside every eigenvalue. Cholesky QR is repeated for the same reason.
"""

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._base.errors import NotPositiveDefiniteError
from ...._kernels.probes import probe
from .covariance import EPS, Covariance, inner_products
from .solving import NO_HOLES, ONE_STEP, Holes, solve
from .supports import (
    Rectangle,
    cholesky,
    inverse_columns,
    is_hard,
    logdet_of,
    require_room,
    scatter,
    substitute,
)

_PASSES = 3
_PROBES = 4
_NEGLIGIBLE, _TOLERABLE = 1e-11, 1e-3  # errors that never, and that always, call for another pass
_SHIFTS = 1e-15, 1e-13, 1e-11, 1e-8, 1e-4  # as shares of the largest entry


def factor_holes(support: Rectangle, places: Array) -> Holes:
    if not len(places):
        return NO_HOLES
    require_room((4, len(places), len(places)), support.covariance.dtype)
    lower = shifted_cholesky(support.inverse_at(places), places, support.covariance)
    if not is_hard(support):
        return Holes(places, lower, logdet_of(lower))
    attainable = min(max(4 * EPS * support.condition, _NEGLIGIBLE), _TOLERABLE)
    holes = _test_factor(support, places, lower)
    for _ in range(_PASSES):
        if holes.error <= attainable:
            break
        before = holes
        holes = _test_factor(support, places, _improve_factor(support, places, holes.lower))
        if before.error / 4 < holes.error < 0.5:
            return min(before, holes, key=lambda found: found.error)
    return holes


def sums_at_holes(support: Rectangle, holes: Holes, precisely: bool) -> Array:
    """The sum of each block diagonal of ``P K^-1 P``, where ``P`` is the support's inverse.

    That is what the holes subtract from ``P``.
    """
    covariance, places = support.covariance, holes.places
    sums = np.zeros_like(covariance.blocks)
    for columns in inverse_columns(holes.lower, places, covariance.size):
        if precisely:  # with a step of Newton's iteration for K^-1
            solution = solve(support, NO_HOLES, columns, ONE_STEP).solution
            columns[places] -= holes.excess(solution)[0]
            other = solution + support.solve(columns)
        else:
            solution = other = support.solve(columns)
        sums += covariance.diagonal_sums(other, solution)
    return sums


def shifted_cholesky(matrix: Array, places: Array, covariance: Covariance) -> Array:
    """The Cholesky factor, after adding to the diagonal, in place, as little as it takes.

    A further pass of the caller's undoes the shift.
    """
    diagonal = matrix.diagonal().real.copy()
    for shift in _SHIFTS:
        try:
            return cholesky(matrix, places, covariance)
        except NotPositiveDefiniteError:
            np.fill_diagonal(matrix, diagonal + shift * diagonal.max())
    return cholesky(matrix, places, covariance)


def _improve_factor(support: Rectangle, places: Array, lower: Array) -> Array:
    groups = inverse_columns(lower, places, support.covariance.size)
    whitened = substitute(lower, np.hstack([support.solve(group)[places] for group in groups]))
    return lower @ shifted_cholesky((whitened + adjoint(whitened)) / 2, places, support.covariance)


def _test_factor(support: Rectangle, places: Array, lower: Array) -> Holes:
    """The `Holes`, with the norm and trace of ``L^-1 K L^-H - I`` from a few precise solves."""

    def departure(z: Array) -> Array:
        columns = scatter(substitute(lower, z, transposed=True), places, support.covariance.size)
        solution = solve(support, NO_HOLES, columns, ONE_STEP).solution
        return substitute(lower, solution[places]) - z

    if len(places) <= _PROBES:
        probes = np.eye(len(places)) * len(places) ** 0.5
    else:
        probes = np.sign(probe(1, _PROBES, len(places), np.dtype(float))[0].T)
    first = departure(probes)
    # The rounding error is much the same at each hole, so the estimated trace removes most of it.
    logdet = logdet_of(lower) + float(inner_products(probes, first).mean())
    lengths = np.linalg.norm(first, axis=0)
    worst = first[:, [lengths.argmax()]] / (lengths.max() or 1)
    return Holes(places, lower, logdet, float(np.linalg.norm(departure(worst))))
