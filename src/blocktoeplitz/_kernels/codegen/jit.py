"""The compiler settings that every kernel shares."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features

from ..._base import tolerances


def _source_digest() -> str:
    config = numba.core.config
    target = (config.BOUNDSCHECK, config.CPU_NAME, config.CPU_FEATURES, get_host_cpu_features())
    digest = hashlib.sha256(repr(target).encode())
    for path in [*sorted(Path(__file__).parents[1].rglob("*.py")), Path(tolerances.__file__)]:
        digest.update(path.read_bytes())
    return digest.hexdigest()[:10]


_DIGEST = _source_digest()
_QUICK_CACHE_CHECKED_UP_TO = (0, 68)  # it leans on private methods
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # no reference counting, which would dominate the calls on short rows
}


class _QuickCache(FunctionCache):
    """Loads without first setting up the compiler, which is a quarter of a short program's time.

    That is sound because no kernel uses Numba's runtime.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with self._guard_against_spurious_io_errors():
            found = self._load_overload(signature, context)
            # Two processes that save different signatures at once can cross their files.
            return found if found and tuple(found.signature.args) == tuple(signature) else None


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache on disk wherever a folder can be written."""
    # Numba's cache notices neither edits in other files nor bounds checking, and machines that
    # share it can race. But it is keyed by name.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):
        if numba.version_info.short <= _QUICK_CACHE_CHECKED_UP_TO:
            dispatcher._cache = _QuickCache(function)
        else:
            dispatcher.enable_caching()
    return dispatcher


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, **(_OPTIONS | options))(function)
