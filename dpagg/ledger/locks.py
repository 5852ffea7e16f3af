"""Threads take turns at each ledger, and a fork waits until none of them is inside SQLite.

SQLite keeps its record of locks, and its mutexes, in the process's memory. A child that was forked during another
thread's transaction would inherit them as held, with no thread to let them go.
"""

from __future__ import annotations

import os
import threading
from contextlib import ExitStack
from pathlib import Path

_LOCKS: dict[Path | None, threading.RLock] = {}
_LOCKS_LOCK = threading.RLock()
_forking = threading.local()


def lock_for(path: Path | None) -> threading.RLock:
    """To be held during any use of SQLite on this file. All in-memory ledgers share the lock for None."""
    with _LOCKS_LOCK:
        return _LOCKS.setdefault(path, threading.RLock())


def _take_all() -> None:
    _forking.held = ExitStack()
    _forking.held.enter_context(_LOCKS_LOCK)
    for lock in _LOCKS.values():
        _forking.held.enter_context(lock)


def _release_all() -> None:
    _forking.held.close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_all, after_in_parent=_release_all, after_in_child=_release_all)
