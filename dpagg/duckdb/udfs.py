"""The Arrow functions behind the macros in sql/.

They belong to a database and outlive the connection that made them, whose references to them DuckDB drops
when it closes. So they are module-level, and find their connection's desk by the token in its macros.
"""

import dataclasses
import re
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.core.aggregates import Call
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.tails import Tails
from dpagg.duckdb.tickets import Desk
from dpagg.errors import UnsupportedQueryError
from dpagg.query.columns import summarise_lists
from dpagg.query.results import FIELDS

DESKS: weakref.WeakValueDictionary[str, Desk] = weakref.WeakValueDictionary()

_BALANCE = """table_name VARCHAR, measure VARCHAR, budget DOUBLE, spent DOUBLE, remaining DOUBLE,
    delta_budget DOUBLE, delta_spent DOUBLE, releases BIGINT"""
_EVENT = """id BIGINT, time TIMESTAMP, table_name VARCHAR, kind VARCHAR, epsilon DOUBLE, rho DOUBLE,
    delta DOUBLE, unit VARCHAR, description VARCHAR, query VARCHAR"""


def _desk(token: str) -> Desk:
    if (desk := DESKS.get(token)) is None:
        raise UnsupportedQueryError("This connection is not registered. Call dpagg.register(con).")
    return desk


def _rows(*columns: Any) -> Any:
    return zip(*(column.to_pylist() for column in columns), strict=True)


def _questions(token: Any, number: Any, query: Any, catalog: Any) -> Any:
    asked = [_desk(row[0]).questions(*row[1:]) for row in _rows(token, number, query, catalog)]
    return pa.array(asked, pa.list_(pa.string()))


def _issue(token: Any, number: Any, name: Any, is_numeric: Any, given: Any, catalog_and_answers: Any) -> Any:
    rows = _rows(token, number, name, is_numeric, given, catalog_and_answers)
    return pa.array([f"{row[0]} {row[1]} {_desk(row[0]).issue(*row[1:])}" for row in rows], pa.string())


def _release(values: Any, tags: Any, ticket: Any) -> Any:
    return _redeem(ticket, tags, lambda call: summarise_lists(call, values))


def _release_count(count: Any, tags: Any, ticket: Any) -> Any:
    return _redeem(ticket, tags, lambda _: Tails.of_counts(np.asarray(count)))


def _redeem(ticket: Any, tags: Any, summarise: Callable[[Call], Summary]) -> Any:
    tickets = ticket.unique().to_pylist()
    if len(tickets) != 1 or not re.fullmatch(r"\w+ \d+ \d+", tickets[0] or ""):
        raise UnsupportedQueryError("This is not a ticket from the running query. Call the dp_ functions.")
    token, number, index = tickets[0].split()
    paid = _desk(token).redeem(int(number), int(index))
    return paid.release(summarise(paid.call), np.nan_to_num(np.asarray(tags)))


def _balances(token: Any) -> Any:
    def listed(desk: Desk) -> list[dict[str, Any]]:
        return [{"table_name": name, **dataclasses.asdict(each)} for name, each in desk.ledger._balances().items()]

    return pa.array([listed(_desk(each)) or None for each in token.to_pylist()])


def _events(token: Any) -> Any:
    def listed(desk: Desk) -> list[dict[str, Any]]:
        return [{**vars(event), "time": event.time.replace(tzinfo=None)} for event in desk.ledger.history()]

    return pa.array([listed(_desk(each)) or None for each in token.to_pylist()])


def _interval(kind: str) -> str:
    return f"STRUCT({', '.join(f'{name} {kind}' for name in FIELDS)})"


# name: (function, parameter types, return type)
UDFS: dict[str, tuple[Callable[..., Any], list[str], str]] = {
    "_dpagg_questions": (_questions, ["VARCHAR", "UBIGINT", "VARCHAR", "VARCHAR"], "VARCHAR[]"),
    "_dpagg_issue": (
        _issue,
        ["VARCHAR", "UBIGINT", "VARCHAR", "BOOLEAN", "VARCHAR[]", "VARCHAR[]"],
        "VARCHAR",
    ),
    "_dpagg_release": (_release, ["DOUBLE[]", "DOUBLE", "VARCHAR"], "DOUBLE"),
    "_dpagg_release_count": (_release_count, ["BIGINT", "DOUBLE", "VARCHAR"], "BIGINT"),
    "_dpagg_release_interval": (_release, ["DOUBLE[]", "DOUBLE", "VARCHAR"], _interval("DOUBLE")),
    "_dpagg_release_count_interval": (_release_count, ["BIGINT", "DOUBLE", "VARCHAR"], _interval("BIGINT")),
    "_dpagg_balances": (_balances, ["VARCHAR"], f"STRUCT({_BALANCE})[]"),
    "_dpagg_events": (_events, ["VARCHAR"], f"STRUCT({_EVENT})[]"),
}
