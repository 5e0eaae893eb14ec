"""The compiler settings that every kernel shares, and calls from one kernel to another.

Numba would compile a callee again into each of its callers. A `linked` call goes through a
pointer instead, which is filled in when the call is first reached. So each kernel is compiled
once, and only if it is used.

The decorators differ in who may call the function:

- `kernel` and `vectorized`: Python, and other kernels through `linked`.
- `inner_kernel`: the same, but its entry from Python is compiled only if that is used.
- `routine`: only kernels, through a pointer.
- `helper`: only kernels, each of which gets its own copy.
- `dual_use`: kernels, as a helper; and Python, which runs it uncompiled.
"""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from .._base import forks
from . import numba_internals as internals
from .cache import Cache
from .mode import emit_mode, emit_set_mode, emit_strict_mode
from .numba_internals import LEAN_OPTIONS, LoopCompiler, cgutils, config, global_compiler_lock

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    **LEAN_OPTIONS,
}
_RESULTS = {
    None: types.none,
    int: types.intp,
    float: types.float64,
    bool: types.boolean,
    complex: types.complex128,
}

_KERNELS: dict[str, Any] = {}
"""Every kernel, by its module and name."""
_BODIES: dict[Any, Any] = {}  # of each inner kernel, by its entry from Python

forks.wait_for(global_compiler_lock)


def _key(function: Callable[..., Any]) -> str:
    return f"{function.__module__.partition('._kernels.')[2]}.{function.__qualname__}"


def _disabled(*_: Any) -> None:
    raise RuntimeError(
        "blocktoeplitz cannot run with NUMBA_DISABLE_JIT=1: its kernels are generated as vector "
        "instructions, and have no Python form. Unset it; blocktoeplitz.reference needs no compiler"
    )


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, and cache on disk."""
    if config.DISABLE_JIT:
        return _disabled
    dispatcher = numba.njit(**(_OPTIONS | options))(function)
    internals.use_cache(dispatcher, Cache(_key(function)))
    _KERNELS[_key(function)] = dispatcher
    return dispatcher


def vectorized(function: Callable[..., Any], **options: Any) -> Any:
    """A `kernel` whose ordinary loops the compiler is to vectorise, which takes it longer."""
    return kernel(function, pipeline_class=LoopCompiler, **options)


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A small function, to be compiled into each kernel that calls it."""
    return numba.njit(no_cpython_wrapper=True, **(_OPTIONS | options))(function)


def dual_use(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `helper` that Python calls too, uncompiled."""
    return register_jitable(**LEAN_OPTIONS)(function)


def _result_type(callee: Any) -> Any:
    return _RESULTS[callee.py_func.__annotations__["return"]]


def _address(key: str, argument_types: tuple[Any, ...]) -> int:
    callee = _KERNELS[key]
    with global_compiler_lock:
        callee.compile(argument_types)
        result = callee.overloads[argument_types]
        assert types.unliteral(result.signature.return_type) == _result_type(callee), key
        return internals.address_of(result)


def _finder(context: Any, module: Any, pickle_type: Any) -> Any:
    """Emit the function that asks Python for a kernel's address, compiling the kernel if need be.

    It returns null if Python raised, and leaves that exception set.
    """
    if "find_kernel" in module.globals:
        return module.globals["find_kernel"]
    finder = ir.Function(module, ir.FunctionType(cgutils.voidptr_t, [pickle_type]), "find_kernel")
    finder.linkage = "internal"
    finder.attributes.add("noinline")
    finder.attributes.add("cold")
    builder = ir.IRBuilder(finder.append_basic_block())
    mode = emit_mode(builder)
    emit_strict_mode(builder, mode)
    address = internals.emit_ask_python(context, builder, finder.args[0])
    with builder.if_then(cgutils.is_not_null(builder, address)):
        emit_set_mode(builder, mode)
    builder.ret(address)
    return finder


def emit_call(context: Any, builder: Any, callee: Any, kinds: Sequence[Any], values: Any) -> Any:
    """Call a kernel through its pointer. Its annotation gives the type of its result."""
    key, result, module = _key(callee.py_func), _result_type(callee), builder.module
    name = f"{key}.{hashlib.sha256(repr(kinds).encode()).hexdigest()[:8]}"
    if name not in module.globals:
        slot = cgutils.add_global_variable(module, cgutils.voidptr_t, name)
        slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
    slot = module.globals[name]
    with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
        find = internals.emit_pickled(context, builder, partial(_address, key, tuple(kinds)))
        address = builder.call(_finder(context, module, find.type), [find])
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, address)):
            internals.emit_raise(context, builder, None)
        builder.store(address, slot)
    return internals.emit_call_at(context, builder, builder.load(slot), result, kinds, values)


def _as_passed(kind: Any) -> Any:
    """The type that Python would pass, so that a constant does not ask for another compile."""
    if isinstance(kind, types.BaseTuple):
        return types.BaseTuple.from_types(
            [*map(_as_passed, kind)], getattr(kind, "instance_class", None)
        )
    return types.unliteral(kind)


def linked(callee: Any) -> Any:
    """A kernel, in the form in which other kernels call it."""
    return _linked(lambda _: callee)


def linked_by_layout(callees: dict[type, Any]) -> Any:
    """As `linked`, for one of several kernels: the class of the first argument says which."""
    return _linked(lambda kinds: callees[kinds[0].instance_class])


def _linked(choose: Callable[[Sequence[Any]], Any]) -> Any:
    def call(typing_context: Any, *arguments: Any) -> Any:
        kinds = [_as_passed(kind) for kind in arguments]
        callee = _BODIES.get(choose(kinds), choose(kinds))

        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            values = cgutils.unpack_tuple(builder, packed[0])
            return emit_call(context, builder, callee, kinds, values)

        return _result_type(callee)(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(call)


def routine(function: Callable[..., Any]) -> Any:
    """A `linked` kernel that Python never calls."""
    return linked(kernel(function, no_cpython_wrapper=True))


def inner_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` that is usually called by other kernels, and only sometimes from Python.

    The code that unpacks Python's arguments can take as long to compile as the kernel itself. So it
    is a separate entry, compiled when Python first calls it.
    """
    body = kernel(function, no_cpython_wrapper=True)
    call = linked(body)

    def entry(*arguments: Any) -> Any:
        return call(*arguments)

    entry.__module__, entry.__qualname__ = function.__module__, f"enter_{function.__qualname__}"
    _BODIES[entered := kernel(entry)] = body
    return entered


def compile_entries() -> None:
    """Compile the entry from Python for every signature of an `inner_kernel` used so far."""
    for entry, body in _BODIES.items():
        for signature in body.signatures:
            entry.compile((types.BaseTuple.from_types(signature),))
