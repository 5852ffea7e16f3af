"""Under any setting, type or file source, Spark gives plain Spark's answer or a free refusal, and rows stay apart."""

import datetime
import gc
import shutil
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

import dpagg
from dpagg.query import transport

pytestmark = pytest.mark.spark

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100


@pytest.fixture
def session(spark):
    """Its settings and views are its own. The rows of t are in one batch."""
    session = spark.newSession()
    session.conf.set("spark.sql.shuffle.partitions", "1")
    session.sql("CREATE TEMP VIEW t AS SELECT id, if(id < 2, 'a', 'b') AS s FROM range(0, 6, 1, 1)")
    return session


def configure(session, settings):
    for name, value in settings.items():
        session.conf.set(f"spark.sql.{name}", value)


def same_as_plain(session, table, query):
    assert table.sql(query).collect() == session.sql(query.replace(N, "count(*)")).collect()


@pytest.mark.parametrize("zone", ["America/New_York", "UTC+5:30"])
def test_listed_dates_are_in_the_sessions_time_zone(session, ledger, zone):
    configure(session, {"session.timeZone": zone})
    days = [datetime.date(2020, 7, 1)]
    table = dpagg.protect(session, "t", ledger=ledger, public_keys={"day": days, "local": days})
    day = "date_trunc('day', make_timestamp(2020, 7, 1, id * 4, 0, 0))"
    same_as_plain(
        session, table, f"SELECT {day} AS day, CAST({day} AS TIMESTAMP_NTZ) AS local, {N} FROM t GROUP BY 1, 2"
    )


@pytest.mark.parametrize("preserve", ["false", "true"])
def test_char_keys_keep_their_rows(session, ledger, tmp_path, preserve):
    configure(session, {"preserveCharVarcharTypeInfo": preserve})
    name = f"chars_{preserve}"
    session.sql(f"CREATE TABLE {name} (c CHAR(3), v VARCHAR(3)) USING parquet LOCATION '{tmp_path}'")
    session.sql(f"INSERT INTO {name} SELECT s, 'v' FROM t")
    table = dpagg.protect(session, name, ledger=ledger, public_keys={"c": ["a", "b  "], "v": ["v"]})
    query = f"SELECT c, v, c = 'a', {N} FROM {name} GROUP BY c, v"
    assert [tuple(row) for row in table.sql(query).collect()] == [("a  ", "v", True, 2), ("b  ", "v", False, 4)]


def test_a_public_column_keeps_its_collation(session, ledger):
    session.sql("CREATE TEMP VIEW names AS SELECT 'A' COLLATE UTF8_LCASE AS name")
    table = dpagg.protect(session, "t", ledger=ledger, public_tables=["names"])
    same_as_plain(session, table, f"SELECT n, name = 'a' FROM (SELECT {N} AS n FROM t), names")


@pytest.mark.parametrize(
    ("setting", "value", "query"),
    [
        ("ansi.doubleQuotedIdentifiers", "true", f"""WITH u AS (SELECT * FROM t WHERE "s" = 'a') SELECT {N} FROM u"""),
        ("parser.escapedStringLiterals", "true", rf"SELECT {N} FROM t WHERE s RLIKE '\w'"),
        ("parser.quotedRegexColumnNames", "true", f"SELECT {N} FROM (SELECT `s.*` FROM (SELECT s, s `s.*` FROM t))"),
        ("execution.arrow.maxRecordsPerBatch", "0", f"SELECT {N} FROM t"),
        ("groupByOrdinal", "false", f"SELECT id > 1, {N} FROM t GROUP BY 1"),
        ("legacy.setopsPrecedence.enabled", "true", f"SELECT {N} FROM t UNION SELECT 1 INTERSECT SELECT 1"),
        ("variable.substitute", "true", f"SELECT {N} FROM t WHERE s = '${{spark.app.name}}'"),
        ("timestampType", "TIMESTAMP_NTZ", f"SELECT {N} FROM t WHERE now() > TIMESTAMP '2020-01-01 00:00:00+02'"),
        (
            "legacy.ctePrecedencePolicy",
            "LEGACY",
            f"WITH a AS (SELECT * FROM t), b AS (WITH a AS (SELECT 1 FROM t) SELECT * FROM a) SELECT {N} FROM b",
        ),
    ],
)
def test_a_setting_that_changes_the_reading_is_named(session, ledger, setting, value, query):
    configure(session, {setting: value})
    with pytest.raises(dpagg.UnsupportedQueryError, match=setting):
        dpagg.protect(session, "t", ledger=ledger).sql(query)
    assert not ledger.history()


