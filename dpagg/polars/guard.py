"""Keeps a protected frame's expressions from raising on some rows and not on others. Nothing here reads data."""

import re
from contextlib import suppress
from typing import Any

import polars as pl

from dpagg.errors import UnsupportedQueryError
from dpagg.polars.rowwise import row_wise
from dpagg.polars.tree import Tree, from_tree, split, tags, to_tree

_ARITHMETIC = re.compile(r"Plus|Minus|Multiply|\w*Divide|Modulus|SumHorizontal|MeanHorizontal|RoundSF|Pow")


def schema_of(frame: pl.LazyFrame) -> pl.Schema:
    try:
        return frame.collect_schema()
    except pl.exceptions.PolarsError as error:
        raise _cannot_run(error) from None


def guarded(expression: pl.Expr, schema: pl.Schema) -> pl.Expr:
    """The expression, checked to be row-wise, and tried on a made-up row so that type errors cost nothing."""
    expression = row_wise(expression)
    tree = to_tree(expression)
    at_risk = "Decimal" in tags(tree) or any(dtype.is_decimal() or dtype.is_nested() for dtype in schema.values())
    if at_risk and (safe := _without_decimals(tree, pl.LazyFrame(schema=schema))) != tree:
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


def _without_decimals(tree: Tree, empty: pl.LazyFrame, is_operand: bool = False) -> Tree:
    """Decimal arithmetic raises on overflow and on division by zero, so it is done in floats."""
    if isinstance(tree, list):
        return [_without_decimals(each, empty, is_operand) for each in tree]
    if not isinstance(tree, dict):
        return tree
    if is_operand and tree:
        inner = _without_decimals(tree, empty)
        dtypes = schema_of(empty.select(from_tree(inner))).dtypes() if split(tree)[0] != "Literal" else []
        if any(dtype.is_nested() for dtype in dtypes):
            raise UnsupportedQueryError("Arithmetic on lists or structs can raise on some rows. Use plain columns.")
        if any(dtype.is_decimal() for dtype in dtypes) or "{'Decimal'" in str(tree.get("Literal")):
            return {"Cast": {"expr": inner, "dtype": {"Literal": "Float64"}, "options": "NonStrict"}}
        return inner
    if "Literal" in tree:
        return tree
    operation = tree.get("op") or tree.get("function")
    arithmetic = bool(operation and _ARITHMETIC.fullmatch(split(operation)[0]))
    return {
        key: _without_decimals(value, empty, arithmetic and key in ("left", "right", "input"))
        for key, value in tree.items()
    }


def _cannot_run(error: Exception) -> UnsupportedQueryError:
    complaint = re.split(r"\n\s*\n", str(error))[0]  # the plan that follows can show a source's literals
    return UnsupportedQueryError(f"Polars cannot run this query: {complaint}")
