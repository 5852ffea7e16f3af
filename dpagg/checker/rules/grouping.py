"""The rule for the SELECT that holds dp_ calls: each row lands in one group, and each call's arguments are public."""

from collections.abc import Sequence
from contextlib import suppress

from dpagg.checker.resolve.calls import Site, from_text, is_dp_call
from dpagg.checker.rules.rowwise import check_expression, check_not_positional, refusal
from dpagg.checker.tree.inspect import CLOCKS, VALUE_KEYWORDS, bare_name, fold, is_aggregated, own_nodes
from dpagg.checker.tree.nodes import (
    Call,
    Constant,
    Expression,
    Kind,
    Name,
    Native,
    Node,
    Parameter,
    Select,
    Star,
    Variable,
)
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError


def after_aggregation(select: Select) -> list[Node]:
    """The select list and the clauses that see the groups."""
    clauses = (select.having, select.qualify, *(select.distinct or ()), *select.order, select.limit)
    return [*select.items, *filter(None, clauses)]


def check_grouping(select: Select, sites: Sequence[Site]) -> None:
    """Check the SELECT apart from its FROM."""
    check_aggregating(select, sites)
    per_row = [item for item in maybe_read(select) if not is_aggregated(item)]
    keys = select.group.keys if select.group else ()
    for expression in filter(None, (*(site.value for site in sites), select.where, *keys, *per_row)):
        check_expression(expression)


def check_aggregating(select: Select, sites: Sequence[Site]) -> None:
    """The part of that which does not concern the rows."""
    if select.sample:
        raise refusal("a sample", "Choose rows with WHERE.")
    if select.group and select.group.sets is not None:
        raise refusal("ROLLUP, CUBE or GROUPING SETS", "Write one SELECT for each grouping; each is charged.")
    for node in (node for part in after_aggregation(select) for node in own_nodes(part)):
        check_not_positional(node)
        if isinstance(node, Call) and node.kind is Kind.UNNEST:
            raise UnsupportedQueryError(
                "unnest beside a dp_ call would draw its noise once per element. Unnest in an outer query."
            )
    for site in sites:
        for name, argument in site.arguments.items():
            _check_constant(site, name, argument, select)


def maybe_read(select: Select) -> list[Node]:
    """The items of the select list, other than those to which plainly no key, filter or call refers."""
    keys = list(select.group.walk()) if select.group else []
    has_star = any(isinstance(node, Star) for item in select.items for node in own_nodes(item))
    if (
        has_star
        or (select.group and select.group.is_all)
        or any(isinstance(k, Star | Parameter | Native) for k in keys)
    ):
        return list(select.items)
    places = {from_text(key.text) for key in keys if isinstance(key, Constant) and key.kind == "number"}
    named = (node for node in own_nodes(select) if isinstance(node, Name | Variable))
    mentioned = {*VALUE_KEYWORDS, *(fold(part) for node in named for part in node.parts)}
    return [item for place, item in enumerate(select.items, 1) if place in places or fold(item.alias) in mentioned]


def _check_constant(site: Site, name: str, argument: Expression, select: Select) -> None:
    """Privacy parameters, bounds and options are public, so they cannot come from the data."""
    with suppress(UnsupportedQueryError):
        check_expression(argument)
        named = [node for node in argument.walk() if isinstance(node, Name | Variable | Star)]
        if all(bare_name(node) in CLOCKS and _is_the_clock(node, select) for node in named):
            return
    raise UnsupportedQueryError(
        f"The argument {name} of {site.node.name} must be a constant, but {excerpt(argument)} depends on data "
        "or can change. Write a value that you know without looking at the table, or pass a parameter."
    )


def _is_the_clock(word: Node, select: Select) -> bool:
    """It is, unless it is an alias, or a column that is grouped by."""
    if any(fold(item.alias) == bare_name(word) for item in select.items):
        return False
    parts = (node for part in filter(None, (*select.items, select.group)) for node in part.walk(is_dp_call))
    return not any(
        isinstance(node, Star) or (isinstance(node, Name) and fold(node.parts[-1]) == bare_name(word)) for node in parts
    )