def test_settings_do_not_touch_a_query_that_reads_the_same(session, ledger):
    parsing = ("ansi.doubleQuotedIdentifiers", "parser.escapedStringLiterals", "parser.quotedRegexColumnNames")
    configure(session, dict.fromkeys((*parsing, "execution.arrow.useLargeVarTypes"), "true"))
    configure(session, {"ansi.enabled": "false", "timestampType": "TIMESTAMP_NTZ"})
    configure(session, {"execution.arrow.maxRecordsPerBatch": "1", "execution.arrow.localRelationThreshold": "0"})
    table = dpagg.protect(session, "t", ledger=ledger, unit="id", public_keys={"s": ["a"]})
    query = f"SELECT s, {N}, length(?) FROM t WHERE CAST('1.5' AS INT) = CAST(id || '.5' AS INT) GROUP BY s"
    assert tuple(table.sql(query, ["\\'"]).first()) == ("a", 1, 2)


@pytest.mark.parametrize("version_1", ["parquet,csv,json,orc", ""])
def test_every_budget_on_the_files_is_charged(session, tmp_path, version_1):
    configure(session, {"sources.useV1SourceList": version_1})
    folder = tmp_path / "a b%20"
    session.table("t").write.csv(str(folder / "part=1"))
    session.sql(f"CREATE TABLE located_{len(version_1)} (id INT) USING csv LOCATION '{folder}/part=1'")
    read = session.read.schema("id INT").csv
    frames = [
        read(str(folder)),
        read(f"{folder}/*/*.csv"),
        read(str(folder)).rdd.toDF("id INT"),
        session.sparkContext.textFile(f"{folder}/part=1").toDF("string"),
        session.table(f"located_{len(version_1)}"),
    ]
    for budgeted in (tmp_path, folder / "part=1"):
        (ledger := dpagg.Ledger()).set_budget(budgeted, epsilon=1)
        for frame in frames:
            frame.createOrReplaceTempView("v")
            with pytest.raises(dpagg.BudgetExceededError):
                dpagg.protect(session, "v", ledger=ledger).sql(f"SELECT {N} FROM v")


def test_a_source_that_cannot_be_told_is_refused(session, monkeypatch, tmp_path):
    dpagg.protect(session, "t")
    session.read.schema("id INT").csv(str(tmp_path)).createOrReplaceTempView("v")
    monkeypatch.setattr("dpagg.spark.files._index", lambda *_: None)
    with pytest.raises(dpagg.UnsupportedQueryError, match="which files"):
        dpagg.protect(session, "v")


def test_a_missing_file_is_free_and_a_paid_result_outlives_it(session, ledger, tmp_path):
    session.table("t").write.parquet(str(tmp_path / "rows"))
    session.read.parquet(str(tmp_path / "rows")).createOrReplaceTempView("v")
    table = dpagg.protect(session, "v", ledger=ledger)
    result = table.sql(f"SELECT {N} FROM v")
    shutil.rmtree(tmp_path / "rows")
    with pytest.raises(dpagg.DPError, match="is gone, so nothing was charged"):
        table.sql(f"SELECT {N} FROM v")
    session.catalog.dropTempView("v")
    del table
    gc.collect()
    assert (result.first()[0], ledger.balance("v").releases) == (6, 1)


def test_a_failed_read_names_a_cause_that_holds_no_data(session, ledger, tmp_path, monkeypatch):
    session.table("t").write.parquet(str(tmp_path / "rows"))
    session.read.parquet(str(tmp_path / "rows")).createOrReplaceTempView("v")
    table, charge = dpagg.protect(session, "v", ledger=ledger), ledger._charge

    class Uninstalled:
        def __call__(self):
            pass

        def __reduce__(self):
            return __import__, ("not_installed",)

    with monkeypatch.context() as patch:
        patch.setattr(transport, "summarise", Uninstalled())
        with pytest.raises(dpagg.DPError, match="executors cannot import"):
            table.sql(f"SELECT {N} FROM v")
    session.sparkContext.setJobGroup("cancelled", "")
    try:
        with monkeypatch.context() as patch:
            cancel = session.sparkContext._jsc.sc().cancelJobGroupAndFutureJobs
            patch.setattr(ledger, "_charge", lambda bill: (charge(bill), cancel("cancelled")))
            with pytest.raises(dpagg.DPError, match="cancelled"):
                table.sql(f"SELECT {N} FROM v")
    finally:
        session.sparkContext._jsc.clearJobGroup()
    monkeypatch.setattr(ledger, "_charge", lambda bill: (charge(bill), shutil.rmtree(tmp_path / "rows")))
    with pytest.raises(dpagg.DPError, match="A file is gone"):
        table.sql(f"SELECT {N} FROM v")


def test_a_message_does_not_list_a_row_that_was_taken_for_a_header(session, ledger, tmp_path):
    (tmp_path / "p.csv").write_text("Ada,90210\nBob,10001\n")
    session.read.csv(str(tmp_path / "p.csv"), header=True).createOrReplaceTempView("v")
    table = dpagg.protect(session, "v", ledger=ledger, public_tables=["t"])
    for rest in (
        "v WHERE pay > 1",
        "v JOIN t USING (id)",
        "(SELECT w.* FROM v)",
        "(SELECT struct(*) r FROM v) WHERE r.x",
    ):
        with pytest.raises(dpagg.UnsupportedQueryError, match="no header") as caught:
            table.sql(f"SELECT {N} FROM {rest}")
        assert "Ada" not in str(caught.value)
        assert caught.value.__context__ is None


