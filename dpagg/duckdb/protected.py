"""Runs the parts of a protected query on DuckDB."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import duckdb
from sqlglot import exp

from dpagg.duckdb.catalog import DuckDBCatalog
from dpagg.errors import DPError, UnsupportedQueryError
from dpagg.query.plan import Plan
from dpagg.query.sql.engine import Column, with_try
from dpagg.query.sql.rowwise import is_constant
from dpagg.query.sql.syntax import excerpt, fold, render
from dpagg.query.summaries import BATCH_ROWS, Summaries, summarise_rows
from dpagg.sql_files import sql_file

_NUMBERS = re.compile(r"u?(tiny|small|big|huge)int|u?integer|bignum|float|double|decimal|boolean|\"?null\"?")
# Arrow would hold these with an enum's whole list of values, or not at all.
_CASTS = {"enum": "VARCHAR", "uuid": "VARCHAR", **dict.fromkeys(("hugeint", "uhugeint", "bignum"), "DECIMAL(38, 0)")}
# These change what an expression means, so they must be the same after the release as before it.
# default_null_order is left out: the parser drops a written NULLS LAST, as the default.
_SETTINGS = ("TimeZone", "Calendar", "integer_division", "ieee_floating_point_ops", "default_order")


@cache
def _scratch() -> duckdb.DuckDBPyConnection:
    """A database with no tables, no files and no Python variables. What runs here cannot reach private rows."""
    return duckdb.connect(config={"enable_external_access": False, "python_enable_replacements": False})


def _settings(con: duckdb.DuckDBPyConnection) -> set[tuple[str, object]]:
    query = "SELECT " + ", ".join(f"current_setting('{name}')" for name in _SETTINGS)
    return set(zip(_SETTINGS, con.execute(query).fetchall()[0], strict=True))


@cache
def _scratch_settings() -> set[tuple[str, object]]:
    with _scratch().cursor() as cursor:
        return _settings(cursor)


class DuckDBEngine:
    dialect = "duckdb"

    def __init__(self, con: duckdb.DuckDBPyConnection) -> None:
        self._con = con

    def catalog(self) -> DuckDBCatalog:
        try:
            ((snapshot,),) = self._con.execute(sql_file("catalog")).fetchall()
        except duckdb.Error as error:
            raise DPError(f"The DuckDB connection cannot be used now. {error}") from None
        return DuckDBCatalog(snapshot, self._ask, self._con.cursor)

    def _ask(self, statement: str) -> str:
        return str(self._con.execute("SELECT json_serialize_plan(?)", [statement]).fetchall()[0][0])

    def columns(self, query: exp.Expr) -> list[Column]:
        relation = _bound(self._con, query)
        return [
            Column(
                name, _hide_enums(str(kind)), bool(_NUMBERS.fullmatch(kind.id)), kind.id == "enum", _CASTS.get(kind.id)
            )
            for name, kind in zip(relation.columns, relation.types, strict=True)
        ]

    def arrow_schema(self, query: exp.Expr) -> Any:
        return self._con.sql(f"FROM ({render(query, 'duckdb')}) LIMIT 0").to_arrow_table().schema

    def is_collated(self, query: exp.Expr, name: str) -> bool:
        """DuckDB does not say, but it will not compare texts under two different collations."""
        text = render(query, "duckdb")
        relation = self._con.sql(text)
        if "VARCHAR" not in str(relation.types[relation.columns.index(name)]):
            return False
        try:
            self._con.sql(f"SELECT {name} = '' COLLATE nocase, {name} = '' COLLATE noaccent FROM ({text})")
        except duckdb.BinderException:
            return True
        return self._con.execute("SELECT current_setting('default_collation')").fetchall() != [("",)]

    def guard(self, expression: exp.Expr) -> exp.Expr:
        holder = exp.Paren(this=expression)
        for node in list(expression.walk()):
            if not all(map(is_constant, _modes(node))):
                raise UnsupportedQueryError(
                    f"{excerpt(node)} can raise an error that DuckDB cannot turn into NULL. Give its unit, time zone "
                    "or pattern as a constant."
                )
            if isinstance(node, exp.EQ) and isinstance(node.expression, exp.Any):  # try() takes ANY for a subquery
                if not isinstance(listed := node.expression.this.unnest(), exp.Array):
                    raise UnsupportedQueryError("A protected query cannot use ANY on a column. Use list_contains.")
                node.replace(exp.In(this=node.this, expressions=listed.expressions))
        return with_try(holder.this, lambda node: exp.Anonymous(this="try", expressions=[node]))

    def fetch(self, query: exp.Expr) -> Any:
        return self._con.sql(render(query, "duckdb")).to_arrow_table()

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        with self._con.sql(render(rows, "duckdb")).to_arrow_reader(BATCH_ROWS) as batches:
            return summarise_rows(plan, batches)

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> duckdb.DuckDBPyRelation:
        with _scratch().cursor() as scratch:
            for name, table in tables.items():
                scratch.register(name, table)
            for name, value in () if bind_only else _settings(self._con) - _scratch_settings():
                scratch.execute(f"SET SESSION {name} = ?", [value])
            relation = _bound(scratch, query, " After the release, only built-in functions and types can be used.")
            try:
                return relation if bind_only else self._con.from_arrow(relation.to_arrow_table())
            except duckdb.Error as error:
                raise DPError(f"The query failed on its released values, and the charge stays. {error}") from None


def _modes(node: exp.Expr) -> list[exp.Expr]:
    """The arguments whose bad values raise errors that try() lets through."""
    if isinstance(node, exp.AtTimeZone):
        return [node.args["zone"]]
    if isinstance(node, exp.Escape):
        return [node.this.expression, node.expression]
    name = fold(node.name) if isinstance(node, exp.Anonymous) else ""
    if re.fullmatch(r"date_?(part|trunc|diff|sub)|time_bucket|timezone", name):
        return node.expressions[:1]
    return node.expressions[1:] if name.endswith("like_escape") else []


def _bound(con: duckdb.DuckDBPyConnection, query: exp.Expr, hint: str = "") -> duckdb.DuckDBPyRelation:
    try:
        return con.sql(render(query, "duckdb"))
    except duckdb.Error as error:
        complaint = _hide_enums(str(error).partition("\n\nLINE")[0])
    raise UnsupportedQueryError(f"DuckDB cannot run this query. {complaint}{hint * ('Catalog Error' in complaint)}")


def _hide_enums(text: str) -> str:
    return re.sub(r"ENUM\(.*", "ENUM", text, flags=re.DOTALL)
