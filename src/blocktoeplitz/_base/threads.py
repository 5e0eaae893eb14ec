"""Runs work that releases the GIL on a shared pool of threads."""

import ctypes
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from itertools import pairwise
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _find_current_cpu() -> Callable[[], int] | None:
    if not hasattr(os, "sched_setaffinity"):
        return None
    return getattr(ctypes.PyDLL(None), "sched_getcpu", None)


_current_cpu = _find_current_cpu()


class _Pool:
    """Helper threads, kept off the core of whoever hands them work.

    Linux often wakes a thread on the waker's own core, above all in a virtual machine, and
    tasks of a millisecond then end before it is moved.
    """

    def __init__(self) -> None:
        self._threads: list[int] = []
        self._avoided: tuple[int, int] | None = None
        self._executor = ThreadPoolExecutor(
            max(1, (os.cpu_count() or 1) - 1),
            "blocktoeplitz",
            lambda: self._threads.append(threading.get_native_id()),
        )
        self.submit = self._executor.submit

    def stand_aside(self) -> None:
        if _current_cpu is None:
            return
        cpu = _current_cpu()
        if self._avoided != (cpu, len(self._threads)):
            self._avoided = cpu, len(self._threads)
            allowed = os.sched_getaffinity(0)
            with suppress(OSError):
                for thread in self._threads:
                    os.sched_setaffinity(thread, allowed - {cpu} or allowed)


def _replace_pool() -> None:
    global _pool
    _pool = _Pool()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)  # threads do not survive a fork


def split(count: int, parts: int, unit: int = 1) -> list[slice]:
    """At most ``parts`` near-equal slices of ``range(count)``, cut at multiples of ``unit``."""
    units = -(-count // unit)
    parts = max(1, min(parts, units))
    edges = [min(count, -(-units * i // parts) * unit) for i in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def run_all(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``[task(item) for item in items]``, at once.

    The caller takes the first item, then any that the pool has not started. So a busy pool
    costs little, and nested calls cannot deadlock.
    """
    if len(items) <= 1:
        return [task(item) for item in items]
    futures: list[Future[_Result]] = []
    _pool.stand_aside()
    try:
        with suppress(RuntimeError):  # the interpreter is exiting, or may start no thread
            for item in items[1:]:
                futures.append(_pool.submit(task, item))
        results = [task(items[0])]
        for item, future in zip(items[1:], futures, strict=False):
            results.append(task(item) if future.cancel() else future.result())
        return results + [task(item) for item in items[len(results) :]]
    except BaseException:
        wait([future for future in futures if not future.cancel()])
        raise


def run_shared(task: Callable[[_Item], object], items: Sequence[_Item], workers: int) -> None:
    """Run ``task`` on many items, each worker taking the next; an interrupt stops them all."""
    pending = list(reversed(items))

    def drain(_: int) -> None:
        try:
            while True:
                try:
                    item = pending.pop()
                except IndexError:
                    return
                task(item)
        finally:
            pending.clear()

    run_all(drain, range(max(1, min(workers, len(items)))))
