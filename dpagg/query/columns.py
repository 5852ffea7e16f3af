"""Arrow columns as the numbers that the core takes. Every engine's values come in through here."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.aggregates import Call
from dpagg.core.grid import Floats
from dpagg.core.summaries.base import Summary
from dpagg.errors import ArgumentError

# Messages do not list a table's columns, which are a row of data when a file has no header.
NO_SUCH_COLUMN = "Check the spelling. If the table is a file, check that it has a header line, and its separator."


def is_numeric(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


# For each source of values: how to tell its file reader, and how to convert.
_FIXES = {
    "duckdb": ("read_csv(..., decimal_separator = ',', nullstr = ['', 'n/a'])", "TRY_CAST(x AS DOUBLE)"),
    "spark": ("option('nullValue', 'n/a')", "TRY_CAST(x AS DOUBLE)"),
    "polars": ("scan_csv(..., decimal_comma=True, null_values=['n/a'])", ".cast(pl.Float64, strict=False)"),
    "array": ("pandas.read_csv(..., decimal=',', na_values=['n/a'])", "a cast to float"),
}


def not_numeric(name: str, kind: object, source: str) -> ArgumentError:
    reader, cast = _FIXES[source]
    return ArgumentError(
        f"{name} needs numbers or booleans, but its column is {kind}. A file's column is read as text when it has "
        f"cells such as 'n/a', decimal commas or thousands separators: tell the reader, as in {reader}. If the text "
        f"is plain numbers, use {cast}; beware that cells such as 12,5 would then be skipped without a word."
    )


def numbers(column: Any, *, counts: bool = False) -> Floats:
    """Doubles, with NaN for NULL. For a count, of any type, every value that is there becomes 0."""
    if counts and not (column.null_count or pa.types.is_floating(column.type)):
        return np.zeros(len(column))
    if counts:
        return np.where(np.asarray(pc.is_null(column, nan_is_null=True)), np.nan, 0.0)
    return np.asarray(column if column.type == pa.float64() else pc.cast(column, pa.float64(), safe=False), np.float64)


def summarise_lists(call: Call, lists: Any) -> Summary:
    """One group for each list of an Arrow array. A NULL list is an empty group."""
    lengths = np.nan_to_num(np.asarray(pc.list_value_length(lists))).astype(np.int64)
    values = numbers(pc.list_flatten(lists), counts=call.function.counts)
    return call.aggregate.scheme.of_runs(values, lengths)
