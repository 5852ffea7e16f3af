"""A list of public keys, from whatever holds it to distinct values of the key's type."""

import itertools
import warnings
from collections.abc import Iterable, Sequence, Sized
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.errors import ArgumentError
from dpagg.query.codebook import canonical
from dpagg.query.columns import is_numeric
from dpagg.query.inputs import is_missing

MAX_KEYS = 10_000_000


def too_many_keys() -> ArgumentError:
    return ArgumentError(f"Public keys may give at most {MAX_KEYS:,} groups. List fewer, or use private_keys.")


def read_keys(name: str, values: Any) -> list[Any]:
    """Arrow arrays, one for each type among the values."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise ArgumentError(f"public_keys[{name!r}] must be a list of values, not one {type(values).__name__}.")
    if len(getattr(values, "shape", (0,))) != 1:
        raise ArgumentError(f"public_keys[{name!r}] must be one column of values. Select a column, or flatten it.")
    if isinstance(values, range):
        values = values[: MAX_KEYS + 1]
    elif not isinstance(values, Sized):
        values = list(itertools.islice(values, MAX_KEYS + 1))
    if len(values) > MAX_KEYS:
        raise too_many_keys()
    if not len(values):
        raise ArgumentError(f"public_keys[{name!r}] is empty, so every row would be dropped. List its values.")
    try:
        return [_decoded(array) for array in _arrays(values)]
    except (pa.ArrowException, OverflowError, TypeError) as error:
        raise ArgumentError(f"public_keys[{name!r}] must hold plain values such as text or numbers: {error}") from None


def _arrays(values: Any) -> list[Any]:
    kind = str(getattr(values, "dtype", "")).lower()
    if isinstance(values, range) and max(abs(values[0]), abs(values[-1])) < 2**62:
        return [pa.array(values[0] + values.step * np.arange(len(values)))]
    if isinstance(values, pa.Array):
        return [values]
    if hasattr(values, "__arrow_c_stream__") and kind not in ("object", "int128", "uint128"):
        return [pa.chunked_array(values).combine_chunks()]
    if isinstance(values, np.ndarray) and kind != "object":
        array = pa.array(values)  # it has no NULL but NaN, which is then listed as both
        return [array, pa.nulls(int(pc.any(pc.is_null(array, nan_is_null=True)).as_py()))]
    by_type: dict[type, list[object]] = {}
    for value in values:
        if is_missing(value) or (kind and value != value):
            value = None
        elif isinstance(value, int) and abs(value) >= 2**63:
            value = Decimal(value)
        by_type.setdefault(type(value), []).append(value)
    return [pa.array(each) for each in by_type.values()]


def _decoded(array: Any) -> Any:
    if pa.types.is_dictionary(array.type):
        array = pa.DictionaryArray.from_arrays(array.indices, _decoded(array.dictionary)).dictionary_decode()
    return array.cast(pa.large_string()) if pa.types.is_string_view(array.type) else array


def distinct(name: str, arrays: Sequence[Any], kind: Any) -> Any:
    """Sorted. Duplicates go after the cast: a group that appeared twice would be drawn twice."""
    try:
        values = pc.unique(canonical(pa.concat_arrays([_cast(array, kind) for array in arrays])))
    except pa.ArrowException as error:
        raise ArgumentError(f"public_keys[{name!r}] must hold values of the key's type, {kind}: {error}") from None
    _warn_of_lost_rows(name, arrays, values)
    return values.take(pc.sort_indices(values))


def _cast(array: Any, kind: Any) -> Any:
    if _is_blank(array) and not pa.types.is_floating(kind):
        return pa.nulls(len(array), kind)
    if pa.types.is_floating(array.type) and not pa.types.is_floating(kind):
        array = pc.if_else(pc.is_nan(array), None, array)
    if pa.types.is_temporal(kind) and pa.types.is_integer(array.type):
        raise pa.ArrowInvalid("a number is not a date. List dates, or group by a number such as year(...).")
    if pa.types.is_temporal(array.type) and is_numeric(kind):
        raise pa.ArrowInvalid("a date is not a number. List numbers, or group by a date.")
    zone, own_zone = getattr(kind, "tz", None), getattr(array.type, "tz", None)
    if own_zone and not zone:
        raise pa.ArrowInvalid("the key has no time zone. List times without one.")
    if zone and not own_zone and pa.types.is_temporal(array.type):  # a plain cast would take them for UTC
        return pc.assume_timezone(array.cast(pa.timestamp(kind.unit)), zone, nonexistent="latest")
    through_text = pa.types.is_decimal(kind) and not pa.types.is_null(array.type)
    return (array.cast(pa.string()) if through_text else array).cast(kind)


def _warn_of_lost_rows(name: str, arrays: Sequence[Any], values: Any) -> None:
    """From the list and the key's type alone."""
    unlike = [array.type for array in arrays if not (_is_text(array.type) or _is_blank(array))]
    if _is_text(values.type) and unlike:
        problem = (
            f"lists {unlike[0]} values, but the key is text, so only rows spelt exactly like {values[0].as_py()!r} "
            "count. List the text as it is stored, such as '01', or cast the key in the query."
        )
    elif pa.types.is_floating(values.type) and not values.null_count and pc.any(pc.is_nan(values)).as_py():
        problem = "lists NaN, which does not match NULL. To keep the rows whose key is missing, list None too."
    else:
        return
    warnings.warn(f"public_keys[{name!r}] {problem}", stacklevel=1)


def _is_text(kind: Any) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def _is_blank(array: Any) -> bool:
    return bool(pc.all(pc.is_null(array, nan_is_null=True), min_count=0).as_py())
