"""The checks rest on parts of Spark that it does not promise to keep. Each is tried once, on made-up rows."""

import weakref
from collections.abc import Callable
from typing import Any

from pyspark.sql import functions as F

from dpagg.checker.tree import build
from dpagg.checker.tree.nodes import Call, Item, Kind, Table
from dpagg.errors import DPError
from dpagg.spark.catalog import SparkCatalog
from dpagg.spark.guard import guard
from dpagg.spark.parser import Parser
from dpagg.spark.plans import analysed, not_row_wise
from dpagg.spark.reader import read
from dpagg.spark.writer import write

_KINDS = {
    "abs": Kind.ROW,
    "sum": Kind.AGGREGATE,
    "lag": Kind.AGGREGATE,
    "explode": Kind.UNNEST,
    "spark_partition_id": Kind.OPAQUE,
}
_VERIFIED: weakref.WeakSet[Any] = weakref.WeakSet()


def verify(spark: Any, parser: Parser) -> None:
    """A trial that cannot be made counts as one that failed."""
    if spark.sparkContext in _VERIFIED:
        return
    trials: dict[str, Callable[[], bool]] = {
        "says what kind each function is": lambda: _knows_functions(spark),
        "shows what a view does": lambda: _sees_into_views(spark),
        "shows what a view reads": lambda: _sees_sources(spark),
        "shows how a setting changes a query": lambda: _sees_settings(parser),
        "reads a query as sqlglot does": lambda: _reads_alike(parser),
        "turns an error into NULL": lambda: _catches_errors(spark, parser),
    }
    for what, trial in trials.items():
        cause = None
        try:
            if trial():
                continue
        except Exception as error:
            cause = error
        raise DPError(
            f"dpagg cannot confirm that this Spark ({spark.version}) {what}, so it cannot protect a table here. "
            "Use Spark 4.3, with a session that can run a job."
        ) from cause
    _VERIFIED.add(spark.sparkContext)


def _knows_functions(spark: Any) -> bool:
    catalog = SparkCatalog(spark)
    return all(catalog.function(Call(name), None).kind is kind for name, kind in _KINDS.items())


def _sees_into_views(spark: Any) -> bool:
    rows = spark.range(1)
    unsafe = [
        rows.limit(1),
        rows.select(F.rand()),
        rows.select(F.expr("(SELECT 1)")),
        rows.select(F.udf(str, useArrow=False)("id")),
        _no_files(spark).select("_metadata"),
    ]
    problems = [not_row_wise(spark, analysed(frame), "trial") for frame in (rows.where("id > 0"), *unsafe)]
    return problems[0] is None and all(problems[1:])


def _sees_sources(spark: Any) -> bool:
    found = SparkCatalog(spark).stored(analysed(spark.range(1).alias("inner").alias("outer")), "trial")
    return not found.problem and (found.accounts.always, found.accounts.if_budgeted) == (("inner",), ("outer",))


def _no_files(spark: Any) -> Any:
    """In a session of its own, since only version 1 of a file source has _metadata."""
    session = spark.newSession()
    session.conf.set("spark.sql.sources.useV1SourceList", "parquet")
    return session.read.schema("id INT").parquet()


def _sees_settings(parser: Parser) -> bool:
    text = r"WITH a AS (SELECT (SELECT '\\')) SELECT 1"
    readings = [parser.reading(text, each) for each in ({}, {}, {"spark.sql.parser.escapedStringLiterals": "true"})]
    return all(readings) and readings[0] == readings[1] != readings[2]


def _reads_alike(parser: Parser) -> bool:
    text = r"""SELECT if(a < -1, 'it\'s \\', `b``c`) AS d, int(e) div 2, text[0].f, transform(g, v -> v + h), 1.50,
        i LIKE j, a | b & c || d + 1 = 2 IS NULL
        FROM k.l m LEFT JOIN n USING (o) WHERE NOT p IN (1, 2) OR q IS NULL GROUP BY r ORDER BY s DESC"""
    written = write(read(text))
    return parser.reading(written, {}) == parser.reading(text, {}) is not None


def _catches_errors(spark: Any, parser: Parser) -> bool:
    failing = "element_at(array(1), int(id))"  # the index 0 raises, with ANSI on or off
    texts = (f"{failing} + {failing} = 2", f"{failing} BETWEEN 0 AND 1", f"nullif({failing}, 0)")
    items = [guard(spark, item.expression) for item in read(f"SELECT {', '.join(texts)}").find(Item)]
    query = build.select(Table((), call=build.call("range", *map(build.number, (0, 2, 1, 1)))), *items)
    return [tuple(row) for row in parser.frame(write(query)).collect()] == [(None,) * 3, (True, True, 1)]
