"""The rules for a statement that the engine runs as written: each call draws once for each group."""

from collections.abc import Iterator
from functools import cache
from typing import Protocol

from dpagg.checker.resolve.calls import is_dp_call
from dpagg.checker.resolve.catalog import Catalog
from dpagg.checker.resolve.resolver import Defined, Resolved
from dpagg.checker.rules.grouping import maybe_read
from dpagg.checker.rules.rowwise import check_expression
from dpagg.checker.tree import build
from dpagg.checker.tree.inspect import is_aggregated, own_nodes
from dpagg.checker.tree.nodes import (
    Call,
    Join,
    Kind,
    Node,
    Operator,
    Query,
    Select,
    Subquery,
    Table,
)
from dpagg.errors import UnsupportedQueryError


class Binder(Catalog, Protocol):
    """What the checker must also ask when it cannot rewrite the statement."""

    def binds(self, query: Query) -> bool:
        """Whether a query is valid on its own, which shows that it is not correlated."""

    def type_of(self, query: Select) -> str:
        """The type of its one column, or nothing if that cannot be had."""

    def is_unclear_macro(self, call: Call) -> bool:
        """Whether a function may be a macro that ignores an argument, or that has several definitions."""

    def repeats_arguments(self, call: Call) -> bool:
        """Whether a function may be a macro that uses one of its arguments twice."""


def check_runs_once(resolved: Resolved, binder: Binder) -> None:
    """Only a subquery in an expression, or to the right of a join, can see another query's columns. If one does,
    DuckDB repeats all that is inside it, even a dp_ call that does not use those columns. So each must bind alone.
    """
    open_ctes: set[object] = set()

    @cache
    def holds_call(node: Node) -> bool:
        if isinstance(node, Table) and node.found not in open_ctes and (body := resolved.body(node)):
            open_ctes.add(node.found)  # a recursive one reads itself
            found = holds_call(body)
            open_ctes.remove(node.found)
            return found
        return is_dp_call(node) or any([holds_call(child) for child in node.children])  # noqa: C419

    if any(cte.is_recursive and any(map(is_dp_call, resolved.reached(cte.query))) for cte in resolved.ctes.values()):
        raise UnsupportedQueryError(
            "A dp_ call in a recursive CTE could be drawn many times. Save its result as a table first."
        )
    exposed = [query for node in resolved.reached(resolved.query) for query in _exposed(node) if holds_call(query)]
    probe = build.select(None, *(Subquery(query, "EXISTS") for query in dict.fromkeys(exposed)))
    if exposed and not binder.binds(resolved.standing_alone(probe)):
        raise UnsupportedQueryError(
            "A dp_ call in a correlated subquery would be drawn once for each outer row. Use GROUP BY in a "
            "subquery that stands alone, and join its result."
        )


def _exposed(node: Node) -> Iterator[Query]:
    if isinstance(node, Subquery):
        yield node.query
    for each in node.right.walk(lambda inner: isinstance(inner, Query)) if isinstance(node, Join) else ():
        if isinstance(each, Query):
            yield each
        elif isinstance(each, Table) and isinstance(each.found, Defined):
            yield build.select_all(each)


def check_not_repeated(select: Select, resolved: Resolved, binder: Binder) -> None:
    """DuckDB evaluates these operands more than once, and each time would give other noise."""
    repeated: Node
    for node in own_nodes(select):
        match node:
            case Subquery(operand=Node() as repeated):
                place = "compared with ANY, ALL or IN"
            case Operator(operands=(repeated, *_)) if node.symbol == "IN" or node.symbol.endswith(" ANY"):
                place = "compared with ANY, ALL or IN"
            case Operator(has_subject=True):
                place, repeated = "between CASE and its first WHEN", node.operands[0].children[0]
            case Call() if not is_dp_call(node) and binder.repeats_arguments(node):
                place, repeated = f"inside {node.name}()", node
            case _:
                continue
        if any(map(is_dp_call, resolved.reached(repeated))):
            raise UnsupportedQueryError(
                f"A dp_ call {place} could be drawn twice. Give the call a name in a subquery, and use that name "
                "in an outer query."
            )


def check_no_hidden_key(select: Select, binder: Binder) -> None:
    """A macro may drop an aggregate that it is given, or aggregate in only one of its overloads.

    So an item whose aggregates are all in such macros may be a key after all, and must not see other rows.
    """

    def is_unclear(node: Node) -> bool:
        return isinstance(node, Call) and binder.is_unclear_macro(node)

    for item in maybe_read(select):
        for node in () if is_aggregated(item, unless=is_unclear) else own_nodes(item):
            if isinstance(node, Subquery) or (isinstance(node, Call) and node.kind is Kind.OPAQUE):
                check_expression(node)
