"""Our primitives for JAX, which call NumPy, give its results derivatives, and raise errors.

JAX rounds double precision wherever x64 is off, as it is on a callback's own thread under
``with jax.enable_x64()``. There such numbers travel as *words*: the bits of each, along a new last
axis of two 32-bit integers, or four if it is complex.

`jax.custom_jvp` alone will not do for a derivative. When `scan` is linearized JAX drops such rules,
and any later derivative of the value is then silently zero. A primitive is never dropped.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._base.arrays import COMPLEX, REAL, Array
from . import host
from .calls import Shape

WORD = np.dtype(np.uint32)
_SWITCHES: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
Results = tuple[tuple[Shape, np.dtype], ...]
Rule = Callable[[Any, Any], Any]
"""Given the inputs and their tangents, with None for a zero, it returns the value's tangent."""

_ruled, transposed_in_x64 = Primitive("blocktoeplitz_rule"), Primitive("blocktoeplitz_x64")


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


def vary_like(values: Any, others: Any) -> Any:
    """The same values, but marked for `jax.shard_map` as varying wherever any of ``others`` does.

    JAX goes by that mark to sum a gradient over devices. Its own operations pass the mark on, but
    custom rules do not.
    """
    if not is_traced(others):
        return values
    never = sum(jnp.zeros_like(other, WORD, ()) for other in jax.tree.leaves(others)) > 0
    return jax.tree.map(lambda value: jnp.where(never, jnp.zeros_like(value), value), values)


