"""Runs the parts of a protected query on DuckDB."""

import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import duckdb
from sqlglot import exp

from dpagg.duckdb import connections, failures, files, probes, raising
from dpagg.duckdb.arrow import plain_table
from dpagg.duckdb.assumptions import check_engine
from dpagg.duckdb.catalog import DuckDBCatalog
from dpagg.duckdb.result import Result
from dpagg.errors import DPError, UnsupportedQueryError
from dpagg.query.plan import Plan
from dpagg.query.sql.engine import Column, TypesOf, with_try
from dpagg.query.sql.syntax import render
from dpagg.query.summaries import BATCH_ROWS, Summaries, summarise_rows
from dpagg.sql_files import sql_file

_NUMBERS = re.compile(r"u?(tiny|small|big|huge)int|u?integer|bignum|float|double|decimal|boolean|\"?null\"?")
# Arrow would hold these with an enum's whole list of values, or not at all.
_CASTS = {"enum": "VARCHAR", "uuid": "VARCHAR", **dict.fromkeys(("hugeint", "uhugeint", "bignum"), "DECIMAL(38, 0)")}


@cache
def _scratch() -> duckdb.DuckDBPyConnection:
    """A database with no tables, no files and no Python variables. What runs here cannot reach private rows."""
    return duckdb.connect(config={"enable_external_access": False, "python_enable_replacements": False})


@cache
def _scratch_settings() -> connections.Settings:
    with _scratch().cursor() as cursor:
        return connections.settings(cursor)


class DuckDBEngine:
    dialect = "duckdb"

    def __init__(self, con: duckdb.DuckDBPyConnection) -> None:
        check_engine()
        self._con = con

    def turn(self) -> AbstractContextManager[object]:
        return connections.turn(self._con)

    def catalog(self) -> DuckDBCatalog:
        try:
            files.allow_for_nan(self._con)
            ((snapshot,),) = self._con.execute(sql_file("catalog")).fetchall()
            self._settings = connections.settings(self._con) - _scratch_settings()
        except duckdb.Error as error:
            raise DPError(f"The DuckDB connection cannot be used now. {error}") from None
        self._catalog = DuckDBCatalog(snapshot, lambda question: probes.ask(self._con, question), self._con.cursor)
        return self._catalog

    def check_text(self, text: str) -> None:
        """The catalog has refused the settings that change the language."""

    def columns(self, query: exp.Expr) -> list[Column]:
        relation = _bound(self._con, query)
        return [_column(name, kind) for name, kind in zip(relation.columns, relation.types, strict=True)]

    def name_of(self, item: exp.Expr) -> str:
        try:
            return duckdb.SQLExpression(render(item, "duckdb")).get_name()
        except duckdb.Error:  # which binding the query will report
            return render(item, "duckdb")

    def arrow_schema(self, query: exp.Expr) -> Any:
        return plain_table(self._con.sql(f"FROM ({render(query, 'duckdb')}) LIMIT 0").to_arrow_table()).schema

    def is_collated(self, query: exp.Expr, name: str) -> bool:
        return probes.is_collated(self._con, render(query, "duckdb"), name)

    def check_cannot_raise(self, expression: exp.Expr, types_of: TypesOf) -> None:
        raising.check_cannot_raise(expression, types_of, self._catalog.bodies, self._complaint)

    def _complaint(self, constant: str) -> str | None:
        """Not on the user's connection, where an error would abort their transaction."""
        with self._con.cursor() as cursor:
            try:
                cursor.execute(f"SELECT ({constant})::VARCHAR").fetchall()
            except duckdb.Error as error:
                return failures.message(error).partition("\n")[0]
        return None

    def guard(self, expression: exp.Expr) -> exp.Expr:
        holder = exp.Paren(this=expression)
        raising.with_lenient_zones(expression)
        for node in list(expression.walk()):
            if isinstance(node, exp.EQ) and isinstance(node.expression, exp.Any):  # try() takes ANY for a subquery
                if not isinstance(listed := node.expression.this.unnest(), exp.Array):
                    raise UnsupportedQueryError("A protected query cannot use ANY on a column. Use list_contains.")
                node.replace(exp.In(this=node.this, expressions=listed.expressions))
        return with_try(holder.this, lambda node: exp.Anonymous(this="try", expressions=[node]))

    def fetch(self, query: exp.Expr) -> Any:
        return plain_table(self._con.sql(render(query, "duckdb")).to_arrow_table())

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        text = render(rows, "duckdb") if plan.unit_kind is None else f"FROM ({render(rows, 'duckdb')}) ORDER BY u ASC"
        with failures.naming_causes(), self._con.sql(text).to_arrow_reader(BATCH_ROWS) as batches:
            return summarise_rows(plan, map(plain_table, batches))

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> duckdb.DuckDBPyRelation:
        """It does not use the user's connection, so nothing that happens there can lose what was paid for."""
        with _scratch().cursor() as scratch:
            for name, table in tables.items():
                scratch.register(name, table)
            connections.apply(scratch, self._settings)
            relation = _bound(scratch, query, " After the release, only built-in functions and types can be used.")
            if bind_only:
                return relation
            try:
                finished = relation.to_arrow_table()
            except duckdb.Error as error:
                raise DPError(f"The query failed on its released values, and the charge stays. {error}") from None
        return Result(self._con, self._settings, lambda con: con.from_arrow(finished))


def _column(name: str, kind: Any) -> Column:
    numeric = bool(_NUMBERS.fullmatch(kind.id))
    return Column(name, probes.hide_enums(str(kind)), numeric, kind.id == "enum", _CASTS.get(kind.id))


def _bound(con: duckdb.DuckDBPyConnection, query: exp.Expr, hint: str = "") -> duckdb.DuckDBPyRelation:
    try:
        return con.sql(render(query, "duckdb"))
    except duckdb.Error as error:
        said, cause = failures.complaint(error), failures.known_cause(error)
    refusal = UnsupportedQueryError(f"DuckDB cannot run this query. {said}{hint * ('Catalog Error' in said)}")
    raise refusal from cause
