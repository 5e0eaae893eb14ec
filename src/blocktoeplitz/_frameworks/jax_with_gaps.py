"""`with_gaps` for JAX. One call to the host gives a value with its gradients."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from . import jax_callbacks, with_gaps


def _refuse(*_: Any) -> Any:
    raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)


def logpdf(arrays: tuple[Any, ...], nan_policy: str, raises: bool) -> Any:
    """NumPy arrays among the ``arrays`` stay outside the rules, where JAX cannot round them."""
    moving = {i: array for i, array in enumerate(arrays) if not isinstance(array, np.ndarray)}
    kinds = [(arrays[-1].shape, float)] + [
        (own.shape, np.result_type(own.dtype, float)) for own in arrays
    ]
    results = tuple((shape, jax.dtypes.canonicalize_dtype(dtype)) for shape, dtype in kinds)

    def on_host(moving: dict[int, Any], has_gradients: bool) -> Any:
        given = (dict(enumerate(arrays)) | moving).values()
        options, wanted = (nan_policy, raises, has_gradients), results[: 1 + 4 * has_gradients]
        found = jax_callbacks.call(with_gaps.evaluate, options, wanted, True, *given)
        return list(map(jnp.asarray, found))

    value = jax.custom_jvp(lambda moving: on_host(moving, False)[0])
    value_and_gradients = jax.custom_jvp(lambda moving: on_host(moving, True))
    value_and_gradients.defjvp(_refuse)

    def rule(primals: Any, tangents: Any) -> Any:
        found, *gradients = value_and_gradients(*primals)
        changes = [
            with_gaps.contract(gradients[i], tangent, with_gaps.RANKS[i])
            for i, tangent in tangents[0].items()
            if not isinstance(tangent, SymbolicZero)
        ]
        return found, sum(changes, jnp.zeros_like(found))

    value.defjvp(rule, symbolic_zeros=True)
    return value(jax_callbacks.vary_like(moving, moving))
