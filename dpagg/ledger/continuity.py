"""Tells whether a file is still the ledger that was opened, with all the spending that was seen in it.

It goes by what the file holds. Inodes are reused, and a backup can be copied over a file in place.
"""

import secrets
import sqlite3
from dataclasses import dataclass


@dataclass(frozen=True)
class Mark:
    """A ledger's identity, if it has one, and the id, time and checksum of its last event, if it has any."""

    identity: str | None = None
    event: tuple[int, str, int] | None = None


def give_identity(db: sqlite3.Connection) -> None:
    """It tells two ledgers apart before they have events. The format does not require one."""
    db.execute(f"CREATE VIEW identity AS SELECT '{secrets.token_hex(16)}' AS id")


def read_mark(db: sqlite3.Connection) -> Mark:
    return Mark(_identity(db), db.execute("SELECT id, time, checksum FROM events ORDER BY id DESC LIMIT 1").fetchone())


def continues(db: sqlite3.Connection, mark: Mark) -> bool:
    """Events are only appended, so a ledger that holds the marked one holds all before it."""
    if mark.identity not in (None, _identity(db)):
        return False
    query = "SELECT 1 FROM events WHERE id = ? AND time = ? AND checksum = ?"
    return mark.event is None or db.execute(query, mark.event).fetchone() is not None


def _identity(db: sqlite3.Connection) -> str | None:
    query = "SELECT max(sql) FROM sqlite_master WHERE type = 'view' AND name = 'identity'"
    identity: str | None = db.execute(query).fetchone()[0]
    return identity
