"""The names that kernels are written in. The modules of `compiler` define each of them.

With native kernels, the code of a kernel is never run or compiled. So `kernel` then gives the
native form, and the names that only such code uses are placeholders.
"""

from typing import TYPE_CHECKING

from . import native

if TYPE_CHECKING or native.LEVEL is None:
    from numba import uint64, uintp

    from .compiler.intrinsics import (
        carve,
        constructor,
        flush_subnormals,
        is_complex,
        join,
        larger,
        reshaped,
        restore_mode,
        smaller,
    )
    from .compiler.kernels import (
        dual_use,
        helper,
        kernel,
        linked,
        linked_by_layout,
        routine,
        vectorized,
    )
    from .compiler.vector import Emitter, Rows, Value, emitted
else:
    kernel = native.kernel
    dual_use = vectorized = lambda function: function
    helper = linked = linked_by_layout = routine = native.compiled_away
    flush_subnormals = restore_mode = constructor = larger = smaller = native.compiled_away
    carve = is_complex = join = reshaped = uint64 = uintp = emitted = native.compiled_away
    Emitter = Rows = Value = object
