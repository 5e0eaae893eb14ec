"""What fixes a filter's normal equations, in about as many numbers as it has taps for each run.

The Gram matrix of the lagged inputs is block Toeplitz but for the ends of the segments: each block
is the one above and to its left, plus the products of their heads, less those of their tails.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._base.arrays import Array, adjoint
from ..._convolution.correlation import Signal, lagged_products
from ..._linalg.matrix import BlockToeplitz
from .._estimators import design
from .._estimators.design import Shape, triangle_of
from .._samples.piece import Piece


class Sums(NamedTuple):
    """The first two are as in `design.Sums`."""

    correlations: Array
    newest: Array
    heads: Array
    tails: Array
    """``(count, reach * inputs)``, newest first. Any rows with the same Gram matrix will do."""
    tapered: Array
    """The lagged products of the inputs with their ends faded; empty unless it was asked for."""
    rows: int
    """How many have a recorded output."""


def _compact(parts: Sequence[Array]) -> Array:
    rows = np.concatenate(parts)
    return triangle_of(rows) if len(rows) > 2 * rows.shape[1] else rows


def merged(parts: Sequence[Sums]) -> Sums:
    fields: Any = zip(*parts, strict=True)
    joins: Any = sum, sum, _compact, _compact, sum, sum
    return Sums(*(join(field) for join, field in zip(joins, fields, strict=True)))


def _tapered(piece: Piece, inputs: int, workers: int) -> Array:
    """A cut end leaks power into the empty band of a filtered signal, which the rows do not.

    An end that the rows do cross is padded with zeros in the piece, so fading leaves it whole.
    """
    x, reach = piece.data[:, :inputs].copy(), piece.reach
    ramp = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(reach) + 0.5) / max(1, reach)) ** 2)
    x[piece.starts[:, None] + np.arange(reach)] *= ramp[:, None]
    x[piece.stops[:, None] - 1 - np.arange(reach)] *= ramp[:, None]
    return lagged_products([Signal(x[None])], Signal(x[None]), reach, workers)


def of_piece(shape: Shape, tapers: bool, workers: int, piece: Piece) -> Sums:
    """Of an aligned piece. Its ``rows`` are left at zero."""
    # The constant's column also gives the outputs' mean, so it is always there.
    products = design.products(shape._replace(constant=True), workers, piece)
    heads, tails = (_compact([ends[ends.any(axis=1)]]) for ends in design.ends(shape, piece))
    tapered = _tapered(piece, shape.inputs, workers) if tapers else np.empty(0)
    return Sums(*products, heads, tails, tapered, 0)


def toeplitz_blocks(products: Array) -> Array:
    """The first block column of the Gram matrix, from the inputs' lagged products."""
    blocks = products.swapaxes(1, 2).copy()
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def dense(shape: Shape, sums: Sums) -> Array:
    """The Gram matrix of the unknowns and the outputs."""
    kept = shape.outputs + shape.constant
    own = sums.correlations[:, : shape.inputs + kept], sums.newest[:kept, :kept]
    return design.gram_of(shape, design.Sums(*own, design.displacement(sums.heads, sums.tails)))


def right_side(shape: Shape, sums: Sums) -> Array:
    """``(unknowns, outputs)``."""
    lagged = sums.correlations[:, shape.inputs : -1].swapaxes(1, 2).reshape(-1, shape.outputs)
    return np.concatenate([sums.newest[-1:, :-1][: shape.constant], lagged])


class Gram:
    """The Gram matrix of the unknowns as a product by FFT, which does not read the samples."""

    def __init__(self, shape: Shape, sums: Sums) -> None:
        self._shape, self._count = shape, sums.newest[-1, -1].real
        self._toeplitz = BlockToeplitz(toeplitz_blocks(sums.correlations[:, : shape.inputs]))
        self._totals = sums.correlations[:, -1].reshape(-1)
        is_real = sums.correlations.dtype.kind != "c"
        self._forward = scipy.fft.rfft if is_real else scipy.fft.fft
        self._back = scipy.fft.irfft if is_real else scipy.fft.ifft
        self._length = scipy.fft.next_fast_len(max(1, 2 * shape.reach - 1), is_real)
        self._signs = np.repeat([1, -1], [len(sums.heads), len(sums.tails)])[:, None]
        ends = np.concatenate([sums.heads, sums.tails])
        ends = ends.reshape(len(ends), shape.reach, shape.inputs).swapaxes(0, 1)
        self._ends = np.ascontiguousarray(self._forward(ends.conj(), self._length, 0))

    def _at_ends(self, taps: Array) -> Array:
        """``(reach, ends, k)``: the filter's outputs as it runs off each head and each tail."""
        m, length = self._shape.inputs, self._length
        later = taps[m:].reshape(-1, m, taps.shape[1])
        outputs = (self._ends @ self._forward(later, length, 0).conj()).conj()
        return self._back(outputs, length, 0)[: len(later)]

    def _but_for_the_ends(self, weights: Array) -> Array:
        if not self._shape.constant:
            return self._toeplitz @ weights
        first = self._count * weights[0] + np.einsum("i,ik->k", self._totals.conj(), weights[1:])
        return np.vstack([first, self._toeplitz @ weights[1:] + self._totals[:, None] * weights[0]])

    def __call__(self, weights: Array) -> Array:
        result, constant = self._but_for_the_ends(weights), int(self._shape.constant)
        if len(self._signs):
            outputs = self._forward(
                self._signs * self._at_ends(weights[constant:]), self._length, 0
            )
            sums = self._back(self._ends.swapaxes(1, 2) @ outputs, self._length, 0)
            later = result[constant + self._shape.inputs :]
            later += sums[: self._shape.reach].reshape(later.shape)
        return result

    def energies(self, weights: Array) -> Array:
        """``w^H G w`` for each column, for less than a product."""
        total = np.einsum("ik,ik->k", weights.conj(), self._but_for_the_ends(weights)).real
        if not len(self._signs):
            return total
        outputs = self._at_ends(weights[self._shape.constant :])
        return total + (self._signs * (np.abs(outputs) ** 2).sum(axis=0)).sum(axis=0)
