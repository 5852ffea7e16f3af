"""What is particular to Spark. The shared suites run on it too."""

import traceback

import numpy as np
import pyarrow as pa
import pytest

import dpagg
from dpagg.query import transport

pytestmark = pytest.mark.spark

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100


@pytest.fixture
def people(spark, ledger):
    spark.sql(
        """CREATE OR REPLACE TEMP VIEW people AS
           SELECT id, element_at(array('a', 'b', 'c'), int(id % 3 + 1)) AS state, id % 80 AS age,
                  if(id = 7, 'secret', '5') AS s FROM range(0, 300, 1, 2)"""
    )
    regions = spark.createDataFrame([("a", "north"), ("b", "north")], "state string, region string")
    regions.createOrReplaceTempView("regions")
    keys = {"state": ["a", "b", "c"], "region": ["north"], "decade": [0, 1]}
    return dpagg.protect(spark, "people", ledger=ledger, public_keys=keys, public_tables=["regions"])


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT age div 10 AS decade, {N} AS n FROM people WHERE age < 20 GROUP BY ALL HAVING n > 1 ORDER BY 1",
        f"WITH a AS (SELECT upper(state) AS u, * FROM people) SELECT round({N} / 7, 1) FROM a WHERE u = 'A'",
        f"SELECT {N} FROM people WHERE age = 0 OR id % age = 0",
        f"SELECT region, {N} FROM people JOIN regions USING (state) GROUP BY 1",
        f"SELECT {N} FROM people p LEFT JOIN regions r ON r.state = p.state WHERE region IS NULL",
        f"SELECT {N} FROM (people) JOIN regions ON people.state = regions.state",
        f"SELECT {N} FROM people WHERE array(1, NULL, NULL)[int(id % 3)] IS NOT NULL",
        f"SELECT -decade AS decade, {N} FROM (SELECT age div 40 AS decade FROM people) p GROUP BY p.decade "
        "ORDER BY decade + 0 LIMIT 1",
        f"SELECT {N} FROM people WHERE state NOT LIKE ANY ('a', 'b') AND id | 1 & 2 > 9 AND id = 10 IS NOT TRUE",
        f"SELECT {N} FROM people WHERE datediff(day, DATE '2020-01-01', date_add(DATE '2020-01-01', int(id))) < 9",
        f"SELECT sum(n) FROM (SELECT state, {N} AS n FROM people GROUP BY state) JOIN regions USING (state)",
    ],
)
def test_accepted(spark, people, ledger, query):
    assert people.sql(query).collect() == spark.sql(query.replace(N, "count(*)")).collect()
    assert ledger.balance("people").releases == 1


def test_noise_is_drawn_once_on_the_driver_after_the_charge(people, ledger, draws, monkeypatch):
    receive, spent = transport.receive, []
    monkeypatch.setattr(
        transport, "receive", lambda *given: spent.append(ledger.balance("people").spent) or receive(*given)
    )
    result = people.sql("SELECT state, dp_trimmed_mean(age, 1, 0, 99, trim => 9) FROM people GROUP BY state")
    assert result.collect() == result.collect()
    assert (spent, draws, ledger.balance("people").spent) == ([1], [3], 1)


def test_parameters_stay_values(people):
    text = "${spark.app.name} '; \\"
    assert tuple(people.sql("SELECT dp_count(1, ?), ? FROM people", [1000, text]).first()) == (300, text)


@pytest.mark.parametrize(
    "query",
    [
        "SELECT dp_count(CAST(s AS INT), 1000) FROM people",
        "SELECT dp_count(9223372036854775806 + length(s), 1000) FROM people",
        "SELECT dp_count(1 / (id - 7), 1000) + 0 * dp_count(2 + 1 / (id - 7), 1) FROM people",
        "SELECT dp_count(1 / (id - 7) + 1 / (id - 7), 1000) FROM people",
        f"SELECT {N} FROM people WHERE s > 4 AND s < 6",
        f"SELECT {N} FROM (SELECT to_date(concat('2020-01-0', s)) AS d FROM people) WHERE d IS NOT NULL",
    ],
)
def test_ansi_errors_become_null(spark, people, query):
    assert spark.conf.get("spark.sql.ansi.enabled") == "true"
    assert people.sql(query).first()[0] == 299


