"""The kinds of CPU that native kernels are built for."""

from typing import NamedTuple


class Level(NamedTuple):
    name: str
    machine: str
    lanes: int
    """The doubles in a vector."""
    registers: int
    """The number of vector registers."""
    cpu: str = "generic"
    features: str = ""
    """``cpu`` and ``features`` are as LLVM spells them."""


# For each machine they go from lowest to highest, in the order in which `shim.c` counts them.
LEVELS = (
    Level("x86-64-v2", "x86_64", 2, 16, "x86-64-v2"),
    Level("x86-64-v3", "x86_64", 4, 16, "x86-64-v3"),
    Level("x86-64-v4", "x86_64", 8, 32, "x86-64-v4", "-prefer-256-bit"),
    Level("aarch64", "aarch64", 2, 32),
)

being_built: Level | None = None
"""Set by `build`, in a process that compiles the kernels for that level and never runs them."""


def levels_of(machine: str) -> list[Level]:
    return [level for level in LEVELS if level.machine == machine]
