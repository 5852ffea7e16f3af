"""A ledger's events, written and read back."""

import json
import sqlite3
from collections.abc import Sequence, Set
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from functools import cache
from typing import Any, Literal

from dpagg.core.cost import Cost
from dpagg.ledger import shares
from dpagg.ledger.account import Account, Budget
from dpagg.ledger.formats import checksum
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


def append_release(
    db: sqlite3.Connection, after: Sequence[Account], relabelled: Set[str], cost: Cost, what: str, query: str | None
) -> None:
    """The first account gets a row, as does any whose labels change. The others share it."""
    own = [each for each in after if each is after[0] or each.name in relabelled]
    for account in own:
        _append(db, account, "release", *_texts(cost.epsilon, cost.rho, cost.delta), account.unit, what, query)
    if others := [each for each in after[1:] if each.name not in relabelled]:
        shares.append(db, _last_id(db), others)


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
    query = f"INSERT INTO events (id, {_COLUMNS}) VALUES ({', '.join('?' * 12)})"
    db.execute(query, [_last_id(db) + 1, *row, checksum(row)])


def _last_id(db: sqlite3.Connection) -> int:
    query = "SELECT max(coalesce((SELECT max(id) FROM events), 0), coalesce((SELECT max(id) FROM shares), 0))"
    return int(db.execute(query).fetchone()[0])


def read_account(db: sqlite3.Connection, name: str) -> Account:
    account, last = Account(name), 0
    for last, *_, text in _rows(db, name, 1):  # noqa: B007
        state = json.loads(text)
        cap, (epsilon, rho, delta) = state["budget"], state["spent"]
        spent = Cost(epsilon and Fraction(epsilon), Fraction(rho), Fraction(delta))
        budget = cap and Budget(cap[0], Fraction(cap[1]), Fraction(cap[2]))
        labels = frozenset(state.get("labels", [ANY_LABEL]))
        account = Account(name, budget, spent, state["releases"], state["unit"], labels)
    for share in shares.read(db, name, 1):
        if share.id > last:
            return replace(account, spent=share.spent, releases=share.releases, unit=_row(db, share.event)[7])
    return account


def read_accounts(db: sqlite3.Connection) -> list[Account]:
    return [read_account(db, name) for name in read_names(db)]


def read_names(db: sqlite3.Connection) -> list[str]:
    """Steps along the index from one account to the next, so a long history costs nothing."""
    query = """WITH RECURSIVE names(name) AS (
        SELECT min(account) FROM events
        UNION ALL SELECT (SELECT min(account) FROM events WHERE account > name) FROM names WHERE name IS NOT NULL
    ) SELECT name FROM names WHERE name IS NOT NULL"""
    return sorted({*(name for (name,) in db.execute(query)), *shares.names(db)})


def has_release_without_sql(db: sqlite3.Connection, name: str) -> bool:
    """Arrays and Polars expressions record no query, and a protected frame records group_by(...)."""
    query = """SELECT 1 FROM events WHERE account = ? AND kind = 'release'
        AND (query IS NULL OR query GLOB 'group_by(*') LIMIT 1"""
    return db.execute(query, [name]).fetchone() is not None


def read_events(db: sqlite3.Connection, name: str | None, last: int = -1) -> list[Event]:
    """One account's events or everyone's, oldest first; the `last` few if that is given."""
    own = cache(lambda number: _row(db, number))
    shared = [(each.id, own(each.event)[1], each.name, *own(each.event)[3:]) for each in shares.read(db, name, last)]
    rows = sorted(_rows(db, name, last) + shared)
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
        for number, time, account, kind, epsilon, rho, delta, unit, description, query, _ in (
            rows if last < 0 else rows[-last:]
        )
    ]


def _rows(db: sqlite3.Connection, name: str | None, limit: int) -> list[Any]:
    where, values = ("", []) if name is None else ("WHERE account = ?", [name])
    query = f"SELECT id, {_COLUMNS} FROM events {where} ORDER BY id DESC LIMIT ?"
    return list(map(_checked, db.execute(query, [*values, limit])))


def _row(db: sqlite3.Connection, number: int) -> Any:
    if not (row := db.execute(f"SELECT id, {_COLUMNS} FROM events WHERE id = ?", [number]).fetchone()):
        raise sqlite3.DatabaseError(f"event {number} is missing")
    return _checked(row)


def _checked(row: Any) -> Any:
    if checksum(row[1:-1]) != row[-1]:
        raise sqlite3.DatabaseError(f"event {row[0]} fails its checksum")
    return row[:-1]


def _texts(*amounts: Fraction | None) -> list[str | None]:
    return [None if amount is None else str(amount) for amount in amounts]
