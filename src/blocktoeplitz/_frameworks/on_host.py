"""Values and first derivatives in NumPy, for JAX when it has no float64.

Everything goes in and out as arrays, which is all that a compiled program can carry: even the
factorizations are packed into a ``(..., size)`` array, the ``state``. Vectors are the rows of
`algebra`. All the arguments of a call have the same number of batch axes, and broadcast.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._base.arrays import COMPLEX, REAL, Array
from .._base.checks import worker_count
from .._linalg import storage
from .._linalg.derived import inverse_sums
from .._linalg.factorization import Factorization
from . import algebra, host
from .shapes import Shape


class Packing(NamedTuple):
    """How a factorization lies in a ``state``."""

    n: int
    m: int
    is_complex: bool

    @property
    def size(self) -> int:
        return (12 if self.is_complex else 7) * self.n * self.m * self.m

    @property
    def dtype(self) -> np.dtype:
        return COMPLEX if self.is_complex else REAL

    def _parts(self, state: Array) -> dict[str, Array]:
        (n, m, _), count = self, self.n * self.m * self.m
        numbers = state[2 * count :].view(self.dtype)
        return {
            "variances": state[: 2 * count].reshape(n, m, m, 2),
            "blocks": numbers[:count].reshape(n, m, m),
            "coefficients": numbers[count : 3 * count].reshape(n, m, m, 2),
            "polynomials": numbers[3 * count :].reshape(2 * m, m, n),
        }

    def pack(self, factorization: Factorization, state: Array) -> None:
        arrays = storage.to_arrays(factorization._state)
        for name, part in self._parts(state).items():
            part[...] = arrays[name]

    def each(self, state: Array, batch: Shape) -> Iterator[tuple[Factorization, tuple[slice, ...]]]:
        """Each factorization, and all that it stands for once it is broadcast to ``batch``."""
        for index in np.ndindex(state.shape[:-1]):
            arrays = self._parts(np.ascontiguousarray(state[index]))
            own = storage.from_arrays(
                arrays | {"loading": 0.0, "method": "auto"}, worker_count(None)
            )
            places = zip(index, state.shape[:-1], batch, strict=True)
            yield (
                Factorization(own),
                tuple(slice(i, i + (1 if a == b else b)) for i, a, b in places),
            )


def factored(blocks: Array, loading: Array) -> tuple[Array, Array]:
    """The state, and which matrices are bad. The identity stands in for those."""
    blocks, loading = host.broadcast(blocks, loading)
    (n, m, _), batch = blocks.shape[-3:], loading.shape
    packing = Packing(n, m, blocks.dtype.kind == "c")
    state, is_bad = np.empty((*batch, packing.size)), np.zeros(batch, np.bool_)
    for index in np.ndindex(batch):
        try:
            own = host.one_factorization(blocks[index], loading[index])
        except (ValueError, TypeError):
            is_bad[index] = True
            own = host.one_factorization(host.identity(n, m).astype(blocks.dtype), np.zeros(()))
        packing.pack(own, state[index])
    return state, is_bad


def _solved(packing: Packing, state: Array, b: Array, logdets: Array | None = None) -> Array:
    """A row that is not finite gives NaN."""
    n, m, _ = packing
    b = np.broadcast_to(b, np.broadcast_shapes(state.shape[:-1], b.shape[:-3]) + b.shape[-3:])
    is_finite = np.isfinite(b).all((-1, -2), keepdims=True)
    x = np.where(is_finite, b, 0).astype(packing.dtype)
    for factorization, own in packing.each(state, b.shape[:-3]):
        if x[own].size:
            columns = x[own].reshape(-1, m, n).T.reshape(n * m, -1)
            x[own] = factorization.solve(columns).reshape(n, m, -1).T.reshape(x[own].shape)
        if logdets is not None:
            logdets[own] = factorization.logdet
    return np.where(is_finite, x, np.nan)


def _logdet_gradient(packing: Packing, state: Array) -> Array:
    gradient = np.empty((*state.shape[:-1], packing.m, packing.m, packing.n), packing.dtype)
    for factorization, own in packing.each(state, state.shape[:-1]):
        gradient[own] = 2 * np.moveaxis(inverse_sums(factorization), 0, -1)
    return gradient


def _weight(kind: str, packing: Packing) -> float:
    """Of the log-determinant in the result. A ``"logdet"`` has one row of zeros."""
    return 1.0 if kind == "logdet" else -1.0 if packing.is_complex else -0.5


def value(kind: str, packing: Packing, state: Array, x: Array) -> tuple[Array, Array]:
    """The result; and ``R^-1 x``, which its derivative needs."""
    if kind == "solve":
        return (solved := _solved(packing, state, x)), solved
    logdets = np.empty(np.broadcast_shapes(state.shape[:-1], x.shape[:-3]))
    solved = _solved(packing, state, x, logdets)
    if kind == "logdet":
        return logdets[..., None], solved
    count = packing.n * packing.m
    return algebra.log_density(logdets, algebra.inner(x, solved), count, packing.is_complex), solved


def push_forward(
    kind: str, packing: Packing, state: Array, solved: Array, of_lags: Array | None, of_x: Array
) -> Array:
    """The result's change. That of the ``lags`` is None if it is known to be zero."""
    moved = 0 if of_lags is None else algebra.product(np, algebra.symbol(np, of_lags), solved)
    if kind == "solve":
        return _solved(packing, state, of_x - moved)
    change = algebra.inner(solved, 2 * of_x - moved)
    if of_lags is not None:
        change = change + algebra.inner(_logdet_gradient(packing, state), of_lags).sum(
            -1, keepdims=True
        )
    return _weight(kind, packing) * change


def pull_back(
    kind: str, packing: Packing, state: Array, solved: Array, slope: Array, in_lags: bool
) -> tuple[Array | None, Array]:
    """The gradients in ``lags``, if that is wanted, and in ``x``, given that in the result.

    A gradient ``G`` is such that the loss changes by ``Re sum(conj(G) * change)``.
    """
    if kind == "solve":
        in_x = _solved(packing, state, slope)
        return -algebra.lag_sums(np, in_x, solved, True) if in_lags else None, in_x
    slope = _weight(kind, packing) * slope[..., None, None]
    if not in_lags:
        return None, 2 * slope * solved
    of_logdet = slope.sum(-3, keepdims=True) * _logdet_gradient(packing, state)
    return of_logdet - algebra.lag_sums(np, slope * solved, solved, True), 2 * slope * solved
