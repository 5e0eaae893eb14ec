"""What fixes a filter's normal equations, in about as many numbers as it has taps for each run.

The Gram matrix of the lagged inputs is block Toeplitz but for the ends of the segments: each block
is the one above and to its left, plus the products of their heads, less those of their tails. A
segment's *head* is the ``reach`` inputs before its first row's newest, and its *tail* is its last
``reach`` inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array, adjoint, energies, lazy
from ..._convolution.correlation import Signal, lagged_products
from ..._convolution.toeplitz import GeneralProduct, Product, adjoint_diagonals, first_row
from ..._recordings.piece import Piece
from ..._solvers import columns
from .._var.estimators import design
from .._var.estimators.design import Shape, triangle_of


class FilterSums(NamedTuple):
    """The first two are as in `design.GramSums`."""

    correlations: Array
    newest: Array
    heads: Array
    tails: Array
    """``(count, reach * inputs)``, newest first. Any rows with the same Gram matrix will do."""
    tapered: Array
    """The lagged products of the inputs with their ends faded; empty unless it was asked for."""
    rows: int
    """How many rows have a recorded output."""


def _compact(parts: Sequence[Array]) -> Array:
    rows = np.concatenate(parts)
    return triangle_of(rows) if len(rows) > 2 * rows.shape[1] else rows


def merged(parts: Sequence[FilterSums]) -> FilterSums:
    fields: Any = zip(*parts, strict=True)
    joins: Any = sum, sum, _compact, _compact, sum, sum
    return FilterSums(*(join(field) for join, field in zip(joins, fields, strict=True)))


def _tapered(piece: Piece, inputs: int, workers: int) -> Array:
    """The inputs' lagged products with each segment's ends faded, for the preconditioner.

    A cut end would leak power into the empty band of a filtered signal, which the rows themselves
    do not. An end that the rows do cross is padded with zeros in the piece, so fading leaves it
    whole.
    """
    x, reach = piece.data[:, :inputs].copy(), piece.reach
    ramp = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(reach) + 0.5) / max(1, reach)) ** 2)
    x[piece.starts[:, None] + np.arange(reach)] *= ramp[:, None]
    x[piece.stops[:, None] - 1 - np.arange(reach)] *= ramp[:, None]
    return lagged_products([Signal(x[None])], Signal(x[None]), reach, workers)


def of_piece(shape: Shape, tapers: bool, workers: int, piece: Piece) -> FilterSums:
    """The sums of a piece from `rows.aligned`, with ``rows`` left at zero for the caller to set."""
    # The constant's column also gives the outputs' mean, so it is always there.
    products = design.products(shape._replace(constant=True), workers, piece)
    heads, tails = (_compact([ends[ends.any(axis=1)]]) for ends in design.ends(shape, piece))
    tapered = _tapered(piece, shape.inputs, workers) if tapers else np.empty(0)
    return FilterSums(*products, heads, tails, tapered, 0)


def toeplitz_blocks(products: Array) -> Array:
    """The first block column of the Gram matrix, from the inputs' lagged products."""
    blocks = products.swapaxes(1, 2).copy()
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def dense(shape: Shape, sums: FilterSums) -> Array:
    """The Gram matrix of the unknowns and the outputs."""
    kept = shape.outputs + shape.constant
    own = sums.correlations[:, : shape.inputs + kept], sums.newest[:kept, :kept]
    return design.gram_of(shape, design.GramSums(*own, design.displacement(sums.heads, sums.tails)))


def right_side(shape: Shape, sums: FilterSums) -> Array:
    """``(unknowns, outputs)``: the right-hand side of the normal equations."""
    lagged = sums.correlations[:, shape.inputs : -1].swapaxes(1, 2).reshape(-1, shape.outputs)
    return np.concatenate([sums.newest[-1:, :-1][: shape.constant], lagged])


class Gram:
    """The Gram matrix of the unknowns as a product by FFT, which does not read the samples."""

    def __init__(self, shape: Shape, sums: FilterSums) -> None:
        self._shape, self._count = shape, sums.newest[-1, -1].real
        blocks = toeplitz_blocks(sums.correlations[:, : shape.inputs])
        self._toeplitz, self._totals = Product(first_row(blocks)), sums.correlations[:, -1].ravel()
        self._signs = np.repeat([1, -1], [len(sums.heads), len(sums.tails)])[:, None, None]
        self._ends = np.concatenate([sums.heads, sums.tails])

    def _diagonals(self) -> Array:
        """Of the triangular matrix that gives the filter's outputs as it runs off each end."""
        (reach, m, *_), count = self._shape, len(self._ends)
        diagonals = np.zeros((count, m, 2 * reach), self._ends.dtype)
        diagonals[:, :, :reach] = self._ends.reshape(count, reach, m)[:, ::-1].swapaxes(1, 2)
        return diagonals

    @lazy
    def _at_ends(self) -> GeneralProduct:
        return GeneralProduct(self._diagonals(), self._shape.reach + 1, 1)

    @lazy
    def _from_ends(self) -> GeneralProduct:
        return GeneralProduct(adjoint_diagonals(self._diagonals()), self._shape.reach, 1)

    def _taps(self, weights: Array) -> Array:
        return columns.to_series(weights[self._shape.constant :], self._shape.inputs)

    def _with_the_constant(self, weights: Array, of_taps: Array) -> Array:
        result = columns.to_columns(of_taps)
        if not self._shape.constant:
            return result
        first = self._count * weights[0] + np.einsum("i,ik->k", self._totals.conj(), weights[1:])
        return np.vstack([first, result + self._totals[:, None] * weights[0]])

    def __call__(self, weights: Array) -> Array:
        result = self._toeplitz(taps := self._taps(weights))
        if len(self._ends):
            result += self._from_ends(self._signs * self._at_ends(taps))
        return self._with_the_constant(weights, result)

    def energies(self, weights: Array) -> Array:
        """``w^H G w`` for each column, for less than a product."""
        image = self._with_the_constant(weights, self._toeplitz(taps := self._taps(weights)))
        total = np.einsum("ik,ik->k", weights.conj(), image).real
        if not len(self._ends):
            return total
        return total + (self._signs[:, 0] * energies(self._at_ends(taps))).sum(axis=0)
