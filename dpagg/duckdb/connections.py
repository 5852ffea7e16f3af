"""A DuckDB connection runs one statement at a time, so dpagg's threads take turns on it."""

import threading
import weakref
from contextlib import AbstractContextManager

import duckdb

Settings = frozenset[tuple[str, object]]

_LOCKS: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, threading.RLock] = weakref.WeakKeyDictionary()
# These change what an expression means, so they must be the same after the release as before it.
_MEANING = """TimeZone Calendar integer_division ieee_floating_point_ops default_order default_null_order
    regex_match_operator_semantics preserve_identifier_case""".split()  # noqa: SIM905


def turn(con: duckdb.DuckDBPyConnection) -> AbstractContextManager[object]:
    return _LOCKS.setdefault(con, threading.RLock())


def settings(con: duckdb.DuckDBPyConnection) -> Settings:
    query = "SELECT " + ", ".join(f"current_setting('{name}')" for name in _MEANING)
    return frozenset(zip(_MEANING, con.execute(query).fetchall()[0], strict=True))


def apply(con: duckdb.DuckDBPyConnection, wanted: Settings) -> duckdb.DuckDBPyConnection:
    for name, value in wanted:
        con.execute(f"SET SESSION {name} = ?", [value]).fetchall()
    return con
