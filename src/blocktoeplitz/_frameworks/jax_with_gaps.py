"""`with_gaps` for JAX. One call to the host gives a value with its gradients.

One long series with no gaps comes this way too. The native route would take many FFTs of the
whole of it, where the host's kernels can use a short memory.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad

from . import calls, jax_native, with_gaps
from .jax_primitives import Callback, Results, is_traced, unrounded, vary_like

_LONG_SERIES = 1 << 15  # entries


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

    x, noise, blocks, loading = with_gaps.broadcast(jnp, x, noise, blocks, loading)
    in_double = (own.astype(np.result_type(own.dtype, float)) for own in (blocks, x))
    values, pull_back = jax.vjp(logpdf, *in_double)
    blocks_grad, x_grad = pull_back(jnp.ones_like(values))
    return jnp.concatenate([blocks_grad, x_grad[..., None], noise[..., None]], -1).conj()


@Callback
def _with_gaps(has_gaps: bool, *given: Any) -> Any:
    """``has_gaps`` is only for the rule below."""
    return with_gaps.evaluate(*given)


def _jvp(arrays: Any, tangents: Any, options: Any, results: Results) -> Any:
    has_gaps, nan_policy, raises, has_gradients = options
    value_type, ((*leading, m, _), dtype) = results
    value, gradients = _with_gaps.bind(
        *arrays,
        options=(has_gaps, nan_policy, raises, True),
        results=(value_type, ((*leading, m, m + 2), dtype)),
    )
    changes = [None if isinstance(own, ad.Zero) else own for own in tangents]
    change = with_gaps.contract(gradients, arrays, changes)
    if not has_gradients:
        return (value, gradients[..., :0]), (change, jnp.zeros_like(gradients[..., :0]))
    if has_gaps:
        raise NotImplementedError(with_gaps.NO_HIGHER_DERIVATIVES)
    moving = {i: own for i, own in enumerate(changes) if own is not None}
    curvature = jax.jvp(
        lambda point: _natively(raises, *(dict(enumerate(arrays)) | point).values()),
        ({i: arrays[i] for i in moving},),
        (moving,),
    )[1]
    return (value, gradients), (change, curvature)


ad.primitive_jvps[_with_gaps] = _jvp


def logpdf(arrays: tuple[Any, ...], nan_policy: str, raises: bool, has_gaps: bool) -> Any:
    shape = with_gaps.gradient_shape(arrays, False)
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(arrays[2].dtype, float))
    results = (shape[:-3], np.finfo(dtype).dtype), (shape, dtype)
    given = list(map(unrounded, arrays))
    options = has_gaps, nan_policy, raises, False
    return jnp.asarray(_with_gaps(options, results, *vary_like(given, given))[0])
