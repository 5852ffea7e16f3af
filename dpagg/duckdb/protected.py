"""Runs the parts of a protected query on DuckDB."""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import duckdb
import pyarrow as pa
from sqlglot import exp

from dpagg.duckdb.catalog import DuckDBCatalog
from dpagg.errors import DPError, UnsupportedQueryError
from dpagg.query.plan import Plan
from dpagg.query.sql.engine import Column, with_try
from dpagg.query.sql.syntax import render
from dpagg.query.summaries import BATCH_ROWS, Summaries, summarise_rows
from dpagg.sql_files import sql_file

_NUMBERS = re.compile(r"u?(tiny|small|big|huge)int|u?integer|bignum|float|double|decimal|boolean|\"?null\"?")
# Arrow would hold these with an enum's whole list of values, or not at all.
_CASTS = {"enum": "VARCHAR", "hugeint": "VARCHAR", "uhugeint": "VARCHAR", "bignum": "VARCHAR", "uuid": "VARCHAR"}


@cache
def _scratch() -> duckdb.DuckDBPyConnection:
    """A database with no tables, no files and no Python variables. What runs here cannot reach private rows."""
    return duckdb.connect(config={"enable_external_access": False, "python_enable_replacements": False})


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
        return with_try(expression, "try")

    def fetch(self, query: exp.Expr) -> Any:
        return self._con.sql(render(query, "duckdb")).to_arrow_table()

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        with self._con.sql(render(rows, "duckdb")).to_arrow_reader(BATCH_ROWS) as batches:
            return summarise_rows(plan, batches)

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> duckdb.DuckDBPyRelation:
        with _scratch().cursor() as scratch:
            for name, table in tables.items():
                scratch.register(name, table)
                for zone in {field.type.tz for field in table.schema if pa.types.is_timestamp(field.type)} - {None}:
                    scratch.execute("SET TimeZone = ?", [zone])
            relation = _bound(scratch, query)
            return relation if bind_only else self._con.from_arrow(relation.to_arrow_table())


def _bound(con: duckdb.DuckDBPyConnection, query: exp.Expr) -> duckdb.DuckDBPyRelation:
    try:
        return con.sql(render(query, "duckdb"))
    except duckdb.Error as error:
        complaint = _hide_enums(str(error).partition("\n\nLINE")[0])
    raise UnsupportedQueryError(f"DuckDB cannot run this query. {complaint}")


def _hide_enums(text: str) -> str:
    return re.sub(r"ENUM\(.*", "ENUM", text, flags=re.DOTALL)
