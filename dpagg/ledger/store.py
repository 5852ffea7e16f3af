"""The SQLite database under a ledger: creating it, checking it, and its transactions."""

import os
import secrets
import sqlite3
import threading
import weakref
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from dpagg.errors import DPError
from dpagg.ledger.events import read_accounts
from dpagg.sql_files import sql_file

APPLICATION_ID = int.from_bytes(b"dpag")
FORMAT_VERSION = 1
LOCK_SECONDS = 60


class Store:
    """A file is opened afresh for each transaction, so threads and forked processes share nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        if path is None:
            self._memory, self._lock, self._pid = _empty(), threading.Lock(), os.getpid()
            weakref.finalize(self, self._memory.close)
            return
        if not path.exists():
            _create(path)
        with self.transaction() as db:
            if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it fails SQLite's integrity check")
            if path.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0]:
                raise sqlite3.DatabaseError("it is cut short")
            read_accounts(db)  # verifies the checksums of the rows that balances come from

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """All or nothing. A writer holds the lock from its first read, and is on disk when this returns."""
        try:
            with self._connect() as db:
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                try:
                    self._check_format(db)
                    yield db
                    db.commit()
                finally:
                    db.rollback()
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "").startswith(_ACCESS_ERRORS):
                raise DPError(
                    f"The ledger {self.path} cannot be used ({error}), so nothing was released. Check that "
                    "it exists, that it and its folder are writable, and that no other program holds it. "
                    "If it was deleted on purpose, dpagg.Ledger(path) starts a new one."
                ) from None
            raise DPError(
                f"The ledger {self.path} is damaged or is not a dpagg ledger ({error}). It was left as it is. "
                "Restore it from a backup, or move it away to start a new one with nothing spent."
            ) from None

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        if self.path is None:
            if os.getpid() != self._pid:
                raise DPError(
                    "An in-memory ledger cannot be used in a forked process: the parent would never see "
                    "the charge. Use a file, as in dpagg.Ledger('budget.ledger')."
                )
            with self._lock:
                yield self._memory
            return
        address = f"{self.path.as_uri()}?mode=rw"  # never creates: a lost file must not become a new budget
        with closing(sqlite3.connect(address, timeout=LOCK_SECONDS, isolation_level=None, uri=True)) as db:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("PRAGMA fullfsync = ON")
            yield db

    def _check_format(self, db: sqlite3.Connection) -> None:
        (application,), (version,) = db.execute("PRAGMA application_id"), db.execute("PRAGMA user_version")
        if application[0] != APPLICATION_ID or version[0] < 1:
            raise sqlite3.DatabaseError("it has no ledger header")
        if version[0] > FORMAT_VERSION:
            raise DPError(
                f"The ledger {self.path} has format version {version[0]}, and this dpagg reads up to "
                f"{FORMAT_VERSION}. It was left as it is. Upgrade dpagg."
            )


_ACCESS_ERRORS = tuple(f"SQLITE_{name}" for name in ("BUSY", "CANTOPEN", "READONLY", "FULL", "IOERR", "PERM"))


def _empty() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    db.executescript(sql_file("ledger"))
    return db


def _create(path: Path) -> None:
    """The file appears whole or not at all, so an empty or partial one is always damage."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(8)}")
    with closing(_empty()) as db:
        content = db.serialize()
    try:
        try:
            _write_new(draft, content)
            os.link(draft, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            _write_new(path, content)
        finally:
            with suppress(OSError):
                draft.unlink()
    except FileExistsError:
        pass  # another process got there first
    except OSError as error:
        raise DPError(
            f"The ledger {path} cannot be created ({error.strerror}). Name a file in a writable folder "
            "with ledger= or the DPAGG_LEDGER environment variable."
        ) from None


def _write_new(path: Path, content: bytes) -> None:
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
