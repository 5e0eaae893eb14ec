"""The vector width and the register count of the CPU that the kernels are for."""

from . import levels, native


def _level() -> levels.Level:
    if level := native.LEVEL or levels.being_built:
        return level
    from .compiler.host import host_level

    return host_level()


LEVEL = _level()
LANES, REGISTERS = LEVEL.lanes, LEVEL.registers

LINE = 8
"""Doubles in a cache line: the unit of padding, and a multiple of every vector width."""

MARGIN = 10 * LINE
"""Spare columns before the q rows and after every kernel row, for the widest tile to overhang."""
