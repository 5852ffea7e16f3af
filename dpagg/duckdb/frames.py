"""The accounts of Python objects that a query reads.

DuckDB lets a variable stand for a data frame or for one of its own relations. A relation can hide a join, a
dp_ call or another table's name, so a variable is accepted only once it is known not to be one.
"""

import json
import re
import sys
from collections.abc import Callable
from types import FrameType

import duckdb

from dpagg.checker.resolve.catalog import Stored
from dpagg.checker.tree import build
from dpagg.checker.tree.nodes import Cast, Item, Select, Table
from dpagg.duckdb.language import write
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import UNNAMED, Accounts, table_account

SCANS = frozenset(("pandas_scan", "python_arrow_scan", "arrow_scan", "arrow_scan_dumb"))
CAPTURED = "__duckdb_source_"
MADE_UP = rf"{CAPTURED}\w+|(?<= AS )\w+_[0-9a-f]{{16}}\b"  # in a view's text
_MADE_UP_ALIAS = re.compile(rf"{CAPTURED}.*|\w+_[0-9a-f]{{16}}")


def captured(table: Table, enclosing: str | None, cursor: Callable[[], duckdb.DuckDBPyConnection]) -> Stored:
    """An object that the relation API holds under a name of its own. A frame's plan is one bare scan."""
    with cursor() as second:
        try:
            explained = second.execute(
                f"EXPLAIN (FORMAT json) {write(build.select_all(Table(table.parts)))}"
            ).fetchall()
        except duckdb.Error:
            raise _hidden(enclosing) from None
    (plan,) = json.loads(explained[0][1])
    is_scan = plan["name"].lower() in (*SCANS, "column_data_scan")
    if not is_scan or plan["children"] or any("Filter" in key for key in plan["extra_info"]):
        raise _hidden(enclosing)
    return scanned(table, enclosing)


def scanned(table: Table, enclosing: str | None) -> Stored:
    """A frame goes by the name that the user gave it: its variable, its view or its alias."""
    alias = None if _MADE_UP_ALIAS.fullmatch(table.alias.name) else table.alias.name
    names = [table_account(name) for name in (alias, enclosing) if name] or [UNNAMED]
    return Stored(Accounts((names[0],)) | Accounts((), tuple(names)))


def variable(name: str, cursor: Callable[[], duckdb.DuckDBPyConnection]) -> Stored | None:
    """A name that DuckDB looked up in its caller's variables. That caller is waiting in some thread."""
    found = [value for frame in sys._current_frames().values() for value in _nearest(frame, name)]
    if any(isinstance(value, duckdb.DuckDBPyRelation) for value in found):
        raise _hidden(name)

    def stand_in() -> Select:
        with cursor() as second:
            second.register("frame", found[0])
            frame = second.sql("FROM frame")
            columns = zip(frame.columns, frame.types, strict=True)
            return Select(tuple(Item(Cast(build.NULL, str(kind)), column) for column, kind in columns))

    return Stored(Accounts((table_account(name),)), stand_in=stand_in) if found else None


def _nearest(frame: FrameType | None, name: str) -> list[object]:
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("dpagg", "duckdb"):
            for names in (frame.f_locals, frame.f_globals):
                if name in names:
                    return [names[name]]
        frame = frame.f_back
    return []


def _hidden(name: str | None) -> UnsupportedQueryError:
    name = name or "rel"
    return UnsupportedQueryError(
        f"{name} is a DuckDB relation, whose query dpagg cannot see when it is used by name. Call "
        f"con.register({name!r}, {name}) first, or chain its methods, as in {name}.aggregate(...)."
    )
