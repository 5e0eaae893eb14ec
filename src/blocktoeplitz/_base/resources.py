"""The cores and the memory that this process may use.

In a container or a batch job, Linux's control groups may allow less than the machine has.
"""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_ROOT = Path("/")
_ALWAYS_FITS = 1 << 26


def _groups(controller: str) -> Iterator[Path]:
    """The process's own groups and their parents, under either version of the interface."""
    lines = ["0::/", f"1:{controller}:/"]
    with suppress(OSError):
        lines += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own, top = Path(name.lstrip("/")), _ROOT / "sys/fs/cgroup" / controllers
            yield from (top / group for group in (own, *own.parents))


def _group_limits(controller: str, *forms: tuple[str, ...]) -> Iterator[list[int]]:
    """The numbers of each limit that is set. Each form names the files that hold one limit."""
    for group in _groups(controller):
        for names in forms:
            with suppress(OSError, ValueError):  # no such file, or "max"
                numbers = [
                    int(word) for name in names for word in (group / name).read_text().split()
                ]
                if min(numbers) > 0:
                    yield numbers


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _quota() -> float:
    """The cores that a container may keep busy; infinite if there is no such limit."""
    quotas = _group_limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min((math.ceil(allowed / period) for allowed, period in quotas), default=math.inf)


def default_limit() -> float:
    """The container's quota, or less if ``OMP_NUM_THREADS`` says so, as joblib and Dask set it."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(_quota(), int(asked) or math.inf) if asked.isdecimal() else _quota()


def available_bytes() -> float:
    """The least of the limits that this system reports; infinite if it reports none."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, KeyError, ValueError):
        fields = dict(line.split()[:2] for line in Path("/proc/meminfo").read_text().splitlines())
        limits.append(1024 * (int(fields["MemAvailable:"]) + int(fields["SwapFree:"])))
    for own in _group_limits("memory", ("memory.max",), ("memory.limit_in_bytes",)):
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
