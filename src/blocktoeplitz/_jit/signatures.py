"""The annotations that declare what Python may pass to a kernel.

An array is annotated with its dtype and its number of axes: `Reals2` is float64 with two axes.
``Numbers`` are all real or all complex in one call, so a kernel has at most two *signatures*.
Every array must be C-contiguous, aligned and, unless it is `ReadOnly3`, writeable.

A signature is spelt as text, for `shim.c`. An array is ``F``, ``C`` or ``I`` (float, complex or
integer; in lower case if read-only) and then its number of axes. A scalar is ``f``, ``i`` or ``b``
with no number. A record or a tuple has its fields in parentheses.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from .._base.arrays import Array


class ArrayOf(NamedTuple):
    letters: str
    """The dtype's letter in the real signature, and in the complex one."""
    ndim: int


Numbers1 = Annotated[Array, ArrayOf("FC", 1)]
Numbers2 = Annotated[Array, ArrayOf("FC", 2)]
Numbers3 = Annotated[Array, ArrayOf("FC", 3)]
Numbers4 = Annotated[Array, ArrayOf("FC", 4)]
Numbers5 = Annotated[Array, ArrayOf("FC", 5)]
ReadOnly3 = Annotated[Array, ArrayOf("fc", 3)]
Reals1 = Annotated[Array, ArrayOf("FF", 1)]
Reals2 = Annotated[Array, ArrayOf("FF", 2)]
Reals4 = Annotated[Array, ArrayOf("FF", 4)]
Integers1 = Annotated[Array, ArrayOf("II", 1)]
Integers2 = Annotated[Array, ArrayOf("II", 2)]

_SCALARS = {float: "f", int: "i", bool: "b", None: "n"}


def fields_of(annotation: Any) -> tuple[Any, ...]:
    """The annotations of the fields of a record or a tuple."""
    if get_origin(annotation) is tuple:
        return get_args(annotation)
    return tuple(annotation.__annotations__.values())


def parameters_of(kernel: Callable[..., Any]) -> list[Any]:
    return [value for name, value in kernel.__annotations__.items() if name != "return"]


def _spell(annotation: Any, is_complex: bool) -> str:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_origin(annotation) is Annotated:
        letters, ndim = annotation.__metadata__[0]
        return f"{letters[is_complex]}{ndim}"
    return f"({''.join(_spell(field, is_complex) for field in fields_of(annotation))})"


def signatures_of(kernel: Callable[..., Any]) -> list[str]:
    """The real signature, and the complex one if that differs. Each begins with the result."""
    parts = kernel.__annotations__["return"], tuple[*parameters_of(kernel)]  # type: ignore[misc]
    both = ("".join(_spell(part, is_complex) for part in parts) for is_complex in (False, True))
    return list(dict.fromkeys(both))


def name_of(kernel: Callable[..., Any]) -> str:
    return f"{kernel.__module__.partition('._kernels.')[2]}.{kernel.__qualname__}"


def symbol_of(kernel: Callable[..., Any], level: str, is_complex: bool) -> str:
    """The name of a native kernel's entry in the library."""
    return f"{level}.{name_of(kernel)}.{'complex' if is_complex else 'real'}"
