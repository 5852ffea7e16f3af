"""The part of a protected query that runs on released values."""

from collections.abc import Callable
from functools import partial
from typing import Any

from sqlglot import exp

from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.block import Block
from dpagg.query.sql.calls import Site
from dpagg.query.sql.catalog import Kind
from dpagg.query.sql.constants import check_constants
from dpagg.query.sql.engine import Engine
from dpagg.query.sql.outer_guard import guard_query, is_window_function
from dpagg.query.sql.rowwise import ROW_NODES, after_aggregation, from_item
from dpagg.query.sql.syntax import excerpt, fold, render

# None of these can name a table other than through a Table node.
_QUERY_NODES = frozenset(
    """Select Subquery Union Except Intersect From Join Where Group Having Qualify Order Ordered Limit Offset
    Distinct Table TableAlias Values Exists All Window WindowSpec Filter IgnoreNulls Rollup Cube GroupingSets
    Fetch LimitOptions Unnest""".split()  # noqa: SIM905
)


def raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and dp_ values: "
        "use dp_mean, dp_trimmed_mean, dp_sum, dp_median, dp_quantile, dp_stddev or dp_count(1, eps)."
    )


def read_release(select: exp.Select, sites: list[Site], block: Block, table: str, dialect: str) -> None:
    """Make the SELECT read its release, which is named `table`, and no longer the private rows."""
    if any(item.is_star for item in select.expressions):
        raise raw("SELECT *")
    _name_items(select, partial(render, dialect=dialect))
    outputs = {fold(item.alias) for item in select.expressions}
    for site, place in zip(sites, block.results, strict=True):
        site.node.replace(_released(f"r{place}", table))
    keys = {}
    for place, (key, own_type) in enumerate(zip(block.keys, block.key_types, strict=True)):
        released = _released(f"k{place}", table)
        keys[block.names.normal(key)] = (
            exp.cast(exp.cast(released, "TEXT"), own_type, dialect=dialect) if own_type else released
        )
    shapes = {type(key) for key in keys} | {exp.Column}
    aliases: dict[str, exp.Expr] = {}

    def substitute(root: exp.Expr) -> None:
        stack = [root]
        while stack:
            node = stack.pop()
            if isinstance(node, exp.Query) or "released" in node.meta or _means_output(node, select, outputs, dialect):
                continue
            if type(node) in shapes and (key := keys.get(block.names.normal(block.names.resolved(node)))):
                node.replace(key.copy())
            elif isinstance(node, exp.Column):
                if node.table or fold(node.name) not in aliases:
                    raise raw(f"The column {excerpt(node)}")
                node.replace(exp.paren(aliases[fold(node.name)]))
            elif node.meta.get("kind") is Kind.AGGREGATE and not is_window_function(node):
                raise raw(f"The aggregate {excerpt(node)}")
            else:
                stack += node.iter_expressions()

    for item in select.expressions:
        substitute(item)
        aliases[fold(item.alias)] = item.this
    for part in after_aggregation(select):
        if part.arg_key != "expressions":
            substitute(part)
    having = select.args.get("having")
    for clause in ("joins", "group", "having"):
        select.set(clause, None)
    release = exp.table_(table)
    release.meta["rows"] = block.rows  # for an engine whose keys have types that Arrow cannot hold
    select.set("from_", exp.From(this=release))
    select.set("where", exp.Where(this=having.this) if having else None)


def _released(name: str, table: str) -> exp.Expr:
    column = exp.column(name, table)
    column.meta["released"] = True
    return column


def _means_output(node: exp.Expr, select: exp.Select, outputs: set[str], dialect: str) -> bool:
    """In ORDER BY and DISTINCT ON, a result's name hides a column's: by itself in DuckDB, and anywhere in Spark."""
    if not isinstance(node, exp.Column) or node.table or fold(node.name) not in outputs:
        return False
    clause = node.parent
    while clause and clause.parent is not select:
        if dialect == "duckdb" and not isinstance(clause, exp.Paren | exp.Ordered | exp.Tuple):
            return False
        clause = clause.parent
    return isinstance(clause, exp.Order | exp.Distinct)


def check_nodes(query: exp.Expr) -> None:
    for node in query.walk():
        if node.meta.get("kind") is Kind.OPAQUE:
            raise UnsupportedQueryError(
                f"A protected query cannot use {excerpt(node)}, which is volatile or user-defined. Apply it to "
                "the result."
            )
        if type(node).__name__ not in ROW_NODES | _QUERY_NODES:
            raise UnsupportedQueryError(f"A protected query cannot use {excerpt(node)}. Apply it to the result.")


def guard_released(query: exp.Expr, engine: Engine[Any]) -> None:
    """An error here, such as a division by a count of zero, would waste the charge. It gives NULL as well."""
    for select in query.find_all(exp.Select):
        source = from_item(select)
        if not (source and "rows" in source.meta):  # those were checked with their rows
            check_constants(select, engine)
    for select in list(query.find_all(exp.Select)):
        is_grouped = select.args.get("group") or select.args.get("distinct")
        _name_items(select, engine.name_of if is_grouped else partial(render, dialect=engine.dialect))
    guard_query(query, engine)


def _name_items(select: exp.Select, name_of: Callable[[exp.Expr], str]) -> None:
    """Keep each column's name as it was written."""
    for item in list(select.expressions):
        if not (isinstance(item, exp.Alias) or item.is_star):
            name = item.name if isinstance(item, exp.Column) else name_of(item)
            item.replace(alias := exp.Alias(alias=exp.to_identifier(name, quoted=True)))
            alias.set("this", item)
