"""Adds the dp_ aggregates to an ordinary DuckDB connection."""

import secrets
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import duckdb

from dpagg.core.aggregates import AGGREGATES
from dpagg.duckdb.functions import builtins
from dpagg.duckdb.tickets import Desk
from dpagg.duckdb.udfs import DESKS, UDFS
from dpagg.errors import ArgumentError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.location import LedgerLike, find_ledger
from dpagg.sql_files import sql_file


@dataclass(eq=False)
class _Database:
    """The settings last given for a database, which its other connections inherit."""

    number: int
    ledger: Ledger | None = None
    require_budget: bool = False

    def __call__(self) -> int:
        return self.number


_LOCK = threading.Lock()
_DATABASES: list[_Database] = []  # each is also a UDF, so it is kept for good
_CONNECTIONS: weakref.WeakKeyDictionary[duckdb.DuckDBPyConnection, tuple[str, Desk]] = weakref.WeakKeyDictionary()


def register(
    con: duckdb.DuckDBPyConnection, ledger: LedgerLike | None = None, require_budget: bool | None = None
) -> Ledger:
    """Add the dp_ aggregates and the views dp_budget and dp_ledger to a connection, and return its ledger.

    Nothing is written to the database. Each cursor needs its own call. Options left out keep the values
    from the last call on this database. With `require_budget`, a table with no budget cannot be queried.
    """
    if not isinstance(con, duckdb.DuckDBPyConnection):
        raise ArgumentError(f"register takes a connection from duckdb.connect(), not {type(con).__name__}.")
    builtins()
    with _LOCK:
        found, _ = settings_for(con, ledger, recheck=True)
        database = _database(con) or _install(con)
        token, desk = _CONNECTIONS.get(con) or (secrets.token_hex(8), Desk(con, found, database.require_budget))
        database.ledger = desk.ledger = found
        if require_budget is not None:
            database.require_budget = desk.require_budget = bool(require_budget)
        _CONNECTIONS[con], DESKS[token] = (token, desk), desk
        con.execute(_macros(token)).fetchall()
        return found


def settings_for(
    con: duckdb.DuckDBPyConnection, given: LedgerLike | None, recheck: bool = False
) -> tuple[Ledger, bool]:
    """The ledger given, else the registered one, else the default; and whether a budget is required."""
    try:
        database = _database(con)
    except duckdb.Error as error:
        raise ArgumentError(f"The DuckDB connection cannot be used now. {error}") from None
    registered = _CONNECTIONS[con][1] if con in _CONNECTIONS else database
    required = bool(registered and registered.require_budget)
    if given is None and registered and registered.ledger:
        return registered.ledger, required
    files = con.execute("SELECT path FROM duckdb_databases() WHERE database_name = current_database()").fetchall()
    return find_ledger(given, files[0][0], recheck=recheck), required


def _database(con: duckdb.DuckDBPyConnection) -> _Database | None:
    try:
        number: int = con.sql("SELECT _dpagg_database()").fetchall()[0][0]
    except duckdb.CatalogException:
        return None
    return _DATABASES[number]


def _install(con: duckdb.DuckDBPyConnection) -> _Database:
    database = _Database(len(_DATABASES))
    _DATABASES.append(database)
    for name, (function, parameters, result) in UDFS.items():
        _create(con, name, function, parameters, result, "arrow")
    _create(con, "_dpagg_database", database, [], "BIGINT", "native")
    return database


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
    for name, kind in AGGREGATES.items():
        signature = ", ".join([*kind.parameters, *(f"{option} := NULL" for option in kind.options)])
        # As text, a decimal keeps the digits that were typed.
        texts = ", ".join(f"CAST({argument} AS VARCHAR)" for argument in (*kind.parameters, *kind.options))
        script.append(
            sql_file("count" if kind.counts else "aggregate", name=name, signature=signature, arguments=f"[{texts}]")
        )
    return "\n".join(script)
