"""JAX without float64: values and first derivatives are found on the host, which has float64.

A gradient is a small difference of large terms, so float32 would not do for any part of it. JAX
would round a float64 array, so what is kept between calls travels as the words of `jax_callbacks`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from scipy.linalg import LinAlgWarning

from .._base.arrays import REAL, Array
from .._base.errors import silenced
from . import algebra, calls, host, jax_callbacks, jax_native, on_host
from .jax_callbacks import to_words, words_like
from .jax_rules import with_rule
from .on_host import Packing
from .shapes import Shape

_ROUNDING_TOLERANCE = 1e-4  # how far rounding a saved matrix to float32 may move its inverse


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
        return jax.dtypes.canonicalize_dtype(complex if is_complex else float)

    def result(self, rows: Shape) -> tuple[Shape, np.dtype]:
        return rows if self.kind == "solve" else rows[:-2], self.dtype(True)


def _factor_on_host(raises: bool, blocks: Array, loading: Array) -> tuple[Any, Any]:
    state, is_bad = on_host.factor_to_state(blocks, loading)
    error = host.explain(blocks, loading, is_bad) if raises else None
    if error is not None and "float32" in str(error):
        error.args = (f"{error}. JAX has float64 only with jax_enable_x64",)
    return (state, is_bad), error


def factor(blocks: Any, loading: Any, raises: bool) -> State:
    """Each is a JAX array, or a NumPy array, which reaches the host unrounded."""
    (n, m, _), batch = blocks.shape[-3:], loading.shape
    size = Packing(n, m, algebra.is_complex(blocks)).size
    results = words_like((*batch, size), REAL), (batch, np.dtype(bool))
    words, is_bad = jax_callbacks.call(_factor_on_host, (raises,), results, raises, blocks, loading)
    with np.errstate(over="ignore"):  # the values of these lags are never read
        return State(_lags(blocks, loading, is_bad), jnp.asarray(words), jnp.asarray(is_bad))


def adopt(state: Any) -> Any:
    """The state as it is, unless it is a native one that lacks float64: that is factored again.

    JAX may already have rounded it: on its way into `jit`, or out of a pickle from version 1.0.0.
    """
    is_rounded = jnp.finfo(state.lags.dtype).bits < 64
    if isinstance(state, State) or (jax.config.jax_enable_x64 and not is_rounded):
        return state
    if not jax_callbacks.is_traced(state):
        blocks, loading = np.moveaxis(host.in_double(state.lags), -1, -3).copy(), np.zeros(())
        blocks[..., 0, :, :] *= 2
        blocks[np.asarray(state.is_bad)] = np.nan
        if not is_rounded or _has_same_ends(blocks, state):
            with jax.ensure_compile_time_eval():
                return factor(*host.broadcast(blocks, loading), False)
    raise ValueError(
        "this factorization was made with jax_enable_x64, and JAX has since rounded it to float32. "
        "Turn that option on before you load or use it, or factor the matrix again"
    )


def _has_same_ends(blocks: Array, state: jax_native.State) -> bool:
    sizes, axes = host.in_double(state.inverse.sizes)[..., None, :, :], (-1, -2, -3)
    with silenced(LinAlgWarning):
        found = host.factor_batch(blocks, np.zeros(()), True).ends * sizes
    change = np.abs(found - host.in_double(state.ends) * sizes).max(axes)
    return bool((change < _ROUNDING_TOLERANCE * np.abs(found).max(axes)).all())


@jax.jit
def _lags(blocks: Any, loading: Any, is_bad: Any) -> Any:
    lags = algebra.halved_lags(
        jnp, blocks, loading.real, np.eye(blocks.shape[-1], dtype=np.float32)
    )
    return jnp.where(is_bad[..., None, None, None], 0, lags)


def _evaluate_on_host(call: _Call, state: Array, x: Array) -> tuple[Any, None]:
    return on_host.evaluate(call.kind, on_host.batch_from_state(call.packing, state), x), None


def _result(call: _Call, lags: Any, words: Any, x: Any) -> Any:
    """A constant ``x`` may be words too."""
    rows = x.shape[: lags.ndim]
    results = call.result(rows), words_like(rows, call.packing.dtype)
    result, solution = jax_callbacks.call(_evaluate_on_host, (call,), results, False, words, x)
    return with_rule(partial(_result_tangent, call), result, (lags, x, words, solution))


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(
        "blocktoeplitz.jax has only first derivatives in single precision. For higher ones, "
        'call jax.config.update("jax_enable_x64", True) before the matrix is factored'
    )


def _result_tangent(call: _Call, primals: Any, tangents: Any) -> Any:
    (lags, x, words, solution), (lags_tangent, x_tangent, *_) = primals, tangents
    zeros = jnp.zeros_like(x, lags.dtype, x.shape[: lags.ndim])
    changes = [zeros if x_tangent is None or x.dtype == jax_callbacks.WORD else x_tangent]
    changes += [] if lags_tangent is None else [lags_tangent]
    solution = with_rule(_refuse, solution, (lags, x))
    return _derivative.bind(words, solution, *changes, call=call, gradients=0)[0]


# The derivative is one linear operation, in either direction, so that JAX can transpose it.
# With `gradients=0` it takes the changes of x and perhaps of the lags, and gives the result's.
# With 1 it takes the gradient in the result and gives that in x; with 2, that in the lags too.
_derivative = Primitive("blocktoeplitz_derivative")
_derivative.multiple_results = True


def _differentiate_on_host(
    call: _Call, gradients: int, state: Array, solution: Array, change: Array, *rest: Array
) -> Any:
    saved = call.kind, on_host.batch_from_state(call.packing, state), solution
    if not gradients:
        return (on_host.push_forward(*saved, rest[0] if rest else None, change),), None
    # JAX's cotangents are the conjugates of gradients.
    lags_grad, x_grad = on_host.pull_back(*saved, change.conj(), gradients > 1)
    return (x_grad.conj(),) if lags_grad is None else (x_grad.conj(), lags_grad.conj()), None


def _apply_derivative(*arrays: Any, call: _Call, gradients: int) -> Any:
    (words, solution, *_), (n, m, _) = arrays, call.packing
    batch = np.broadcast_shapes(*(array.shape[: words.ndim - 2] for array in arrays))
    rows = (*batch, solution.shape[-4], m, n)
    both = (rows, call.dtype()), ((*batch, m, m, n), call.dtype())
    results = both[:gradients] if gradients else (call.result(rows),)
    found = jax_callbacks.call(_differentiate_on_host, (call, gradients), results, False, *arrays)
    return list(map(jnp.asarray, found))


@_derivative.def_abstract_eval
def _(*arrays: Any, **options: Any) -> Any:
    return jax.make_jaxpr(partial(_apply_derivative, **options))(*arrays).out_avals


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
            zeros = ad.instantiate_zeros(ad.Zero(change.aval))  # which give it the right sharding
            summed.append(zeros + gradient.sum(shared, keepdims=True))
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
        call, rows = _Call(kind, packing), np.zeros((*batch, 1, m, n)) if rows is None else rows
        rows = to_words(rows) if isinstance(rows, np.ndarray) else rows.astype(call.dtype())
        words = state.words.reshape(*batch, packing.size, 2)  # in a pickle from 1.0.0 they are flat
        given = state.lags.astype(call.dtype()), words, rows
        return _result(call, *jax_callbacks.vary_like(given, given))

    return calls.Matrices(batch, *packing, state.is_bad, apply)
