"""Makes a new, empty ledger."""

import os
import secrets
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

from dpagg.errors import DPError
from dpagg.ledger.continuity import give_identity
from dpagg.ledger.formats import migrate
from dpagg.sql_files import sql_file


def in_memory() -> sqlite3.Connection:
    db = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    db.executescript(sql_file("ledger"))
    migrate(db)
    return db


def create_if_missing(path: Path) -> None:
    """The file appears whole or not at all, so an empty or partial one is always damage."""
    try:
        if not path.exists():
            with closing(in_memory()) as db:
                give_identity(db)
                _publish(path, db.serialize())
    except FileExistsError:
        pass  # another process got there first
    except OSError as error:
        raise DPError(
            f"The ledger {path} cannot be created or reached ({error.strerror}). Name a file in a writable folder "
            "with ledger= or the DPAGG_LEDGER environment variable."
        ) from None


def _publish(path: Path, content: bytes) -> None:
    draft = path.with_name(f".ledger.{secrets.token_hex(8)}")
    _write_new(draft, content)
    try:
        os.link(draft, path)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        _write_new(path, content)
    finally:
        with suppress(OSError):
            draft.unlink()


def _write_new(path: Path, content: bytes) -> None:
    file = path.open("xb")
    try:
        with file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException:
        with suppress(OSError):
            path.unlink()
        raise
