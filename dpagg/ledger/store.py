"""The SQLite database under a ledger: opening it, checking it, and its transactions."""

import os
import sqlite3
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePath

from dpagg.errors import DPError
from dpagg.ledger.continuity import Mark, continues, read_mark
from dpagg.ledger.creation import create_if_missing, in_memory
from dpagg.ledger.events import read_accounts
from dpagg.ledger.formats import FORMAT_VERSION, migrate
from dpagg.ledger.locks import lock_for

APPLICATION_ID = int.from_bytes(b"dpag")
LOCK_SECONDS = 60

_ACCESS_ERRORS = tuple(f"SQLITE_{name}" for name in ("BUSY", "CANTOPEN", "READONLY", "FULL", "IOERR", "PERM"))


@dataclass(eq=False)
class _Seen:
    """How far a ledger is known to have got. A process's handles on one ledger share it."""

    mark: Mark


_SEEN: weakref.WeakValueDictionary[Path, _Seen] = weakref.WeakValueDictionary()


class Store:
    """A file is opened afresh for each transaction, so no connection outlives one or crosses a fork.

    With `mark`, the file must be there already, and be the ledger that the mark was read from.
    """

    def __init__(self, path: Path | None, mark: Mark | None = None) -> None:
        self.path, self._lock, self._seen = path, lock_for(path), _Seen(mark or Mark())
        self.turn = threading.RLock()  # for work on a kept release, if there is no file to lock
        with self._lock:
            if path is None:
                self._memory, self._pid = in_memory(), os.getpid()
                weakref.finalize(self, self._memory.close)
                return
            if mark is None:
                create_if_missing(path)
            with self.transaction() as db:
                _check_whole(db, path)
                if (known := _SEEN.get(path)) and continues(db, known.mark):
                    known.mark, self._seen = self._seen.mark, known
            _SEEN[path] = self._seen

    def is_same_ledger(self, other: "Store") -> bool:
        return self._seen is other._seen

    @contextmanager
    def transaction(self, *, write: bool = False) -> Iterator[sqlite3.Connection]:
        """All or nothing. A writer holds the lock from its first read, and is on disk when this returns."""
        try:
            with self._lock, self._connect() as db:
                db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                try:
                    self._check_format(db)
                    self._check_continues(db)
                    if write:
                        migrate(db)
                    yield db
                    mark = read_mark(db) if write else self._seen.mark
                    db.commit()
                    self._seen.mark = mark
                finally:
                    db.rollback()
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorname", "").startswith(_ACCESS_ERRORS):
                raise self._unusable(error) from None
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
            yield self._memory
            return
        try:
            self.path.stat()  # SQLite would not say why it cannot be reached
        except OSError as error:
            raise self._unusable(error.strerror) from None
        with closing(sqlite3.connect(address(self.path), timeout=LOCK_SECONDS, isolation_level=None, uri=True)) as db:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("PRAGMA fullfsync = ON")
            yield db

    def _unusable(self, cause: object) -> DPError:
        return DPError(
            f"The ledger {self.path} cannot be used ({cause}), so nothing was released. Check that this machine "
            "has it, that it and its folder are writable, and that no other program holds it. "
            "If it was deleted on purpose, pass ledger=dpagg.Ledger(path), which starts a new one."
        )

    def _check_format(self, db: sqlite3.Connection) -> None:
        (application,), (version,) = db.execute("PRAGMA application_id"), db.execute("PRAGMA user_version")
        if application[0] != APPLICATION_ID or version[0] < 1:
            raise sqlite3.DatabaseError("it has no ledger header")
        if version[0] > FORMAT_VERSION:
            raise DPError(
                f"The ledger {self.path} has format version {version[0]}, and this dpagg reads up to "
                f"{FORMAT_VERSION}. It was left as it is. Upgrade dpagg."
            )

    def _check_continues(self, db: sqlite3.Connection) -> None:
        """No budget or charge that this process has seen can go missing under it."""
        if not continues(db, self._seen.mark):
            raise DPError(
                f"The ledger {self.path} was replaced after it was opened, by a new one or an older copy, so nothing "
                "was released. Put the right file back. To go on with this one, pass ledger=dpagg.Ledger(path) and "
                "check its budgets."
            )
        self._seen.mark = read_mark(db)

    def __reduce__(self) -> tuple[Callable[[Path, Mark], "Store"], tuple[Path, Mark]]:
        if self.path is None:
            raise DPError("An in-memory ledger cannot be copied: each copy would spend anew. Use a file.")
        return Store, (self.path, self._seen.mark)


def address(path: PurePath) -> str:
    """SQLite takes no host in a URI, so a Windows server's name goes in the path."""
    uri = path.as_uri()
    if not uri.startswith("file:///"):
        uri = f"file://{uri.removeprefix('file:')}"
    return f"{uri}?mode=rw"  # never creates: a lost file must not become a new budget


def _check_whole(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA integrity_check(1)").fetchone() != ("ok",):
        raise sqlite3.DatabaseError("it fails SQLite's integrity check")
    if path.stat().st_size % db.execute("PRAGMA page_size").fetchone()[0]:
        raise sqlite3.DatabaseError("it is cut short")
    read_accounts(db)  # verifies the checksums of the rows that balances come from
