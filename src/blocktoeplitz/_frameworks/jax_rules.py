"""Giving a derivative to a value that came from the host.

`jax.custom_jvp` alone will not do. When `scan` is linearized JAX drops such rules, and any later
derivative of the value is then silently zero. A primitive is never dropped.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Rule = Callable[[Any, Any], Any]
"""Given the inputs and their tangents, with None for a zero, it returns the value's tangent."""

_ruled, transposed_in_x64 = Primitive("blocktoeplitz_rule"), Primitive("blocktoeplitz_x64")


def with_rule(rule: Rule, value: Any, inputs: Any) -> Any:
    """The value, with its derivative in the pytree ``inputs``. The rule must hold no tracer."""
    leaves, tree = jax.tree.flatten(inputs)
    return _ruled.bind(value, *leaves, rule=lambda *both: rule(*map(tree.unflatten, both)))


def _jvp(primals: Any, tangents: Any, rule: Rule) -> Any:
    changes = [None if isinstance(own, ad.Zero) else own for own in tangents[1:]]
    return _ruled.bind(*primals, rule=rule), rule(list(primals[1:]), changes)


def _batch(arrays: Any, axes: Any, rule: Rule) -> Any:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    value = jax.vmap(jnp.asarray, axes[0], axis_size=size)(arrays[0])
    mapped = jax.vmap(rule, (list(axes[1:]),) * 2, axis_size=size)
    return _ruled.bind(value, *arrays[1:], rule=mapped), 0


def _refuse_transpose(*_: Any, **__: Any) -> Any:
    raise NotImplementedError(
        "jax.linear_transpose cannot pass through this call to blocktoeplitz, whose checks and "
        "calls to the host are not linear. Use jax.vjp"
    )


def _require_x64(cotangent: Any, _: Any) -> Any:
    """JAX's own transpose of an FFT would otherwise fail on a bare assertion."""
    if not jax.config.jax_enable_x64:
        raise ValueError(
            "the backward pass needs jax_enable_x64, as the forward pass had it. Take the gradient "
            "inside the `with jax.enable_x64()` block"
        )
    return [cotangent]


for _identity in _ruled, transposed_in_x64:
    _identity.def_impl(lambda value, *_, **__: jnp.asarray(value))
    _identity.def_abstract_eval(lambda value, *_, **__: value)
    mlir.register_lowering(_identity, lambda _, value, *__, **___: [value])
ad.primitive_jvps[_ruled], ad.primitive_transposes[_ruled] = _jvp, _refuse_transpose
batching.primitive_batchers[_ruled] = _batch
ad.deflinear2(transposed_in_x64, _require_x64)
batching.defvectorized(transposed_in_x64)
