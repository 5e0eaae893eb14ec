"""How many threads are worth starting."""

import functools
import math
import os

from . import control_groups


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _quota() -> float:
    """The cores that a container may keep busy; infinite if there is no such limit."""
    quotas = control_groups.limits("cpu", ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min((math.ceil(allowed / period) for allowed, period in quotas), default=math.inf)


def default_limit() -> float:
    """The container's quota, or less if ``OMP_NUM_THREADS`` says so, as joblib and Dask set it."""
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(_quota(), int(asked) or math.inf) if asked.isdecimal() else _quota()
