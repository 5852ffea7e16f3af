"""The rows of a ledger's one table, written and read back."""

import json
import sqlite3
import zlib
from dataclasses import dataclass
from datetime import UTC, datetime
from fractions import Fraction
from typing import Any, Literal

from dpagg.core.cost import Cost
from dpagg.ledger.account import Account, Budget
from dpagg.ledger.names import ANY_LABEL

MAX_TEXT = 4000
_COLUMNS = "time, account, kind, epsilon, rho, delta, unit, description, query, state, checksum"


@dataclass(frozen=True)
class Event:
    """A release and its cost, or a new budget and its size. It holds nothing computed from data."""

    id: int
    time: datetime
    table_name: str
    kind: Literal["budget", "release"]
    epsilon: float | None
    rho: float | None
    delta: float
    unit: str | None
    description: str
    query: str | None


def append_release(db: sqlite3.Connection, after: Account, cost: Cost, what: str, query: str | None) -> None:
    _append(db, after, "release", *_texts(cost.epsilon, cost.rho, cost.delta), after.unit, what, query)


def append_budget(db: sqlite3.Connection, after: Account, budget: Budget) -> None:
    amounts = (budget.amount, None) if budget.measure == "epsilon" else (None, budget.amount)
    _append(db, after, "budget", *_texts(*amounts, budget.delta), after.unit, f"budget set to {budget}", None)


def _append(db: sqlite3.Connection, after: Account, *fields: str | None) -> None:
    cap, spent = after.budget, after.spent
    state = {
        "budget": cap and [cap.measure, *_texts(cap.amount, cap.delta)],
        "spent": _texts(spent.epsilon, spent.rho, spent.delta),
        "releases": after.releases,
        "unit": after.unit,
        "labels": sorted(after.labels),
    }
    shortened = [text and text[:MAX_TEXT] for text in fields]
    row = [datetime.now(UTC).isoformat(), after.name, *shortened, json.dumps(state)]
    db.execute(f"INSERT INTO events ({_COLUMNS}) VALUES ({', '.join('?' * 11)})", [*row, _checksum(row)])


def read_account(db: sqlite3.Connection, name: str) -> Account:
    for row in _rows(db, name, 1):
        state = json.loads(row[-1])
        cap, (epsilon, rho, delta) = state["budget"], state["spent"]
        spent = Cost(epsilon and Fraction(epsilon), Fraction(rho), Fraction(delta))
        budget = cap and Budget(cap[0], Fraction(cap[1]), Fraction(cap[2]))
        return Account(
            name, budget, spent, state["releases"], state["unit"], frozenset(state.get("labels", [ANY_LABEL]))
        )
    return Account(name)


def read_accounts(db: sqlite3.Connection) -> list[Account]:
    return [read_account(db, name) for name in read_names(db)]


def read_names(db: sqlite3.Connection) -> list[str]:
    """Steps along the index from one account to the next, so a long history costs nothing."""
    query = """WITH RECURSIVE names(name) AS (
        SELECT min(account) FROM events
        UNION ALL SELECT (SELECT min(account) FROM events WHERE account > name) FROM names WHERE name IS NOT NULL
    ) SELECT name FROM names WHERE name IS NOT NULL"""
    return [name for (name,) in db.execute(query)]


def has_release_without_sql(db: sqlite3.Connection, name: str) -> bool:
    """Arrays and Polars expressions record no query, and a protected frame records group_by(...)."""
    query = """SELECT 1 FROM events WHERE account = ? AND kind = 'release'
        AND (query IS NULL OR query GLOB 'group_by(*') LIMIT 1"""
    return db.execute(query, [name]).fetchone() is not None


def read_events(db: sqlite3.Connection, name: str | None, last: int = -1) -> list[Event]:
    """One account's events or everyone's, oldest first; the `last` few if that is given."""
    return [
        Event(
            number,
            datetime.fromisoformat(time),
            account,
            kind,
            epsilon and float(Fraction(epsilon)),
            rho and float(Fraction(rho)),
            float(Fraction(delta)),
            unit,
            description,
            query,
        )
        for number, time, account, kind, epsilon, rho, delta, unit, description, query, _ in reversed(
            _rows(db, name, last)
        )
    ]


def _rows(db: sqlite3.Connection, name: str | None, limit: int) -> list[Any]:
    where, values = ("", []) if name is None else ("WHERE account = ?", [name])
    query = f"SELECT id, {_COLUMNS} FROM events {where} ORDER BY id DESC LIMIT ?"
    rows = db.execute(query, [*values, limit]).fetchall()
    for row in rows:
        if _checksum(row[1:-1]) != row[-1]:
            raise sqlite3.DatabaseError(f"event {row[0]} fails its checksum")
    return [row[:-1] for row in rows]


def _texts(*amounts: Fraction | None) -> list[str | None]:
    return [None if amount is None else str(amount) for amount in amounts]


def _checksum(fields: Any) -> int:
    return zlib.crc32(json.dumps(fields, default=repr).encode())
