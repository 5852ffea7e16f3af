"""With a snapshot, a release is paid for once, and only the same query gets it back."""

import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import polars as pl
import pytest

import dpagg
from dpagg.ledger import kept
from dpagg.query import pipeline

pytestmark = pytest.mark.filterwarnings("ignore:This is a replay")
DATA = {"g": [0, 1] * 500, "x": range(1000), "u": range(1000)}
POLICY = {"snapshot": "2026-12", "public_keys": {"g": [0, 1]}}
X = pl.col("x")


def test_a_replay_is_free_reads_nothing_and_says_so(protect, ledger, draws):
    first = protect(DATA, epsilon=1, **POLICY).run(("mean", "x", 1), keys=["g"], confidence=0.9)
    draws.clear()
    again = protect({name: [0] * 7 for name in DATA}, epsilon=1, **POLICY)  # it does not look at the rows
    with pytest.warns(UserWarning, match=r"a replay of the release of 20\d\d-.* UTC, on the snapshot '2026-12'"):
        assert again.run(("mean", "x", 1), keys=["g"], confidence=0.9) == first
    assert (ledger.balance("people").releases, draws) == (1, [])
    with pytest.raises(dpagg.BudgetExceededError):
        again.run(("mean", "x", 1), keys=["g"])


def test_anything_else_pays(protect, ledger):
    for policy, call, options in [
        ({}, ("mean", "x", 1), {}),
        ({}, ("mean", "u", 1), {}),
        ({}, ("mean", "x", 2), {}),
        ({}, ("mean", "x", 1), {"above": ("u", 1)}),
        ({}, ("mean", "x", 1), {"above": ("u", 2)}),
        ({"snapshot": "2027-01"}, ("mean", "x", 1), {}),
        ({"public_keys": {"g": [0, 2]}}, ("mean", "x", 1), {}),
        *[({"snapshot": None}, ("mean", "x", 1), {})] * 2,
    ]:
        before = ledger.balance("people").releases
        protect(DATA, **POLICY | policy).run(call, keys=["g"], **options)
        assert ledger.balance("people").releases == before + 1


def test_the_key_has_parameters_views_macros_and_settings(con, ledger):
    con.execute("""CREATE TYPE amount AS DOUBLE; CREATE MACRO inner_one(x) AS x + 1; CREATE MACRO f(x) AS inner_one(x);
        CREATE VIEW below AS FROM people; CREATE VIEW v AS FROM below""")
    table, query = dpagg.protect(con, "v", snapshot="s"), "SELECT avg(f(income::amount)) FROM v WHERE age > ?"
    changes = [
        "SELECT 1",
        "CREATE OR REPLACE MACRO inner_one(x) AS x + 2",
        "CREATE OR REPLACE VIEW below AS FROM people WHERE id > 5",
        "SET TimeZone = 'Asia/Tokyo'",
        "SET integer_division = true",
        "SET default_collation = 'nocase'",
        "DROP TYPE amount; CREATE TYPE amount AS INTEGER",
    ]
    for count, change in enumerate(changes, 1):
        con.execute(change)
        first = table.sql(query, [1], eps=1).fetchall()
        con.execute(f"CREATE MACRO unrelated_{count}() AS 1")
        assert "would be a replay" in table.explain(query, [1], eps=1)
        assert (table.sql(f" {query};\n", [1], eps=1.0).fetchall(), ledger.balance("v").releases) == (first, count)
    table.sql(query, [2], eps=1)
    table.sql(query, [1], eps=2)
    assert ledger.balance("v").releases == len(changes) + 2


@pytest.mark.parametrize(
    "condition",
    [
        "year(now()) > age",
        "current_date > DATE '2000-01-01'",
        "age(DATE '2000-01-01') > INTERVAL 1 DAY",
        "this_year() > age",
        "ago(INTERVAL 1 DAY) IS NOT NULL",
        "age > getvariable('least')",
        "with_default(age)",
    ],
)
def test_what_could_change_unseen_is_refused(con, ledger, condition):
    con.execute(f"""CREATE MACRO this_year() AS year(today()); CREATE MACRO with_default(x, y := 1) AS x > y;
        SET VARIABLE least = 3; CREATE VIEW v AS FROM people WHERE {condition}""")
    for name, where in (("people", f"WHERE {condition}"), ("v", "")):
        with pytest.raises(dpagg.UnsupportedQueryError, match="With snapshot="):
            dpagg.protect(con, name, snapshot="s").sql(f"SELECT count(*) FROM {name} {where}", eps=1)
    assert not ledger.history()


