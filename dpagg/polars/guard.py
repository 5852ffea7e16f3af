"""Keeps a protected frame's expressions from raising on some rows and not on others. Nothing here reads data."""

import json
import re
from contextlib import suppress
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.rowwise import row_wise
from dpagg.polars.tree import Tree, from_tree, split, tags, to_tree

_OPERANDS = {
    "BinaryExpr": ("left", "right"),
    "Ternary": ("predicate", "truthy", "falsy"),
    "Cast": ("expr",),
    "RenameAlias": ("expr",),
    "Function": (),
}
_PLAIN = (pl.Float32, pl.Float64, pl.Boolean, pl.String)
_ORDER = ("Lt", "LtEq", "Gt", "GtEq")


def schema_of(frame: pl.LazyFrame) -> pl.Schema:
    try:
        return frame.collect_schema()
    except pl.exceptions.PolarsError as error:
        raise _cannot_run(error) from None


def guarded(expression: pl.Expr, schema: pl.Schema) -> pl.Expr:
    """The expression, checked to be row-wise, and tried on a made-up row so that type errors cost nothing."""
    expression = row_wise(expression)
    tree = to_tree(expression)
    if _has_risky_types(expression, tree, schema) and (safe := _safe(tree, pl.LazyFrame(schema=schema))) != tree:
        expression = from_tree(safe)
    rehearse([expression], schema)
    return expression


def rehearse(expressions: list[pl.Expr], schema: pl.Schema) -> pl.DataFrame:
    used = {name for each in expressions for name in each.meta.root_names()}
    everything = any(each.meta.has_multiple_outputs() for each in expressions)
    row = pl.DataFrame(schema=schema).clear(1)
    row = row.with_columns(_sample(dtype).alias(name) for name, dtype in schema.items() if everything or name in used)
    try:
        return row.select(expressions)
    except pl.exceptions.PolarsError as error:
        raise _cannot_run(error) from None


def _sample(dtype: Any) -> pl.Series:
    """Some type errors show only on a value that is not null."""
    with suppress(pl.exceptions.PolarsError):
        return pl.Series([dtype.categories.first() if isinstance(dtype, pl.Enum) else 1]).cast(dtype)
    return pl.Series([None], dtype=dtype)


def _has_risky_types(expression: pl.Expr, tree: Tree, schema: pl.Schema) -> bool:
    columns = schema.names() if "Selector" in tags(tree) else expression.meta.root_names()
    plain = (schema[name].is_integer() or schema[name] in _PLAIN for name in columns if name in schema)
    return not all(plain) or bool(re.search("Decimal|Date|Enum|List|Array|Struct|Binary'", str(tree)))


def _safe(tree: Tree, empty: pl.LazyFrame) -> Tree:
    """The checked tree, with null in place of each operand that would make its operation raise."""
    tag, body = split(tree)
    if tag == "Alias":
        return {tag: [_safe(body[0], empty), body[1]]}
    if tag == "KeepName":
        return {tag: _safe(body, empty)}
    if tag not in _OPERANDS:
        return tree
    given = body["input"] if tag == "Function" else [body[key] for key in _OPERANDS[tag]]
    operands = [_safe(each, empty) for each in given]
    operation = split(body.get("op") or body.get("function") or tag)[0]
    if tag != "RenameAlias":
        operands = _safe_operands(operation, operands, empty)
    return {
        tag: body | ({"input": operands} if tag == "Function" else dict(zip(_OPERANDS[tag], operands, strict=True)))
    }


def _safe_operands(operation: str, operands: list[Tree], empty: pl.LazyFrame) -> list[Tree]:
    types = [_types(each, empty) for each in operands]
    every: list[Any] = [dtype for dtypes in types for dtype in dtypes]
    reads_whole = operation in ("ListExpr", "StructExpr", "Boolean", "Replace", "ReplaceStrict")
    if not reads_whole and any(
        dtype.is_nested() or (dtype == pl.Binary and operation in ("Cast", "StringExpr")) for dtype in every
    ):
        raise UnsupportedQueryError("Computing on lists, structs or bytes can raise on some rows. Use plain columns.")
    if (
        operation in _ORDER
        and pl.Enum in every
        and any(
            dtypes == [pl.String] and split(each)[0] != "Literal" for each, dtypes in zip(operands, types, strict=True)
        )
    ):
        raise UnsupportedQueryError("Ordering an Enum against a text column can raise on some rows. Cast one of them.")
    if operation in ("Cast", "TemporalExpr", "StringExpr"):
        return [_in_calendar(each, dtypes) for each, dtypes in zip(operands, types, strict=True)]
    exact = any(dtype.is_decimal() for dtype in every) and not any(dtype.is_float() for dtype in every)
    if exact and operation not in (*_ORDER, "Eq", "NotEq", "Boolean"):
        return _within_digits(operation, operands, types)
    return operands


def _types(operand: Tree, empty: pl.LazyFrame) -> list[Any]:
    exact = json.loads(re.sub(r'("Float\d*": )null', r"\g<1>0.0", json.dumps(operand)))  # inf and NaN are lost
    return schema_of(empty.select(from_tree(exact))).dtypes()


def _in_calendar(operand: Tree, dtypes: list[Any]) -> Tree:
    """Polars panics on a date more than about 262,000 years away."""
    if len(dtypes) != 1 or dtypes[0] not in (pl.Date, pl.Datetime) or getattr(dtypes[0], "time_unit", "") == "ns":
        return operand
    limit = 90_000_000 * {"ms": 86_400_000, "us": 86_400_000_000, "": 1}[getattr(dtypes[0], "time_unit", "")]
    value = from_tree(operand)
    return to_tree(pl.when(value.to_physical().is_between(-limit, limit)).then(value))


def _within_digits(operation: str, operands: list[Tree], types: list[list[Any]]) -> list[Tree]:
    """Decimal arithmetic stays exact, but raises past 38 digits and on division by zero."""
    scales = [max((getattr(dtype, "scale", 0) for dtype in dtypes), default=0) for dtypes in types]
    divides = operation.endswith(("Divide", "Modulus"))
    digits = 36 - max(scales)  # before the point
    digits = digits // 2 if operation == "Multiply" else digits - scales[-1] if divides else digits
    if digits < 12:  # ordinary values would become null
        raise UnsupportedQueryError("These decimals have too many places to compute on safely. Cast them to Float64.")
    safe = []
    for place, (operand, dtypes, scale) in enumerate(zip(operands, types, scales, strict=True)):
        if all(dtype.is_decimal() or dtype.is_integer() for dtype in dtypes) and operation != "Pow":
            value = from_tree(operand).cast(pl.Decimal(digits + scale, scale), strict=False).cast(pl.Decimal(38, scale))
            operand = to_tree(pl.when(value != 0).then(value) if divides and place else value)
        safe.append(operand)
    return safe


def _cannot_run(error: Exception) -> UnsupportedQueryError:
    complaint = re.split(r"\n\s*\n", str(error))[0]  # the plan that follows can show a source's literals
    if re.search(r'valid columns: \["[^"]*(;|\\t)[^"]*"\]', complaint):
        complaint += ". The file was read as one column: give the reader its separator."
    return UnsupportedQueryError(f"Polars cannot run this query: {complaint}")
