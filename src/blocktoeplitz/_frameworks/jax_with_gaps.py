"""`with_gaps` for JAX. One call to the host gives a value with its gradients.

One long series with no gaps comes this way too. The native route would take many FFTs of the
whole of it, where the host's kernels can use a short memory.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from . import calls, jax_callbacks, jax_native, with_gaps
from .jax_callbacks import is_traced

_LONG_SERIES = 1 << 15  # entries


def is_quicker(x: Any, blocks: Any, loading: Any) -> bool:
    """Whether it beats the native route, which factors a fixed matrix only once."""
    is_one_long_series = x.size >= _LONG_SERIES and x.size == np.prod(x.shape[-2:])
    is_fixed = is_traced(x) and not is_traced(blocks, loading)
    is_on_cpu = jax.default_backend() == "cpu"
    return is_one_long_series and not is_fixed and is_on_cpu and jax.config.jax_enable_x64


def _natively(raises: bool, x: Any, noise: Any, blocks: Any, loading: Any) -> tuple[Any, Any]:
    """As `with_gaps.evaluate` for complete series, but by operations that have derivatives."""

    def logpdf(blocks: Any, x: Any) -> Any:
        matrices = jax_native.matrices(jax_native.factor(blocks, loading, raises))
        return calls.evaluate(jnp, "logpdf", matrices, x, not raises)

    in_double = (own.astype(np.result_type(own.dtype, float)) for own in (blocks, x))
    values, pull_back = jax.vjp(logpdf, *in_double)
    blocks_grad, x_grad = pull_back(jnp.ones_like(values))
    return values, jnp.concatenate([blocks_grad, x_grad[..., None], noise[..., None]], -1).conj()


def logpdf(arrays: tuple[Any, ...], nan_policy: str, raises: bool, has_gaps: bool) -> Any:
    """NumPy arrays among the ``arrays`` stay outside the rules, where JAX cannot round them."""
    fixed = dict(enumerate(arrays))
    moving = {i: array for i, array in fixed.items() if not isinstance(array, np.ndarray)}
    blocks, batch = arrays[2], arrays[3].shape
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(blocks.dtype, float))

    def on_host(has_gradients: bool, moving: dict[int, Any]) -> Any:
        shape = with_gaps.gradient_shape(blocks) if has_gradients else (0,)
        results = (batch, np.finfo(dtype).dtype), (batch + shape, dtype)
        options, given = (nan_policy, raises, has_gradients), (fixed | moving).values()
        found = jax_callbacks.call(with_gaps.evaluate, options, results, True, *given)
        return tuple(map(jnp.asarray, found))

    value = jax.custom_jvp(lambda moving: on_host(False, moving)[0])
    value_and_gradients = jax.custom_jvp(lambda moving: on_host(True, moving))

    @partial(value.defjvp, symbolic_zeros=True)
    def _(primals: Any, tangents: Any) -> Any:
        found, gradients = value_and_gradients(*primals)
        changes = {i: own for i, own in tangents[0].items() if not isinstance(own, SymbolicZero)}
        return found, jnp.zeros_like(found) + with_gaps.contract(gradients, arrays, changes.items())

    @value_and_gradients.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        if has_gaps:
            raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)
        return jax.jvp(lambda own: _natively(raises, *(fixed | own).values()), primals, tangents)

    return value(jax_callbacks.vary_like(moving, moving))
