"""Anything array-like as the numbers that the core takes. No message here quotes a value."""

import math
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.core.aggregates.base import Function
from dpagg.core.grid import Floats
from dpagg.errors import ArgumentError
from dpagg.query.columns import is_numeric, not_numeric, numbers


def read_array(x: Any, function: Function) -> Floats:
    one_column = isinstance(x, Iterable) or hasattr(x, "__array__")
    if not one_column or isinstance(x, str | bytes | Mapping) or len(getattr(x, "shape", (0,))) != 1:
        raise ArgumentError(
            f"x must be one column of values, such as a list, an array or a Series, and not this "
            f"{type(x).__name__}. Select a column, or flatten it."
        )
    if not hasattr(x, "__len__"):
        x = list(x) if isinstance(x, Iterable) else np.asarray(x)
    column = _as_arrow(x)
    if column is None:
        return np.array([_number(value, function) for value in x], np.float64)
    if pa.types.is_dictionary(column.type) and is_numeric(column.type.value_type):
        column = column.cast(column.type.value_type)
    if not (function.counts or is_numeric(column.type)):
        raise not_numeric(f"dp_{function.name}", "text, a date or a nested type", "array")
    return numbers(column, counts=function.counts)


def _as_arrow(x: Any) -> Any:
    """None for untyped values, which Arrow would convert differently depending on what is among them."""
    if isinstance(x, pa.Array | pa.ChunkedArray):
        return x
    if str(getattr(x, "dtype", "object")).lower() == "object":
        return None
    try:
        return x.to_arrow() if hasattr(x, "to_arrow") and "128" not in str(x.dtype) else pa.array(x)
    except (pa.ArrowException, TypeError, OverflowError):
        return None


def is_missing(value: object) -> bool:
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def _number(value: object, function: Function) -> float:
    if is_missing(value):
        return math.nan
    if not isinstance(value, Real | Decimal | np.bool_):
        if function.counts:
            return 0.0
        raise not_numeric(f"dp_{function.name}", "text, a date or a nested type", "array")
    try:
        number = float(value)
    except OverflowError:
        number = -math.inf if value < 0 else math.inf
    return 0.0 if function.counts and not math.isnan(number) else number
