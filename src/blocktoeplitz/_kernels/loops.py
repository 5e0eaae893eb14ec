"""Short loops that the compiler vectorises by itself."""

from typing import Any

from .codegen.jit import helper


def _dot(x: Any, y: Any) -> Any:
    total = x.dtype.type(0)
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


dot = helper(_dot, fastmath={"contract", "reassoc"})  # only this sum may be reordered


@helper
def add_conjugate(target: Any, factor: Any, source: Any) -> None:
    """``target += factor * conj(source)``."""
    for i in range(len(target)):
        target[i] += factor * source[i].conjugate()


@helper
def energy(x: Any) -> float:
    return x.real * x.real + x.imag * x.imag
