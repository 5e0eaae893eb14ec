"""Calling NumPy from JAX, and raising an error from a compiled program.

A pure callback must not raise. So it returns the error's text, and a second callback, which may
have effects and runs only when there is such a text, raises it.

Double precision crosses a callback as *words*: the bits of each number, along a new last axis of
two 32-bit integers, or four if it is complex. JAX would round the numbers themselves wherever x64
is off, as it is on the callback's own thread under ``with jax.enable_x64()``.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from .._base.arrays import COMPLEX, REAL, Array
from . import host

WORD = np.dtype(np.uint32)
_MESSAGE_BYTES = 1024
Results = tuple[tuple[tuple[int, ...], np.dtype], ...]
Task = Callable[..., tuple[Any, Exception | None]]
"""Given its options and then arrays, it returns a tuple of arrays, and an error or None."""


def is_traced(*values: Any) -> bool:
    return any(isinstance(value, jax.core.Tracer) for value in jax.tree.leaves(values))


def vary_like(values: Any, others: Any) -> Any:
    """The same values, but marked for `jax.shard_map` as varying wherever any of ``others`` does.

    JAX goes by that mark to sum a gradient over devices. Its own operations pass the mark on, but
    callbacks and custom rules do not.
    """
    if not is_traced(others):
        return values
    never = sum(jnp.zeros_like(other, WORD, ()) for other in jax.tree.leaves(others)) > 0
    return jax.tree.map(lambda value: jnp.where(never, jnp.zeros_like(value), value), values)


def to_words(array: Any) -> Any:
    """The words of an array in double precision; any other as it is."""
    if array.dtype not in (REAL, COMPLEX):
        return array
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array[..., None]).view(WORD)
    parts = (array.real, array.imag) if array.dtype == COMPLEX else (array,)
    return jnp.concatenate([lax.bitcast_convert_type(part, WORD) for part in parts], -1)


def words_like(shape: tuple[int, ...], dtype: np.dtype) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and dtype that `to_words` gives."""
    return ((*shape, dtype.itemsize // 4), WORD) if dtype in (REAL, COMPLEX) else (shape, dtype)


def _from_words(words: Any) -> Any:
    if not is_traced(words):
        return np.ascontiguousarray(words).view(REAL if words.shape[-1] == 2 else COMPLEX)[..., 0]
    real = lax.bitcast_convert_type(words[..., :2], REAL)
    return real if words.shape[-1] == 2 else lax.complex(real, _from_words(words[..., 2:]))


def _run(task: Task, options: Any, results: Results, arrays: Any) -> tuple[Any, Exception | None]:
    """The task gets NumPy arrays in double precision. Its results are cast, or made words."""
    given = (_from_words(x) if x.dtype == WORD else host.in_double(x) for x in arrays)
    with np.errstate(all="ignore"):
        found, error = task(*options, *given)
        pairs = zip(map(np.asarray, found), results, strict=True)
        return [
            to_words(x) if dtype == WORD else np.asarray(x, dtype) for x, (_, dtype) in pairs
        ], error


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
        found, error = _run(task, options, kinds[:-1], arrays)
        # The marker has only the axes of any vmap, along which every result must be whole.
        axes = np.ndim(marker)
        outer = np.broadcast_shapes(*(np.shape(array)[:axes] for array in arrays))
        return tuple(
            np.broadcast_to(value, outer + shape)
            for value, (shape, _) in zip((*found, _encode_error(error)), kinds, strict=True)
        )

    kinds = (*(words_like(*result) for result in results), ((_MESSAGE_BYTES,), np.dtype(np.uint8)))
    shapes = tuple(jax.ShapeDtypeStruct(*kind) for kind in kinds)

    @jax.jit
    def traced(*arrays: Any) -> Any:
        sent = jax.pure_callback(on_host, shapes, 0, *arrays, vmap_method="expand_dims")
        *found, message = vary_like(sent, arrays)
        if raises:
            _raise_if_any(message)
        pairs = zip(found, results, strict=True)
        return [x if x.dtype == dtype else _from_words(x) for x, (_, dtype) in pairs]

    return traced


def call(task: Task, options: Any, results: Results, raises: bool, *arrays: Any) -> Any:
    """``task(*options, *arrays)``, with no derivative.

    ``results`` gives the shape and dtype of each result. If no array is traced, the task is called
    at once, so an error keeps its type and the result is a constant.
    """
    arrays = tuple(lax.stop_gradient(array) if is_traced(array) else array for array in arrays)
    if is_traced(arrays):
        return _jitted_callback(task, options, results, raises)(*map(to_words, arrays))
    found, error = _run(task, options, results, arrays)
    if error is not None:
        raise error
    return found


@functools.partial(jax.jit, static_argnums=0)
def _require_traced(texts: tuple[str, str], values: Any) -> None:
    """``texts`` are the errors for infinity and for NaN."""
    message = jnp.where(
        jnp.isnan(values).any(), *(_encode_error(ValueError(t)) for t in texts[::-1])
    )
    _raise_if_any(jnp.where(jnp.isfinite(values).all(), np.uint8(0), message))


def require_finite(name: str, values: Any, is_result: bool = False) -> None:
    result_type = str(values.dtype) if is_result else None
    values = lax.stop_gradient(values) if is_traced(values) else values
    if is_traced(values):
        texts = tuple(host.nonfinite_message(name, result_type, own) for own in (False, True))
        _require_traced(texts, values)
    else:
        host.require_finite(name, host.in_double(values), result_type)
