"""What a Yule-Walker or Burg fit keeps, so that its tests can come from least squares.

The Gram matrix of the lagged samples is the block Toeplitz matrix of the zero-padded runs, less
the windows that overhang their ends. So the lagged products and the ends fix it, and nothing
need be factored until a test is asked for.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ...._base.arrays import EPS, Array, adjoint
from ...._base.threads import split
from ...._fitting.diagnosis import EXACT_SHARE, LEAST_SHARE
from ...._recordings.piece import Piece
from ...._solvers.least_squares.dense import cholesky
from ...._solvers.least_squares.design import gram_of
from ...._solvers.least_squares.windows import Shape

LARGEST = 4096
"""The most columns of a Gram matrix that is formed only for a test."""
ROUNDED_CONDITION = 5e14
"""Of sums of products. Past it, their rounding can move a statistic by a few percent."""
_CLEAR_OF_ROUNDING = 100  # times its rounding, from which a scatter is good to a few percent
_SLAB_ENTRIES = 1 << 20
_END_KEYS = [f"{end}_{part}" for end in ("first", "last") for part in ("rows", "gram", "total")]


class Stretches(NamedTuple):
    """One stretch of ``order`` samples from each run, newest first and padded with zeros."""

    rows: Array
    gram: Array
    """The Gram matrix of further rows, which were too many to keep; a scalar zero if none."""
    total: Array
    """The sum of all the rows, kept or not."""

    def whole_gram(self) -> Array:
        return self.gram + self.rows.conj().T @ self.rows


def _join(first: Stretches, second: Stretches) -> Stretches:
    rows = np.concatenate([first.rows, second.rows])
    both = Stretches(rows, first.gram + second.gram, first.total + second.total)
    is_few = len(rows) <= rows.shape[1]
    return both if is_few else Stretches(rows[:0].copy(), both.whole_gram(), both.total)


def join_ends(first: list[Stretches], second: list[Stretches]) -> list[Stretches]:
    return list(map(_join, first, second))


def _stretches(piece: Piece, starts: Array, stops: Array) -> Stretches:
    width = piece.reach * piece.data.shape[1]
    found = Stretches(np.empty((0, width), piece.data.dtype), np.zeros(()), np.zeros(width))
    for part in split(len(starts), 1 + len(starts) // max(width, _SLAB_ENTRIES // width)):
        times = starts[part, None] + np.arange(piece.reach)[::-1]
        rows = piece.data.take(times, 0, mode="clip")
        rows[times >= stops[part, None]] = 0
        rows = rows.reshape(-1, width)
        found = _join(found, Stretches(rows, np.zeros(()), rows.sum(axis=0)))
    return found


def ends_of(piece: Piece) -> list[Stretches]:
    """The first and the last samples of the runs."""
    lasts = np.maximum(piece.stops - piece.reach, piece.starts)
    ends = (piece.starts, piece.opens), (lasts, piece.closes)
    return [_stretches(piece, starts[runs], piece.stops[runs]) for starts, runs in ends]


def are_kept(order: int, m: int) -> bool:
    """Whether a model of that size is small enough to keep its moments."""
    return order > 0 and (order + 1) * m <= LARGEST


def pack(products: Array, ends: list[Stretches]) -> dict[str, Array]:
    """As `Fit.moments`. ``products`` is `Samples.lagged_products` up to the order."""
    parts = map(np.asarray, (*ends[0], *ends[1]))
    return dict(zip(_END_KEYS, parts, strict=True), products=products.copy())


def pack_qr(triangle: Array, shape: Shape) -> dict[str, Array]:
    """As `Fit.moments`, from a `QR` factor, for samples whose sums have too few digits."""
    lags, now = slice(int(shape.constant), shape.unknowns), slice(shape.unknowns, None)
    parts = triangle[lags, lags], triangle[lags, now], triangle[now, now]
    return dict(zip(("triangle", "effects", "residual_root"), parts, strict=True))


def _gram(moments: dict[str, Array], rows: int, constant: bool) -> Array:
    """As `Design.gram`. With a ``constant``, the samples were taken about their mean."""
    correlations, ends = moments["products"].copy(), [moments[key] for key in _END_KEYS]
    first, last = Stretches(*ends[:3]), Stretches(*ends[3:])
    p, m, heads = len(correlations) - 1, correlations.shape[1], first.whole_gram()
    for lag in range(p):
        correlations[lag] -= np.trace(heads.reshape(p, m, p, m), lag, 0, 2).conj()
    if constant:
        steps = (first.total - last.total).reshape(p, m)
        sums = np.vstack([-first.total.reshape(p, m).sum(axis=0), steps]).cumsum(axis=0)
        correlations = np.concatenate([correlations, adjoint(sums[:, :, None])], axis=1)
    shape, newest = Shape(p, m, 0, constant), np.full((1, 1), float(rows))
    return gram_of(shape, correlations, newest, heads - last.whole_gram())


class Regression(NamedTuple):
    """With the constant taken out, ``triangle @ weights = effects`` gives the coefficients."""

    triangle: Array
    """The R of a QR factorization of the lagged samples."""
    effects: Array
    """``(p m, m)``: the present samples in the basis of that Q."""
    scatter: Array
    """``sum_t e[t] e[t]^H``."""
    is_rounded: bool = False
    """Whether it came from sums that had too few digits."""
    resolution: float = EXACT_SHARE
    """The share of a channel's energy that rounding leaves in `scatter`, even if it is a copy."""

    def exact_channels(self) -> list[int]:
        left = self.scatter.diagonal().real
        energies = left + (np.abs(self.effects) ** 2).sum(axis=0)
        return np.flatnonzero(left < self.resolution * energies).tolist()


