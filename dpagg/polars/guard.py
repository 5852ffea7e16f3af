"""The typed pass, which applies the table of operations to an expression. It sees types, and never rows.

So its refusals and warnings are the same for any data. A row's value comes from a Program, which gives it from that
row alone, and cannot raise.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.kinds import MOMENT, NUMBER, TEXT, kind_of, without_categoricals
from dpagg.polars.operations import CONSTANTS, OPERATIONS
from dpagg.polars.program import Program
from dpagg.polars.rowwise import Node, label
from dpagg.polars.rules import Site, cast
from dpagg.polars.steps import Steps, Value

_FAMILIES = {"a number": NUMBER, "text": TEXT | {"bytes"}, "a date": MOMENT, "a duration": {"duration"}}
_FAMILIES |= {"a time of day": {"time"}}
_FIXES = {
    "list": "Use list.len() or is_null().",
    "struct": "Take one field, with struct.field().",
    "bytes": "Convert the column beforehand.",
}


@dataclass(frozen=True)
class Guarded:
    """`program` takes `columns`, and gives `dtype`. Plain Polars would give `usual`, maybe a narrower integer."""

    program: Program
    columns: tuple[str, ...]
    dtype: Any
    usual: Any


def guarded(node: Node, schema: Mapping[str, Any], usual: Mapping[str, Any]) -> Guarded:
    """`node` holds no selector. `usual` gives the types that plain Polars would have for the columns of `schema`."""
    steps, columns = Steps(), []
    seen: dict[Node, Value] = {}

    def visit(node: Node) -> Value:
        node = node.bare
        if node not in seen:
            if node.name == "Column":
                columns.append(node.body)
                seen[node] = _known_as(steps, steps.input(schema[node.body]), usual[node.body])
            elif node.is_constant:
                constant = node.apply([visit(each).expression for each in node.operands])
                seen[node] = steps.constant(constant, untyped=node.name == "Literal" and "Dyn" in node.body)
            else:
                seen[node] = _operate(steps, node, list(map(visit, node.operands)))
        return seen[node]

    result = visit(node)
    return Guarded(steps.program(result), tuple(columns), result.dtype, result.usual)


def _check_kinds(name: str, operands: Sequence[Value]) -> None:
    operation = OPERATIONS[name]
    for place, each in enumerate(operands):
        accepted = operation.later if place else operation.first
        if each.kind not in accepted and accepted != CONSTANTS:
            raise UnsupportedQueryError(
                f"Polars cannot run this query safely: {label(name)} does not take {each.dtype.base_type()} values. "
                + _FIXES.get(each.kind, "Cast them, or use another column.")
            )
    values = operands[name == "Ternary" :] if operation.later else []
    if len({each.dtype.is_nested() for each in values if each.kind != "null"}) > 1:
        raise UnsupportedQueryError(
            f"{label(name)} cannot mix a list or a struct with plain values. Take a field of it."
        )
    if operation.orders and {"enum", "text"} <= {x.kind for x in operands if x.kind == "enum" or not x.is_constant}:
        raise UnsupportedQueryError("Ordering an Enum against a text column can raise on some rows. Cast one of them.")


def _operate(steps: Steps, node: Node, operands: list[Value]) -> Value:
    _check_kinds(node.name, operands)
    operation = OPERATIONS[node.name]
    if not (node.name.startswith(("Cast", "Boolean")) or any(each.kind == "float" for each in operands)):
        operands = [_at_full_precision(steps, each) for each in operands]
    plain = node.apply([each.plain for each in operands])
    usual = without_categoricals(_usual(steps, node, plain, operands))
    compared = _compared(node, operands)
    result = operation.rule(Site(steps, node.name, _adapted(steps, operands, usual), node.apply, usual, compared))
    _warn_of_unlike(node.name, compared)
    if not (result.kind == "integer" and usual.is_integer()):
        result = cast(steps, result, usual)
    deciding = [each for each in operands if each.kind not in ("boolean", "null")]
    if deciding and all(each.untyped for each in deciding):
        return replace(result, usual=usual, plain=plain, untyped=usual.is_numeric())
    return _known_as(steps, result, usual)


def _known_as(steps: Steps, value: Value, usual: Any) -> Value:
    if value.kind != "integer" or value.dtype == usual:
        return value
    return replace(value, usual=usual, plain=steps.placeholder(usual).plain)


def _at_full_precision(steps: Steps, value: Value) -> Value:
    """Even rounding can need one more digit than a decimal's type has."""
    return cast(steps, value, pl.Decimal(38, value.dtype.scale)) if value.kind == "decimal" else value


def _usual(steps: Steps, node: Node, plain: pl.Expr, operands: Sequence[Value]) -> Any:
    """The result's type in plain Polars. Where only a stand-in makes that fail, the type over the real operands."""
    try:
        return steps.rehearse(plain).dtype
    except UnsupportedQueryError:
        if node.name == "Negate" and operands[0].kind == "integer":
            return pl.Int128() if operands[0].usual in (pl.Int128, pl.UInt128) else pl.Int64()
        if not any(each.is_loose for each in operands):
            raise
    return steps.rehearse(node.apply([each.expression for each in operands])).dtype


def _adapted(steps: Steps, operands: list[Value], usual: Any) -> list[Value]:
    """A widened or untyped column must not change what its neighbours are computed as."""
    loose = [each for each in operands if each.is_loose]
    others = [usual, *(each.dtype for each in operands)]
    if not loose:
        return operands
    if any(each.is_temporal() or each == pl.Enum for each in others):
        return [
            cast(steps, each, pl.Int64()) if each in loose and each.dtype == pl.Int128 else each for each in operands
        ]
    if any(each in (pl.Float16, pl.Float32, pl.UInt128) for each in others[1:]):
        common = steps.rehearse(pl.coalesce(each.plain for each in operands if each.kind in ("integer", "float"))).dtype
        return [cast(steps, each, common) if each in loose else each for each in operands]
    return operands


def _compared(node: Node, operands: Sequence[Value]) -> list[Any]:
    """The types of what the operation compares. Breaks are among its options."""
    if node.name == "Cut":
        return [operands[0].dtype, pl.Float64()]
    if node.name.startswith("Bin."):
        breaks = node.body["function"]["Bin"]["method"]["Intervals"]["spec"]["Breaks"]
        return [operands[0].dtype, *pl.read_ipc_stream(breaks).dtypes]
    compared = operands[: OPERATIONS[node.name].compares]
    return [each.dtype.inner if each.is_constant and each.kind == "list" else each.dtype for each in compared]


def _warn_of_unlike(name: str, dtypes: Sequence[Any]) -> None:
    """Polars compares a date with a number as its count of days since 1970, and so on, without a word."""
    found = {kind_of(each) for each in dtypes} - {"null"}
    families = [family for family, members in _FAMILIES.items() if found & members]
    if len(families) > 1:
        warnings.warn(
            f"{label(name)} compares {families[0]} with {families[1]}, which Polars does by their inner form, so "
            "every row may pass, or none. Convert one side: cast(pl.String).str.to_date('%Y%m%d') makes 20240401 a "
            "date, dt.year() or dt.total_days() makes a number, and a constant can be a date or a timedelta.",
            stacklevel=2,
        )
