"""Whatever happens to the connection, no budget is lost without a result or a reason."""

import datetime
import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import duckdb
import pyarrow as pa
import pytest

import dpagg
from dpagg.duckdb import assumptions, probes

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100
BY_STATE = f"SELECT state, {N} AS n FROM people GROUP BY state"
COUNTS = [("a", 1000), ("b", 1000), ("c", 1000)]


def protected(con, **policy):
    return dpagg.protect(con, "people", public_keys={"state": ["a", "b", "c"]}, **policy)


def test_threads_share_a_protected_table(con, ledger):
    shared = protected(con)

    def work(number):
        result = (shared if number % 2 else protected(con)).sql(BY_STATE)
        return (result if number % 3 else result.order("state")).fetchall()

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(200))) == [COUNTS] * 200
    assert ledger.balance("people").releases == 200


def test_a_result_outlives_its_connection(con, tmp_path):
    con.execute("SET TimeZone = 'Asia/Tokyo'")
    result = protected(con).sql(f"SELECT *, TIMESTAMPTZ '2020-01-01' AS at FROM ({BY_STATE})")
    counts, shown = result.project("state, n").order("state"), repr(result)
    con.close()
    gc.collect()
    assert isinstance(result, duckdb.DuckDBPyRelation)
    assert (counts.fetchall(), counts.pl().rows(), len(result), repr(result)) == (COUNTS, COUNTS, 3, shown)
    assert result.filter("state = 'a'").df()["n"].tolist() == pa.table(counts)["n"].to_pylist()[:1]
    counts.write_csv(str(tmp_path / "out.csv"))
    assert (tmp_path / "out.csv").read_text().startswith("state,n\na,1000")


def test_a_result_belongs_to_its_connection_while_that_is_open(con):
    result = protected(con).sql(BY_STATE)
    con.register("registered", result)
    result.create("stored")
    assert con.sql("FROM result").fetchall() == con.sql("FROM registered").fetchall() == COUNTS
    assert len(result.join(con.table("stored"), "state")) == len(con.table("stored").join(result, "state")) == 3


def test_the_default_connection_stays_registered(python):
    script = """
        import gc, duckdb, dpagg
        dpagg.register(duckdb.default_connection())
        gc.collect()
        duckdb.sql("CREATE TABLE t AS FROM range(5); CREATE MACRO twice(x) AS 2 * x")
        print(duckdb.sql("SELECT dp_count(twice(range), 1000) FROM t").fetchall())
    """
    assert python(script) == "[(5,)]\n"


SETTINGS = [
    "arrow_output_version = '1.4'; SET produce_arrow_string_view = true",
    "arrow_output_version = '1.5'; SET arrow_output_list_view = true",
    "arrow_large_buffer_size = true",
    "arrow_lossless_conversion = true",
    "errors_as_json = true",
    "preserve_identifier_case = false",
    "preserve_insertion_order = false",
    "enable_optimizer = false",
    "enable_external_access = false",
    "python_enable_replacements = false",
    "old_implicit_casting = true",
    "disable_timestamptz_casts = true",
    "warnings_as_errors = true",
    "integer_division = true",
    "lock_configuration = true",
]


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("unit", [None, "who"])
def test_a_setting_does_not_change_a_result(con, setting, unit):
    con.execute(
        """CREATE TABLE t AS SELECT 'a long name of person ' || id AS who, state, true AS flag, 1.5 AS price,
               'x'::BLOB AS bytes, DATE '2020-01-01' AS day, 7::HUGEINT AS huge FROM people;
           CREATE TABLE regions AS SELECT 'a' AS state, 'north' AS region, true AS big"""
    )
    con.execute(f"SET {setting}" if "warnings" not in setting else f"CALL enable_logging(); SET {setting}")
    if not unit:
        query = f"SELECT {N}, round(dp_trimmed_mean(price, 1000, 0, 9), 2), dp_count(who, 1000) FROM t GROUP BY state"
        assert con.sql(query).fetchall() == [(1000, 1.5, 1000)] * 3
        assert con.sql("SELECT releases FROM dp_budget").fetchall() == [(3,)]
    table = dpagg.protect(
        con, "t", unit=unit, public_keys={"state": ["a"]}, private_keys=(9, 1e-9), public_tables=["regions"]
    )
    released = f"""SELECT state, flag, price, bytes, day, huge, {N} AS n, round(dp_trimmed_mean(flag, 1000, 0, 9), 2)
        FROM t GROUP BY ALL"""
    assert table.sql(f"FROM ({released}) JOIN regions USING (state) WHERE n > 0").fetchall() == [
        ("a", True, Decimal("1.5"), b"x", datetime.date(2020, 1, 1), 7, 1000, 1, "north", True)
    ]


