"""Calling NumPy from JAX, and raising an error from a compiled program.

A pure callback must not raise. So it returns the error's text, and a second callback, which may
have effects and runs only when there is such a text, raises it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from .._base.arrays import Array
from . import host

_MESSAGE_BYTES = 1024
Results = tuple[tuple[tuple[int, ...], np.dtype], ...]
Task = Callable[..., tuple[Any, Exception | None]]
"""Given its options and then arrays, it returns a tuple of arrays, and an error or None."""


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


@custom_vmap
def _first_message(message: Any) -> Any:
    """The first error among the items of any ``vmap``, so that one test serves them all."""
    return message


@_first_message.def_vmap
def _(_size: int, _is_batched: Any, messages: Any) -> Any:
    if not len(messages):
        return np.zeros(messages.shape[1:], np.uint8), False
    return _first_message(messages[jnp.argmax(messages[:, 0] > 0)]), False


def _encode_error(error: Exception | None) -> Array:
    text = b"" if error is None else f"{type(error).__name__}: {error}".encode()
    return np.frombuffer(text[:_MESSAGE_BYTES].ljust(_MESSAGE_BYTES, b"\0"), np.uint8)


def _raise(message: Any) -> None:
    raise ValueError(np.asarray(message).tobytes().rstrip(b"\0").decode(errors="replace"))


def _raise_if_any(message: Any) -> None:
    message = _first_message(message)
    lax.cond(message[0] > 0, lambda: jax.debug.callback(_raise, message), lambda: None)


@functools.lru_cache(maxsize=256)
def _jitted_callback(
    task: Task, options: Any, results: Results, raises: bool
) -> Callable[..., Any]:
    """The task as a jitted callback. It is cached, so that JAX compiles it once."""

    def on_host(marker: Any, *arrays: Any) -> Any:
        found, error = task(*options, *arrays)
        # The marker has only the axes of any vmap, along which every result must be whole.
        axes = np.ndim(marker)
        outer = np.broadcast_shapes(*(np.shape(array)[:axes] for array in arrays))
        return tuple(
            np.broadcast_to(np.asarray(value, dtype), outer + shape)
            for value, (shape, dtype) in zip((*found, _encode_error(error)), kinds, strict=True)
        )

    kinds = (*results, ((_MESSAGE_BYTES,), np.dtype(np.uint8)))
    shapes = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    @jax.jit
    def traced(*arrays: Any) -> Any:
        *found, message = jax.pure_callback(on_host, shapes, 0, *arrays, vmap_method="expand_dims")
        if raises:
            _raise_if_any(message)
        return tuple(found)

    return traced


def call(task: Task, options: Any, results: Results, raises: bool, *arrays: Any) -> Any:
    """``task(*options, *arrays)``, with no derivative.

    ``results`` gives the shape and dtype of each result. If no array is traced, the task is called
    at once, so an error keeps its type and the result is a constant.
    """
    arrays = tuple(lax.stop_gradient(array) if is_traced(array) else array for array in arrays)
    if is_traced(arrays):
        return _jitted_callback(task, options, results, raises)(*arrays)
    found, error = task(*options, *arrays)
    if error is not None:
        raise error
    return tuple(np.asarray(value, dtype) for value, (_, dtype) in zip(found, results, strict=True))


@functools.partial(jax.jit, static_argnums=0)
def _require_traced(text: str, values: Any) -> None:
    _raise_if_any(
        jnp.where(jnp.isfinite(values).all(), np.uint8(0), _encode_error(ValueError(text)))
    )


def require_finite(name: str, values: Any, is_result: bool = False) -> None:
    result_type = str(values.dtype) if is_result else None
    values = lax.stop_gradient(values) if is_traced(values) else values
    if is_traced(values):
        _require_traced(host.nonfinite_message(name, result_type), values)
    else:
        host.require_finite(name, host.in_double(values), result_type)
