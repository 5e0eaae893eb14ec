"""Values and first derivatives in NumPy: for JAX when it has no float64, and for eager PyTorch.

Vectors are the rows of `algebra`. All the arguments of a call have the same number of batch axes,
and broadcast. A program that JAX compiles can carry only arrays, so for it the factorizations are
packed into a ``(..., size)`` array, the ``state``.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base import tuning
from .._base.arrays import COMPLEX, REAL, Array
from .._base.checks import worker_count
from .._linalg import oneshot, storage
from .._linalg.factorization import Factorization, system_of
from . import algebra, calls, host
from .calls import Shape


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
        arrays = storage.to_arrays(system_of(factorization))
        for name, part in self._parts(state).items():
            part[...] = arrays[name]

    def unpack(self, state: Array) -> Factorization:
        arrays = self._parts(np.ascontiguousarray(state)) | {"loading": 0.0, "method": "auto"}
        return Factorization(storage.from_arrays(arrays, worker_count(None)))


class FactoredBatch:
    """Factored matrices, in a batch of that shape. ``member`` gives the one at an index."""

    def __init__(
        self, packing: Packing, shape: Shape, member: Callable[..., Factorization]
    ) -> None:
        self.packing, self.shape, self._member = packing, shape, member

    def _each(self, full: Shape) -> Iterator[tuple[Factorization, tuple[slice, ...]]]:
        """Each factorization, and the slices of a batch of shape ``full`` that it broadcasts to."""
        for index in np.ndindex(self.shape):
            places = zip(index, self.shape, full, strict=True)
            own = tuple(slice(i, i + (1 if a == b else b)) for i, a, b in places)
            yield self._member(index), own

    def _solve_in_place(self, x: Array, logdets: Array | None) -> None:
        n, m, _ = self.packing
        for factorization, own in self._each(x.shape[:-3]):
            if x[own].any():
                columns = x[own].reshape(-1, m, n).T.reshape(n * m, -1)
                x[own] = factorization.solve(columns).reshape(n, m, -1).T.reshape(x[own].shape)
            if logdets is not None:
                logdets[own] = factorization.logdet

    def solve(self, b: Array, logdets: Array | None = None) -> Array:
        """``R^-1 b``, with NaN for a row that is not finite. It fills ``logdets``, if given."""
        b = np.broadcast_to(b, np.broadcast_shapes(self.shape, b.shape[:-3]) + b.shape[-3:])
        is_finite = np.isfinite(b).all((-1, -2), keepdims=True)
        x = np.where(is_finite, b, 0).astype(self.packing.dtype, copy=False)
        self._solve_in_place(x, logdets)
        return np.where(is_finite, x, np.nan)

    def likelihood_gradient(self, weights: Array, solution: Array) -> Array:
        """The gradient in ``lags`` of the rows' weighted sum of ``log det R + x^H R^-1 x``.

        ``solution`` is ``R^-1 x``. Both terms are lag sums, so one correlation gives them.
        """
        (n, m, _), full = self.packing, np.broadcast_shapes(weights.shape, solution.shape[:-2])
        weights = np.broadcast_to(weights, full)[..., None, None]
        series = np.broadcast_to(solution.swapaxes(-1, -2), (*full, n, m))
        gradient = np.empty((*full[:-1], m, m, n), self.packing.dtype)
        for factorization, own in self._each(full[:-1]):
            for i in np.ndindex(gradient[own].shape[:-3]):
                w, y = weights[own][i], series[own][i]
                sums = system_of(factorization).inverse_sums(w.sum(), -w * y, y)
                gradient[own][i] = 2 * sums.transpose(1, 2, 0)
        return gradient


class _SmallBatch(FactoredBatch):
    """A batch of small matrices that can only solve, and factors them afresh each time.

    The compiled loop over a batch does that faster than Python could loop over kept factors.
    """

    def __init__(self, packing: Packing, blocks: Array) -> None:
        self.packing, self.shape, self._blocks = packing, blocks.shape[:-3], blocks

    def _solve_in_place(self, x: Array, logdets: Array | None) -> None:
        columns = x.swapaxes(-1, -3)
        flat = columns.reshape(*self.shape, -1, x.shape[-3])
        columns[...] = oneshot.solve(self._blocks, flat).reshape(columns.shape)


def _packing(blocks: Array) -> Packing:
    return Packing(blocks.shape[-3], blocks.shape[-1], blocks.dtype.kind == "c")


def _identity(packing: Packing) -> Factorization:
    return host.one_factorization(host.identity(*packing[:2]).astype(packing.dtype), np.zeros(()))


def _factor_item(blocks: Array, loading: Array, is_bad: Array, index: Shape) -> Factorization:
    """Factor the matrix at ``index``. A bad one sets ``is_bad``, and is the identity."""
    try:
        return host.one_factorization(blocks[index], loading[index])
    except (ValueError, TypeError):
        is_bad[index] = True
        return _identity(_packing(blocks))


def factor_to_state(blocks: Array, loading: Array) -> tuple[Array, Array]:
    """The state, and which matrices are bad."""
    blocks, loading = calls.with_one_batch(np, blocks, loading)
    packing, shape = _packing(blocks), loading.shape
    state, is_bad = np.empty((*shape, packing.size)), np.zeros(shape, np.bool_)
    for index in np.ndindex(shape):
        packing.pack(_factor_item(blocks, loading, is_bad, index), state[index])
    return state, is_bad


def batch_from_state(packing: Packing, state: Array) -> FactoredBatch:
    def unpack(index: tuple[int, ...]) -> Factorization:
        if state[index].any():
            return packing.unpack(state[index])
        return _identity(packing)  # under `vmap`, JAX keeps zeros for the branch that is not taken

    return FactoredBatch(packing, state.shape[:-1], unpack)


def are_small(shape: Shape, is_complex: bool, columns: int) -> bool:
    """Whether blocks of that shape are a batch for the compiled loop."""
    seconds = oneshot.seconds_in_a_stack(shape[-3], shape[-1], is_complex, columns)
    return math.prod(shape[:-3]) > 1 and seconds < tuning.REFACTORED_SECONDS


def factor_and_evaluate(
    kind: str, blocks: Array, loading: Array, x: Array
) -> tuple[FactoredBatch, Array, Any]:
    """For PyTorch, which keeps objects: the batch, its bad matrices, and `evaluate`'s result."""
    packing, shape = _packing(blocks), loading.shape
    if kind == "solve" and are_small(blocks.shape, packing.is_complex, x.shape[-3]):
        own, is_valid = host.add_loading(blocks, loading)
        batch: FactoredBatch = _SmallBatch(packing, own)
        with suppress(ValueError):
            if is_valid.all():
                return batch, ~is_valid, evaluate(kind, batch, x)
        is_bad = host.factor_batch(blocks, loading, True)[2]
        own[is_bad] = host.identity(*packing[:2])
    else:
        is_bad = np.zeros(shape, np.bool_)
        members = {i: _factor_item(blocks, loading, is_bad, i) for i in np.ndindex(shape)}
        batch = FactoredBatch(packing, shape, members.__getitem__)
    return batch, is_bad, evaluate(kind, batch, x)


