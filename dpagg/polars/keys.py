"""Group keys and the unit on their way to Arrow, and back into the result."""

from collections.abc import Sequence
from typing import Any

import polars as pl

from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.polars.kinds import PLAIN, kind_of
from dpagg.polars.rows import Column
from dpagg.query.plan import make_key
from dpagg.query.policy import Policy
from dpagg.query.reading import Key

_SENT_AS_TEXT = (pl.Enum, pl.Int128, pl.UInt128)


def _widest(key: Column) -> Any:
    """A key is widened to 64 bits at most, since Arrow has no more. What needs more is null."""
    if key.dtype in _SENT_AS_TEXT and key.usual not in _SENT_AS_TEXT:
        return pl.UInt64() if key.usual == pl.UInt64 else pl.Int64()
    return key.dtype


def sent(key: Column) -> pl.Expr:
    dtype = _widest(key)
    expression = key.expression if dtype == key.dtype else key.expression.cast(dtype, strict=False)
    return expression.cast(pl.String) if dtype in _SENT_AS_TEXT else expression


def sent_type(key: Column) -> Any:
    """In Arrow. A type that cannot be a key goes as null, which the plan refuses."""
    dtype = _widest(key) if kind_of(key.dtype) in PLAIN else pl.Null
    return pl.DataFrame(schema={"key": pl.String if dtype in _SENT_AS_TEXT else dtype}).to_arrow().schema.field(0).type


def planned_key(policy: Policy, key: Column) -> Key:
    categories = key.dtype.categories.to_arrow() if isinstance(key.dtype, pl.Enum) else None
    try:
        return make_key(policy, [key.name], sent_type(key), categories)
    except UnsupportedQueryError:
        if not key.is_selected:
            raise
    # The query did not give this name, so it could be a cell.
    return make_key(policy, ["<a selected column>"], sent_type(key), categories)


def listed_types(keys: Sequence[Column], planned: Sequence[Key]) -> dict[str, Any]:
    """For each key, a type that holds any group it can have. Listed values that it could not hold are refused."""
    types = {}
    for key, plan in zip(keys, planned, strict=True):
        try:
            types[key.name] = _widest(key) if plan.values is None else _restored(pl.Series(plan.values), key).dtype
        except pl.exceptions.PolarsError:
            raise ArgumentError(
                f"public_keys lists a value that its {key.dtype.base_type()} key cannot hold. Remove it, or cast the "
                "key to String."
            ) from None
    return types


def restored(release: pl.DataFrame, keys: Sequence[Column]) -> pl.DataFrame:
    """The release, with its keys k0, k1, ... in their own types and order."""
    names = [f"k{place}" for place in range(len(keys))]
    frame = release.with_columns(_restored(release[name], key) for name, key in zip(names, keys, strict=True))
    return frame.sort(names, nulls_last=True) if any(_widest(key) in _SENT_AS_TEXT for key in keys) else frame


def _restored(values: pl.Series, key: Column) -> pl.Series:
    """A widened key gets its usual type back if the groups fit in it. These are released groups, so that is free."""
    wide = values.cast(_widest(key))
    usual = wide.cast(key.usual, strict=False)
    return usual if usual.null_count() == wide.null_count() else wide
