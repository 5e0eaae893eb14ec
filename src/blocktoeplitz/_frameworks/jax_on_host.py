"""JAX without float64: values and first derivatives are found on the host, which has float64.

A gradient is a small difference of large terms, so float32 would not do for any part of it. JAX
would round a float64 array, so what is kept between calls travels as `jax_primitives`' words.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad
from scipy.linalg import LinAlgWarning

from .._base.arrays import REAL, Array
from .._base.errors import silenced
from . import algebra, calls, host, jax_native, jax_primitives, on_host
from .jax_primitives import Callback, Results, with_rule, words_like
from .on_host import Packing

_ROUNDING_TOLERANCE = 1e-4  # how far rounding a saved matrix to float32 may move its inverse


class State(NamedTuple):
    """``words`` is the packed state of `on_host`. ``lags`` is there only to carry derivatives."""

    lags: Any
    words: Any
    is_bad: Any


@Callback
def _factor_to_state(raises: bool, blocks: Array, loading: Array) -> tuple[Array, Array]:
    state, is_bad = on_host.factor_to_state(blocks, loading)
    try:
        host.require_good(blocks, loading, is_bad & raises)
    except ValueError as error:
        if "float32" in str(error):
            error.args = (f"{error}. JAX has float64 only with jax_enable_x64",)
        raise
    return state, is_bad


def factor(blocks: Any, loading: Any, raises: bool) -> State:
    """Each is a JAX array, or a NumPy array, which reaches the host unrounded."""
    (n, m, _), batch = blocks.shape[-3:], loading.shape
    size = Packing(n, m, algebra.is_complex(blocks)).size
    results = words_like((*batch, size), REAL), (batch, np.dtype(bool))
    words, is_bad = _factor_to_state((raises,), results, blocks, loading)
    with np.errstate(over="ignore"):  # the values of these lags are never read
        return State(_lags(blocks, loading, is_bad), jnp.asarray(words), jnp.asarray(is_bad))


def adopt(state: Any) -> Any:
    """The state as it is, unless it is a native one that lacks float64: that is factored again.

    JAX may already have rounded it: on its way into `jit`, or out of a pickle from version 1.0.0.
    """
    is_rounded = jnp.finfo(state.lags.dtype).bits < 64
    if isinstance(state, State) or (jax.config.jax_enable_x64 and not is_rounded):
        return state
    if not jax_primitives.is_traced(state):
        blocks = np.moveaxis(host.in_double(state.lags), -1, -3).copy()
        blocks[..., 0, :, :] *= 2
        blocks[np.asarray(state.is_bad)] = np.nan
        if not is_rounded or _has_same_ends(blocks, state):
            with jax.ensure_compile_time_eval():
                return factor(blocks, np.zeros(state.is_bad.shape), False)
    raise ValueError(
        "this factorization was made with jax_enable_x64, and JAX has since rounded it to float32. "
        "Turn that option on before you load or use it, or factor the matrix again"
    )


def _has_same_ends(blocks: Array, state: jax_native.State) -> bool:
    sizes, axes = host.in_double(state.inverse.sizes)[..., None, :, :], (-1, -2, -3)
    with silenced(LinAlgWarning):
        found = host.factor_batch(blocks, np.zeros(()), True)[0] * sizes
    change = np.abs(found - host.in_double(state.ends) * sizes).max(axes)
    return bool((change < _ROUNDING_TOLERANCE * np.abs(found).max(axes)).all())


@jax.jit
def _lags(blocks: Any, loading: Any, is_bad: Any) -> Any:
    lags = algebra.halved_lags(
        jnp, blocks, loading.real, np.eye(blocks.shape[-1], dtype=np.float32)
    )
    return jnp.where(is_bad[..., None, None, None], 0, lags)


@Callback
def _evaluate(kind: str, packing: Packing, state: Array, x: Array) -> tuple[Array, Array]:
    return on_host.evaluate(kind, on_host.batch_from_state(packing, state), x)


def _result(kind: str, packing: Packing, lags: Any, words: Any, x: Any) -> Any:
    """A constant ``x`` may be words too."""
    rows, dtype = x.shape[: lags.ndim], lags.dtype
    own = (rows, dtype) if kind == "solve" else (rows[:-2], np.finfo(dtype).dtype)

    def tangent(primals: Any, tangents: Any) -> Any:
        (lags, x, words, solution), (lags_tangent, x_tangent, *_) = primals, tangents
        changes = [jnp.zeros_like(x, dtype, rows) if x_tangent is None else x_tangent]
        changes += [] if lags_tangent is None else [lags_tangent]
        solution = with_rule(_refuse, solution, (lags, x))
        return jnp.asarray(_derivative((kind, packing, 0), (own,), words, solution, *changes)[0])

    result, solution = _evaluate((kind, packing), (own, words_like(rows, packing.dtype)), words, x)
    return with_rule(tangent, result, (lags, x, words, solution))


def _refuse(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(
        "blocktoeplitz.jax has only first derivatives in single precision. For higher ones, "
        'call jax.config.update("jax_enable_x64", True) before the matrix is factored'
    )


@Callback
def _derivative(kind: str, packing: Packing, gradients: int, state: Array, *arrays: Array) -> Any:
    """One linear operation, in either direction, so that JAX can transpose it.

    The first array is the solution. With no ``gradients``, the rest are the changes of ``x`` and
    perhaps of the lags, and it gives the result's. With 1, it takes the gradient in the result and
    gives that in ``x``; with 2, that in the lags too.
    """
    batch, (solution, change, *rest) = on_host.batch_from_state(packing, state), arrays
    if not gradients:
        return (on_host.push_forward(kind, batch, solution, change, *rest),)
    # JAX's cotangents are the conjugates of gradients.
    found = on_host.pull_back(kind, batch, solution, change.conj(), gradients > 1)
    return [own.conj() for own in reversed(found) if own is not None]


def _transpose(
    cotangents: Any, words: Any, solution: Any, *changes: Any, options: Any, results: Results
) -> Any:
    kind, packing, gradients = options
    if gradients:
        _refuse()
    cotangent, batch = ad.instantiate_zeros(cotangents[0]), results[0][0][: words.ndim - 2]
    types = [own.aval if ad.is_undefined_primal(own) else own for own in changes]
    results = tuple(((*batch, *own.shape[-3:]), own.dtype) for own in types)
    found = _derivative((kind, packing, len(changes)), results, words, solution, cotangent)
    return None, None, *map(_sum_shared, found, changes)


def _sum_shared(gradient: Any, change: Any) -> Any:
    """The gradient, summed over the axes along which ``change`` was broadcast."""
    if not ad.is_undefined_primal(change):
        return None
    shared = tuple(i for i, length in enumerate(change.aval.shape) if length == 1)
    zeros = ad.instantiate_zeros(ad.Zero(change.aval))  # which give it the right sharding
    return jnp.add(zeros, gradient.sum(shared, keepdims=True))


ad.primitive_transposes[_derivative] = _transpose
ad.primitive_jvps[_derivative] = _refuse


def matrices(state: State) -> calls.Matrices:
    (m, _, n), batch = state.lags.shape[-3:], state.is_bad.shape
    packing = Packing(n, m, algebra.is_complex(state.lags))

    def apply(kind: str, rows: Any) -> Any:
        dtype = jax.dtypes.canonicalize_dtype(packing.dtype)
        rows = np.zeros((*batch, 1, m, n)) if rows is None else rows
        rows = (
            jax_primitives.unrounded(rows) if isinstance(rows, np.ndarray) else rows.astype(dtype)
        )
        words = state.words.reshape(*batch, packing.size, 2)  # in a pickle from 1.0.0 they are flat
        given = state.lags.astype(dtype), words, rows
        return _result(kind, packing, *jax_primitives.vary_like(given, given))

    return calls.Matrices(batch, *packing, state.is_bad, apply)
