"""Loads the native kernels, at the highest level that the CPU and the operating system support."""

import ctypes
import os
from collections.abc import Callable
from ctypes import c_char_p, c_size_t, c_void_p, py_object
from importlib.util import find_spec
from typing import Any

import numpy as np

from . import levels
from .digest import source_digest
from .signatures import name_of, signatures_of, symbol_of

SETTING = "BLOCKTOEPLITZ_KERNELS"
"""The environment variable that asks for a lower level, or with ``numba`` for none."""
LIBRARY = os.path.join(os.path.dirname(__file__), "libkernels.so")


def _open() -> tuple[Any, str]:
    """The library; or None, and why it cannot be used."""
    if not os.path.exists(LIBRARY):
        return None, "this install has no native kernels"
    library = ctypes.PyDLL(LIBRARY)
    if source_digest() not in (None, c_char_p.in_dll(library, "source_digest").value.decode()):  # type: ignore[union-attr]
        return None, "the kernels' source has changed since the native kernels were built"
    if not library.supported_levels():
        return None, "this CPU lacks the instructions of x86-64-v2, which native kernels need"
    sample = np.empty((2, 3))
    library.meet_numpy.argtypes = py_object, c_size_t, c_void_p
    if not library.meet_numpy(sample, object.__basicsize__, sample.ctypes.data):
        return None, f"the native kernels cannot read the arrays of NumPy {np.__version__}"
    library.bind_kernel.argtypes = c_char_p, c_char_p, c_void_p, c_char_p, c_void_p
    library.bind_kernel.restype = py_object
    return library, ""


def _choose() -> tuple[Any, levels.Level | None]:
    asked = "numba" if levels.being_built else os.environ.get(SETTING, "")
    library, reason = (None, f"{SETTING} is numba") if asked == "numba" else _open()
    offered = levels.levels_of(os.uname().machine)[: library.supported_levels()] if library else []
    by_name = {level.name: level for level in offered}
    if asked not in ("", "numba", *by_name):
        choices = ", ".join([*by_name, "numba"])
        raise ImportError(f"{SETTING} is {asked!r}, but here it must be unset or one of: {choices}")
    if offered:
        return library, by_name.get(asked, offered[-1])
    if not find_spec("numba"):
        raise ImportError(
            f"blocktoeplitz needs Numba, since {reason}. Install it again with the extra `jit`, as "
            'in pip install ".[jit]"'
        )
    return None, None


_library, LEVEL = _choose()


def kernel(function: Callable[..., Any]) -> Any:
    """The native form of a kernel."""
    assert LEVEL
    forms: list[Any] = [None] * 4
    for index, signature in enumerate(signatures_of(function)):
        entry = _library[symbol_of(function, LEVEL.name, bool(index))]
        forms[2 * index : 2 * index + 2] = signature.encode(), entry
    return _library.bind_kernel(name_of(function).encode(), *forms)


def compiled_away(*_: Any, **__: Any) -> Any:
    """Stands for whatever only a kernel uses. It is called only as a decorator or a factory."""
    return compiled_away
