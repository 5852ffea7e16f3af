"""Finds the dp_ calls of a SELECT and takes their arguments apart."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from itertools import zip_longest
from typing import TypeGuard

from dpagg.checker.tree.inspect import fold, own_nodes
from dpagg.checker.tree.nodes import Call, Constant, Expression, Node, Star
from dpagg.checker.tree.text import excerpt
from dpagg.core.aggregates import FUNCTIONS
from dpagg.errors import ArgumentError, UnsupportedQueryError


def is_dp_call(node: Node) -> TypeGuard[Call]:
    return isinstance(node, Call) and node.name.startswith("dp_") and node.name[3:] in FUNCTIONS


@dataclass(frozen=True, eq=False)
class Site:
    """One call as written, and its arguments by name."""

    node: Call
    name: str
    value: Expression
    arguments: Mapping[str, Expression]


def sites_of(node: Node) -> list[Site]:
    """Without those of the queries inside it."""
    return [_site(each) for each in own_nodes(node) if is_dp_call(each)]


def usage(call: Call) -> str:
    kind = FUNCTIONS[call.name[3:]]
    optional = f" [, {', '.join(kind.optional)}]" if kind.optional else ""
    return f"{call.name}({', '.join(('x', *kind.required))}{optional})"


def not_plain(call: Call) -> UnsupportedQueryError:
    return UnsupportedQueryError(f"Write {usage(call)} as a plain call in a SELECT, with no prefix or dot before it.")


def _site(node: Call) -> Site:
    for problem in _misuses(node):
        raise problem
    kind = FUNCTIONS[node.name[3:]]
    names, given = ["x", *kind.required, *kind.optional], {}
    for place, (argument, label) in enumerate(zip_longest(node.arguments, node.labels)):
        key = fold(label) if label else names[place] if place < len(names) else ""
        if key in given or key not in ("x", *kind.parameters):
            options, named = ", ".join((*kind.options, "confidence")), f"{label} := " if label else ""
            raise ArgumentError(
                f"Unexpected argument {named}{excerpt(argument)}. The call is {usage(node)}, and the named options "
                f"{options}."
            )
        given[key] = argument
    needed = names if set(kind.optional) & set(given) else ["x", *kind.required]
    if missing := [key for key in needed if key not in given]:
        raise ArgumentError(f"{node.name} is missing its argument {missing[0]}. The call is {usage(node)}.")
    if isinstance(given["x"], Star) and not given["x"].expands:
        raise ArgumentError(f"{node.name} takes a value, not *. To count rows, write dp_count(1, eps).")
    return Site(node, kind.name, given.pop("x"), given)


def _misuses(node: Call) -> Iterator[UnsupportedQueryError]:
    if node.schema or node.suffix:
        yield not_plain(node)
    if node.over or node.filter:
        yield UnsupportedQueryError(
            f"{node.name} cannot be a window function (OVER) or take FILTER. Use GROUP BY, and "
            "CASE WHEN ... THEN x END to leave rows out."
        )
    if node.distinct:
        yield UnsupportedQueryError(
            f"{node.name} cannot take DISTINCT. To count persons, use protect(..., unit=...) and dp_count(1, eps)."
        )
    if node.order:
        yield UnsupportedQueryError(
            f"{node.name} cannot take ORDER BY, and its result does not depend on order. Leave it out."
        )


def from_text(text: str | None) -> object:
    """An argument that an engine has printed: a number with every digit as typed, or else the text."""
    try:
        return None if text is None else Decimal(text)
    except InvalidOperation:
        return text


def literal(node: Expression) -> object:
    """The value of a constant. Anything else raises LookupError, and is left to the engine."""
    if not isinstance(node, Constant):
        raise LookupError
    return {"null": None, "boolean": node.text == "true"}.get(node.kind, from_text(node.text))