@pytest.mark.spark
def test_sparks_views_and_clock(spark, ledger):
    def count(rows, where=""):
        rows.createOrReplaceTempView("v")
        dpagg.protect(spark, "v", ledger=ledger, snapshot="s").sql(f"SELECT count(*) FROM v {where}", eps=1)
        return ledger.balance("v").releases

    assert [count(spark.range(9).filter(f"id > {least}")) for least in (1, 1, 2)] == [1, 1, 2]
    for clock in ("year(current_date()) > id", "DATE 'today' > DATE '2000-01-01'"):
        with pytest.raises(dpagg.UnsupportedQueryError, match="With snapshot="):
            count(spark.range(9), f"WHERE {clock}")
    with pytest.raises(dpagg.UnsupportedQueryError, match="With snapshot="):
        count(spark.range(9).filter("year(current_date()) > id"))


def test_the_key_has_a_frames_plan_and_steps(ledger):
    frame, lookup = pl.LazyFrame(DATA), pl.DataFrame({"g": [0]})
    cases = [
        (frame, lambda f: f),
        *((frame.filter(X.is_in([0, 1, 2, *more, 999])), lambda f: f) for more in ([3, 4], [4, 5])),
        *((frame.filter(X.is_between(1, 3, closed)), lambda f: f) for closed in ("both", "none")),
        (frame, lambda f: f.with_columns(X + 1)),
        (frame, lambda f: f.with_columns(X.sum().over("u"))),
        (frame, lambda f: f.with_columns(X.max().over("u"))),
        (frame, lambda f: f.join(lookup, on="g")),
        (frame, lambda f: f.join(lookup + 1, on="g")),
        (frame, lambda f: f.join(lookup, on="g", how="anti")),
    ]
    for source, step in cases * 2:
        rows = step(dpagg.protect(source, "people", ledger=ledger, unit="u", **POLICY))
        rows.select(X.sum()).release(eps=1)
        rows.sql("SELECT sum(x) FROM people", eps=1)
    assert ledger.balance("people").releases == 2 * len(cases)


def test_a_plan_goes_by_its_options_and_not_by_its_rows(ledger, tmp_path):
    def releases(source):
        dpagg.protect(source, "people", ledger=ledger, snapshot="s").select(pl.len()).release(eps=1)
        return ledger.balance("people").releases

    assert [releases(pl.LazyFrame({"x": range(size)}).filter(X > 1).cache()) for size in (5, 9)] == [1, 1]
    for size, missing, expected in ((5, "n/a", 2), (9, "n/a", 2), (9, "1", 3)):
        pl.DataFrame({"x": range(size)}).write_csv(tmp_path / "t.csv")
        assert releases(pl.scan_csv(tmp_path / "t.csv", null_values=missing)) == expected
    for size in (5, 6, 7):
        source = pl.LazyFrame({name: ["©dsl_plans" * size] for name in [*"abcdef", "HStack"]})
        assert releases(source.cast(dict.fromkeys("abcde", pl.Binary)).filter(f="PYTHON")) == 4
    for step in (
        X.map_elements(abs, pl.Int64),
        X.map_batches(abs, pl.Int64),
        X.name.map(str),
        pl.Series("y", range(1000)),
    ):
        with pytest.raises(dpagg.UnsupportedQueryError, match="Collect it first"):
            releases(pl.LazyFrame(DATA).with_columns(step))


def test_a_relative_path_goes_by_the_file_that_it_reaches(ledger, tmp_path, monkeypatch):
    for folder in (tmp_path / "a", tmp_path / "b"):
        folder.mkdir()
        monkeypatch.chdir(folder)
        pl.DataFrame(DATA).write_csv("t.csv")
        dpagg.protect(pl.scan_csv("t.csv"), "people", ledger=ledger, snapshot="s").select(pl.len()).release(eps=1)
    assert ledger.balance("people").releases == 2


