"""Runs the parts of a protected query on DuckDB."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from functools import cache, partial
from typing import Any

import duckdb

from dpagg.checker.engine import Column, TypeOf, not_a_select
from dpagg.checker.resolve.resolver import Resolved
from dpagg.checker.rewrite.guard import with_try
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import fold, is_call, text_of
from dpagg.checker.tree.nodes import Cast, Expression, Node, Operator, Query, Select
from dpagg.duckdb import connections, failures, files, frames, language, probes, raising
from dpagg.duckdb.arrow import plain_table
from dpagg.duckdb.assumptions import check_engine
from dpagg.duckdb.catalog import DuckDBCatalog
from dpagg.duckdb.parser import NotSelectError
from dpagg.duckdb.probes import hide_enums, quoted
from dpagg.duckdb.result import Result
from dpagg.duckdb.statements import kind_of
from dpagg.errors import DPError, UnsupportedQueryError
from dpagg.query.replay import Replay
from dpagg.query.snapshots import renumbered
from dpagg.query.summaries import BATCH_ROWS
from dpagg.sql_files import sql_file

_NUMBERS = re.compile(r"u?(tiny|small|big|huge)int|u?integer|bignum|float|double|decimal|boolean|\"?null\"?")
# Arrow would hold these with an enum's whole list of values, or not at all.
_CASTS = {"enum": "VARCHAR", "uuid": "VARCHAR", **dict.fromkeys(("hugeint", "uhugeint", "bignum"), "DECIMAL(38, 0)")}
# A unit of any other type is sorted as text, byte by byte.
_SORTED_AS_IN_ARROW = re.compile(rf"{_NUMBERS.pattern}|date|time(_ns)?|timestamp.*|blob")
_OWN_TYPES = "SELECT database_name, schema_name, type_name FROM duckdb_types() WHERE NOT internal"
_SEARCH_PATH = "SELECT current_database(), current_setting('search_path')"
_ONLY_BUILT_IN = " After the release, only built-in functions and types can be used."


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

    def read(self, text: str) -> Query:
        try:
            return language.read(text, self._catalog.parsing)
        except NotSelectError:
            raise not_a_select(kind_of(text)) from None

    def _text(self, query: Query) -> str:
        return language.write(query, self._catalog.parsing)

    def columns(self, query: Query) -> list[Column]:
        relation = _bound(self._con, self._text(query))
        return [_column(name, kind) for name, kind in zip(relation.columns, relation.types, strict=True)]

    def name_of(self, item: Expression) -> str:
        return language.write_expression(item)

    def arrow_schema(self, query: Select) -> Any:
        return plain_table(self._con.sql(f"FROM ({self._text(query)}) LIMIT 0").to_arrow_table()).schema

    def is_collated(self, query: Select, name: str) -> bool:
        return probes.is_collated(self._con, self._text(query), name)

    def check_cannot_raise(self, expression: Expression, type_of: TypeOf) -> None:
        raising.check_cannot_raise(expression, type_of, self._catalog.bodies, self._complaint)

    def _complaint(self, constant: str) -> str | None:
        """Not on the user's connection, where an error would abort their transaction."""
        with self._con.cursor() as cursor:
            try:
                cursor.execute(f"SELECT ({constant})::VARCHAR").fetchall()
            except duckdb.Error as error:
                return failures.message(error).partition("\n")[0]
        return None

    def guard(self, expression: Expression) -> Expression:
        return with_try(_without_any(raising.with_lenient_zones(expression)), lambda node: build.syntax("try", node))

    def written_out(self, resolved: Resolved) -> tuple[list[str], list[Node]]:
        macros, nodes = self._catalog.definitions(resolved.reached(resolved.query))
        views = renumbered(frames.MADE_UP, (f"{view.context} {view.text}" for view in resolved.views))
        types = self._own_types([*resolved.reached(resolved.query), *nodes])
        collation = self._con.execute("SELECT current_setting('default_collation')").fetchall()
        settings = sorted(map(repr, [*connections.settings(self._con), *collation]))
        return [*views, *macros, *types, *settings], nodes

    def _own_types(self, nodes: Iterable[Node]) -> list[str]:
        """The user's types that a cast or a text may name, in every schema. An enum's values may come from rows."""
        words = [fold(node.type if isinstance(node, Cast) else text_of(node) or "") for node in nodes]
        paths = self._con.execute(_OWN_TYPES).fetchall()
        named = (quoted(path) for path in sorted(paths) if any(fold(path[-1]) in word for word in words))
        found = [f"{each} {hide_enums(str(self._con.sql(f'SELECT NULL::{each}').types[0]))}" for each in named]
        return [*found, repr(self._con.execute(_SEARCH_PATH).fetchall())] if found else []

    def fetch(self, query: Select) -> Any:
        return plain_table(self._con.sql(self._text(query)).to_arrow_table())

    def reader(self, rows: Select, *, by_person: bool) -> Replay:
        text = self._text(rows)
        if by_person:
            relation = _bound(self._con, text)
            if not _SORTED_AS_IN_ARROW.fullmatch(relation.types[relation.columns.index("u")].id):
                text = f'SELECT * REPLACE (u::VARCHAR COLLATE "binary" AS u) FROM ({text})'
            text = f"FROM ({text}) ORDER BY u ASC"
        return Replay(partial(self._stream, text))

    @contextmanager
    def _stream(self, text: str) -> Iterator[Iterable[Any]]:
        with failures.naming_causes(), self._con.sql(text).to_arrow_reader(BATCH_ROWS) as batches:
            yield map(plain_table, batches)

    def finish(
        self, query: Query, tables: Mapping[str, Any], sources: object, *, bind_only: bool
    ) -> duckdb.DuckDBPyRelation:
        """It does not use the user's connection, so nothing that happens there can lose what was paid for."""
        with _scratch().cursor() as scratch:
            for name, table in tables.items():
                scratch.register(name, table)
            connections.apply(scratch, self._settings)
            relation = _bound(scratch, self._text(query), _ONLY_BUILT_IN)
            if bind_only:
                return relation
            try:
                finished = relation.to_arrow_table()
            except duckdb.Error as error:
                raise DPError(f"The query failed on its released values, and the charge stays. {error}") from None
        return Result(self._con, self._settings, lambda con: con.from_arrow(finished))


