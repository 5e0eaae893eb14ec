"""The rows of the design, and the sums over those that are in memory at one time.

Row ``t`` is ``[x[t], x[t-1], ..., x[t-reach], y[t], 1]``. A *segment* is a stretch of consecutive
rows. Its *head* is the ``reach`` inputs before its first row's newest, and its *tail* is its last
``reach`` inputs. The Gram matrix of the lagged inputs is block Toeplitz but for these: each block
is the one above and to its left, plus the products of the heads, less those of the tails.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from ..._base.arrays import Array
from ..._convolution.long_series import Signal, filtered, lagged_products

_SLAB_ENTRIES = 1 << 20
_PANEL = 48


class Windows(NamedTuple):
    """The stretches of ``reach + 1`` samples that end at the marked rows of ``data``."""

    data: Array
    marked: Array
    reach: int

    def errors(self, taps: Array, targets: slice | None, workers: int) -> Array:
        """The targets less the filtered first channels; zero on the rows that are not marked."""
        errors = np.zeros((len(self.data), taps.shape[1]), np.result_type(taps, self.data))
        errors[self.reach :] -= filtered(taps, self.data[:, : taps.shape[2]], workers)
        if targets is not None:
            errors += self.data[:, targets]
        errors[~self.marked] = 0
        return errors

    def correlated(self, y: Array, inputs: int, workers: int) -> Array:
        """``sum_t y[t] x[t-k]^H`` for each ``k``, where ``x`` is the first ``inputs`` channels."""
        x = Signal(self.data[None, :, :inputs])
        return lagged_products([Signal(y[None])], x, self.reach, workers)

    def newest(self) -> Array:
        """The marked rows, with zeros between."""
        return self.data * self.marked[:, None]


class Exog(NamedTuple):
    """The last ``k`` inputs of an autoregression come from outside, and are not predicted."""

    k: int = 0
    lags: int = 0
    """They enter at lags 0 to this."""

    @property
    def unknowns(self) -> int:
        return self.k * (self.lags + 1)


class Shape(NamedTuple):
    """The columns of a row: ``reach + 1`` lags of the inputs, the outputs, and a constant.

    With no outputs it is an autoregression, whose targets are its own inputs at lag 0. It uses
    those up to lag ``reach - unused``, where ``unused`` is 0 unless ``exog`` reaches further back.
    """

    reach: int
    inputs: int
    outputs: int
    constant: bool
    exog: Exog = Exog()
    unused: int = 0

    @property
    def lagged(self) -> int:
        return (self.reach + 1) * self.inputs

    @property
    def own(self) -> int:
        return self.inputs - self.exog.k

    @property
    def leading(self) -> int:
        """The number of columns of the constant and the outside inputs, which take no penalty."""
        return self.constant + self.exog.unknowns

    @property
    def size(self) -> int:
        return self.leading + (self.reach - self.unused + 1) * self.own + self.outputs

    @property
    def targets(self) -> slice:
        """The channels to predict: the outputs, or if there are none the inputs themselves."""
        return slice(self.inputs, None) if self.outputs else slice(self.own)

    @property
    def unknowns(self) -> int:
        return self.size - (self.outputs or self.own)

    def order(self) -> Array:
        """The columns as they are factored: the `leading` ones, the lags, and the targets last."""
        columns = np.arange(self.lagged + self.outputs + 1)
        if self.outputs:
            return np.append(columns[-1:][: self.constant], columns[:-1])
        by_lag = columns[:-1].reshape(-1, self.inputs)
        own, exog = by_lag[:, : self.own], by_lag[: self.exog.lags + 1, self.own :]
        parts = columns[-1:][: self.constant], exog, own[1 : len(own) - self.unused], own[0]
        return np.concatenate(parts, axis=None)

    def taps(self, weights: Array) -> Array:
        """``(unknowns, targets)`` weights as ``(reach + 1, targets, inputs)``, less a constant."""
        lagged = np.zeros((self.lagged, weights.shape[1]), weights.dtype)
        lagged[self.order()[self.constant : self.unknowns]] = weights[self.constant :]
        return lagged.reshape(-1, self.inputs, weights.shape[1]).swapaxes(1, 2)


class Sums(NamedTuple):
    """What fixes the Gram matrix. The constant is always among the columns here."""

    correlations: Array
    """``(reach + 1, inputs + outputs + 1, inputs)``: the newest columns times the lagged ones."""
    newest: Array
    """The Gram matrix of the outputs and the constant."""
    heads: Array
    tails: Array
    """``(count, reach * inputs)``, newest first. Any rows with the same Gram matrix will do."""
    tapered: Array
    """The inputs' lagged products with their ends faded; empty unless the solver is to iterate."""


