"""The decorators of kernels, and calls from one kernel to another.

The decorators differ in who may call the function:

- `kernel`: Python, with what its annotations declare; and other kernels, through `linked`.
- `routine`: only kernels.
- `helper`: only kernels, each of which gets its own copy.
- `dual_use`: kernels, as a helper; and Python, which runs it uncompiled.

Numba would compile a callee again into each of its callers. A `linked` call, or a call of a
routine, is to a symbol instead. So each is compiled once for each list of argument types.
"""

import hashlib
import importlib
import pkgutil
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, get_origin

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, register_jitable

from ..._base import forks
from .. import levels
from ..signatures import fields_of, name_of, parameters_of, signatures_of
from . import numba_internals as internals
from .cache import Cache
from .numba_internals import LEAN_OPTIONS, cgutils, config, global_compiler_lock

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    **LEAN_OPTIONS,
}
SCALARS: dict[Any, Any] = {
    None: types.none,
    int: types.intp,
    float: types.float64,
    bool: types.boolean,
    complex: types.complex128,
}
_DTYPES = {"F": types.float64, "C": types.complex128, "I": types.intp}

Link = tuple[str, tuple[Any, ...]]
"""The name of a kernel or a routine, and the types of its arguments."""
LINKS: dict[str, Link] = {}
"""Every link so far, by its symbol."""
_BY_NAME: dict[str, Any] = {}
_CALLED_FROM_PYTHON: list[Any] = []

forks.wait_for(global_compiler_lock)


def _disabled(*_: Any) -> None:
    raise RuntimeError(
        "blocktoeplitz cannot run with NUMBA_DISABLE_JIT=1: its kernels are generated as vector "
        "instructions, and have no Python form. Unset it; blocktoeplitz.reference needs no compiler"
    )


def _dispatcher(function: Callable[..., Any], **options: Any) -> Any:
    if config.DISABLE_JIT:
        return _disabled
    dispatcher = _BY_NAME[name_of(function)] = numba.njit(**(_OPTIONS | options))(function)
    if not levels.being_built:
        internals.use_cache(dispatcher, Cache(name_of(function), LINKS, compile_link))
    return dispatcher


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and cache on disk."""
    dispatcher = _dispatcher(function, no_cpython_wrapper=bool(levels.being_built))
    _CALLED_FROM_PYTHON.append(dispatcher)
    return dispatcher


def routine(function: Callable[..., Any]) -> Any:
    """A `linked` kernel that Python never calls."""
    return linked(_dispatcher(function, no_cpython_wrapper=True))


def vectorized(function: Any) -> Any:
    """Have the ordinary loops of a kernel or a routine vectorised, which is slow to compile."""
    function.is_vectorized = True
    return function


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A small function, to be compiled into each kernel that calls it."""
    return numba.njit(no_cpython_wrapper=True, **(_OPTIONS | options))(function)


def dual_use(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` that Python calls too, uncompiled."""
    return register_jitable(**LEAN_OPTIONS)(function)


def _type_of(annotation: Any, is_complex: bool) -> Any:
    if annotation in SCALARS:
        return SCALARS[annotation]
    if get_origin(annotation) is Annotated:
        letters, ndim = annotation.__metadata__[0]
        return types.Array(_DTYPES[letters[is_complex].upper()], ndim, "C", letters.islower())
    fields = [_type_of(field, is_complex) for field in fields_of(annotation)]
    return types.BaseTuple.from_types(fields, None if get_origin(annotation) else annotation)


def every_signature() -> Iterator[tuple[Any, int, tuple[Any, ...]]]:
    """Each kernel that Python calls, with the index and the types of each of its signatures."""
    package = importlib.import_module("...._kernels", __name__)
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
    for own in _CALLED_FROM_PYTHON:
        for index, _ in enumerate(signatures_of(own.py_func)):
            yield own, index, tuple(_type_of(p, bool(index)) for p in parameters_of(own.py_func))


def compile_ahead(own: Any, kinds: tuple[Any, ...]) -> None:
    """Fill the cache. Unlike a native kernel, Numba needs a second form for a writeable array."""
    own.compile(kinds)
    own.compile(tuple(k.copy(readonly=False) if isinstance(k, types.Array) else k for k in kinds))


def _result_type(callee: Any) -> Any:
    return SCALARS[callee.py_func.__annotations__["return"]]


def _symbol(link: Link) -> str:
    return f"blocktoeplitz.{link[0]}.{hashlib.sha256(repr(link).encode()).hexdigest()[:8]}"


def compile_link(link: Link) -> Any:
    """Compile the callee, or load it from the cache, and make its symbol known."""
    callee, kinds = _BY_NAME[link[0]], link[1]
    with global_compiler_lock:
        callee.compile(kinds)
        compiled = callee.overloads[kinds]
        assert types.unliteral(compiled.signature.return_type) == _result_type(callee), link[0]
        if _symbol(link) not in LINKS and not levels.being_built:
            binding.add_symbol(_symbol(link), internals.address_of(compiled))
        LINKS[_symbol(link)] = link
    return compiled


def declare(module: ir.Module, callee: Any, kinds: Sequence[Any]) -> ir.Function:
    """Compile the callee, and declare it in that module. Its annotation gives its result's type."""
    compile_link(link := (name_of(callee.py_func), tuple(kinds)))
    shape = internals.function_type(_result_type(callee), kinds)
    return cgutils.get_or_insert_function(module, shape, _symbol(link))


def emit_call(builder: Any, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
    """Call a kernel or a routine."""
    callee = getattr(callee, "callee", callee)
    function = declare(builder.module, callee, kinds)
    return internals.emit_call(builder, function, _result_type(callee), kinds, values)


def _as_passed(kind: Any) -> Any:
    """The type that Python would pass, so that a constant does not ask for another compile."""
    if isinstance(kind, types.BaseTuple):
        record = getattr(kind, "instance_class", None)
        return types.BaseTuple.from_types([*map(_as_passed, kind)], record)
    return types.unliteral(kind)


def _linked(choose: Callable[[Sequence[Any]], Any]) -> Any:
    def call(typing_context: Any, *arguments: Any) -> Any:
        kinds = [_as_passed(kind) for kind in arguments]
        callee = getattr(choose(kinds), "callee", choose(kinds))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            return emit_call(builder, callee, kinds, cgutils.unpack_tuple(builder, packed[0]))

        return _result_type(callee)(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(call)


def linked(callee: Any) -> Any:
    """A kernel, in the form in which other kernels call it."""
    call = _linked(lambda _: callee)
    call.callee = callee
    return call


def linked_by_layout(callees: dict[type, Any]) -> Any:
    """As `linked`, for one of several kernels: the class of the first argument says which."""
    return _linked(lambda kinds: callees[kinds[0].instance_class])
