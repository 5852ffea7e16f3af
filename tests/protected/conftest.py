"""One way to run a protected aggregation on every engine."""

import os
import sys
from functools import partial

import duckdb
import polars as pl
import pytest
from reference import as_lists

import dpagg
from dpagg.query import pipeline


class SqlTable:
    """Calls are (name, column, eps[, a, b]); a column of None counts rows. `above` is (column, least value)."""

    quote = '"'

    def __init__(self, data, ledger, table="people", **policy):
        self.protected = dpagg.protect(self.source(pl.DataFrame(data), table), table, ledger=ledger, **policy)
        self.table = table

    def name(self, text):
        return "1" if text is None else self.quote + text.replace(self.quote, 2 * self.quote) + self.quote

    def query(self, calls, keys, above):
        keys = [self.name(key) for key in keys]
        items = [
            f"dp_{name}({', '.join([self.name(x), *map(str, rest)])}) AS c{place}"
            for place, (name, x, *rest) in enumerate(calls)
        ]
        where = f"WHERE {self.name(above[0])} > {above[1]}" if above else ""
        group = f"GROUP BY {', '.join(keys)}" if keys else ""
        return f"SELECT {', '.join(keys + items)} FROM {self.name(self.table)} {where} {group}"

    def run(self, *calls, keys=(), above=None, **options):
        return self.rows(self.protected.sql(self.query(calls, keys, above), **options))

    def explain(self, *calls, keys=(), above=None):
        return self.protected.explain(self.query(calls, keys, above))


class DuckDBTable(SqlTable):
    def source(self, frame, table):
        con = duckdb.connect()
        con.from_arrow(frame.to_arrow()).create(self.name(table))
        return con

    def rows(self, result):
        return result.fetchall()


class PolarsTable:
    def __init__(self, data, ledger, table="people", **policy):
        self.protected = dpagg.protect(pl.DataFrame(data), table, ledger=ledger, **policy)

    def query(self, calls, keys, above):
        frame = self.protected.filter(pl.col(above[0]) > above[1]) if above else self.protected
        items = {
            f"c{place}": dpagg.polars.len(*rest) if x is None else getattr(pl.col(x).dp, name)(*rest)
            for place, (name, x, *rest) in enumerate(calls)
        }
        return frame.group_by(*keys).agg(**items) if keys else frame.select(**items)

    def run(self, *calls, keys=(), above=None, **options):
        query = self.query(calls, keys, above)
        return (query.release(**options) if options else query.collect()).rows()

    def explain(self, *calls, keys=(), above=None):
        return self.query(calls, keys, above).explain()


@pytest.fixture(scope="session")
def spark(need_spark, tmp_path_factory):
    """Two executors, each in a process of its own."""
    need_spark()
    import pyspark

    folder = tmp_path_factory.mktemp("spark")
    os.environ.update(SPARK_HOME=pyspark.__path__[0], PYSPARK_PYTHON=sys.executable, SPARK_WORKER_DIR=str(folder))
    settings = {
        "spark.master": "local-cluster[2,1,1024]",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.log.level": "OFF",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.shuffle.partitions": "3",
        "spark.sql.adaptive.coalescePartitions.enabled": "false",
    }
    with pyspark.sql.SparkSession.builder.config(map=settings).getOrCreate() as session:
        yield session


class SparkTable(SqlTable):
    quote = "`"

    def __init__(self, spark, *arguments, partitions=3, **policy):
        self.spark, self.partitions = spark, partitions
        super().__init__(*arguments, **policy)

    def source(self, frame, table):
        rows = self.spark.createDataFrame(frame.to_arrow(compat_level=pl.CompatLevel.oldest()))
        rows.repartition(self.partitions).createOrReplaceTempView(self.name(table))
        return self.spark

    def rows(self, result):
        return [tuple(row) for row in result.collect()]


@pytest.fixture
def on_spark(spark, ledger):
    return lambda data, **policy: SparkTable(spark, data, ledger, **policy)


@pytest.fixture(params=["duckdb", "polars", pytest.param("spark", marks=pytest.mark.spark)])
def protect(request, ledger):
    if request.param == "spark":
        return request.getfixturevalue("on_spark")
    return lambda data, **policy: {"duckdb": DuckDBTable, "polars": PolarsTable}[request.param](data, ledger, **policy)


@pytest.fixture
def summaries(monkeypatch):
    """What each query hands to the core: for each key, the group's size if it is counted, and every call's summary."""
    seen, release = [], pipeline.release

    def record(read, reading):
        found = read(reading)
        keys = list(zip(*(column.to_pylist() for column in found.keys), strict=True)) or [()] * len(found.sizes)
        seen.append(
            {
                repr(key): (found.sizes[place], [as_lists(each.slice(place, place + 1)) for each in found.by_tap])
                for place, key in enumerate(keys)
            }
        )
        return found

    monkeypatch.setattr(pipeline, "release", lambda plan, read: release(plan, partial(record, read)))
    return seen
