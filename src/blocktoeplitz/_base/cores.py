"""How many threads are worth starting."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _control_groups() -> Iterator[Path]:
    """Those that this process is in, and their parents, under either version of the interface."""
    lines = ["0::/", "1:cpu:/"]
    with suppress(OSError):
        lines += _MEMBERSHIP.read_text().splitlines()
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


@functools.cache
def _quota() -> float:
    """The cores that a container may keep busy; infinite if there is no such limit."""
    least = math.inf
    for group in _control_groups():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):  # no such file, or "max"
                allowed, period = map(int, " ".join((group / n).read_text() for n in names).split())
                if allowed > 0 and period > 0:
                    least = min(least, math.ceil(allowed / period))
    return least


def default_limit() -> float:
    """The container's quota, or less if ``OMP_NUM_THREADS`` says so, as joblib and Dask set it."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(_quota(), int(asked) or math.inf) if asked.isdecimal() else _quota()