def test_one_bad_row_changes_only_itself(session, ledger, tmp_path):
    rows = session.table("t").selectExpr("id", "parse_json(if(id = 1, '\"x\"', '1')) AS v")
    rows.write.parquet(str(tmp_path / "rows"))
    session.read.parquet(str(tmp_path / "rows")).createOrReplaceTempView("v")
    values = [
        "1 / (id - 1) BETWEEN 0 AND 5",
        "nullif(1 / (id - 1), 3)",
        "variant_get(v, '$', 'int')",
        "map(id, 1, 1, 2)",
        "map_from_arrays(array(9, nullif(id, 1)), array(1, 2))",
        "map_concat(map(id, 1), map(1, 2))",
        "str_to_map(id || ':1,1:2')",
        "transform_keys(map(1, 1, 2, 2), (k, w) -> if(k = 1, id, 1))",
        "map_filter(map(id + 9, 1, 1, 2), (k, w) -> if(k = 1, w / (id - 1) > -9, false))[1]",
    ]
    query = f"SELECT {', '.join(f'dp_count({value}, 1000)' for value in values)} FROM v"
    assert tuple(dpagg.protect(session, "v", ledger=ledger).sql(query).first()) == (5,) * len(values)


def test_an_error_in_a_views_map_is_not_caught_to_spoil_later_rows(session, ledger):
    session.sql("CREATE TEMP VIEW v AS SELECT str_to_map(id || ':1,1:2') AS m FROM t")
    with pytest.raises(dpagg.DPError, match="withheld"):
        dpagg.protect(session, "v", ledger=ledger).sql("SELECT dp_count(m['1'], 1000) FROM v")


def test_values_that_python_cannot_hold_fail_nothing(session, ledger):
    session.sql(
        """CREATE TEMP VIEW v AS SELECT if(id = 1, string(X'FF'), string(id)) AS person,
           if(id = 1, string(X'C3'), 'a') AS s, date_from_unix_date(if(id = 1, 2147483647, 0)) AS d,
           timestamp_micros(if(id = 1, 9223372036854775807, 0)) AS ts FROM range(0, 200, 1, 1)"""
    )
    configure(session, {"session.timeZone": "Asia/Tokyo", "execution.arrow.useLargeVarTypes": "true"})
    table = dpagg.protect(session, "v", ledger=ledger, unit="person", private_keys=(1, 1e-9))
    assert table.sql(f"SELECT {N} FROM v GROUP BY s, d, ts").first()[0] == 199


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("`window`(timestamp_seconds(id), '2 days', '1 day')", "sliding window"),
        ("format_number(id, s)", "later rows"),
        ("to_json(struct(id), map('timestampNTZFormat', 'XXX'))", "later rows"),
        ("to_xml(struct(s))", "later rows"),
        ("map_from_entries(array(struct(id, s)))", "later rows"),
    ],
)
def test_a_function_that_reaches_other_rows_is_refused(session, ledger, value, message):
    with pytest.raises(dpagg.UnsupportedQueryError, match=message):
        dpagg.protect(session, "t", ledger=ledger).sql(f"SELECT dp_count({value}, 1) FROM t")
    assert not ledger.history()


@pytest.mark.parametrize(
    ("target", "value"),
    [
        ("catalog._GROUPS", {}),
        ("plans._NOT_ROW_WISE", ()),
        ("plans._NOT_ROW_WISE", ("RENAMED",)),
        ("plans._METADATA", "renamed"),
        ("catalog._ALIAS", "Renamed"),
        ("parser._shape", lambda plan: "the same"),
        ("guard._TRY", "coalesce"),
    ],
)
def test_an_engine_that_breaks_an_assumption_is_refused(session, monkeypatch, target, value):
    monkeypatch.setattr("dpagg.spark.protected.register_try", lambda spark: None)
    monkeypatch.setattr("dpagg.spark.assumptions._VERIFIED", weakref.WeakSet())
    monkeypatch.setattr(f"dpagg.spark.{target}", value)
    what = {"catalog._GROUPS": "function", "catalog._ALIAS": "reads", "parser._shape": "setting", "guard._TRY": "NULL"}
    with pytest.raises(dpagg.DPError, match=f"cannot confirm.*{what.get(target, 'view does')}"):
        dpagg.protect(session, "t")


def test_threads_share_a_protected_table(session, ledger):
    table = dpagg.protect(session, "t", ledger=ledger)
    with ThreadPoolExecutor(3) as pool:
        counts = pool.map(lambda top: table.sql(f"SELECT {N} FROM t WHERE id < {top}").first()[0], range(6))
        assert list(counts) == list(range(6))
    assert ledger.balance("t").releases == 6
