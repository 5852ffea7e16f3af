"""The versions of the ledger's format. An older file is read as it is, and is migrated by its first write."""

import json
import sqlite3
import zlib
from collections.abc import Sequence

from dpagg.sql_files import sql_file

FORMAT_VERSION = 2


def version(db: sqlite3.Connection) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: sqlite3.Connection) -> None:
    """Statement by statement, since executescript would commit the transaction that this is part of."""
    for number in range(version(db) + 1, FORMAT_VERSION + 1):
        statement = ""
        for line in sql_file(f"ledger_{number}").splitlines(keepends=True):
            if sqlite3.complete_statement(statement := statement + line):
                db.execute(statement)
                statement = ""


def checksum(fields: Sequence[object]) -> int:
    return zlib.crc32(json.dumps(fields, default=repr).encode())
