"""Checks a statement that the engine is about to run as written, as the DuckDB plug-in must."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol

from sqlglot import exp

from dpagg.core.aggregates import Call
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts
from dpagg.query.sql.calls import Site, by_select, find_sites, is_dp_call, literal
from dpagg.query.sql.catalog import Catalog, Kind
from dpagg.query.sql.expand import expand
from dpagg.query.sql.parsing import deep_stack, parse
from dpagg.query.sql.quoting import check_stays_text
from dpagg.query.sql.rowwise import (
    check_block,
    check_expression,
    expands_columns,
    from_item,
    is_aggregated,
    is_only_shown,
    trace,
)
from dpagg.query.sql.syntax import excerpt, over_same_rows, own_nodes, render, select_all
from dpagg.query.sql.widen import can_overflow, is_likely_to_overflow


@dataclass(frozen=True)
class Statement:
    """Whom to charge, the number of calls (inf if unknown), and those whose arguments are all literals."""

    accounts: Accounts
    sites: float
    known: tuple[Call, ...]
    warnings: tuple[str, ...] = ()
    is_grouped: bool = True


class Binder(Catalog, Protocol):
    """What the checker must also ask when it cannot rewrite the statement."""

    def binds(self, query: str) -> bool:
        """Whether a query is valid on its own, which shows that it is not correlated."""

    def type_of(self, expression: str, source: str) -> str:
        """The type of an expression over an item of FROM, or nothing if it cannot be had."""

    def is_unclear_macro(self, call: exp.Expr) -> bool:
        """Whether a function may be a macro that ignores an argument, or that has several definitions."""

    def repeats_arguments(self, call: exp.Expr) -> bool:
        """Whether a function may be a macro that uses one of its arguments twice."""


def check_statement(text: str, catalog: Binder) -> Statement:
    """Refuse unless each call draws once for each group, and each stored row is in at most one group."""
    with deep_stack():
        query = expand(_query_of(parse(text, catalog.dialect)), catalog)
        sites = find_sites(query)
        if not sites:
            raise UnsupportedQueryError("dpagg cannot find the dp_ call. Write it in the query or in a view.")
        accounts = []
        for select, its_sites in by_select(sites):
            _check_runs_once(select, catalog)
            check_block(select, its_sites)
            _check_not_repeated(select, catalog)
            _check_no_hidden_key(select, catalog)
            accounts.append(trace(from_item(select)))
        overflows = tuple(warning for site in sites for warning in _overflows(site, catalog))
    if len({frozenset(each.always) for each in accounts}) > 1:
        names = sorted({each.always[0] for each in accounts})
        raise UnsupportedQueryError(
            f"The dp_ calls of one statement must read the same table, and these read {' and '.join(names)}. "
            "Run one statement for each."
        )
    distinct = {site.node.meta["site"]: site for site in sites}.values()
    charged = accounts[0]
    for other in accounts[1:]:
        charged |= other
    count = math.inf if any(expands_columns(site.node) for site in sites) else len(distinct)
    known = tuple(call for site in distinct if (call := _known(site)))
    return Statement(charged, count, known, overflows, any(site.select.args.get("group") for site in sites))


def _query_of(statement: exp.Expr) -> exp.Expr:
    query = statement
    if isinstance(statement, exp.Create | exp.Insert):
        query = statement.expression
    elif isinstance(statement, exp.Copy | exp.Summarize):
        query = statement.this
    elif isinstance(statement, exp.Set) and len(statement.expressions) == 1:
        query = exp.select(statement.expressions[0].this.expression)
    if isinstance(query, exp.Table):
        query = select_all(query)
    if not isinstance(query, exp.Query | exp.Values | exp.Pivot):
        word = statement.name if isinstance(statement, exp.Command) else statement.key
        raise UnsupportedQueryError(
            f"dp_ calls work in SELECT, CREATE TABLE AS, INSERT and COPY, and not in {word.upper()}. "
            "Run the SELECT itself, with parameters if you need them."
        )
    if query is not statement and statement.args.get("with_"):
        query = select_all(exp.Subquery(this=query))
        query.set("with_", statement.args["with_"])
    return query


def _ancestors(node: exp.Expr) -> Iterator[exp.Expr]:
    while node.parent is not None:
        node = node.parent
        yield node


def _check_runs_once(select: exp.Select, catalog: Binder) -> None:
    for node in _ancestors(select):
        if "cte" in node.meta and any("recursive" in table.meta for table in node.find_all(exp.Table)):
            raise UnsupportedQueryError(
                "A dp_ call in a recursive CTE could be drawn many times. Save its result as a table first."
            )
    # Only a subquery in an expression, or to the right of a join, can see another query's columns. If one
    # does, DuckDB repeats all that is inside it, even a dp_ call that does not use those columns.
    for node in (select, *_ancestors(select)):
        in_from = isinstance(node.parent, exp.From | exp.Subquery | exp.SetOperation | None)
        if isinstance(node, exp.Query) and not in_from and "view" not in node.meta:
            written = node.transform(_as_written)
            alone = select_all(written if isinstance(written, exp.Subquery) else exp.Subquery(this=written))
            check_stays_text(alone, catalog.dialect)
            if not catalog.binds(render(alone, catalog.dialect)):
                raise UnsupportedQueryError(
                    "A dp_ call in a correlated subquery would be drawn once for each outer row. Use GROUP BY in a "
                    "subquery that stands alone, and join its result."
                )


def _check_not_repeated(select: exp.Select, catalog: Binder) -> None:
    """DuckDB evaluates these operands more than once, and each time would give other noise."""
    for node in own_nodes(select):
        if isinstance(node, exp.In) or isinstance(node.args.get("expression"), exp.Any | exp.All):
            place, repeated = "compared with ANY, ALL or IN", node.this
        elif isinstance(node, exp.Case) and node.this and len(node.args["ifs"]) > 1:
            place, repeated = "between CASE and its first WHEN", node.this
        elif isinstance(node, exp.Anonymous) and not is_dp_call(node) and catalog.repeats_arguments(node):
            place, repeated = f"inside {node.name}()", node.parent if isinstance(node.parent, exp.Dot) else node
        else:
            continue
        if find_sites(repeated):
            raise UnsupportedQueryError(
                f"A dp_ call {place} could be drawn twice. Give the call a name in a subquery, and use that name "
                "in an outer query."
            )


def _check_no_hidden_key(select: exp.Select, catalog: Binder) -> None:
    """A macro may drop an aggregate that it is given, or aggregate in only one of its overloads.

    So an item whose aggregates are all in such macros may be a key after all, and must not see other rows.
    """

    def is_unclear(node: exp.Expr) -> bool:
        return isinstance(node, exp.Anonymous) and catalog.is_unclear_macro(node)

    for item in select.expressions:
        if not (is_aggregated(item, unless=is_unclear) or is_only_shown(item, select)):
            for node in own_nodes(item):
                if isinstance(node, exp.Query) or node.meta.get("kind") is Kind.OPAQUE:
                    check_expression(node)


def _overflows(site: Site, catalog: Binder) -> Iterator[str]:
    """A row whose value raises is skipped, and here the arithmetic cannot be widened."""
    for node in filter(can_overflow, site.value.walk()):
        probe = over_same_rows(site.select, [node.copy()]).transform(_as_written)
        check_stays_text(probe, catalog.dialect)
        kind = catalog.type_of(
            *(render(part, catalog.dialect) for part in (*probe.expressions, probe.args["from_"].this))
        )
        if is_likely_to_overflow(node, kind):
            yield (
                f"{excerpt(node)} is computed as {kind}, and dp_{site.name} skips each row on which that overflows. "
                "Cast an operand to DOUBLE, or use dpagg.protect, which widens it."
            )
            return


def _as_written(node: exp.Expr) -> exp.Expr:
    if isinstance(node, exp.Placeholder):
        return exp.null()
    if "stored" in node.meta and node.meta["stored"].stand_in:
        return exp.Subquery(this=node.meta["stored"].stand_in(), alias=node.args.get("alias") or node.this)
    written: exp.Expr = node.meta.get("written", node)
    return written


def _known(site: Site) -> Call | None:
    with suppress(LookupError):
        return Call.of(site.name, **{name: literal(node) for name, node in site.arguments.items()})
    return None