def test_a_setting_that_changes_the_language_is_refused_by_name(con, ledger):
    people = protected(con)
    con.execute("SET dialect_compatibility_mode = 'spark'")
    with pytest.raises(dpagg.UnsupportedQueryError, match="dialect_compatibility_mode"):
        people.sql(BY_STATE)
    assert not ledger.history()


@pytest.mark.parametrize("as_json", [False, True])
def test_an_interrupt_is_named(con, ledger, as_json):
    con.execute(f"CREATE TABLE t AS FROM range(3000000); SET errors_as_json = {as_json}")
    done = threading.Event()

    def interrupt():
        while not done.wait(0.02):
            if ledger.history():
                con.interrupt()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(interrupt)
        try:
            with pytest.raises(dpagg.DPError, match=r"the charge stays\. It was interrupted"):
                dpagg.protect(con, "t").sql("SELECT dp_count(sha256(repeat(range::TEXT, 999)), 1) FROM t")
        finally:
            done.set()


def test_a_used_up_reader_is_named(con):
    con.register("t", pa.table({"x": [1, 2]}).to_reader())
    table = dpagg.protect(con, "t")
    assert table.sql(f"SELECT {N} FROM t").fetchall() == [(2,)]
    with pytest.raises(dpagg.DPError, match="reader is used up"):
        table.sql(f"SELECT {N} FROM t")


@pytest.mark.parametrize("name", ["p.parquet", "p.csv"])
def test_a_missing_file_is_named_and_free(con, ledger, tmp_path, name):
    con.execute(f"COPY people TO '{tmp_path / name}'; CREATE VIEW t AS FROM '{tmp_path / name}'")
    table = dpagg.protect(con, "t")
    (tmp_path / name).unlink()
    with pytest.raises(dpagg.DPError, match="files is missing") as caught:
        table.sql(f"SELECT {N} FROM t")
    assert "encoding" not in str(caught.value)
    assert not ledger.history()


def test_a_message_does_not_quote_a_first_line_that_was_taken_for_the_header(con, tmp_path):
    (tmp_path / "p.csv").write_text("Alice,flu\nBob,cold\n")
    con.execute(f"CREATE VIEW t AS FROM '{tmp_path}/p.csv'")
    for attempt in (
        lambda: dpagg.protect(con, "t", unit="id"),
        lambda: dpagg.protect(con, "t").sql("SELECT dp_count(alike, 1) FROM t"),
        lambda: dpagg.protect(con, "t").sql("SELECT dp_count(t.alike, 1) FROM t"),
    ):
        with pytest.raises(dpagg.DPError, match="header line") as caught:
            attempt()
        assert not {"Alice", "flu"} & set(str(caught.value).replace('"', " ").replace(",", " ").split())


def test_a_reworded_engine_message_refuses_and_does_not_let_a_macro_through(con, ledger):
    con.execute("CREATE TEMP MACRO abs(x) AS (SELECT max(income) FROM people)")
    con.execute(
        """CREATE MACRO json_serialize_plan(q) AS
           replace(system.main.json_serialize_plan(q), 'is a Macro Function', 'is a macro')"""
    )
    query = "SELECT dp_count(1, 1) FROM people WHERE abs(age) > 9"
    with pytest.raises(dpagg.UnsupportedQueryError, match="which names are macros"):
        protected(con).sql(query)
    with pytest.raises(duckdb.InvalidInputException, match="which names are macros"):
        con.sql(query).fetchall()
    assert not ledger.history()


@pytest.mark.parametrize(
    ("probe", "changed", "named"),
    [
        ("binds", lambda answer: True, "correlated"),
        ("is_collated", lambda *_: False, "collations"),
        ("hide_enums", str, "enums"),
        ("ask", lambda *given, ask=probes.ask: ask(*given).replace("Macro", "macro"), "macros"),
    ],
)
def test_an_engine_that_breaks_an_assumption_is_refused(con, monkeypatch, probe, changed, named):
    monkeypatch.setattr(probes, probe, changed)
    monkeypatch.setattr(assumptions, "_broken", assumptions._broken.__wrapped__)
    for attempt in (protected, dpagg.register):
        with pytest.raises(dpagg.UnsupportedQueryError, match=f"DuckDB {duckdb.__version__}.*{named}"):
            attempt(con)


@pytest.mark.parametrize(("call", "cause"), [("DISTINCT age, 1", "take DISTINCT"), ("age, 1 ORDER BY id", "ORDER BY")])
def test_a_modifier_on_a_call_is_named(con, call, cause):
    with pytest.raises(dpagg.UnsupportedQueryError, match=cause):
        protected(con).sql(f"SELECT dp_count({call}) FROM people")