def inner_products(x: Array, y: Array) -> Array:
    """``x^H y``, by the BLAS that will factor it: the idle threads of NumPy's own would spin."""
    if x.shape[1] < 4 or not len(x):
        return np.einsum("ti,tj->ij", x.conj(), y)
    return get_blas_funcs("gemm", (x, y))(1.0, y.T, x.T, trans_b=2).T


def triangle_of(*parts: Array) -> Array:
    """The R of a QR factorization of some rows, with no more rows than columns."""
    stacked = np.empty((sum(map(len, parts)), parts[0].shape[1]), np.result_type(*parts), "F")
    np.concatenate(parts, out=stacked)
    if not stacked.size:
        return stacked
    factorize = get_lapack_funcs("geqrt", (stacked,))
    packed = factorize(min(_PANEL, *stacked.shape), stacked, overwrite_a=True)[0]
    return np.triu(packed[: stacked.shape[1]])


def compress(parts: Sequence[Array]) -> Array:
    """Stack some rows. If they are many, replace them by a few with the same Gram matrix."""
    rows = np.concatenate(parts)
    return triangle_of(rows) if len(rows) > 2 * rows.shape[1] else rows


def add_sums(*parts: Sums) -> Sums:
    joins: Any = sum, sum, compress, compress, sum
    return Sums(*(join(field) for join, field in zip(joins, zip(*parts, strict=True), strict=True)))


def _tapered_products(x: Array, heads: Array, tails: Array, workers: int) -> Array:
    """The lagged products of ``x`` once it is faded towards the ends, at those times.

    A cut end would leak power into the empty band of a filtered signal, and so spoil the
    preconditioner. Where the rows run past an end, only their padding of zeros is faded.
    """
    x, reach = x.copy(), heads.shape[1]
    ramp = np.sin(np.pi / 2 * np.sin(np.pi / 2 * (np.arange(reach) + 0.5) / max(1, reach)) ** 2)
    x[heads] *= ramp[::-1, None]
    x[tails] *= ramp[:, None]
    return lagged_products([Signal(x[None])], Signal(x[None]), reach, workers)


def take_sums(shape: Shape, iterates: bool, workers: int, windows: Windows) -> Sums:
    (data, marked, reach), m = windows, shape.inputs
    newest = np.ones((len(data), data.shape[1] + 1), data.dtype)
    newest[:, :-1] = data
    newest[~marked] = 0
    correlations, others = windows.correlated(newest, m, workers), newest[:, m:].copy()
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    times = [edges[end::2, None] - 1 - np.arange(reach) for end in (0, 1)]
    ends = (data[own, :m].reshape(len(own), reach * m) for own in times)
    heads, tails = (compress([rows[rows.any(axis=1)]]) for rows in ends)
    tapered = _tapered_products(data[:, :m], times[0], times[1], workers) if iterates else data[:0]
    return Sums(correlations, inner_products(others, others), heads, tails, tapered.copy())


def _slabs(shape: Shape, windows: Windows) -> Iterator[Array]:
    """The rows themselves, a few at a time, with their columns in `Shape.order`."""
    data, times, order = windows.data, np.flatnonzero(windows.marked), shape.order()
    height = max(2 * shape.size, _SLAB_ENTRIES // shape.size)
    for first in range(0, len(times), height):
        some = times[first : first + height]
        lags = data[some[:, None] - np.arange(shape.reach + 1), : shape.inputs]
        rest = data[some, shape.inputs :], np.ones((len(some), int(shape.constant)))
        yield np.hstack([lags.reshape(len(some), -1), *rest])[:, order]


def factor_rows(shape: Shape, windows: Windows) -> Array:
    """The R of a QR factorization of the rows."""
    empty = np.empty((0, shape.size), windows.data.dtype)
    return reduce(triangle_of, _slabs(shape, windows), empty)


def slope_by_rows(shape: Shape, weights: Array, windows: Windows) -> Array:
    """The errors' products with the unknowns' columns. With no FFT, a zero adds no rounding."""
    slope = np.zeros_like(weights)
    for rows in _slabs(shape, windows):
        inputs, targets = np.split(rows, [len(weights)], axis=1)
        slope += inputs.conj().T @ (targets - inputs @ weights)
    return slope


def error_sums(
    shape: Shape, weights: Array, targets: slice | None, workers: int, windows: Windows
) -> Array:
    """The errors' products with the unknowns' columns, above their scatter ``sum e[t] e[t]^H``."""
    errors = windows.errors(shape.taps(weights), targets, workers)
    if shape.constant:
        errors -= windows.marked[:, None] * weights[0]
    lagged = windows.correlated(errors, shape.inputs, workers).swapaxes(1, 2)
    lagged = lagged.reshape(-1, errors.shape[1])[shape.order()[shape.constant : shape.unknowns]]
    constant = errors.sum(axis=0, keepdims=True)[: shape.constant]
    return np.concatenate([constant, lagged, errors.T @ errors.conj()])
