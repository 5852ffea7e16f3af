"""Releases that a ledger keeps, so that asking again is free. It holds them as bytes, under a key."""

import sqlite3
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from dpagg.errors import DPError
from dpagg.ledger import formats
from dpagg.ledger.locks import lock_for
from dpagg.ledger.store import Store

_WAIT_SECONDS = 0.05


@dataclass(frozen=True)
class Kept:
    time: datetime
    contents: list[bytes]


def find(store: Store, key: str) -> Kept | None:
    with store.transaction() as db:
        query = "SELECT time, content, checksum FROM kept WHERE key = ? ORDER BY place"
        rows = db.execute(query, [key]).fetchall() if formats.version(db) > 1 else []
        if any(zlib.crc32(content) != checksum for _, content, checksum in rows):
            raise sqlite3.DatabaseError("a kept release fails its checksum")
    return Kept(datetime.fromisoformat(rows[0][0]), [content for _, content, _ in rows]) if rows else None


def keep(store: Store, key: str, contents: Sequence[bytes]) -> None:
    """The first to be kept stays."""
    now = datetime.now(UTC).isoformat()
    with store.transaction(write=True) as db:
        rows = ((key, place, now, content, zlib.crc32(content)) for place, content in enumerate(contents))
        db.executemany("INSERT OR IGNORE INTO kept VALUES (?, ?, ?, ?, ?)", rows)


@contextmanager
def turn(store: Store, key: str) -> Iterator[None]:
    """One thread or process at a time works on a key. The lock is the system's, so a crash lets go of it."""
    if store.path is None:
        with store.turn:
            yield
        return
    path = store.path.with_name(f".{store.path.name}.{key[:16]}.lock")
    while not (lock := _try_lock(path, store.path)):
        time.sleep(_WAIT_SECONDS)
    try:
        yield
    finally:
        with lock_for(store.path):
            with suppress(OSError):  # whoever comes next looks for the release first, so the file is not needed
                path.unlink()
            lock.close()


def _try_lock(path: Path, ledger: Path) -> sqlite3.Connection | None:
    """An empty SQLite database, for its locks, which work on every system."""
    lock = None
    with lock_for(ledger):
        try:
            lock = sqlite3.connect(path, timeout=0, isolation_level=None)
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if lock:
                lock.close()
            if error.sqlite_errorname.startswith(("SQLITE_BUSY", "SQLITE_READONLY_DBMOVED")):
                return None
            raise DPError(
                f"The ledger {ledger} cannot be used ({error}), so nothing was released. Check that its folder is "
                "writable."
            ) from None
    return lock
