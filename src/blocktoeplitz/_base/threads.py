"""Runs work that releases the GIL on a shared pool of threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from itertools import pairwise
from queue import SimpleQueue
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Pool:
    """Helper threads, started as they are needed.

    A `ThreadPoolExecutor` will not do: if it cannot start a thread, it keeps the task and yet gives
    no way to cancel or await it.
    """

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._queue: SimpleQueue[tuple[Future[None], Callable[[], None]]] = SimpleQueue()
        self._unstarted = list(range(max(1, (os.cpu_count() or 1) - 1)))

    def _serve(self) -> None:
        while True:
            future, task = self._queue.get()
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(task())
                except BaseException as error:
                    future.set_exception(error)
            del future, task  # or their arrays would stay until the next task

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

    def submit(self, task: Callable[[], None]) -> Future[None]:
        future: Future[None] = Future()
        self._queue.put((future, task))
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


def _share(task: Callable[[_Item], _Result], items: Sequence[_Item], workers: int) -> list[_Result]:
    """The one way that work is shared: the caller and some helpers each take the next item.

    The caller never waits for a helper that has not started. So a busy pool costs little, and
    nested calls cannot deadlock. An error or an interrupt stops them all.
    """
    if (helpers := min(workers, len(items)) - 1) < 1 or not _pool.grow(helpers):
        return [task(item) for item in items]
    pending, results, futures = deque(enumerate(items)), dict[int, _Result](), list[Future[None]]()

    def drain() -> None:
        try:
            while True:
                try:
                    index, item = pending.popleft()
                except IndexError:
                    return
                results[index] = task(item)
        finally:
            pending.clear()

    try:
        futures.extend(_pool.submit(drain) for _ in range(helpers))
        drain()
        for future in futures:
            if not future.cancel():
                future.result()
    except BaseException:
        pending.clear()
        wait([future for future in futures if not future.cancel()])
        raise
    return [results[index] for index in range(len(items))]


def run_all(task: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """``[task(item) for item in items]``, with a thread for each item."""
    return _share(task, items, len(items))


def run_shared(
    task: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> list[_Result]:
    """``[task(item) for item in items]``, on at most that many threads."""
    return _share(task, items, workers)
