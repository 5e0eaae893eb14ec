"""The whole design, through its sums, its Gram matrix or its QR factor. Each is made once."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._base import checks
from ..._base.arrays import Array, adjoint, lazy, mirror_upper
from ..._base.resources import require_memory
from ..._convolution.toeplitz import GeneralProduct, Product, adjoint_diagonals, first_row
from .. import columns
from .windows import (
    Shape,
    Sums,
    Windows,
    add_sums,
    error_sums,
    factor_rows,
    inner_products,
    take_sums,
    triangle_of,
)

Reader = Callable[[Callable[[Windows], Any], Callable[[Any, Any], Any]], Any]
"""``read(task, merge)`` is one pass: it runs the task on each piece of rows, and merges results."""


def toeplitz_blocks(products: Array) -> Array:
    """The first block column of the Gram matrix, from the inputs' lagged products."""
    blocks = products.swapaxes(1, 2).copy()
    blocks[0] = blocks[0] / 2 + adjoint(blocks[0]) / 2
    return blocks


def _displacement(heads: Array, tails: Array) -> Array:
    """``heads^H heads - tails^H tails``."""
    return inner_products(np.concatenate([heads, tails]), np.concatenate([heads, -tails]))


def gram_of(shape: Shape, correlations: Array, newest: Array, displacement: Array) -> Array:
    """The Gram matrix in the columns' `Shape.order`, from the `Sums` and their displacement."""
    m, others = shape.inputs, shape.outputs + shape.constant
    top = correlations[:, : m + others].conj().swapaxes(0, 1).reshape(-1, shape.lagged)
    # A spare first row and column let the constant move to the front without a copy.
    spare: Array = np.zeros((shape.lagged + others + 1,) * 2, top.dtype)
    gram = spare[1:, 1:]
    lagged = gram[: shape.lagged, : shape.lagged]
    lagged[:m], lagged[m:, m:] = top[:m], displacement
    for row in range(m, shape.lagged, m):
        lagged[row : row + m, row:] += lagged[row - m : row, row - m : -m]
    gram[: shape.lagged, shape.lagged :] = top[m:].conj().T
    gram[shape.lagged :, shape.lagged :] = newest[:others, :others]
    mirror_upper(gram)
    if not shape.outputs:
        return gram[np.ix_(*[shape.order()] * 2)]
    spare[0] = spare[-1]
    spare[:, 0] = spare[:, -1]
    return spare[:-1, :-1] if shape.constant else gram


class Design:
    """The rows that ``read`` goes through. A penalty is for each of ``count`` rows."""

    def __init__(
        self, shape: Shape, read: Reader, count: int, workers: int, iterates: bool = False
    ) -> None:
        self.shape, self.read, self.count, self.workers = shape, read, count, workers
        self.iterates = iterates

    @lazy
    def sums(self) -> Sums:
        sums = self.read(partial(take_sums, self.shape, self.iterates, self.workers), add_sums)
        for part in (sums.correlations, sums.newest):
            checks.representable(part, "the covariance of the samples")
        return sums

    @lazy
    def triangle(self) -> Array:
        """The R of the rows' QR factorization, in one pass and O(count size^2)."""
        return self.read(partial(factor_rows, self.shape), triangle_of)

    @lazy
    def gram(self) -> Array:
        correlations, newest, heads, tails, _ = self.sums
        size = max(self.shape.size, self.shape.lagged)
        require_memory((3, size, size), newest.itemsize, "the normal equations", "use fewer lags")
        return gram_of(self.shape, correlations, newest, _displacement(heads, tails))

    @lazy
    def right_side(self) -> Array:
        """``(unknowns, outputs)``: the right-hand side of a filter's normal equations."""
        (_, m, outputs, constant, *_), sums = self.shape, self.sums
        lagged = sums.correlations[:, m:-1].swapaxes(1, 2).reshape(-1, outputs)
        return np.concatenate([sums.newest[-1:, :-1][:constant], lagged])

    @lazy
    def energies(self) -> Array:
        """``(reach + 1, inputs)``: the diagonal of the lagged inputs' Gram matrix."""
        sums, m = self.sums, self.shape.inputs
        steps = (np.abs(sums.heads) ** 2).sum(axis=0) - (np.abs(sums.tails) ** 2).sum(axis=0)
        first = sums.correlations[0, :m].diagonal().real
        return np.append(first, steps).reshape(-1, m).cumsum(axis=0)

    @lazy
    def covariance(self) -> Array:
        """Of the inputs, averaged over the lags, since an edge may hide an input from some."""
        (reach, m, *_), sums = self.shape, self.sums
        total = toeplitz_blocks(sums.correlations[:1, :m])[0]
        shares = np.sqrt(np.arange(reach, 0, -1) / (reach + 1))[:, None]
        heads, tails = (
            (ends.reshape(len(ends), reach, m) * shares).reshape(-1, m)
            for ends in (sums.heads, sums.tails)
        )
        return (total + _displacement(heads, tails)).T / self.count

    @lazy
    def _toeplitz(self) -> Product:
        return Product(first_row(toeplitz_blocks(self.sums.correlations[:, : self.shape.inputs])))

    @lazy
    def _end_products(self) -> tuple[GeneralProduct, GeneralProduct]:
        """The triangular matrix that gives a filter's outputs at each end, and its adjoint."""
        (reach, m, *_), ends = self.shape, np.concatenate([self.sums.heads, self.sums.tails])
        diagonals = np.zeros((len(ends), m, 2 * reach), ends.dtype)
        diagonals[:, :, :reach] = ends.reshape(-1, reach, m)[:, ::-1].swapaxes(1, 2)
        back = adjoint_diagonals(diagonals)
        return GeneralProduct(diagonals, reach + 1, 1), GeneralProduct(back, reach, 1)

    def sum_errors(self, weights: Array, targets: slice | None) -> list[Array]:
        """The two parts of `error_sums` for all the rows, in one pass."""
        task = partial(error_sums, self.shape, weights, targets, self.workers)
        return np.split(self.read(task, operator.add), [len(weights)])

    def multiply(self, weights: Array) -> Array:
        """A filter's Gram matrix times its weights, by FFT and with no pass over the rows."""
        sums, taps = self.sums, columns.to_series(weights[self.shape.constant :], self.shape.inputs)
        series = self._toeplitz(taps)
        if len(sums.heads) or len(sums.tails):
            forward, back = self._end_products
            outputs = forward(taps)
            outputs[len(sums.heads) :] *= -1
            series += back(outputs)
        result, totals = columns.to_columns(series), sums.correlations[:, -1].ravel()
        if not self.shape.constant:
            return result
        first = sums.newest[-1, -1] * weights[0] + np.einsum("i,ik->k", totals.conj(), weights[1:])
        return np.vstack([first, result + totals[:, None] * weights[0]])
