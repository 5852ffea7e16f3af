"""The connections that other tools hold. Each tool is known by its shape, and none is imported unless it is in use."""

import weakref
from collections.abc import Callable
from typing import Any

import duckdb

from dpagg.errors import ArgumentError

Connection = duckdb.DuckDBPyConnection

_LISTENING: weakref.WeakKeyDictionary[Any, Callable[..., None]] = weakref.WeakKeyDictionary()


def connection_of(given: object) -> Connection | None:
    """Of a connection, the duckdb module, an Ibis backend, or a wrapper such as SQLAlchemy's or dbt's."""
    if given is duckdb:
        return duckdb.default_connection()
    if isinstance(given, Connection):
        return given
    if type(given).__module__.startswith(("ibis.", "duckdb_engine", "duckdb_sqlalchemy", "dbt.")):
        return next((each for each in getattr(given, "__dict__", {}).values() if isinstance(each, Connection)), None)
    return None


def is_sqlalchemy_engine(given: object) -> bool:
    return type(given).__module__.startswith("sqlalchemy.") and hasattr(given, "raw_connection")


def for_each_connection(engine: Any, prepare: Callable[[Connection], object]) -> None:
    """Has `prepare` called for one connection now, and for each other before its next use. It replaces the last one."""
    from sqlalchemy import event

    if engine.dialect.name != "duckdb":
        raise ArgumentError(f"This SQLAlchemy engine is for {engine.dialect.name}. Make one with a duckdb:/// URL.")
    done: weakref.WeakSet[Connection] = weakref.WeakSet()

    def on_checkout(wrapper: object, *_: object) -> None:
        if not (con := connection_of(wrapper)):
            raise ArgumentError("dpagg cannot find this engine's connection. Use duckdb-engine or duckdb-sqlalchemy.")
        if con not in done:
            prepare(con)
            done.add(con)

    if earlier := _LISTENING.get(engine):
        event.remove(engine, "checkout", earlier)
    event.listen(engine, "checkout", on_checkout)
    _LISTENING[engine] = on_checkout
    engine.raw_connection().close()