def words_like(shape: Shape, dtype: np.dtype) -> tuple[Shape, np.dtype]:
    """The shape and dtype of the words of an array in double precision; any other's own."""
    return ((*shape, dtype.itemsize // 4), WORD) if dtype in (REAL, COMPLEX) else (shape, dtype)


def _to_words(array: Array) -> Array:
    return np.ascontiguousarray(array[..., None]).view(WORD)


def unrounded(array: Any) -> Any:
    """The words of a NumPy array that JAX would round; any other array as it is."""
    is_at_risk = isinstance(array, np.ndarray) and not jax.config.jax_enable_x64
    return _to_words(array) if is_at_risk and array.dtype in (REAL, COMPLEX) else array


def _from_words(words: Any) -> Any:
    if not is_traced(words):
        return np.ascontiguousarray(words).view(REAL if words.shape[-1] == 2 else COMPLEX)[..., 0]
    real = lax.bitcast_convert_type(words[..., :2], REAL)
    return real if words.shape[-1] == 2 else lax.complex(real, _from_words(words[..., 2:]))


def _find_sharding(context: Any) -> Any:
    """What makes a program that JAX spreads over devices call back from just one of them.

    JAX's function for it is private. Without it each device does the same work, which is slower.
    """
    find = getattr(jax._src.callback, "_callback_op_sharding", None)
    given = context.module_context.axis_context, None, context.avals_out
    return find and find(*given[: find.__code__.co_argcount])  # JAX 0.4 takes only two


class Callback(Primitive):
    """A primitive that runs ``task`` on the host. It has no derivative, unless it is given a rule.

    The task takes options and then NumPy arrays in double precision, and returns a tuple of arrays.
    To it a ``vmap`` is one more batch axis, of length 1 in an array that is not mapped.

    `jax.pure_callback` would not do. It hands the copying of large arguments to the threads that
    run programs, and so hangs when each of those is in a callback.
    """

    multiple_results = True

    def __init__(self, task: Callable[..., Any]) -> None:
        super().__init__(f"blocktoeplitz{task.__name__}")
        self._task, self._jitted = task, jax.jit(self.bind, static_argnames=("options", "results"))
        self.def_impl(lambda *arrays, **both: list(map(jnp.asarray, self._run(*arrays, **both))))
        self.def_abstract_eval(self._find_types)
        batching.primitive_batchers[self] = self._batch
        mlir.register_lowering(self, self._lower)

    def __call__(self, options: tuple[Any, ...], results: Results, *arrays: Any) -> Any:
        """``results`` gives each result's shape and dtype.

        If no array is traced the task runs at once, even under `jit`, and gives NumPy arrays.
        """
        if self not in ad.primitive_jvps:
            arrays = tuple(lax.stop_gradient(x) if is_traced(x) else x for x in arrays)
        if not is_traced(arrays):
            return self._run(*arrays, options=options, results=results)
        return self.bind(*map(unrounded, arrays), options=options, results=results)

    def _run(self, *arrays: Any, options: Any, results: Results) -> list[Array]:
        given = (_from_words(x) if x.dtype == WORD else host.in_double(x) for x in arrays)
        with np.errstate(all="ignore"):
            found = map(np.asarray, self._task(*options, *given))
            return [
                np.broadcast_to(_to_words(x) if dtype == WORD else np.asarray(x, dtype), shape)
                for x, (shape, dtype) in zip(found, results, strict=True)
            ]

    def _find_types(self, *arrays: Any, options: Any, results: Results) -> Any:
        def blank(*arrays: Any) -> Any:
            return vary_like([jnp.zeros(*result) for result in results], arrays)

        if any(jax.dtypes.canonicalize_dtype(dtype) != dtype for _, dtype in results):
            raise ValueError(
                "this call was traced with jax_enable_x64, and is being transformed without it. "
                "Apply grad or vmap inside the `with jax.enable_x64()` block"
            )
        return jax.make_jaxpr(blank)(*arrays).out_avals

    def _batch(self, arrays: Any, axes: Any, options: Any, results: Results) -> Any:
        pairs = list(zip(arrays, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        moved = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        results = tuple(((size, *shape), dtype) for shape, dtype in results)
        # Jitted, so that under `vmap` every error is of JAX's own class.
        return self._jitted(*moved, options=options, results=results), [0] * len(results)

    def _lower(self, context: Any, *operands: Any, options: Any, results: Results) -> Any:
        def receive(*sent: Any) -> Any:
            pairs = zip(sent, results, strict=True)
            return [x if x.dtype == dtype else _from_words(x) for x, (_, dtype) in pairs]

        # Only results need be words: the operands reach the task unrounded.
        as_words = tuple(words_like(*result) for result in results)
        types = [jax.core.ShapedArray(*result) for result in as_words]
        run = partial(self._run, options=options, results=as_words)
        call = context.replace(avals_out=types)
        # JAX has moved this function, and says that its public name may go.
        home: Any = mlir if hasattr(mlir, "emit_python_callback") else jax._src.callback
        sent, *_ = home.emit_python_callback(
            call,
            run,
            None,
            list(operands),
            call.avals_in,
            types,
            has_side_effect=False,
            sharding=_find_sharding(call),
        )
        with _SWITCHES.enable_x64():  # the caller may have turned it off since tracing
            return mlir.lower_fun(receive)(context.replace(avals_in=types), *sent)


@custom_vmap
def _largest(sizes: Any) -> Any:
    """The largest over the items of any ``vmap`` too, so that one test serves them all."""
    return jnp.where(jnp.isnan(sizes).any(), np.nan, sizes.max(initial=0))


_largest.def_vmap(lambda _size, _is_batched, sizes: (_largest(sizes), False))


@partial(jax.jit, static_argnums=(0, 2))
def _require_traced(name: str, values: Any, result_type: str | None) -> None:
    check = partial(host.require_finite, name, result_type=result_type)
    worst = _largest(jnp.where(jnp.isfinite(values), 0, jnp.abs(values)))
    lax.cond(worst == 0, lambda: None, lambda: jax.debug.callback(check, worst))


def require_finite(name: str, values: Any, is_result: bool = False) -> None:
    values = lax.stop_gradient(values) if is_traced(values) else values
    check = _require_traced if is_traced(values) else host.require_finite
    check(name, values, str(values.dtype) if is_result else None)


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
