"""`with_gaps` for JAX. One call to the host gives a value with its gradients.

One long series with no gaps comes this way too. The native route would take many FFTs of the
whole of it, where the host's kernels can use a short memory.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from . import calls, jax_callbacks, jax_native, with_gaps
from .jax_callbacks import is_traced
from .jax_rules import with_rule

_LONG_SERIES = 1 << 15  # entries
_Zero = SymbolicZero | None


def is_quicker(x: Any, blocks: Any, loading: Any) -> bool:
    """Whether it beats the native route, which factors a fixed matrix only once."""
    is_one_long_series = x.size >= _LONG_SERIES and x.size == np.prod(x.shape[-2:])
    is_fixed = is_traced(x) and not is_traced(blocks, loading)
    is_on_cpu = jax.default_backend() == "cpu"
    return is_one_long_series and not is_fixed and is_on_cpu and jax.config.jax_enable_x64


def _natively(raises: bool, x: Any, noise: Any, blocks: Any, loading: Any) -> Any:
    """The gradients of `with_gaps.evaluate` for complete series, by operations with derivatives."""

    def logpdf(blocks: Any, x: Any) -> Any:
        matrices = jax_native.matrices(jax_native.factor(blocks, loading, raises))
        return calls.evaluate(jnp, "logpdf", matrices, x, not raises)

    in_double = (own.astype(np.result_type(own.dtype, float)) for own in (blocks, x))
    values, pull_back = jax.vjp(logpdf, *in_double)
    blocks_grad, x_grad = pull_back(jnp.ones_like(values))
    return jnp.concatenate([blocks_grad, x_grad[..., None], noise[..., None]], -1).conj()


def logpdf(arrays: tuple[Any, ...], nan_policy: str, raises: bool, has_gaps: bool) -> Any:
    """NumPy arrays among the ``arrays`` stay outside the rules, where JAX cannot round them."""
    fixed = {i: own if isinstance(own, np.ndarray) else None for i, own in enumerate(arrays)}
    moving = {i: own for i, own in enumerate(arrays) if fixed[i] is None}
    batch, shape = arrays[3].shape, with_gaps.gradient_shape(arrays[2])
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(arrays[2].dtype, float))

    def on_host(has_gradients: bool, moving: dict[int, Any]) -> Any:
        results = (
            (batch, np.finfo(dtype).dtype),
            (batch + (shape if has_gradients else (0,)), dtype),
        )
        options, given = (nan_policy, raises, has_gradients), (fixed | moving).values()
        found = jax_callbacks.call(with_gaps.evaluate, options, results, True, *given)
        value, gradients = map(jnp.asarray, found)
        return with_rule(lambda *both: value_and_tangent(*both)[1], value, moving), gradients

    def value_and_tangent(moving: dict[int, Any], tangents: dict[int, Any]) -> Any:
        value, gradients = on_host(True, moving)
        gradients = with_rule(gradients_tangent, gradients, moving)
        changes = [(i, own) for i, own in tangents.items() if not isinstance(own, _Zero)]
        given = list((fixed | moving).values())
        return value, jnp.zeros_like(value) + with_gaps.contract(gradients, given, changes)

    def gradients_tangent(moving: dict[int, Any], tangents: dict[int, Any]) -> Any:
        if has_gaps:
            raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)
        changes = {i: own for i, own in tangents.items() if own is not None}
        point = {i: moving[i] for i in changes}
        return jax.jvp(
            lambda own: _natively(raises, *(fixed | moving | own).values()), (point,), (changes,)
        )[1]

    # The rule of `on_host` is enough, but this one spares it a call for the value alone.
    value = jax.custom_jvp(lambda moving: on_host(False, moving)[0])
    value.defjvp(lambda primals, tangents: value_and_tangent(*primals, *tangents), True)
    return value(jax_callbacks.vary_like(moving, moving))
