"""A connection's settings choose among several Arrow types for one SQL type. dpagg works on one of them."""

from typing import Any

import pyarrow as pa


def plain(column: Any) -> Any:
    kind = column.type
    if isinstance(kind, pa.Bool8Type):
        return column.cast(kind.storage_type).cast(pa.bool_())
    if isinstance(kind, pa.JsonType):
        return plain(column.cast(kind.storage_type))
    if pa.types.is_string_view(kind) or pa.types.is_binary_view(kind):
        return column.cast(pa.large_string() if pa.types.is_string_view(kind) else pa.large_binary())
    if pa.types.is_decimal(kind) and kind.bit_width < 128:
        return column.cast(pa.decimal128(kind.precision, kind.scale))
    return column


def plain_table(rows: Any) -> Any:
    """Of a table or a batch."""
    for place, column in enumerate(rows.columns):
        if (changed := plain(column)) is not column:
            rows = rows.set_column(place, rows.schema.names[place], changed)
    return rows
