"""`solve`, `logdet` and `logpdf` for JAX arrays, under `jit`, `grad` and `vmap` in any nesting.

The work is done on the CPU in float64, and results have the inputs' precision.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

try:
    import jax
except ImportError as error:
    raise ImportError("blocktoeplitz.jax needs the 'jax' extra: pip install jax") from error
import jax.numpy as jnp

from ._base.arrays import COMPLEX, REAL, Array
from ._linalg import adjoints
from ._linalg.adjoints import Packing

__all__ = ["logdet", "logpdf", "solve"]


class _Call(NamedTuple):
    kind: str
    packing: Packing
    rank: int
    """The number of batch axes, without those of any `vmap`."""
    dtypes: tuple[np.dtype, ...]
    """Of the blocks, the loading and the vectors, and then of the result."""

    @property
    def solved_dtype(self) -> np.dtype:
        return COMPLEX if self.packing.is_complex or self.dtypes[2].kind == "c" else REAL


def _in_double(value: Any) -> Array:
    array = np.asarray(value)
    return array.astype(COMPLEX if array.dtype.kind == "c" else REAL, copy=False)


# What is kept for the backward pass travels as raw words, since JAX may have no float64.


def _words(array: Array) -> Array:
    return np.ascontiguousarray(array).view(np.uint32)


def _numbers(words: Any, dtype: np.dtype = REAL) -> Array:
    return np.ascontiguousarray(words).view(dtype)


def _factored(blocks: Any, loading: Any) -> tuple[Array]:
    return (_words(adjoints.factored(_in_double(blocks), _in_double(loading))),)


def _evaluated(call: _Call, state: Any, vectors: Any) -> tuple[Array, Array]:
    result, solved = adjoints.forward(call.kind, call.packing, _numbers(state), _in_double(vectors))
    return result.astype(call.dtypes[3]), _words(solved)


def _pulled_back(call: _Call, state: Any, solved: Any, cotangent: Any) -> tuple[Array, ...]:
    # JAX's cotangents are the conjugates of gradients.
    saved = _numbers(state), _numbers(solved, call.solved_dtype), _in_double(cotangent).conj()
    of_blocks, of_vectors = adjoints.backward(call.kind, call.packing, call.rank, *saved)
    of_loading = np.asarray(np.trace(of_blocks[..., 0, :, :], axis1=-2, axis2=-1))
    return tuple(
        np.asarray(gradient.conj() if dtype.kind == "c" else gradient.real, dtype)
        for gradient, dtype in zip((of_blocks, of_loading, of_vectors), call.dtypes, strict=False)
    )


def _on_host(task: Callable[..., Any], results: list[tuple[Any, Any]], *arguments: Any) -> Any:
    """Outside `jit` and `vmap` it is a plain call, so that an error keeps its type."""
    if not any(isinstance(argument, jax.core.Tracer) for argument in arguments):
        return tuple(map(jnp.asarray, task(*arguments)))
    shapes = tuple(jax.ShapeDtypeStruct(*result) for result in results)
    return jax.pure_callback(task, shapes, *arguments, vmap_method="expand_dims")


def _forward(call: _Call, blocks: Any, loading: Any, vectors: Any) -> Any:
    # In a call of its own, so that a `vmap` over the vectors alone factors once.
    packed = (*loading.shape, 2 * call.packing.size), np.uint32
    (state,) = _on_host(_factored, [packed], blocks, loading)
    full, (rows, columns) = (
        np.broadcast_shapes(loading.shape, vectors.shape[:-2]),
        vectors.shape[-2:],
    )
    results = [
        (full + (rows, columns) * (call.kind == "solve"), call.dtypes[3]),
        ((*full, rows, columns * call.solved_dtype.itemsize // 4), np.uint32),
    ]
    result, solved = _on_host(partial(_evaluated, call), results, state, vectors)
    return result, (state, solved, vectors)


def _backward(call: _Call, saved: Any, cotangent: Any) -> Any:
    (state, solved, vectors), (n, m, _) = saved, call.packing
    matrices, full = state.shape[:-1], solved.shape[:-2]
    shapes = (*matrices, n, m, m), matrices, full + vectors.shape[-2:]
    results = list(zip(shapes, call.dtypes, strict=False))
    *rest, of_vectors = _on_host(partial(_pulled_back, call), results, state, solved, cotangent)
    shared = tuple(axis for axis in range(call.rank) if vectors.shape[axis] != full[axis])
    return *rest, of_vectors.sum(shared, keepdims=True)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _result(call: _Call, blocks: Any, loading: Any, vectors: Any) -> Any:
    return _forward(call, blocks, loading, vectors)[0]


_result.defvjp(_forward, _backward)


def _inexact(value: Any) -> Any:
    array = jnp.asarray(value)
    return array.astype(jnp.result_type(array, float))


def _call(kind: str, blocks: Any, loading: Any, vectors: Any) -> jax.Array:
    blocks, loading = _inexact(blocks), _inexact(loading)
    vectors = jnp.empty((0, 0), blocks.dtype) if vectors is None else _inexact(vectors)
    shapes = adjoints.layout(kind, blocks.shape, loading.shape, vectors.shape)
    arguments = (
        jnp.broadcast_to(blocks[:, None, None] if blocks.ndim == 1 else blocks, shapes.blocks),
        jnp.broadcast_to(loading, shapes.loading),
        vectors.reshape(shapes.vectors),
    )
    dtype = jnp.result_type(blocks, vectors)
    dtypes = (
        *(given.dtype for given in arguments),
        dtype if kind == "solve" else jnp.finfo(dtype).dtype,
    )
    packing = Packing(shapes.blocks[-3], shapes.blocks[-1], blocks.dtype.kind == "c")
    call = _Call(kind, packing, len(shapes.loading), dtypes)
    return _result(call, *arguments).reshape(shapes.result)


def solve(blocks: Any, b: Any, *, loading: Any = 0.0) -> jax.Array:
    """``(R + loading * I)^-1 b``, as `blocktoeplitz.solve`, with gradients in all three.

    The backward pass costs one more solve and one correlation.

    Parameters
    ----------
    blocks : (..., n, m, m) or (n,) Array
        The first block **column** of ``R``, or a batch of them.
    b : (N,) or (..., N, k) Array
    loading : float or Array
        It broadcasts against the batch.

    Examples
    --------
    >>> gradient = jax.grad(lambda c: solve(c, jnp.array([3.0, 3.0])).sum())
    >>> print((3 * gradient(jnp.array([2.0, 1.0]))).round(5))
    [-2. -2.]
    """
    return _call("solve", blocks, loading, b)


def logdet(blocks: Any, *, loading: Any = 0.0) -> jax.Array:
    """``log det(R + loading * I)``, of the batch's shape. The arguments are those of `solve`.

    It costs one `factor`, and its gradient one correlation.

    Examples
    --------
    >>> print(jnp.exp(logdet(jnp.array([2.0, 1.0]))).round(5))
    3.0
    """
    return _call("logdet", blocks, loading, None)


def logpdf(blocks: Any, x: Any, *, loading: Any = 0.0) -> jax.Array:
    """The Gaussian log-density of ``(..., n, m)`` series, as `StationaryGaussian.logpdf`.

    ``x`` broadcasts against the batch, and for one channel may be ``(n,)``. It costs a `factor`
    for each matrix and a solve for each series, and its gradient one correlation.

    Examples
    --------
    >>> print(f"{logpdf(jnp.array([2.0, 1.0]), jnp.ones(2)):.4f}")
    -2.7205
    """
    return _call("logpdf", blocks, loading, x)
