"""dpagg.protect, which picks the adapter for a source."""

import os
from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any, Protocol, TypedDict, TypeVar, Unpack, overload

import duckdb
import polars as pl

from dpagg.duckdb.plugin import settings_for
from dpagg.duckdb.protected import DuckDBEngine
from dpagg.duckdb.tools import connection_of
from dpagg.errors import ArgumentError, DPError
from dpagg.ledger.ledger import Amount, checked_budget
from dpagg.ledger.location import LedgerLike, find_ledger
from dpagg.ledger.names import named_accounts
from dpagg.polars.protected import ProtectedFrame, protect_frame
from dpagg.query.policy import Policy
from dpagg.sources.frames import add_frame, as_arrow, table_of
from dpagg.sources.paths import add_files
from dpagg.table import ProtectedTable

_Frame_co = TypeVar("_Frame_co", covariant=True)


class _Options(TypedDict, total=False):
    ledger: LedgerLike | None
    epsilon: Amount | None
    delta: Amount | None
    public_keys: Mapping[str, Iterable[object]] | None
    private_keys: tuple[Amount, Amount] | None
    unit: str | None
    max_groups: int | None
    public_tables: Iterable[str]
    bounds: Mapping[str, tuple[float, float]] | None
    linked: Mapping[str, str | tuple[str, str, str]] | None
    snapshot: str | None
    csv: Mapping[str, object] | None


class _SparkSession(Protocol[_Frame_co]):
    """By its shape, so that these types hold whether or not pyspark is installed."""

    def table(self, tableName: str) -> _Frame_co: ...

    def newSession(self) -> Any: ...


@overload
def protect(source: pl.DataFrame | pl.LazyFrame, table: str, **options: Unpack[_Options]) -> ProtectedFrame: ...
@overload
def protect(
    source: duckdb.DuckDBPyConnection | str | os.PathLike[str], table: str, **options: Unpack[_Options]
) -> ProtectedTable[duckdb.DuckDBPyRelation]: ...
@overload
def protect(source: _SparkSession[_Frame_co], table: str, **options: Unpack[_Options]) -> ProtectedTable[_Frame_co]: ...
@overload
def protect(source: object, table: str, **options: Unpack[_Options]) -> Any: ...
def protect(
    source: Any,
    table: str,
    *,
    ledger: LedgerLike | None = None,
    epsilon: Amount | None = None,
    delta: Amount | None = None,
    public_keys: Mapping[str, Iterable[object]] | None = None,
    private_keys: tuple[Amount, Amount] | None = None,
    unit: str | None = None,
    max_groups: int | None = None,
    public_tables: Iterable[str] = (),
    bounds: Mapping[str, tuple[float, float]] | None = None,
    linked: Mapping[str, str | tuple[str, str, str]] | None = None,
    snapshot: str | None = None,
    csv: Mapping[str, object] | None = None,
) -> Any:
    """Wrap a table so that the whole result of each query is private: its values, its groups and their order.

    source: a DuckDB connection or Spark session that has `table`; or a frame, or a path to Parquet or CSV, to be
        known and charged as `table`.
    epsilon, delta: set the table's budget. Refused if the ledger holds a different one.
    public_keys: for each key, the groups that always appear. Rows in other groups are dropped.
    private_keys: (eps, delta), paid by each query that has to choose its groups from the data.
    unit, max_groups: the column that identifies a person, and an optional limit on each one's groups.
    public_tables: tables that SQL may join in.
    bounds: for some columns, the range that ordinary aggregates clamp their values to. None are needed.
    linked: further private tables, each with its column that holds the unit, or (its column, a table, its key).
    snapshot: a label that declares the data fixed. Each release is then kept, and asking again is free.
    csv: how a CSV path is written. What it leaves out is guessed, with a warning that has the whole argument.
    """
    keys = {} if public_keys is None else public_keys
    policy = Policy.checked(table, keys, private_keys, unit, max_groups, public_tables, bounds, linked, snapshot)
    if epsilon is None and delta is not None:
        raise ArgumentError("delta is part of a budget, so give epsilon too.")
    if epsilon is not None and policy.private_keys and not delta:
        raise ArgumentError("private_keys spends delta, so the budget needs some: add, say, delta=1e-6.")
    budget = None if epsilon is None else checked_budget(epsilon, None, delta or 0)
    protected = _protected(source, policy, ledger, csv)
    if isinstance(protected, ProtectedTable):
        protected.ledger._declare(protected._accounts, protected._policy.unit, budget)
    else:
        protected.ledger._declare(named_accounts(table), policy.unit, budget)
    return protected


def _protected(
    source: Any, policy: Policy, ledger: LedgerLike | None, csv: object
) -> ProtectedFrame | ProtectedTable[Any]:
    is_path = isinstance(source, str | os.PathLike)
    if csv is not None and not is_path:
        raise ArgumentError("csv says how a file is written, so it needs the file's path as the source.")
    if con := connection_of(source):
        engine = DuckDBEngine(con)
        return ProtectedTable(engine, policy, *settings_for(con, ledger))
    if type(source).__name__ == "SparkSession":
        if not find_spec("sqlglot"):
            raise DPError(
                "dpagg reads Spark's SQL with sqlglot. Install it, or dpagg's spark extra: pip install sqlglot"
            )
        from dpagg.spark.protected import SparkEngine

        return ProtectedTable(SparkEngine(source), policy, find_ledger(ledger))
    is_polars, arrow = isinstance(source, pl.DataFrame | pl.LazyFrame), as_arrow(source)
    if not (is_path or is_polars or arrow is not None):
        raise ArgumentError(
            "protect takes a path, a DuckDB connection, a Spark session, or a Polars, pandas or Arrow frame, not "
            f"{type(source).__name__}."
        )
    if policy.public_tables or policy.linked:
        raise ArgumentError(
            "public_tables and linked are for tables in a DuckDB connection or a Spark session. Name each file or "
            "frame there, with CREATE VIEW or con.register, and protect the connection. A protected Polars frame can "
            "also join a public frame."
        )
    found = find_ledger(ledger)
    if is_polars:
        return protect_frame(source, policy, found, table_of)
    con, origin = duckdb.connect(), None
    if is_path:
        origin = add_files(con, policy.table, os.fspath(source), csv)
    else:
        add_frame(con, policy.table, arrow)
    return ProtectedTable(DuckDBEngine(con), policy, found, origin=origin)
