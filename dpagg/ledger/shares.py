"""The short rows by which further accounts share a release's event. sql/ledger_2.sql describes them."""

import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from dpagg.core.cost import Cost
from dpagg.ledger.account import Account
from dpagg.ledger.formats import checksum, version


@dataclass(frozen=True)
class Share:
    """`spent` and `releases` are the account's, after the event."""

    id: int
    name: str
    event: int
    spent: Cost
    releases: int


def append(db: sqlite3.Connection, event: int, after: Sequence[Account]) -> None:
    """`event` has the last id so far."""
    (known,) = db.execute("SELECT count(*) FROM accounts").fetchone()
    for number, account in enumerate(after, event + 1):
        known += db.execute("INSERT OR IGNORE INTO accounts VALUES (?, ?)", [account.name, known]).rowcount
        cost = account.spent
        spent = f"{'-' if cost.epsilon is None else cost.epsilon} {cost.rho} {cost.delta} {account.releases}"
        values = [number, event, spent, checksum([account.name, event, spent]), account.name]
        db.execute("INSERT INTO shares SELECT ?, number, ?, ?, ? FROM accounts WHERE name = ?", values)


def read(db: sqlite3.Connection, name: str | None, limit: int) -> list[Share]:
    """One account's or everyone's, newest first."""
    where, values = ("", []) if name is None else ("WHERE name = ?", [name])
    query = f"""SELECT id, name, event, spent, checksum FROM accounts JOIN shares ON account = number {where}
        ORDER BY id DESC LIMIT ?"""
    found = []
    for number, own, event, spent, check in db.execute(query, [*values, limit]) if version(db) > 1 else ():
        if checksum([own, event, spent]) != check:
            raise sqlite3.DatabaseError(f"event {number} fails its checksum")
        epsilon, rho, delta, releases = spent.split()
        cost = Cost(None if epsilon == "-" else Fraction(epsilon), Fraction(rho), Fraction(delta))
        found.append(Share(number, own, event, cost, int(releases)))
    return found


def names(db: sqlite3.Connection) -> list[str]:
    return [name for (name,) in db.execute("SELECT name FROM accounts")] if version(db) > 1 else []
