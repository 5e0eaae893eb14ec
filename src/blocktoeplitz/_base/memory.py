"""Refuses at once a dense result that the machine cannot hold."""

import math
import os
from contextlib import suppress
from pathlib import Path

from . import control_groups

_ALWAYS_FITS = 1 << 26


def available_bytes() -> float:
    """The least of the limits that this system reports; infinite if it reports none."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError, ValueError):
        fields = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        limits.append(1024 * (int(fields["MemAvailable:"]) + int(fields["SwapFree:"])))
    for own in control_groups.limits("memory", ("memory.max",), ("memory.limit_in_bytes",)):
        limits += own
    return min(limits)


def fits_in_memory(size: int) -> bool:
    return size <= _ALWAYS_FITS or size <= available_bytes()


def require_memory(shape: tuple[int, ...], itemsize: int, what: str, instead: str) -> None:
    needed = math.prod(shape) * itemsize
    if not fits_in_memory(needed):
        raise MemoryError(
            f"{what} would be {' x '.join(map(str, shape))} and take {needed / 1e9:,.1f} GB, "
            f"but {available_bytes() / 1e9:,.1f} GB is available; {instead}"
        )
