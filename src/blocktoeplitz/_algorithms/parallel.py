"""Runs work that releases the GIL on a shared pool of threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from itertools import pairwise
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def available_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) - 1), "blocktoeplitz")


def _replace_pool() -> None:
    global _pool
    _pool = _new_pool()


_pool = _new_pool()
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
    try:
        try:
            for item in items[1:]:
                futures.append(_pool.submit(task, item))
        except RuntimeError:  # the interpreter is exiting, or may start no thread
            pass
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
