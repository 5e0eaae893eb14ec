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

_ruled = Primitive("blocktoeplitz_rule")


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


_ruled.def_impl(lambda value, *_, rule: jnp.asarray(value))
_ruled.def_abstract_eval(lambda value, *_, rule: value)
mlir.register_lowering(_ruled, lambda _, value, *__, rule: [value])
ad.primitive_jvps[_ruled] = _jvp
batching.primitive_batchers[_ruled] = _batch
