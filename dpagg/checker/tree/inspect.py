"""Questions about a tree that several stages ask."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import zip_longest

from dpagg.checker.tree.nodes import (
    Alias,
    AllColumns,
    Call,
    Constant,
    Expression,
    Join,
    Kind,
    Lambda,
    Name,
    Native,
    Node,
    Operator,
    Query,
    Source,
    Star,
    Subquery,
    Table,
    Variable,
)

COMPARISONS = ("=", "<>", "<", "<=", ">", ">=", "IS DISTINCT FROM", "IS NOT DISTINCT FROM")
# DuckDB takes each of these for a column or an alias if there is one of that name, and else for a function.
VALUE_KEYWORDS = frozenset(
    """current_catalog current_date current_role current_schema current_time current_timestamp current_user localtime
    localtimestamp session_user user""".split()  # noqa: SIM905
)
CLOCKS = ("current_date", "current_timestamp")

_ASCII_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}


def fold(name: str) -> str:
    """A name as SQL compares it."""
    return name.translate(_ASCII_LOWER)


def own_nodes(node: Node) -> Iterator[Node]:
    """The node and what is under it, without going inside other queries."""
    return node.walk(lambda inner: inner is not node and isinstance(inner, Query))


def is_constant(expression: Node) -> bool:
    """It holds no name at all, other than a function's."""
    return not any(isinstance(node, Name | Variable | Star | AllColumns | Query) for node in expression.walk())


def is_row_node(node: Node) -> bool:
    """Whether this node gives one value for each row, from its operands alone."""
    match node:
        case Call():
            return node.kind is Kind.ROW and not (node.over or node.filter or node.order or node.distinct)
        case Native():
            return node.is_row
    return isinstance(node, Expression) and not isinstance(node, Star | AllColumns | Subquery)


def is_aggregated(item: Node, unless: Callable[[Node], bool] = lambda _: False) -> bool:
    """Whether an item of a select list is computed per group, and so cannot be a key.

    An aggregate in a star's REPLACE says nothing about the star's other columns. Nor does one at or below a node
    for which `unless` holds.
    """
    return any(
        isinstance(node, Call) and (bool(node.over) or node.kind is Kind.AGGREGATE) and not unless(node)
        for node in item.walk(lambda inner: isinstance(inner, Star | Query) or unless(inner))
    )


def is_operator(node: Node, *symbols: str) -> bool:
    return isinstance(node, Operator) and node.symbol in symbols


def is_call(node: Node, *names: str) -> bool:
    return isinstance(node, Call) and node.name in names


def text_of(node: Node) -> str | None:
    return node.text if isinstance(node, Constant) and node.kind == "text" else None


def place_of(node: Node) -> int | None:
    """The number in GROUP BY 2."""
    is_whole = isinstance(node, Constant) and node.kind == "number" and re.fullmatch(r"[\d_]{1,18}", node.text)
    return int(node.text) if isinstance(node, Constant) and is_whole else None


def bare_name(node: Node) -> str | None:
    return fold(node.parts[0]) if isinstance(node, Name) and len(node.parts) == 1 else None


def joined(source: Source | None) -> list[Source]:
    """The items that a chain of joins brings together, from left to right."""
    items = []
    while isinstance(source, Join):
        items.append(source.right)
        source = source.left
    return [source, *items[::-1]] if source else []


def alias_of(table: Table) -> Alias:
    """The name that the query knows it by."""
    return Alias(table.alias.name or (table.call.name if table.call else table.parts[-1]), table.alias.columns)


def with_field_names(node: Node, spelling: Callable[[Name], str] = lambda name: name.parts[-1]) -> Node:
    """For before a renaming: DuckDB names a struct's field after a bare argument."""
    if not (isinstance(node, Call) and node.name == "struct_pack"):
        return node
    given = zip_longest(node.labels, node.arguments)
    labels = [label or (spelling(each) if isinstance(each, Name) else "") for label, each in given]
    return replace(node, labels=tuple(labels)) if any(labels) else node


def with_variables(function: Lambda, prefix: str = "") -> Lambda:
    """With each name that starts with one of its parameters marked as such, and `prefix` before each parameter."""
    parameters = set(map(fold, function.parameters))

    def marked(node: Node) -> Node:
        if isinstance(node, Name) and fold(node.parts[0]) in parameters:
            return Variable((prefix + fold(node.parts[0]), *node.parts[1:]))
        if parameters.intersection(map(bare_name, node.children)):
            node = with_field_names(node)
        return node if isinstance(node, Query) else node.map(marked)

    return Lambda(tuple(prefix + fold(name) for name in function.parameters), function.map(marked).body)
