"""Spark's columns as Arrow, and back. Arrow has no collations and no CHAR, so Spark's own types travel alongside."""

import json
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

from dpagg.errors import UnsupportedQueryError
from dpagg.query.reading import Reading
from dpagg.query.summaries import Summaries
from dpagg.spark.plans import scala_object

_OWN_SCHEMA = b"dpagg.spark"
_DECLARED = "__CHAR_VARCHAR_TYPE_STRING"


def as_strings(frame: Any) -> Any:
    """With CHAR and VARCHAR as Spark has them by default: as strings, with the declared type in their metadata."""
    for field in frame.schema:
        if isinstance(field.dataType, T.CharType | T.VarcharType):
            column = frame[f"`{field.name.replace('`', '``')}`"].cast("string")
            declared = {_DECLARED: field.dataType.simpleString()}
            frame = frame.withColumn(field.name, column.alias(field.name, metadata=declared))
    return frame


def arrow_schema(spark: Any, frame: Any) -> Any:
    """Timestamps are in the session's time zone, so that a listed date means its midnight, as it does in Spark."""
    zones = scala_object(spark, "catalyst.util.DateTimeUtils")
    zone = zones.getZoneId(spark.conf.get("spark.sql.session.timeZone")).normalized().getId()
    try:
        return labelled(to_arrow_schema(frame.schema, timezone="UTC" if zone == "Z" else zone), frame)
    except PySparkException as error:
        raise UnsupportedQueryError(
            f"Cast this column to text or a number, so that Arrow can hold it. {error}"
        ) from None


def labelled(arrow: Any, frame: Any) -> Any:
    """An Arrow schema or table that remembers the frame's types."""
    label = arrow.with_metadata if isinstance(arrow, pa.Schema) else arrow.replace_schema_metadata
    return label({_OWN_SCHEMA: frame.schema.json()})


def to_frame(spark: Any, table: Any, source: Any = None) -> Any:
    """A public table with the types that it was fetched with, or a release with the CHAR keys of the frame `source`."""
    if own := (table.schema.metadata or {}).get(_OWN_SCHEMA):
        schema = T.StructType.fromJson(json.loads(own))
    else:
        schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
    for name, width in _char_keys(source).items() if source is not None else ():
        padded = pc.utf8_rpad(pc.utf8_rtrim(table[name], " "), width)
        table = table.set_column(table.column_names.index(name), name, padded)
        schema[name].metadata = {_DECLARED: f"char({width})"}
    return spark.createDataFrame(table, schema)


def ignoring_padding(reading: Reading, frame: Any, summarise: Callable[[Reading, Any], Summaries]) -> Summaries:
    """Spark pads a CHAR with spaces, and compares it without them. Each row goes to the first listed key it equals."""
    keys, padded = list(reading.keys), _char_keys(frame)
    places = [place for place, key in enumerate(keys) if f"k{place}" in padded and key.values is not None]
    bare = {place: pc.utf8_rtrim(keys[place].values, " ") for place in places}
    for place in places:
        keys[place] = replace(keys[place], values=pc.unique(bare[place]))
    only = reading.only and [pc.utf8_rtrim(c, " ") if f"k{p}" in padded else c for p, c in enumerate(reading.only)]
    for name in padded:
        frame = frame.withColumn(name, F.rtrim(name))
    found = summarise(replace(reading, keys=tuple(keys), only=only), frame)
    listed = [
        reading.keys[place].values.take(pc.index_in(column, bare[place])) if place in bare else column
        for place, column in enumerate(found.keys)
    ]
    return replace(found, keys=listed)


def _char_keys(frame: Any) -> dict[str, int]:
    keys = (field for field in frame.schema if re.fullmatch(r"k\d+", field.name))
    widths = {key.name: re.match(r"char\((\d+)\)", (key.metadata or {}).get(_DECLARED, "")) for key in keys}
    return {name: int(width[1]) for name, width in widths.items() if width}
