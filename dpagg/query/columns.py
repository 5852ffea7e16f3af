"""Arrow columns as the numbers that the core takes. Every engine's values come in through here."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.accumulator import summarise
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.grid import Floats
from dpagg.core.summary import Summary
from dpagg.errors import ArgumentError


def is_numeric(kind: Any) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean, pa.types.is_null)
    return any(test(kind) for test in tests)


def not_numeric(name: str, kind: object, cast: str) -> ArgumentError:
    return ArgumentError(
        f"dp_{name} needs numbers or booleans, but its column is {kind}. A file's column is read as text when it has "
        "cells such as 'n/a', decimal commas or thousands separators: tell the reader about those. Otherwise convert "
        f"it with {cast}, which skips whatever is not a number."
    )


def numbers(column: Any, *, counts: bool = False) -> Floats:
    """Doubles, with NaN for NULL. For a count, of any type, every value that is there becomes 0."""
    if counts:
        return np.where(np.asarray(pc.is_null(column, nan_is_null=True)), np.nan, 0.0)
    return np.asarray(pc.cast(column, pa.float64(), safe=False), np.float64)


def summarise_lists(aggregate: Aggregate, lists: Any) -> Summary:
    """One group for each list of an Arrow array. A NULL list is an empty group."""
    lengths = np.nan_to_num(np.asarray(pc.list_value_length(lists))).astype(np.int64)
    values = numbers(pc.list_flatten(lists), counts=aggregate.counts)
    return summarise(aggregate.grid, aggregate.depth, values, lengths)
