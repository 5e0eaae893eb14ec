"""`solve`, `logdet` and the Gaussian log-density over a batch, with their gradients, in NumPy.

Everything goes in and out as arrays, which is all that a framework's compiler can carry: even
the factorizations are packed into a ``(..., size)`` array, the ``state``. All the arguments of a
call have the same number of batch axes, and broadcast.

A gradient ``G`` of a real loss is such that its change is ``Re sum(conj(G) * change)``.
"""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from .._base import checks
from .._base.arrays import COMPLEX, REAL, Array, adjoint
from .._base.errors import about
from . import storage
from .derived import inverse_terms, lag_sums
from .factor import factor
from .factorization import Factorization

# Wider than usual, so that a finite difference in one entry of the first block is still taken.
_HERMITIAN_TOLERANCE = 1e-2

Shape = tuple[int, ...]


class Layout(NamedTuple):
    """The shapes that a call's arguments are brought to, with equal ranks, and its result's."""

    blocks: Shape
    loading: Shape
    vectors: Shape
    result: Shape


def _broadcast(first: Shape, second: Shape, names: str) -> Shape:
    rank = max(len(first), len(second))
    pairs = list(zip(padded(first, rank), padded(second, rank), strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(f"the batch shapes of {names}, {first} and {second}, do not broadcast")
    return tuple(b if a == 1 else a for a, b in pairs)


def padded(shape: Shape, rank: int) -> Shape:
    return (1,) * (rank - len(shape)) + shape


def layout(kind: str, blocks: Shape, loading: Shape, vectors: Shape) -> Layout:
    """``blocks`` and ``loading`` are to be broadcast to theirs, and ``vectors`` only reshaped."""
    blocks = checks.block_shape(blocks, "blocks", True)
    n, m = blocks[-3], blocks[-1]
    own: Shape = ()
    if kind == "solve":
        checks.require_columns(vectors, n * m, "b", True)
        own, vectors = vectors[-2:], vectors if len(vectors) > 1 else (n * m, 1)
    else:
        vectors = checks.series_shape(vectors, n, m) if kind == "logpdf" else (0, 0)
    matrices = _broadcast(blocks[:-3], loading, "blocks and loading")
    full = _broadcast(matrices, vectors[:-2], f"blocks and {'b' if kind == 'solve' else 'x'}")
    matrices = padded(matrices, len(full))
    return Layout((*matrices, n, m, m), matrices, padded(vectors, len(full) + 2), full + own)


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

    def unpack(self, state: Array) -> Factorization:
        arrays = self._parts(np.ascontiguousarray(state)) | {"loading": 0.0, "method": "auto"}
        return Factorization(storage.from_arrays(arrays, checks.worker_count(None)))


def _shared(index: Shape, batch: Shape) -> tuple[slice, ...]:
    """All that one entry of ``batch`` stands for, once it is broadcast."""
    return tuple(
        slice(None) if length == 1 else slice(i, i + 1)
        for i, length in zip(index, batch, strict=True)
    )


def factored(blocks: Array, loading: Array) -> Array:
    """The state of ``(..., n, m, m)`` blocks, each with its loading."""
    blocks = checks.finite(blocks, "blocks")
    packing = Packing(blocks.shape[-3], blocks.shape[-1], blocks.dtype.kind == "c")
    batch = np.broadcast_shapes(blocks.shape[:-3], loading.shape)
    blocks, loading = (
        np.broadcast_to(blocks, batch + blocks.shape[-3:]),
        np.broadcast_to(loading, batch),
    )
    state = np.empty((*batch, packing.size))
    for index in np.ndindex(batch):
        with about(f"at batch index {index}") if loading.size > 1 else nullcontext():
            own = blocks[index].copy()
            own[0] = checks.hermitian_part(own[0], "blocks[0]", _HERMITIAN_TOLERANCE)
            packing.pack(factor(own, loading=loading[index].item()), state[index])
    return state


def _each(packing: Packing, state: Array) -> Iterator[tuple[Factorization, tuple[slice, ...]]]:
    for index in np.ndindex(state.shape[:-1]):
        yield packing.unpack(state[index]), _shared(index, state.shape[:-1])


def _solved(packing: Packing, state: Array, b: Array, logdets: Array | None = None) -> Array:
    b = np.broadcast_to(b, np.broadcast_shapes(state.shape[:-1], b.shape[:-2]) + b.shape[-2:])
    x = np.empty(b.shape, np.result_type(b, packing.dtype))
    for factorization, own in _each(packing, state):
        columns = b[own].swapaxes(0, -2)
        flat = columns.reshape(len(columns), math.prod(columns.shape[1:]))
        x[own] = factorization.solve(flat).reshape(columns.shape).swapaxes(0, -2)
        if logdets is not None:
            logdets[own] = factorization.logdet
    return x


def gaussian_weight(is_complex: bool) -> float:
    return 1.0 if is_complex else 0.5


def require_real_series(x: Array, is_complex: bool) -> None:
    if x.dtype.kind == "c" and not is_complex:
        raise ValueError(
            "x is complex, but the law is real; for a circular law give complex blocks"
        )


def log_density(x: Array, solved: Array, count: int, logdet: float | Array, weight: float) -> Array:
    """Of ``(..., n, m)`` series with that many entries, given ``R^-1`` times each."""
    with np.errstate(all="ignore"):
        distances = np.einsum("...tc,...tc->...", x.conj(), solved).real
    constant = count * math.log(math.pi / weight) + logdet
    return -weight * (constant + checks.representable(distances, "x^H R^-1 x"))


def forward(kind: str, packing: Packing, state: Array, vectors: Array) -> tuple[Array, Array]:
    """The result; and what `backward` needs, of the broadcast shape of the vectors."""
    n, m, is_complex = packing
    if kind == "solve":
        solved = _solved(packing, state, checks.finite(vectors, "b"))
        return solved.copy(), solved
    logdets = np.empty(np.broadcast_shapes(state.shape[:-1], vectors.shape[:-2]))
    if kind == "logdet":
        for factorization, own in _each(packing, state):
            logdets[own] = factorization.logdet
        return logdets, np.empty((*logdets.shape, 0, 0), packing.dtype)
    require_real_series(x := checks.finite(vectors, "x"), is_complex)
    solved = _solved(packing, state, x.reshape(*x.shape[:-2], n * m, 1), logdets)
    solved = solved.reshape(*logdets.shape, n, m)
    return np.asarray(log_density(x, solved, n * m, logdets, gaussian_weight(is_complex))), solved


def in_blocks(sums: Array) -> Array:
    """The gradient in ``blocks``, from the lag sums of a Hermitian gradient in ``R``."""
    gradient = 2 * sums
    gradient[0] = (sums[0] + adjoint(sums[0])) / 2
    return gradient


def backward(
    kind: str, packing: Packing, rank: int, state: Array, solved: Array, cotangent: Array
) -> tuple[Array, Array]:
    """The gradients in the blocks and in the vectors; that in the loading is lag 0's trace.

    The first is summed over what shares a matrix, in the last ``rank`` batch axes only, since
    any before them are those of a ``vmap``. The second has every batch axis.
    """
    (n, m, is_complex), batch, workers = packing, state.shape[:-1], checks.worker_count(None)
    full = np.broadcast_shapes(batch, solved.shape[:-2], cotangent.shape[: len(batch)])
    solved = np.broadcast_to(solved, full + solved.shape[-2:])
    # An overflow upstream is passed on, as training loops expect, rather than refused.
    is_finite = bool(np.isfinite(cotangent).all())
    cotangent = np.broadcast_to(
        cotangent if is_finite else 0.0, full + cotangent.shape[len(batch) :]
    )
    if kind == "solve":
        of_vectors = _solved(packing, state, cotangent)
        u, x = (v.swapaxes(-1, -2).reshape(*full, v.shape[-1], n, m) for v in (of_vectors, solved))
        left, right = np.concatenate([u, x], -3) / -2, np.concatenate([x, u], -3)
    else:
        weights = cotangent * (-gaussian_weight(is_complex) if kind == "logpdf" else 1.0)
        of_vectors = 2 * weights[..., None, None] * solved
        left, right = of_vectors / -2, solved
    kept = full[: len(full) - rank] + batch[len(full) - rank :]
    of_blocks = np.empty((*kept, n, m, m), packing.dtype)
    known: dict[Shape, tuple[Array, Array]] = {}
    for index in np.ndindex(kept):
        own, matrix = _shared(index, kept), tuple(np.minimum(index, np.subtract(batch, 1)))
        y, x = left[own].reshape(-1, n, m), right[own].reshape(-1, n, m)
        if kind != "solve":
            if matrix not in known:
                known = {matrix: inverse_terms(packing.unpack(state[matrix]))}
            y = np.concatenate([y, weights[own].sum() * known[matrix][0]])
            x = np.concatenate([x, known[matrix][1]])
        sums = lag_sums(y, x, workers)
        of_blocks[index] = in_blocks(sums if is_complex else sums.real)
    return (of_blocks, of_vectors) if is_finite else (of_blocks * np.nan, of_vectors * np.nan)