def evaluate(kind: str, batch: FactoredBatch, x: Array) -> tuple[Array, Array]:
    """The result; and ``R^-1 x``, which its derivative needs."""
    if kind == "solve":
        return (solution := batch.solve(x)), solution
    logdets = np.empty(np.broadcast_shapes(batch.shape, x.shape[:-3]))
    solution = batch.solve(x, logdets)
    if kind == "logdet":
        return logdets[..., None], solution
    n, m, is_complex = batch.packing
    return algebra.log_density(logdets, algebra.inner(x, solution), n * m, is_complex), solution


def push_forward(
    kind: str,
    batch: FactoredBatch,
    solution: Array,
    x_tangent: Array,
    lags_tangent: Array | None = None,
) -> Array:
    """The result's change, given those of ``x`` and of ``lags`` (None if known to be zero)."""
    moved: Any = 0
    if lags_tangent is not None:
        moved = algebra.product(np, algebra.symbol(np, lags_tangent), solution)
    if kind == "solve":
        return batch.solve(x_tangent - moved)
    change = algebra.inner(solution, 2 * x_tangent - moved)
    if lags_tangent is not None:
        weights, no_series = np.ones((*batch.shape, 1)), np.zeros(solution.shape[-2:])
        logdet_grad = batch.likelihood_gradient(weights, no_series)
        change = change + algebra.inner(logdet_grad, lags_tangent).sum(-1, keepdims=True)
    return algebra.logdet_weight(kind, batch.packing.is_complex) * change


def pull_back(
    kind: str, batch: FactoredBatch, solution: Array, result_grad: Array, needs_lags_grad: bool
) -> tuple[Array | None, Array]:
    """The gradients in ``lags`` (None unless it is needed) and in ``x``, from the result's.

    A gradient ``G`` is such that the loss changes by ``Re sum(conj(G) * change)``.
    """
    if kind == "solve":
        x_grad = batch.solve(result_grad)
        return -algebra.product_gradient(np, x_grad, solution) if needs_lags_grad else None, x_grad
    weights = algebra.logdet_weight(kind, batch.packing.is_complex) * result_grad
    x_grad = 2 * weights[..., None, None] * solution
    return batch.likelihood_gradient(weights, solution) if needs_lags_grad else None, x_grad