def test_the_key_has_a_type_in_a_views_own_schema_a_macros_parameter_or_a_text(con, ledger):
    con.execute("""CREATE SCHEMA z; USE z; CREATE TYPE own AS DOUBLE;
        CREATE VIEW v AS SELECT age::own a FROM main.people; USE main; CREATE VIEW t AS FROM z.v;
        CREATE TYPE named AS DOUBLE; CREATE MACRO f(x DOUBLE) AS x""")
    table = dpagg.protect(con, "t", snapshot="s")
    for change, releases in [
        ("SELECT 1", 1),
        ("CREATE TYPE unrelated AS DOUBLE", 1),
        ("DROP TYPE z.own; CREATE TYPE z.own AS INTEGER", 2),
        ("DROP TYPE named; CREATE TYPE named AS INTEGER", 3),
        ("CREATE OR REPLACE MACRO f(x BIGINT) AS x", 4),
        ("SET search_path = 'main,z'", 5),
    ]:
        con.execute(change)
        table.sql("""SELECT count(f(a)) FROM t WHERE from_json(a::JSON, '"named"') > 0""", eps=1)
        assert ledger.balance("t").releases == releases


SCRIPT = """
import os, sys, time, duckdb, polars as pl, dpagg
from dpagg.query import pipeline
release = pipeline.release
pipeline.release = lambda *given: os._exit(9) if "crash" in sys.argv else time.sleep(1) or release(*given)
frame, con = pl.DataFrame({"g": ["a", "b"] * 500, "x": range(1000)}), duckdb.connect()
con.register("people", frame)
policy = {"ledger": "budget.ledger", "snapshot": "s", "public_keys": {"g": {"a", "b", "c", "d"}}}
print(dpagg.protect(con, "people", **policy).sql("SELECT g, avg(x) FROM people GROUP BY g", eps=1).fetchall())
print(dpagg.protect(frame, "people", **policy).group_by("g").agg(pl.col("x").dp.mean(1)).collect().rows())
"""


def test_processes_that_ask_at_once_pay_once_and_a_crash_before_the_store_pays_again(tmp_path):
    def run(*arguments):
        return subprocess.run([sys.executable, "-c", SCRIPT, *arguments], cwd=tmp_path, capture_output=True, text=True)

    assert run("crash").returncode == 9
    with ThreadPoolExecutor() as pool:
        runs = list(pool.map(run, "abc"))
    runs.append(run("crash"))  # it would crash if it read
    assert {(each.returncode, each.stdout) for each in runs} == {(0, runs[0].stdout)}
    assert dpagg.Ledger(tmp_path / "budget.ledger").balance("people").spent == 3
    assert [path.name for path in tmp_path.iterdir()] == ["budget.ledger"]


@pytest.mark.parametrize("name", [None, "budget.ledger"])
def test_threads_pay_once(tmp_path, name):
    ledger = dpagg.Ledger(name and tmp_path / name)
    query = dpagg.protect(pl.DataFrame(DATA), "people", ledger=ledger, **POLICY).select(X.dp.mean(1))
    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(lambda _: query.collect().item(), range(8)))) == 1
    assert ledger.balance("people").spent == 1


def test_a_release_is_kept_before_it_warns_and_warns_again(ledger, monkeypatch):
    table = dpagg.protect(duckdb.connect().execute("CREATE TABLE t (x INT)"), "t", ledger=ledger, snapshot="s")
    with warnings.catch_warnings():
        warnings.simplefilter("error", dpagg.NoiseWarning)
        monkeypatch.setattr(pipeline, "noise_warning", lambda *_, **__: "mostly noise")
        for _ in range(2):
            with pytest.raises(dpagg.NoiseWarning, match="mostly noise"):
                table.sql("SELECT avg(x) FROM t", eps=1)
            monkeypatch.undo()
    assert ledger.balance("t").releases == 1


def test_a_release_that_cannot_be_kept_is_still_returned(con, monkeypatch):
    def fail(*_):
        raise dpagg.DPError("full")

    monkeypatch.setattr(kept, "keep", fail)
    with pytest.warns(UserWarning, match="could not be kept"):
        assert len(dpagg.protect(con, "people", snapshot="s").sql("SELECT avg(age) FROM people", eps=1)) == 1
