"""Polars' types, sorted into the kinds that the table of operations speaks of."""

from typing import Any

import polars as pl

Kinds = frozenset[str]
Span = tuple[int, int]

_KINDS = {
    pl.Boolean: "boolean",
    pl.Decimal: "decimal",
    pl.String: "text",
    pl.Enum: "enum",
    pl.Binary: "bytes",
    pl.Date: "date",
    pl.Datetime: "datetime",
    pl.Duration: "duration",
    pl.Time: "time",
    pl.List: "list",
    pl.Array: "array",
    pl.Struct: "struct",
    pl.Null: "null",
}


def kinds(names: str) -> Kinds:
    """A null of no type goes with any."""
    return frozenset([*names.split(), "null"])


NUMBER = kinds("integer float decimal boolean")
TEXT = kinds("text enum")
MOMENT = kinds("date datetime")
TEMPORAL = MOMENT | kinds("duration time")
PRINTABLE = NUMBER | TEXT | TEMPORAL
PLAIN = PRINTABLE | kinds("bytes")
KNOWN = PLAIN | kinds("list array struct")
ANY = KNOWN | kinds("other")


def kind_of(dtype: Any) -> str:
    return "integer" if dtype.is_integer() else "float" if dtype.is_float() else _KINDS.get(dtype.base_type(), "other")


def span_of(dtype: Any) -> Span:
    """The least and the greatest value of an integer type. Anything else is taken for a boolean."""
    if not dtype.is_integer():
        return 0, 1
    bits = int(str(dtype).rpartition("t")[2])
    return (0, 2**bits - 1) if dtype.is_unsigned_integer() else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def holds(dtype: Any, span: Span) -> bool:
    low, high = span_of(dtype)
    return low <= span[0] and span[1] <= high


def without_categoricals(dtype: Any) -> Any:
    """A Categorical's codes and list of values depend on other rows, so it is read as text at any depth."""
    if isinstance(dtype, pl.Struct):
        return pl.Struct({field.name: without_categoricals(field.dtype) for field in dtype.fields})
    if isinstance(dtype, pl.List):
        return pl.List(without_categoricals(dtype.inner))
    if isinstance(dtype, pl.Array):
        return pl.Array(without_categoricals(dtype.inner), dtype.size)
    return pl.String() if isinstance(dtype, pl.Categorical) else dtype
