"""JAX in float64: everything after the factorization is JAX's own operations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array
from . import algebra, calls, host, jax_primitives
from .algebra import Inverse
from .jax_primitives import transposed_in_x64, with_rule


class State(NamedTuple):
    """Only ``lags`` and the symbol of ``inverse`` carry derivatives."""

    lags: Any
    inverse: Inverse
    ends: Any
    logdet: Any
    is_bad: Any


@jax_primitives.Callback
def _factor(raises: bool, blocks: Array, loading: Array) -> tuple[Array, Array, Array]:
    ends, logdet, is_bad = host.factor_batch(blocks, loading, may_be_tiny=False)
    if raises:
        host.require_good(blocks, loading, is_bad)
    return ends, logdet, is_bad


@jax.jit
def _build_state(blocks: Any, loading: Any, ends: Any, logdet: Any, is_bad: Any) -> State:
    n, m, _ = blocks.shape[-3:]
    blocks, loading = blocks.astype(ends.dtype), loading.real.astype(float)
    blocks = jnp.where(is_bad[..., None, None, None], host.identity(n, m), blocks)
    lags = algebra.halved_lags(jnp, blocks, jnp.where(is_bad, 0, loading), np.eye(m))
    inverse = algebra.prepare(jnp, lags, ends, jnp.arange(n, 0, -1))
    inverse = inverse._replace(sizes=lax.stop_gradient(inverse.sizes))
    return State(lags, inverse, ends, logdet, is_bad)


def factor(blocks: Any, loading: Any, raises: bool) -> State:
    (n, m, _), batch = blocks.shape[-3:], loading.shape
    results = (
        ((*batch, 2 * m, m, n), jnp.promote_types(blocks.dtype, np.float64)),
        (batch, np.dtype(float)),
        (batch, np.dtype(bool)),
    )
    return _build_state(blocks, loading, *_factor((raises,), results, blocks, loading))


def _product(symbol: Any, x: Any) -> Any:
    return transposed_in_x64.bind(algebra.product(jnp, symbol, x))


def _solve(inverse: Inverse, b: Any) -> Any:
    fixed = lax.stop_gradient(inverse)

    def solve(_: Any, b: Any) -> Any:
        return algebra.solve(jnp, fixed, b, lax.while_loop)[0]

    product = partial(_product, inverse.symbol)
    return lax.custom_linear_solve(product, b, solve, lambda _, b: solve(_, b.conj()).conj())


@jax.custom_jvp
def _distances(inverse: Inverse, x: Any) -> Any:
    """``x^H R^-1 x`` for each row."""
    return algebra.inner(x, _solve(inverse, x))


@partial(_distances.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> Any:
    """A rule of its own spares the second solve that the rule for `_solve` would make."""
    (inverse, x), (inverse_tangent, x_tangent) = primals, tangents
    y = _solve(inverse, x)
    value = algebra.inner(x, y)
    change = jnp.zeros_like(value)
    if not isinstance(x_tangent, SymbolicZero):
        change += 2 * algebra.inner(y, x_tangent)
    if not isinstance(inverse_tangent.symbol, SymbolicZero):
        change -= algebra.inner(y, _product(inverse_tangent.symbol, y))
    return value, change


def _solved_ends(inverse: Inverse, ends: Any) -> Any:
    """``ends`` unchanged, but with the derivative of a solve with fixed right-hand sides."""
    return with_rule(_ends_tangent, ends, (inverse, ends))


def _ends_tangent(primals: Any, tangents: Any) -> Any:
    ends, symbol_tangent = _solved_ends(*primals), tangents[0].symbol
    if symbol_tangent is None:
        return jnp.zeros_like(ends)
    return -_solve(primals[0], _product(symbol_tangent, ends))


def _logdet_tangent(state: State, tangents: State) -> Any:
    if tangents.lags is None:
        return jnp.zeros_like(state.logdet)
    ends, ramp = state.ends, jnp.arange(state.ends.shape[-1], 0, -1)
    gradient = algebra.logdet_gradient(jnp, _solved_ends(state.inverse, ends), ends, ramp)
    return algebra.inner(gradient, tangents.lags).sum(-1)


def matrices(state: State) -> calls.Matrices:
    (m, _, n), is_complex = state.lags.shape[-3:], algebra.is_complex(state.lags)

    def apply(kind: str, rows: Any) -> Any:
        own, rows = jax_primitives.vary_like((state, rows), (state, rows))
        if kind == "solve":
            return _solve(own.inverse, rows.astype(own.lags.dtype))
        logdet = with_rule(_logdet_tangent, own.logdet, own)
        if kind == "logdet":
            return logdet[..., None]
        distances = _distances(own.inverse, rows.astype(own.lags.dtype))
        return algebra.log_density(logdet, distances, m * n, is_complex)

    sizes = state.inverse.sizes
    return calls.Matrices(state.is_bad.shape, n, m, is_complex, state.is_bad, apply, sizes)