def regression(moments: dict[str, Array], rows: int, constant: bool, loading: float) -> Regression:
    """From what `pack` or `pack_qr` gave."""
    if "triangle" in moments:
        root = moments["residual_root"]
        return Regression(moments["triangle"], moments["effects"], root.T @ root.conj())
    gram, m = _gram(moments, rows, constant), moments["products"].shape[1]
    ridge = np.where(np.arange(len(gram)) < constant, 0, loading * rows)
    # The ends were taken from sums over all the samples, whose size sets the rounding.
    sizes = np.resize(moments["products"][0].diagonal().real, len(gram) - constant)
    sizes = np.append([rows] * constant, sizes) + ridge
    floor, is_rounded = EPS * len(gram), False
    while True:
        triangle, condition = cholesky(gram[:-m, :-m] + np.diag(ridge[:-m]))
        share = ((gram.diagonal().real + ridge) / sizes)[:-m].min()  # of the weakest column
        if condition <= ROUNDED_CONDITION * share or floor >= 1:
            break
        ridge, floor, is_rounded = ridge + floor * sizes, 10 * floor, True
    effects = solve_triangular(triangle, gram[:-m, -m:], "C", check_finite=False)
    scatter = (gram[-m:, -m:] - adjoint(effects) @ effects).T + np.diag(ridge[-m:])
    weights = solve_triangular(triangle, effects, check_finite=False)
    resolution = min(_CLEAR_OF_ROUNDING * EPS + 10 * floor * is_rounded, LEAST_SHARE)
    least = EPS * (sizes[-m:] + (np.abs(weights.T * np.sqrt(sizes[:-m])) ** 2).sum(axis=1))
    spread = np.sqrt(least)
    is_rounded |= np.linalg.eigvalsh(scatter / spread / spread[:, None])[0] < _CLEAR_OF_ROUNDING
    np.fill_diagonal(scatter, np.maximum(scatter.diagonal().real, least))
    lags = slice(int(constant), None)
    return Regression(triangle[lags, lags], effects[lags], scatter, is_rounded, resolution)
