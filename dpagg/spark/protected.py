"""Runs the parts of a protected query on Spark. Executors only summarise: noise is drawn on the driver."""

import re
import secrets
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema

from dpagg.checker.engine import Column, TypeOf
from dpagg.checker.resolve.resolver import Resolved
from dpagg.checker.resolve.tables import is_stored
from dpagg.checker.tree.inspect import fold, text_of
from dpagg.checker.tree.nodes import (
    Alias,
    Call,
    Cast,
    Compound,
    Expression,
    Group,
    Join,
    Kind,
    Node,
    Query,
    Select,
    Table,
)
from dpagg.checker.tree.text import excerpt, in_words
from dpagg.errors import ArgumentError, DPError, UnsupportedQueryError
from dpagg.query import transport
from dpagg.query.reading import Reading
from dpagg.query.snapshots import not_fixed, renumbered
from dpagg.query.summaries import Summaries
from dpagg.spark import columns
from dpagg.spark.assumptions import verify
from dpagg.spark.catalog import SparkCatalog, name_of
from dpagg.spark.errors import complaint, is_stopped, naming_causes
from dpagg.spark.files import check_present
from dpagg.spark.guard import guard, guarded_frame, register_try
from dpagg.spark.parser import Parser
from dpagg.spark.plans import analysed, in_full, not_row_wise
from dpagg.spark.reader import read
from dpagg.spark.writer import write

_BATCH = "spark.sql.execution.arrow.maxRecordsPerBatch"
_ZONED = re.compile(r"\d:\d+(\.\d*)?\s*[-+A-Za-z]")
_CLOCK = re.compile(
    r"\b(current_(date|time|timestamp)|now|curdate|localtimestamp)\(|cast\((now|today|tomorrow|yesterday) as"
)
_MEANING = ("session.timeZone", "ansi.enabled", "timestampType", "legacy.timeParserPolicy")
_TRIED_AGGREGATES = {"sum": "try_sum", "avg": "try_avg", "mean": "try_avg"}