def test_an_error_on_released_values_becomes_null(people):
    assert people.sql(f"SELECT 1 / {N} FROM people WHERE false").first()[0] is None


def test_an_error_in_a_view_is_replaced(spark, people, ledger):
    spark.sql("CREATE OR REPLACE TEMP VIEW broken AS SELECT CAST(s AS INT) AS x FROM people")
    with pytest.raises(dpagg.DPError, match="withheld") as caught:
        dpagg.protect(spark, "broken", ledger=ledger).sql("SELECT dp_mean(x, 1, 0, 9) FROM broken")
    assert "'secret'" not in "".join(traceback.format_exception(caught.value))
    assert ledger.balance("broken").spent == ledger.balance("people").spent == 1


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT * FROM people", "without noise"),
        (f"SELECT {N}, avg(age) FROM people", "aggregate avg"),
        (f"SELECT {N} FROM people LATERAL VIEW explode(array(1, 2)) t AS k", "unnest"),
        (f"SELECT {N} FROM (SELECT explode(array(1, 2)) FROM people)", "unnest"),
        (f"SELECT {N} FROM people WHERE rand() < 0.5", "rand"),
        (f"SELECT {N} FROM people WHERE monotonically_increasing_id() < 5", "monotonically"),
        (f"SELECT {N}, java_method('java.lang.Math', 'abs', 1) FROM people", "java_method"),
        (f"SELECT {N} FROM people WHERE mine(s) = 'a'", "mine"),
        (f"SELECT {N} FROM people WHERE age > 'ten'", "is not valid"),
        (f"SELECT {N} FROM people TABLESAMPLE (5 ROWS)", "sample"),
        (f"SELECT {N} FROM people GROUP BY state WITH ROLLUP", "ROLLUP"),
        (f"SELECT {N} FROM people GROUP BY state COLLATE UTF8_LCASE", "collation"),
        (f"SELECT {N} FROM people JOIN regions ON region = people.state", "repeats a value"),
        (f"SELECT * FROM (SELECT {N} FROM people), IDENTIFIER('people')", "cannot find|without noise"),
        (f"SELECT * FROM (SELECT {N} FROM people), parquet.`people.parquet`", "cannot find"),
    ],
)
def test_refused_by_name_and_free(spark, people, ledger, query, message):
    spark.udf.register("mine", lambda text: text)
    with pytest.raises(dpagg.UnsupportedQueryError, match=message):
        people.sql(query)
    assert not ledger.history()


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (lambda rows: rows.union(rows), "Union"),
        (lambda rows: rows.crossJoin(rows.select("id").toDF("other")), "a join"),
        (lambda rows: rows.limit(5), "LIMIT"),
        (lambda rows: rows.selectExpr("id - avg(id) OVER (PARTITION BY state) AS id"), "Window"),
        (lambda rows: rows.where("id > (SELECT avg(id) FROM people)"), "subquery"),
        (lambda rows: rows.where("rand() < 0.5"), "random"),
    ],
)
def test_a_view_must_be_row_wise(spark, people, view, message):
    view(spark.table("people")).createOrReplaceTempView("v")
    with pytest.raises(dpagg.UnsupportedQueryError, match=message):
        dpagg.protect(spark, "v")


def test_a_view_may_not_show_row_positions(spark, people, tmp_path):
    spark.table("people").write.parquet(str(tmp_path / "rows"))
    spark.read.parquet(str(tmp_path / "rows")).selectExpr("_metadata.row_index AS i").createOrReplaceTempView("v")
    with pytest.raises(dpagg.UnsupportedQueryError, match="row positions"):
        dpagg.protect(spark, "v")


