"""Locks that a fork waits for. A child would wait for ever on one that another thread held."""

import importlib
import logging  # noqa: F401  (see below)
import os
import threading
from typing import Any

_importing = threading.RLock()
_locks: list[Any] = [_importing]
_held = threading.local()


def import_late(module: str) -> Any:
    """Import a module that is needed only now, which takes a lock of Python's."""
    with _importing:
        return importlib.import_module(module)


def wait_for(lock: Any) -> None:
    """Make every later fork wait until this lock is free."""
    _locks.append(lock)


def _acquire() -> None:
    _held.locks = []
    for lock in _locks:  # which may grow while the first is waited for
        lock.acquire()
        _held.locks.append(lock)


def _release() -> None:
    for lock in reversed(vars(_held).pop("locks", [])):
        lock.release()


# Hooks run in reverse order of registration, so importing `logging` above puts ours before its own.
# Otherwise a fork would hold the lock of `logging` while it waited for a compile that needs it.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_acquire, after_in_parent=_release, after_in_child=_release)
