"""Short ways to make nodes."""

from collections.abc import Sequence

from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Constant,
    Derived,
    Expression,
    Item,
    Kind,
    Name,
    Operator,
    Query,
    Select,
    Source,
    Star,
)

NULL, TRUE, STAR = Constant("null"), Constant("boolean", "true"), Item(Star())


def name(*parts: str) -> Name:
    return Name(parts)


def text(value: str) -> Constant:
    return Constant("text", value)


def number(value: int) -> Constant:
    return Constant("number", str(value))


def call(function: str, *arguments: Expression, kind: Kind = Kind.ROW) -> Call:
    return Call(function, arguments, kind=kind, is_own=True)


def syntax(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments, is_syntax=True, kind=Kind.ROW, is_own=function in ("+", "-", "*", "/"))


def operator(symbol: str, *operands: Expression) -> Operator:
    return Operator(symbol, operands)


def count_rows() -> Call:
    return call("count", number(1), kind=Kind.AGGREGATE)


def connected(symbol: str, conditions: Sequence[Expression]) -> Expression:
    return operator(symbol, *conditions) if conditions[1:] else conditions[0]


def all_of(conditions: Sequence[Expression]) -> Expression | None:
    return connected("AND", conditions) if conditions else None


def when(condition: Expression, result: Expression, otherwise: Expression = NULL) -> Operator:
    return operator("CASE", condition, result, otherwise)


def select(source: Source | None, *values: Expression) -> Select:
    """Its columns are c0, c1 and so on."""
    return Select(tuple(Item(value, f"c{place}") for place, value in enumerate(values)), source)


def select_all(source: Source | None) -> Select:
    return Select((STAR,), source)


def wrapped(query: Query, alias: str = "") -> Select:
    return select_all(Derived(query, Alias(alias)))
