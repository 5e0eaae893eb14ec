"""JAX without float64: values and first derivatives are found on the host, which has float64.

A gradient is a small difference of large terms, so float32 would not do for any part of it. JAX
would round a float64 array, so what is kept between calls travels as raw 32-bit *words*.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._base.arrays import REAL, Array
from .._linalg.matrix import BlockToeplitz
from . import algebra, calls, host, jax_callbacks, on_host, shapes
from .on_host import Packing
from .shapes import Shape

_WORD = np.dtype(np.uint32)


class State(NamedTuple):
    """``words`` is the packed state of `on_host`. ``lags`` is there only to carry derivatives."""

    lags: Any
    words: Any
    is_bad: Any


class _Call(NamedTuple):
    kind: str
    packing: Packing

    def dtype(self, is_result: bool = False) -> np.dtype:
        is_complex = self.packing.is_complex and (self.kind == "solve" or not is_result)
        return np.dtype(np.complex64 if is_complex else np.float32)

    def batch(self, words: Any) -> on_host.Batch:
        return on_host.batch_from_state(self.packing, _numbers(words))

    def result(self, rows: Shape) -> tuple[Shape, np.dtype]:
        return rows if self.kind == "solve" else rows[:-2], self.dtype(True)


def _words(array: Array) -> Array:
    return np.ascontiguousarray(array).view(_WORD)


def _numbers(words: Any, dtype: np.dtype = REAL) -> Array:
    return np.ascontiguousarray(words).view(dtype)


def _factor_on_host(raises: bool, dtype: np.dtype, blocks: Any, loading: Any) -> tuple[Any, Any]:
    own = _numbers(blocks, dtype) if blocks.dtype == _WORD else host.in_double(blocks)
    state, is_bad = on_host.factor_to_state(own, loading := host.in_double(loading))
    error = host.explain(own, loading, is_bad) if raises else None
    if error is not None and "float32" in str(error):
        error.args = (f"{error}. JAX has float64 only with jax_enable_x64",)
    return (_words(state), is_bad), error


def factor(blocks: Any, loading: Any, raises: bool, given: Any) -> State:
    """``given`` is the caller's own ``blocks``, which the host gets unrounded if it can."""
    (n, m, _), batch = blocks.shape[-3:], loading.shape
    packing, sent = Packing(n, m, algebra.is_complex(blocks)), blocks
    if isinstance(given, np.ndarray | BlockToeplitz):
        sent = _words(shapes.matrices(np, host.in_double(given), np.zeros(batch))[0])
    results = ((*batch, 2 * packing.size), _WORD), (batch, np.dtype(bool))
    words, is_bad = jax_callbacks.call(
        _factor_on_host, (raises, packing.dtype), results, raises, sent, loading
    )
    return State(_lags(blocks, loading, is_bad), jnp.asarray(words), jnp.asarray(is_bad))


@jax.jit
def _lags(blocks: Any, loading: Any, is_bad: Any) -> Any:
    lags = algebra.halved_lags(
        jnp, blocks, loading.real, np.eye(blocks.shape[-1], dtype=np.float32)
    )
    return jnp.where(is_bad[..., None, None, None], 0, lags)