class SparkEngine:
    dialect = "spark"

    def __init__(self, spark: Any) -> None:
        if "connect" in type(spark).__module__:
            raise ArgumentError(
                "Spark Connect does not show a view's reading, so it cannot be checked. Use a classic session."
            )
        self._spark = spark
        self._check_session()
        self._parser = Parser(spark)
        register_try(spark)
        verify(spark, self._parser)

    def _check_session(self) -> None:
        if is_stopped(self._spark):
            raise DPError("The Spark session has been stopped. Start a new one, and call protect again.")
        if self._is("caseSensitive", "true"):
            raise UnsupportedQueryError("dpagg reads names without regard to case. Turn spark.sql.caseSensitive off.")
        if int(self._spark.conf.get(_BATCH)) < 1:
            raise UnsupportedQueryError(
                f"Spark cannot take in the released values while {_BATCH} is 0 or less. Unset it."
            )

    def _is(self, setting: str, value: str) -> bool:
        return fold(self._spark.conf.get(f"spark.sql.{setting}")) == value

    def turn(self) -> AbstractContextManager[object]:
        return nullcontext()

    def catalog(self) -> SparkCatalog:
        self._check_session()
        return SparkCatalog(self._spark)

    def read(self, text: str) -> Query:
        tree = read(text)
        self._parser.check(text)
        return tree

    def _frame(self, query: Query) -> Any:
        for cast in filter(_names_a_zone, query.find(Cast)):
            if self._is("timestampType", "timestamp_ntz"):  # we write a literal as a cast, which would drop the zone
                raise UnsupportedQueryError(
                    f"spark.sql.timestampType would take the time zone off {excerpt(cast.operand)}. Write it as "
                    "TIMESTAMP_LTZ '...'."
                )
        try:
            return self._parser.frame(write(query))
        except PySparkException as error:
            why = complaint(error)
        raise UnsupportedQueryError(f"Spark cannot run this query. {why}")

    def columns(self, query: Query) -> list[Column]:
        numeric = (T.NumericType, T.BooleanType, T.NullType)
        fields = self._frame(query).schema
        return [
            Column(field.name, field.dataType.simpleString(), isinstance(field.dataType, numeric)) for field in fields
        ]

    def name_of(self, item: Expression) -> str:
        return in_words(item)

    def arrow_schema(self, query: Select) -> Any:
        """Every read comes through here before its charge, so this is where the plan that Spark made is checked.

        A function's group does not say all: a sliding window() is a date function, and repeats its row.
        Any other step must be of a kind that we wrote, and so checked.
        """
        frame = self._frame(query)
        ours = tuple({step for node in query.walk() if (step := _step_for(node))})
        if problem := not_row_wise(self._spark, analysed(frame), "the query", ours):
            raise UnsupportedQueryError(problem)
        check_present(self._spark, frame)
        return columns.arrow_schema(self._spark, columns.as_strings(frame))

    def is_collated(self, query: Select, name: str) -> bool:
        return "collate" in self._frame(query).schema[name].dataType.simpleString()

    def check_cannot_raise(self, expression: Expression, type_of: TypeOf) -> None:
        """The guard catches every error, and refuses what would leave a trace of one."""

    def guard(self, expression: Expression) -> Expression:
        return guard(self._spark, expression)

    def written_out(self, resolved: Resolved) -> tuple[list[str], list[Node]]:
        tables = (node for node in resolved.reached(resolved.query) if isinstance(node, Table) and is_stored(node))
        plans = [in_full(analysed(self._spark.table(name_of(table)))) for table in tables]
        if any(map(_CLOCK.search, plans)):
            raise not_fixed("the clock that a view reads")
        return [
            *renumbered(r"#\d+|(?<=\[)\d+(?=\] at )", plans),
            *(self._spark.conf.get(f"spark.sql.{each}") for each in _MEANING),
        ], []

    def fetch(self, query: Select) -> Any:
        with naming_causes(self._spark):
            frame = self._to_read(query)
            return columns.labelled(frame.toArrow(), frame)

    def reader(self, rows: Select, *, by_person: bool) -> Callable[[Reading], Summaries]:
        return partial(self._read, rows)

    def _read(self, rows: Select, reading: Reading) -> Summaries:
        with naming_causes(self._spark):
            return columns.ignoring_padding(reading, self._to_read(rows), _summarise)

    def _to_read(self, query: Select) -> Any:
        return columns.as_strings(guarded_frame(self._spark, query, self._frame))

    def finish(self, query: Query, tables: Mapping[str, Any], sources: Mapping[str, Select], *, bind_only: bool) -> Any:
        """The result's plan holds the released rows themselves, so it needs no view or file."""
        tried = _TRIED_AGGREGATES if self._is("ansi.enabled", "true") else {}
        views = {name: f"{name}_{secrets.token_hex(8)}" for name in tables}  # threads share a session's views

        def renamed(node: Any) -> Any:
            if isinstance(node, Table) and node.parts[0] in views:
                return Table((views[node.parts[0]],), node.alias if node.alias.name else Alias(node.parts[0]))
            node = node.map(renamed)
            return replace(node, name=tried.get(node.name, node.name)) if isinstance(node, Call) else node

        frames = {name: columns.as_strings(self._frame(rows)) for name, rows in sources.items()}
        try:
            for name, view in views.items():
                columns.to_frame(self._spark, tables[name], frames.get(name)).createOrReplaceTempView(view)
            return self._frame(renamed(query))
        finally:
            for view in views.values():
                self._spark.catalog.dropTempView(view)


def _step_for(node: Node) -> str | None:
    if isinstance(node, Call):
        return "Window" if node.over else {Kind.AGGREGATE: "Aggregate", Kind.UNNEST: "Generate"}.get(node.kind)
    return {Join: "Join", Group: "Aggregate", Compound: "Union"}.get(type(node))


def _names_a_zone(cast: Cast) -> bool:
    return cast.type == "TIMESTAMP" and bool(_ZONED.search(text_of(cast.operand) or ""))


def _summarise(reading: Reading, frame: Any) -> Summaries:
    keys = [f"k{place}" for place in range(len(reading.keys))]
    if reading.unit_kind is not None:
        # A task sees all of a person's rows, and a retried task gets the same draws, so it makes the same cut.
        draw = F.xxhash64(F.lit(secrets.token_hex(16)), "u", *keys, *map(F.isnull, keys))  # it skips NULLs
        frame = frame.repartition("u").withColumn("draw", draw).sortWithinPartitions("u")
    schema = from_arrow_schema(transport.schema(reading), prefer_timestamp_ntz=True)
    parts = frame.mapInArrow(partial(transport.summarise, reading), schema)
    gathered = parts.repartition(*keys) if keys else parts.repartition(1)
    return transport.receive(
        reading, gathered.mapInArrow(partial(transport.merge, reading), schema).toArrow().to_batches()
    )
