"""Adds the dp_ aggregates to an ordinary DuckDB connection."""

import secrets
import threading
import weakref
from collections.abc import Callable
from typing import Any

import duckdb

from dpagg.core.aggregates import FUNCTIONS
from dpagg.duckdb import files
from dpagg.duckdb.assumptions import check_engine
from dpagg.duckdb.connections import turn
from dpagg.duckdb.tickets import Database, Desk
from dpagg.duckdb.tools import connection_of, for_each_connection, is_sqlalchemy_engine
from dpagg.duckdb.udfs import DESKS, UDFS
from dpagg.errors import ArgumentError, DPError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.location import LedgerLike, find_ledger, warn_of_unused
from dpagg.sql_files import sql_file

_LOCK = threading.RLock()
# Each with the UDF that names it, which must be kept for good.
_DATABASES: list[tuple[Database, Callable[[], int]]] = []
_CONNECTIONS: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, tuple[str, Desk]] = weakref.WeakKeyDictionary()
# DuckDB keeps its default connection open, but not the Python object, which is the key above.
_DEFAULT: list[duckdb.DuckDBPyConnection] = []
_ENGINES: weakref.WeakKeyDictionary[Any, dict[str, Any]] = weakref.WeakKeyDictionary()
# A macro belongs to one connection. Other cursors find a function that takes only this type, which the error shows.
_SIGNPOST = (
    'STRUCT("dpagg is not registered on this cursor. Call dpagg.register(cursor). If a tool opens its own cursors, '
    'give it a SQLAlchemy engine, after dpagg.register(engine)." BOOLEAN)'
)


def register(con: object = None, ledger: LedgerLike | None = None, require_budget: bool | None = None) -> Ledger:
    """Add the dp_ aggregates and the views dp_budget and dp_ledger to a connection, and return its ledger.

    `con` may also be a SQLAlchemy engine or an Ibis backend. By default it is DuckDB's default connection.
    Nothing is written to the database. Each cursor needs its own call. Options left out keep the values
    from the last call on this database. With `require_budget`, no connection to the database can query a table
    that has no budget.
    """
    if is_sqlalchemy_engine(con):
        options = _ENGINES.setdefault(con, {})  # a new connection may be to a new database, which has none
        options |= {
            name: each for name, each in (("ledger", ledger), ("require_budget", require_budget)) if each is not None
        }

        def prepare(each: duckdb.DuckDBPyConnection) -> None:
            options["ledger"] = _register(each, options.get("ledger"), options.get("require_budget"))

        for_each_connection(con, prepare)
        return find_ledger(options["ledger"])
    if not (found := connection_of(duckdb if con is None else con)):
        raise ArgumentError(
            "register takes a connection from duckdb.connect(), or a SQLAlchemy engine or an Ibis backend for DuckDB, "
            f"not {type(con).__name__}."
        )
    return _register(found, ledger, require_budget)


def _register(con: duckdb.DuckDBPyConnection, ledger: LedgerLike | None, require_budget: bool | None) -> Ledger:
    check_engine()
    with turn(con), _LOCK:
        database = _database(con)
        files.allow_for_nan(con)
        if con is duckdb.default_connection():
            _DEFAULT[:] = [con]
        found = _ledger(con, ledger, database, recheck=True)
        token, desk = _CONNECTIONS.get(con) or (secrets.token_hex(8), Desk(con, database, found))
        database.ledger = desk.ledger = found
        if require_budget is not None:
            database.require_budget = bool(require_budget)
        _CONNECTIONS[con], DESKS[token] = (token, desk), desk
        try:
            _install(con)
            con.execute(_macros(token)).fetchall()
        except (duckdb.TransactionException, duckdb.CatalogException) as error:
            raise DPError(f"End any open transaction on this database, and register again. {error}") from None
        return found


def settings_for(con: duckdb.DuckDBPyConnection, given: LedgerLike | None) -> tuple[Ledger, Callable[[], bool]]:
    """The ledger that a connection charges unless one is given, and a way to ask whether a budget is required."""
    with turn(con):
        database = _database(con)
        ledger = _ledger(con, given, _CONNECTIONS[con][1] if con in _CONNECTIONS else database)
        warn_of_unused(ledger, [path for (path,) in con.execute("SELECT path FROM duckdb_databases()").fetchall()])
    return ledger, lambda: database.require_budget


def _ledger(
    con: duckdb.DuckDBPyConnection, given: LedgerLike | None, registered: Database | Desk, recheck: bool = False
) -> Ledger:
    if given is None and registered.ledger:
        return registered.ledger
    paths = con.execute("SELECT path FROM duckdb_databases() WHERE database_name = current_database()").fetchall()
    return find_ledger(given, paths[0][0], recheck=recheck)


def _database(con: duckdb.DuckDBPyConnection) -> Database:
    """A function in the database names its settings. It is made on a cursor, so that no ROLLBACK takes it away."""
    try:
        with _LOCK, con.cursor() as cursor:
            if not _has(cursor, "_dpagg_database()"):
                number = len(_DATABASES)
                _DATABASES.append((Database(), lambda: number))
                _create(cursor, "_dpagg_database", _DATABASES[number][1], [], "BIGINT", "native")
            found: int = cursor.sql("SELECT _dpagg_database()").fetchall()[0][0]
        con.sql("SELECT 1")  # fails in an aborted transaction
    except duckdb.Error as error:
        raise ArgumentError(f"The DuckDB connection cannot be used now. {error}") from None
    return _DATABASES[found][0]


def _has(con: duckdb.DuckDBPyConnection, call: str) -> bool:
    try:
        con.sql(f"SELECT {call}")
    except duckdb.CatalogException:
        return False
    return True


def _install(con: duckdb.DuckDBPyConnection) -> None:
    if not _has(con, "_dpagg_events(NULL)"):
        for name, (function, parameters, result) in UDFS.items():
            _create(con, name, function, parameters, result, "arrow")
        for name in FUNCTIONS:
            _create(con, f"dp_{name}", _unregistered, [_SIGNPOST], "DOUBLE", "native")


def _unregistered(_: object) -> float:
    raise DPError("Call dpagg.register on this cursor.")


def _create(con: Any, name: str, function: Callable[..., Any], takes: list[str], gives: str, kind: str) -> None:
    # Without side_effects the optimiser may copy a call, and so draw noise twice on one charge.
    options = {"type": kind, "side_effects": True, "null_handling": "special"}
    try:
        con.create_function(name, function, takes, gives, **options)
    except duckdb.NotImplementedException:  # the connection remembers a name that ROLLBACK took away
        with con.cursor() as cursor:
            cursor.create_function(name, function, takes, gives, **options)


def _macros(token: str) -> str:
    script = [sql_file("ticket", token=token, catalog=sql_file("catalog")), sql_file("views", token=token)]
    for name, kind in FUNCTIONS.items():
        named = [f"{each} := NULL" for each in (*kind.optional, *kind.options)]
        signature = ", ".join([*kind.required, *named, "confidence := false"])
        # As text, a decimal keeps the digits that were typed.
        texts = ", ".join(f"CAST({argument} AS VARCHAR)" for argument in kind.parameters)
        for shape in ("", "_interval"):
            fields = {"name": name, "shape": shape, "own": name + shape}
            script += [sql_file("count" if kind.counts else "aggregate", **fields), sql_file("dispatch", **fields)]
        script.append(sql_file("call", name=name, signature=signature, arguments=f"[{texts}]"))
    return "\n".join(script)