def _evaluate_on_host(call: _Call, words: Any, x: Any) -> tuple[Any, None]:
    with np.errstate(all="ignore"):
        result, solution = on_host.evaluate(call.kind, call.batch(words), host.in_double(x))
        return (result.astype(call.dtype(True)), _words(solution)), None


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _result_and_solution(call: _Call, lags: Any, words: Any, x: Any) -> Any:
    """The result, and the words of ``R^-1 x``."""
    doubled = (*x.shape[:-1], x.shape[-1] * call.packing.dtype.itemsize // 4)
    results = call.result(x.shape), (doubled, _WORD)
    return jax_callbacks.call(_evaluate_on_host, (call,), results, False, words, x)


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(
        "blocktoeplitz.jax has only first derivatives in single precision. For higher ones, "
        'call jax.config.update("jax_enable_x64", True)'
    )


_result_and_solution.defjvp(_refuse)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _result(call: _Call, lags: Any, words: Any, x: Any) -> Any:
    return _result_and_solution(call, lags, words, x)[0]


@partial(_result.defjvp, symbolic_zeros=True)
def _(call: _Call, primals: Any, tangents: Any) -> Any:
    (_, words, x), (lags_tangent, _, x_tangent) = primals, tangents
    result, solution = _result_and_solution(call, *primals)
    changes = [jnp.zeros_like(x) if isinstance(x_tangent, SymbolicZero) else x_tangent]
    changes += [] if isinstance(lags_tangent, SymbolicZero) else [lags_tangent]
    return result, _derivative.bind(words, solution, *changes, call=call, gradients=0)[0]


# The derivative is one linear operation, in either direction, so that JAX can transpose it.
# With `gradients=0` it takes the changes of x and perhaps of the lags, and gives the result's.
# With 1 it takes the gradient in the result and gives that in x; with 2, that in the lags too.
_derivative = Primitive("blocktoeplitz_derivative")
_derivative.multiple_results = True


def _results(call: _Call, gradients: int, *shapes: Shape) -> jax_callbacks.Results:
    words, solution, *changes = shapes
    rank, (n, m, _) = len(words) - 1, call.packing
    batch = np.broadcast_shapes(*(shape[:rank] for shape in (words, solution, *changes)))
    rows = (*batch, solution[-3], m, n)
    both = (rows, call.dtype()), ((*batch, m, m, n), call.dtype())
    return both[:gradients] if gradients else (call.result(rows),)


def _differentiate_on_host(
    call: _Call, gradients: int, words: Any, solution: Any, *changes: Any
) -> Any:
    saved = call.kind, call.batch(words), _numbers(solution, call.packing.dtype)
    first, *rest = map(host.in_double, changes)
    with np.errstate(all="ignore"):
        if not gradients:
            return (on_host.push_forward(*saved, rest[0] if rest else None, first),), None
        # JAX's cotangents are the conjugates of gradients.
        lags_grad, x_grad = on_host.pull_back(*saved, first.conj(), gradients > 1)
    return (x_grad.conj(),) if lags_grad is None else (x_grad.conj(), lags_grad.conj()), None


def _apply_derivative(*arrays: Any, call: _Call, gradients: int) -> Any:
    results = _results(call, gradients, *(array.shape for array in arrays))
    return list(
        map(
            jnp.asarray,
            jax_callbacks.call(_differentiate_on_host, (call, gradients), results, False, *arrays),
        )
    )


@_derivative.def_abstract_eval
def _(*arrays: Any, call: _Call, gradients: int) -> Any:
    results = _results(call, gradients, *(array.shape for array in arrays))
    return [jax.core.ShapedArray(*result) for result in results]


def _batch_derivative(arrays: Any, axes: Any, **options: Any) -> Any:
    moved = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arrays, axes, strict=True)
    ]
    results = _derivative.bind(*moved, **options)
    return results, [0] * len(results)


def _transpose_derivative(
    cotangents: Any, words: Any, solution: Any, *changes: Any, call: _Call, gradients: int
) -> Any:
    if gradients:
        _refuse()
    cotangent = ad.instantiate_zeros(cotangents[0])
    found, summed = (
        _derivative.bind(words, solution, cotangent, call=call, gradients=len(changes)),
        [],
    )
    for change, gradient in zip(changes, found, strict=True):
        if ad.is_undefined_primal(change):
            shared = tuple(i for i, length in enumerate(change.aval.shape) if length == 1)
            summed.append(gradient.sum(shared, keepdims=True))
        else:
            summed.append(None)
    return None, None, *summed


_derivative.def_impl(_apply_derivative)
mlir.register_lowering(_derivative, mlir.lower_fun(_apply_derivative, multiple_results=True))
batching.primitive_batchers[_derivative] = _batch_derivative
ad.primitive_transposes[_derivative] = _transpose_derivative
ad.primitive_jvps[_derivative] = _refuse


def matrices(state: State) -> calls.Matrices:
    (m, _, n), batch = state.lags.shape[-3:], state.is_bad.shape
    packing = Packing(n, m, algebra.is_complex(state.lags))

    def apply(kind: str, rows: Any) -> Any:
        call, rows = _Call(kind, packing), jnp.zeros((*batch, 1, m, n)) if rows is None else rows
        return _result(
            call, state.lags.astype(call.dtype()), state.words, rows.astype(call.dtype())
        )

    return calls.Matrices(batch, *packing, state.is_bad, apply)
