"""Runs work that releases the GIL on a shared pool of threads."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise
from queue import SimpleQueue
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class _Pool:
    """Helper threads, started as they are needed, which run the jobs in ``queue``.

    A `ThreadPoolExecutor` will not do. Its futures take as long as waking a thread does, and if it
    cannot start a thread, it keeps the task and yet gives no way to cancel or await it.
    """

    def __init__(self) -> None:
        self.queue: SimpleQueue[Callable[[], None]] = SimpleQueue()
        self._threads: list[threading.Thread] = []

    def _serve(self) -> None:
        while True:
            self.queue.get()()

    def grow(self, count: int) -> bool:
        """Try to have that many threads; False if there are none."""
        with suppress(RuntimeError):  # the interpreter is exiting, or the system allows no more
            while len(self._threads) < count:
                thread = threading.Thread(None, self._serve, "blocktoeplitz", daemon=True)
                thread.start()
                self._threads.append(thread)
        return bool(self._threads)


def _replace_pool() -> None:
    global _pool
    _pool = _Pool()


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_replace_pool)  # threads do not survive a fork


class _Helping(threading.local):
    errors: Sequence[BaseException] = ()
    """Those of the job that this thread is helping with."""


_helping = _Helping()


def stop_if_abandoned() -> None:
    """End a helper's task if its job has failed, since Ctrl-C reaches only the main thread."""
    if _helping.errors:
        raise KeyboardInterrupt


def split(count: int, parts: int, unit: int = 1) -> list[slice]:
    """At most ``parts`` near-equal slices of ``range(count)``, cut at multiples of ``unit``."""
    units = -(-count // unit)
    parts = max(1, min(parts, units))
    edges = [min(count, -(-units * i // parts) * unit) for i in range(parts + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _share(task: Callable[[_Item], _Result], items: Sequence[_Item], helpers: int) -> list[_Result]:
    pending, results = deque(enumerate(items)), list[Any]([None] * len(items))
    errors: list[BaseException] = []
    locks = [threading.Lock() for _ in range(helpers)]  # each is held while its helper works

    def drain() -> None:
        while True:
            try:
                index, item = pending.popleft()
            except IndexError:
                return
            results[index] = task(item)

    def assist(lock: threading.Lock) -> None:
        with lock:
            try:
                _helping.errors = errors
                drain()
            except BaseException as error:
                pending.clear()
                errors.append(error)
            _helping.errors = ()

    try:
        pending.popleft()
        for lock in locks:
            _pool.queue.put(partial(assist, lock))
        results[0] = task(items[0])
        drain()
    except BaseException as error:
        errors.append(error)
        raise
    finally:
        pending.clear()
        for lock in locks:
            with lock:
                pass
    if errors:
        raise errors[0]
    return results


def run_shared(
    task: Callable[[_Item], _Result], items: Sequence[_Item], workers: int
) -> list[_Result]:
    """``[task(item) for item in items]``, on at most that many threads.

    This is the one way that work is shared. The caller takes the first item, and then it and some
    helpers each take the next. It never waits for a helper that has not started. So a busy pool
    costs little, and nested calls cannot deadlock. An error or an interrupt stops them all.
    """
    stop_if_abandoned()
    helpers = min(workers, len(items)) - 1
    if helpers < 1 or not _pool.grow(helpers):
        return [task(item) for item in items]
    return _share(task, items, helpers)