def _without_any(node: Any) -> Any:
    """try() takes ANY for a subquery."""
    if not (isinstance(node, Operator) and node.symbol.endswith(" ANY")):
        return node.map(_without_any)
    if node.symbol != "= ANY" and any(each.symbol.endswith(" ANY") for each in node.operands[0].find(Operator)):
        raise UnsupportedQueryError("A protected query cannot compare one ANY or ALL with another. Use a subquery.")
    value, listed = node.map(_without_any).operands
    if not (is_call(listed, "list_value", "array") and listed.children):
        raise UnsupportedQueryError("A protected query cannot use ANY or ALL on a column. Use list_contains.")
    elements: Any = listed.children
    tests = [build.operator(node.symbol.removesuffix(" ANY"), value, each) for each in elements]
    return build.operator("IN", value, *elements) if node.symbol == "= ANY" else build.connected("OR", tests)


def _column(name: str, kind: Any) -> Column:
    numeric = bool(_NUMBERS.fullmatch(kind.id))
    return Column(name, hide_enums(str(kind)), numeric, kind.id == "enum", _CASTS.get(kind.id))


def _bound(con: duckdb.DuckDBPyConnection, query: str, hint: str = "") -> duckdb.DuckDBPyRelation:
    try:
        return con.sql(query)
    except duckdb.Error as error:
        said, cause = failures.complaint(error), failures.known_cause(error)
    refusal = UnsupportedQueryError(f"DuckDB cannot run this query. {said}{hint * ('Catalog Error' in said)}")
    raise refusal from cause
