"""Factoring ``K``, the support's inverse at its holes, so that it is right in every direction.

The inversion formula and plain solves err in proportion to the largest eigenvalue of ``K``. But
the middle of a long gap is far less certain than its edges, and depends on the smallest. So the
factor ``L`` is tested, and if need be found again from ``L^-1 K L^-H``. That is near the identity,
so its errors are small beside every eigenvalue. Cholesky QR is repeated for the same reason.
"""

from contextlib import suppress

import numpy as np

from ...._base.arrays import Array, adjoint
from ...._base.errors import NotPositiveDefiniteError
from ...._kernels.probes import probe
from ...._solvers.short import ShortSystem
from .bands import ShortFactor
from .covariance import EPS, Covariance, inner_products, require_room
from .solving import NO_HOLES, ONE_STEP, Holes, solve
from .supports import (
    Rectangle,
    Support,
    cholesky,
    inverse_columns,
    is_hard,
    logdet_of,
    scatter,
    substitute,
)

_PASSES = 3
_PROBES = 4
_NEGLIGIBLE, _TOLERABLE = 1e-11, 1e-3  # errors that never, and that always, call for another pass
_HARMLESS = 1e-8  # an error that no promise needs to know more closely
_SHIFTS = 0, 1e-15, 1e-13, 1e-11, 1e-8, 1e-4  # as shares of the largest entry


def factor_holes(
    support: Rectangle, places: Array, weights: Array, short: ShortSystem | None
) -> Holes:
    """``K`` is a band if the support's ``short`` factorization is given."""
    if not len(places):
        return NO_HOLES
    lower: Array | ShortFactor
    if short is None:
        require_room((4, len(places), len(places)), support.covariance.dtype)
        lower = shifted_cholesky(support.inverse_at(places), places, support.covariance, weights)
    else:  # its entries are short sums, whose errors are no larger than a dense factor's
        lower = ShortFactor(support.covariance, short, places, weights)
    holes = Holes(places, weights[:, None], lower, logdet_of(lower))
    if not is_hard(support):
        return holes
    attainable = min(max(4 * EPS * support.condition, _NEGLIGIBLE), _TOLERABLE)
    holes = _test_factor(support, holes)
    for _ in range(_PASSES):
        if holes.error <= attainable or short is not None:
            break
        before = holes
        holes = _test_factor(support, _improve_factor(support, holes))
        if before.error / 4 < holes.error < 0.5:
            return min(before, holes, key=lambda found: found.error)
    return holes


def removed_by_holes(support: Support, holes: Holes, precisely: bool) -> tuple[Array, Array]:
    """Of ``P K^-1 P``: the sum of each block diagonal, and the diagonal itself.

    That is what the holes subtract from ``P``, the support's inverse.
    """
    if isinstance(holes.lower, ShortFactor):
        return holes.lower.removed
    covariance, places = support.covariance, holes.places
    sums, diagonal = np.zeros_like(covariance.blocks), np.zeros(covariance.size)
    for columns in inverse_columns(np.asarray(holes.lower), places, covariance.size):
        if precisely:  # with a step of Newton's iteration for K^-1
            solution = solve(support, NO_HOLES, columns, ONE_STEP).solution
            columns[places] -= holes.excess(solution, columns[places])[0]
            other = solution + support.solve(columns)
        else:
            solution = other = support.solve(columns)
        sums += covariance.diagonal_sums(other, solution)
        diagonal += inner_products(other.T, solution.T)
    return sums, diagonal


def shifted_cholesky(
    matrix: Array, places: Array, covariance: Covariance, weights: Array | float = 0.0
) -> Array:
    """The Cholesky factor, after adding the weights to the diagonal, and a shift if it must.

    A further pass of the caller's undoes the shift. The matrix is overwritten.
    """
    diagonal = matrix.diagonal().real.copy()
    for shift in _SHIFTS:
        np.fill_diagonal(matrix, diagonal + weights + shift * diagonal.max())
        with suppress(NotPositiveDefiniteError):
            return cholesky(matrix, places, covariance)
    return cholesky(matrix, places, covariance)


def _improve_factor(support: Rectangle, holes: Holes) -> Holes:
    places, weights, lower = holes.places, holes.weights, np.asarray(holes.lower)
    groups = inverse_columns(lower, places, support.covariance.size)
    image = np.hstack([support.solve(own)[places] + weights * own[places] for own in groups])
    whitened = substitute(lower, image)
    better = shifted_cholesky((whitened + adjoint(whitened)) / 2, places, support.covariance)
    return holes._replace(lower=lower @ better)


def _test_factor(support: Rectangle, holes: Holes) -> Holes:
    """The `Holes`, with the norm and trace of ``L^-1 K L^-H - I`` from a few precise solves."""
    places, weights, lower, *_ = holes

    def departure(z: Array) -> Array:
        columns = scatter(substitute(lower, z, transposed=True), places, support.covariance.size)
        solution = solve(support, NO_HOLES, columns, ONE_STEP).solution
        return substitute(lower, solution[places] + weights * columns[places]) - z

    if len(places) <= _PROBES:
        probes = np.eye(len(places)) * len(places) ** 0.5
    else:
        probes = np.sign(probe(1, _PROBES, len(places), np.dtype(float))[0].T)
    first = departure(probes)
    # The rounding error is much the same at each hole, so the estimated trace removes most of it.
    logdet = logdet_of(lower) + float(inner_products(probes, first).mean())
    lengths = np.linalg.norm(first, axis=0)
    if isinstance(lower, ShortFactor) and lengths.max() < _HARMLESS:  # which bounds the norm
        return Holes(places, weights, lower, logdet, float(lengths.max()))
    worst = first[:, [lengths.argmax()]] / (lengths.max() or 1)
    return Holes(places, weights, lower, logdet, float(np.linalg.norm(departure(worst), axis=0)[0]))
