"""Runs the parts of a protected query on Spark. Executors only summarise: noise is drawn on the driver."""

import secrets
import threading
from collections.abc import Mapping
from functools import partial
from typing import Any

from pyspark.errors import PySparkException
from pyspark.sql import functions as F
from pyspark.sql import types as T
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema
from sqlglot import exp

from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.query import transport
from dpagg.query.plan import Plan
from dpagg.query.sql.engine import Column, with_try
from dpagg.query.sql.syntax import render
from dpagg.query.summaries import Summaries
from dpagg.spark.catalog import SparkCatalog

_TRY = "__dpagg_try"
_VIEWS_LOCK = threading.Lock()


class SparkEngine:
    dialect = "spark"

    def __init__(self, spark: Any) -> None:
        if "connect" in type(spark).__module__:
            raise ArgumentError(
                "Spark Connect does not show a view's plan, so it cannot be checked. Use a classic session."
            )
        self._spark = spark
        # Spark has an expression that turns any error into NULL, but gives it no name in SQL.
        jvm, catalyst = spark._jvm, "org.apache.spark.sql.catalyst"
        tag = jvm.scala.reflect.ClassTag.apply(jvm.java.lang.Class.forName(f"{catalyst}.expressions.TryEval"))
        builder = (
            getattr(jvm, f"{catalyst}.analysis.FunctionRegistryBase").build(_TRY, jvm.scala.Option.empty(), tag)._2()
        )
        spark._jsparkSession.sessionState().functionRegistry().createOrReplaceTempFunction(_TRY, builder, "scala_udf")

    def catalog(self) -> SparkCatalog:
        if self._spark.conf.get("spark.sql.caseSensitive").lower() == "true":
            raise UnsupportedQueryError("dpagg reads names without regard to case. Turn spark.sql.caseSensitive off.")
        return SparkCatalog(self._spark)

    def _frame(self, query: exp.Expr) -> Any:
        try:
            return self._spark.sql(render(query, "spark").replace("${", "$\\{"))  # or Spark would fill in a variable
        except PySparkException as error:
            complaint = str(error).partition("SQLSTATE")[0]
        raise UnsupportedQueryError(f"Spark cannot run this query. {complaint}")

    def columns(self, query: exp.Expr) -> list[Column]:
        numeric = (T.NumericType, T.BooleanType, T.NullType)
        fields = self._frame(query).schema
        return [
            Column(field.name, field.dataType.simpleString(), isinstance(field.dataType, numeric)) for field in fields
        ]

    def arrow_schema(self, query: exp.Expr) -> Any:
        return to_arrow_schema(self._frame(query).schema, timezone="UTC")

    def is_collated(self, query: exp.Expr, name: str) -> bool:
        return "collate" in self._frame(query).schema[name].dataType.simpleString()

    def guard(self, expression: exp.Expr) -> exp.Expr:
        return with_try(expression, _tried)

    def fetch(self, query: exp.Expr) -> Any:
        return self._frame(query).toArrow()

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        frame, keys = self._frame(rows), [f"k{place}" for place in range(len(plan.keys))]
        if plan.unit_kind is not None:
            # A task sees all of a person's rows, and a retried task gets the same draws, so it makes the same cut.
            draw = F.xxhash64(F.lit(secrets.token_hex(16)), "u", *keys, *map(F.isnull, keys))  # it skips NULLs
            frame = frame.repartition("u").withColumn("draw", draw)
        schema = from_arrow_schema(transport.schema(plan), prefer_timestamp_ntz=True)
        parts = frame.mapInArrow(partial(transport.summarise, plan), schema)
        gathered = parts.repartition(*keys) if keys else parts.repartition(1)
        return transport.receive(
            plan, gathered.mapInArrow(partial(transport.merge, plan), schema).toArrow().to_batches()
        )

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> Any:
        with _VIEWS_LOCK:
            try:
                for name, table in tables.items():
                    schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
                    self._spark.createDataFrame(table, schema).createOrReplaceTempView(name)
                return self._frame(query)
            finally:
                for name in tables:
                    self._spark.catalog.dropTempView(name)


def _tried(expression: exp.Expr) -> exp.Expr:
    """Spark moves a repeated subexpression out of a try, but not out of a lambda."""
    tried = exp.Anonymous(this=_TRY, expressions=[expression])
    once = exp.Lambda(this=tried, expressions=[exp.to_identifier("__dpagg_once")])
    results = exp.Anonymous(this="transform", expressions=[exp.Array(expressions=[exp.null()]), once])
    return exp.Anonymous(this="get", expressions=[results, exp.Literal.number(0)])
