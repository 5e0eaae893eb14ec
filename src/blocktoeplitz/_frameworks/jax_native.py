"""JAX in float64: everything after the factorization is JAX's own operations."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from .._base.arrays import Array
from . import algebra, calls, host, jax_callbacks
from .algebra import Inverse


class State(NamedTuple):
    """Only ``lags`` and the symbol of ``inverse`` carry derivatives."""

    lags: Any
    inverse: Inverse
    ends: Any
    logdet: Any
    is_bad: Any


def _factor_on_host(raises: bool, blocks: Array, loading: Array) -> tuple[Any, Any]:
    found = host.factor_batch(blocks, loading, may_be_tiny=False)
    return found, host.explain(blocks, loading, found.is_bad) if raises else None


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
    found = jax_callbacks.call(_factor_on_host, (raises,), results, raises, blocks, loading)
    return _build_state(blocks, loading, *found)


def _solve(inverse: Inverse, b: Any) -> Any:
    fixed = lax.stop_gradient(inverse)

    def solve(_: Any, b: Any) -> Any:
        return algebra.solve(jnp, fixed, b, lax.while_loop)[0]

    product = partial(algebra.product, jnp, inverse.symbol)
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
    change = (
        jnp.zeros_like(value)
        if isinstance(x_tangent, SymbolicZero)
        else 2 * algebra.inner(y, x_tangent)
    )
    if not isinstance(inverse_tangent.symbol, SymbolicZero):
        change -= algebra.inner(y, algebra.product(jnp, inverse_tangent.symbol, y))
    return value, change


@jax.custom_jvp
def _solved_ends(inverse: Inverse, ends: Any) -> Any:
    """``ends`` unchanged, but with the derivative of a solve with fixed right-hand sides."""
    return ends


@_solved_ends.defjvp
def _(primals: Any, tangents: Any) -> Any:
    ends = _solved_ends(*primals)
    return ends, -_solve(primals[0], algebra.product(jnp, tangents[0].symbol, ends))


@jax.custom_jvp
def _logdet(lags: Any, inverse: Inverse, ends: Any, value: Any) -> Any:
    return value


@_logdet.defjvp
def _(primals: Any, tangents: Any) -> Any:
    _, inverse, ends, _ = primals
    ramp = jnp.arange(ends.shape[-1], 0, -1)
    gradient = algebra.logdet_gradient(jnp, _solved_ends(inverse, ends), ends, ramp)
    return _logdet(*primals), algebra.inner(gradient, tangents[0]).sum(-1)


def matrices(state: State) -> calls.Matrices:
    (m, _, n), is_complex = state.lags.shape[-3:], algebra.is_complex(state.lags)

    def apply(kind: str, rows: Any) -> Any:
        own, rows = jax_callbacks.vary_like((state, rows), (state, rows))
        if kind == "solve":
            return _solve(own.inverse, rows.astype(own.lags.dtype))
        logdet = _logdet(own.lags, own.inverse, own.ends, own.logdet)
        if kind == "logdet":
            return logdet[..., None]
        distances = _distances(own.inverse, rows.astype(own.lags.dtype))
        return algebra.log_density(logdet, distances, m * n, is_complex)

    sizes = state.inverse.sizes
    return calls.Matrices(state.is_bad.shape, n, m, is_complex, state.is_bad, apply, sizes)
