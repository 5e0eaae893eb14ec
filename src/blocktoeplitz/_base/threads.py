"""Runs work that releases the GIL on a shared pool of threads."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Pool:
    """Helper threads, started as they are needed.

    A `ThreadPoolExecutor` will not do: if it cannot start a thread, it keeps the task and yet gives
    no way to cancel or await it.
    """

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._queue: SimpleQueue[tuple[Future[Any], Callable[[Any], Any], Any]] = SimpleQueue()
        self._unstarted = list(range(max(1, (os.cpu_count() or 1) - 1)))

    def _serve(self) -> None:
        while True:
            future, task, item = self._queue.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task(item))
                except BaseException as error:
                    future.set_exception(error)
            del future, task, item  # or their arrays would stay until the next task

    def grow(self, count: int) -> bool:
        """Try to have that many threads; False if there are none."""
        with suppress(IndexError):
            while len(self._threads) < count:
                number = self._unstarted.pop()
                thread = threading.Thread(None, self._serve, f"blocktoeplitz-{number}", daemon=True)
                try:
                    thread.start()
                except RuntimeError:  # the interpreter is exiting, or the system allows no more
                    self._unstarted.append(number)
                    break
                self._threads.append(thread)
        return bool(self._threads)

    def submit(self, task: Callable[[_Item], _Result], item: _Item) -> Future[_Result]:
        future: Future[_Result] = Future()
        self._queue.put((future, task, item))
        return future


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
    """``[task(item) for item in items]``, in parallel.

    The caller takes the first item, then any that the pool has not started. So a busy pool
    costs little, and nested calls cannot deadlock.
    """
    if len(items) <= 1 or not _pool.grow(len(items) - 1):
        return [task(item) for item in items]
    futures: list[Future[_Result]] = []
    try:
        futures.extend(_pool.submit(task, item) for item in items[1:])
        results = [task(items[0])]
        for item, future in zip(items[1:], futures, strict=True):
            results.append(task(item) if future.cancel() else future.result())
        return results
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
