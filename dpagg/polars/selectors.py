"""Which columns an expression gives, and what Polars calls them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.operations import OPERATIONS
from dpagg.polars.rowwise import Node, row_wise


def expanded(node: Node, columns: Callable[[Node, bool], Sequence[str]], gathered: bool = False) -> list[Node]:
    """One node without selectors for each column that this one gives.

    `columns` names those of a column or selector. It is told whether an operation above gathers them.
    """
    if node.name in ("Column", "Selector"):
        return [row_wise({"Column": name}) for name in columns(node, gathered)]
    operands = []
    for each in node.operands:
        operands.append(expanded(each, columns, gathered or _gathers(node)))
    if _gathers(node):
        if not any(operands):
            raise UnsupportedQueryError("A horizontal function's selector matches no column. Name its columns.")
        return [replace(node, operands=tuple(each for several in operands for each in several))]
    counts = {len(each) for each in operands} - {1}
    if len(counts) > 1:
        raise UnsupportedQueryError("Selectors of different numbers of columns cannot be combined. Write each column.")
    return [
        replace(node, operands=tuple(each[place % len(each)] for each in operands))
        for place in range(max(counts, default=1))
    ]


def namesake(node: Node) -> pl.Expr:
    """An expression that Polars gives the same names, and that cannot fail whatever the columns hold."""
    if node.name == "KeepName":
        return next((each.apply() for each in in_naming_order(node).leaves()), pl.lit(None))
    if node.name in ("Alias", "RenameAlias"):
        return node.apply([namesake(node.operands[0])])
    if not node.operands:
        return pl.lit(None) if node.name == "Literal" else node.apply()
    if _gathers(node):
        return pl.coalesce(namesake(each).is_null() for each in node.operands)
    first = namesake(node.operands[node.name == "Ternary"])
    if node.name == "StructExpr.FieldByName":
        return first.alias(node.body["function"]["StructExpr"]["FieldByName"])
    return first


def in_naming_order(node: Node) -> Node:
    """With its leaves in the order in which name.keep looks for one: a condition comes after its branches."""
    operands = tuple(map(in_naming_order, node.operands))
    return replace(node, operands=operands[1:] + operands[:1] if node.name == "Ternary" else operands)


def _gathers(node: Node) -> bool:
    return node.name in OPERATIONS and OPERATIONS[node.name].gathers