def test_case_sensitive_names_are_refused(spark, people):
    spark.conf.set("spark.sql.caseSensitive", "true")
    try:
        with pytest.raises(dpagg.UnsupportedQueryError, match="caseSensitive"):
            people.sql(f"SELECT {N} FROM people")
    finally:
        spark.conf.unset("spark.sql.caseSensitive")


def test_a_function_that_takes_a_built_in_name_is_refused(spark, people):
    spark.udf.register("lcase", lambda text: text)
    spark.conf.set("spark.sql.functionResolution.sessionOrder", "first")
    try:
        assert spark.sql("SELECT lcase('A')").first()[0] == "A"
        with pytest.raises(dpagg.UnsupportedQueryError, match="lcase"):
            people.sql(f"SELECT {N} FROM people WHERE lcase(s) = 'a'")
    finally:
        spark.conf.unset("spark.sql.functionResolution.sessionOrder")
        spark.sql("DROP TEMPORARY FUNCTION lcase")


def test_a_public_view_may_not_read_the_private_frame(spark):
    frame = spark.createDataFrame([(1,), (2,)], "id int")
    frame.createOrReplaceTempView("private")
    frame.where("id > 1").createOrReplaceTempView("public")
    with pytest.raises(dpagg.ArgumentError, match="reads the private table"):
        dpagg.protect(spark, "private", public_tables=["public"])


def test_tables_and_files_are_charged_under_their_own_names(spark, people, ledger, tmp_path):
    spark.table("people").write.parquet(str(tmp_path / "rows"))
    spark.table("people").write.mode("overwrite").saveAsTable("stored")
    spark.read.parquet(str(tmp_path / "rows")).createOrReplaceTempView("over_files")
    spark.sql("CREATE OR REPLACE VIEW over_table AS SELECT * FROM default.stored")
    for name in ("over_files", "over_table"):
        assert dpagg.protect(spark, name, ledger=ledger).sql(f"SELECT {N} FROM {name}").first()[0] == 300
    assert ledger.balance(tmp_path / "rows").spent == ledger.balance("stored").spent == 1000


def test_partitioning_does_not_change_a_summary(on_spark, summaries):
    rng = np.random.default_rng(0)
    data = {"g": rng.integers(0, 5, 20_000), "x": rng.lognormal(size=20_000).round(2)}
    for partitions in (1, 2, 11):
        on_spark(data, partitions=partitions, private_keys=(1, 1e-9)).run(("trimmed_mean", "x", 1, 0, 50), keys=["g"])
    assert summaries[0] == summaries[1] == summaries[2]


def test_a_repeated_task_cuts_a_persons_groups_the_same_way(on_spark, monkeypatch):
    """If it did not, reducers that had read different attempts could count one person in too many groups."""

    def twice(plan, batches):
        from dpagg.query import transport

        rows = pa.Table.from_batches(list(batches))
        attempts = [list(transport.summarise(plan, each.to_batches())) for each in (rows, rows[::-1].sort_by("u"))]
        assert attempts[0] == attempts[1]
        return iter(attempts[0])

    monkeypatch.setattr(transport, "summarise", twice)
    data = {"u": np.arange(200).repeat(9), "g": [0, 1, None] * 600, "h": [0, 0, 0, 1, 1, 1, None, None, None] * 200}
    people = on_spark(data, unit="u", max_groups=2, public_keys={"g": [0, 1, None], "h": [0, 1, None]})
    one, other = (people.run(("count", None, 1000), keys=["g", "h"]) for _ in range(2))
    assert sum(count for *_, count in one) == 400
    assert one != other


def test_only_the_spark_adapter_imports_pyspark(python):
    assert python("import sys, dpagg; print('pyspark' in sys.modules)") == "False\n"
