"""A row's value in DuckDB depends on that row alone, and no row can make a query fail."""

import itertools
import math
import random
import re

import duckdb
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import dpagg
from dpagg.checker.tree.nodes import Kind
from dpagg.duckdb import raising
from dpagg.duckdb.functions import builtins
from dpagg.duckdb.language import write
from dpagg.duckdb.protected import DuckDBEngine

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100
WHOLE = ["0", "1", "-1", "7", "-128", "2020", "2147483647", "-9223372036854775808"]
TIMES = ["2020-03-08 02:30:00", "0001-01-01", "9999-12-31", "294247-01-10", "infinity", "-infinity"]
TEXTS = ["", "a", "ab", "(", "%", "\\", "$[", "{", "é😀", "Mars", "UTC", "year", "week", "era", "2020 Mars", "2020 UTC"]
LISTS = ["[]", "[NULL]", "[1, 1]", "[0, 2]"]
VALUES = {
    **dict.fromkeys(("TINYINT", "INTEGER", "BIGINT", "UBIGINT", "HUGEINT", "BIGNUM", "DECIMAL"), WHOLE),
    **dict.fromkeys(("DATE", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE", "TIMESTAMP_NS"), TIMES),
    **dict.fromkeys(("TIME", "TIME WITH TIME ZONE", "TIME_NS"), ("00:00:00", "24:00:00")),
    **dict.fromkeys(("BIGINT[]", "DOUBLE[]", "VARCHAR[]", "BOOLEAN[]"), LISTS),
    "DOUBLE": ["0", "-0.0", "-1", "0.5", "1e308", "inf", "nan"],
    "INTERVAL": ["0 days", "1 day", "-1 hour", "1 month 1 day", "2147483647 months"],
    "VARCHAR": TEXTS,
    "JSON": ['{"a":1}', "[1]", "null", "7"],
    "BOOLEAN": ["true", "false"],
    "BLOB": ["", "\\xFF"],
    "BIT": ["0", "101"],
    "VARIANT": ["1"],
}
STAND_INS = {"ANY": "VARCHAR", "T": "BIGINT", "ANY[]": "BIGINT[]", "T[]": "BIGINT[]"}
FILL_MEMORY = ("repeat", "range", "generate_series", "lpad", "rpad", "list_resize", "array_resize", "bitstring")


def overloads(con):
    listed = "SELECT DISTINCT function_name, parameter_types FROM duckdb_functions() WHERE function_type = 'scalar'"
    for name, parameters in sorted(con.sql(listed).fetchall()):
        types = [STAND_INS.get(each, each) for each in parameters]
        if types and set(types) <= set(VALUES) and builtins().kinds.get(name) is Kind.ROW:
            yield name, types


def is_listed(name):
    return name == "strptime" or any(re.fullmatch(names, name) for names in (*raising.MODES, raising.REFUSED))


def make_rows(con, types, rng, most):
    choices = [[*VALUES[kind], None] for kind in types]
    rows = {tuple(map(rng.choice, choices)): None for _ in range(most)}
    texts = pa.table([range(len(rows)), *zip(*rows, strict=True)], ["i", *(f"c{p}" for p in range(len(types)))])
    items = ", ".join(f"TRY_CAST(c{place} AS {kind}) AS c{place}" for place, kind in enumerate(types))
    con.register("texts", texts)
    con.execute(f"CREATE OR REPLACE TABLE every AS SELECT i, {items} FROM texts")
    return len(rows)


def test_try_covers_every_function_that_is_not_listed():
    rng, tried = random.Random(0), 0
    with duckdb.connect(config={"threads": 1}) as con:
        found = [(name, types) for name, types in overloads(con) if not is_listed(name) and name not in FILL_MEMORY]
        for types, group in itertools.groupby(sorted(found, key=lambda each: each[1]), lambda each: each[1]):
            make_rows(con, types, rng, 200)
            con.execute("CREATE OR REPLACE TABLE some_reversed AS FROM every WHERE i % 3 = 0 ORDER BY i DESC")
            for name, _ in group:
                call = f'"{name}"({", ".join(f"c{place}" for place in range(len(types)))})'
                try:
                    query = [con.sql(f"SELECT i, try({call}::VARCHAR) FROM {t}") for t in ("every", "some_reversed")]
                except duckdb.Error:
                    continue  # it takes only constants there
                assert set(query[0].fetchall()) >= set(query[1].fetchall()), call
                tried += 1
    assert tried > 800


def test_a_listed_function_is_refused_or_gives_each_row_one_value_in_any_batch(ledger, monkeypatch):
    rng, outcomes, seen = random.Random(1), [], []
    reader = DuckDBEngine.reader
    monkeypatch.setattr(DuckDBEngine, "reader", lambda own, rows, **how: seen.append(rows) or reader(own, rows, **how))
    constants = {"VARCHAR": [*TEXTS, "day", "dow", "timezone", "%Y %Z", "sum", "bitstring_agg"]}
    with duckdb.connect(config={"threads": 1}) as con:
        listed = [(name, types) for name, types in overloads(con) if is_listed(name) and not name.startswith("__")]
        for name, types in listed:
            size = make_rows(con, types, rng, 12)
            given = [f"c{place}" for place in range(len(types))]
            for place, kind in enumerate(types):
                if len(types) > 1 and rng.random() < (0.8 if kind in ("VARCHAR", "INTERVAL") else 0.2):
                    text = rng.choice(
                        list(constants.get(kind, VALUES[kind])) + ["day", "UTC"] * 6 * (kind == "VARCHAR")
                    )
                    given[place] = f"'{text}'" if kind == "VARCHAR" else f"'{text}'::{kind}"
            con.execute("CREATE OR REPLACE TABLE t AS FROM every")
            query = f"SELECT {N} FROM t GROUP BY i, {name}({', '.join(given)})::VARCHAR"
            try:
                dpagg.protect(con, "t", ledger=ledger, private_keys=(1, 1e-9)).sql(query)
            except dpagg.UnsupportedQueryError:
                outcomes.append("refused")
                continue
            rows = write(seen[-1])
            whole = sorted(con.sql(rows).fetchall())
            for part in ["ORDER BY i DESC", *(f"WHERE i = {i}" for i in range(size))]:
                con.execute(f"CREATE OR REPLACE TABLE t AS FROM every {part}")
                assert set(con.sql(rows).fetchall()) <= set(whole), query
            outcomes.append("ran")
    assert min(outcomes.count("ran"), outcomes.count("refused")) > 25
    assert ledger.balance("t").releases == outcomes.count("ran")


@pytest.fixture
def odd(con):
    con.execute(
        """CREATE TABLE t AS SELECT range AS id, if(range = 7, 'Mars', 'UTC') AS zone, DATE '2020-01-01' AS d,
               INTERVAL 1 DAY AS span, [1.0, if(range = 7, NULL, 2)]::DOUBLE[] AS l, '1'::JSON AS j FROM range(10);
           CREATE MACRO parsed(z) AS strptime('2020 ' || z, '%Y %Z');
           CREATE MACRO floored(unit, x) AS date_trunc(unit, x);
           CREATE MACRO weekly(x) AS week(x)"""
    )
    return dpagg.protect(con, "t")


@pytest.mark.parametrize(
    ("value", "count"),
    [
        ("strptime('2020 ' || zone, '%Y %Z')", 9),
        ("('2020 ' || zone).strptime(['%Y %Z'])", 9),
        ("floored('month', d)", 10),
        ("weekly(d) + d.week() + extract(week FROM d)", 10),
        ("[week(x) for x in [d]]", 10),
        ("list_transform([d], lambda x: date_part('week', x))", 10),
        ("list_sum(l)", 10),
        ("list_filter(l, lambda v, i: list_sum([v, i]) > 1)", 10),
        ("list_reduce([d, d], lambda a, b: greatest(date_trunc('day', a), date_trunc('day', b))::DATE)", 10),
        ("list_sum([list_sum([v, v]) for v in l])", 10),
        ("zone LIKE 'U!!' ESCAPE '!'", 10),
        ("time_bucket(INTERVAL 1 WEEK, d, d)", 10),
    ],
)
def test_one_odd_row_does_not_fail_a_query(odd, value, count):
    assert odd.sql(f"SELECT dp_count({value}, 1000) FROM t").fetchall() == [(count,)]


@pytest.mark.parametrize(
    "value",
    [
        "parsed(zone)",
        "floored(zone, d)",
        "if(id = 7, weekly(span), 0)",
        "CASE WHEN id = 7 THEN extract(week FROM span) END",
        "CASE WHEN id = 7 THEN date_part('timezone', d) END",
        "[week(x) for x in [span] if id = 7]",
        "zone.date_part(d)",
        "make_timestamptz(2020, 1, 1, 0, 0, 0, zone)",
        "time_bucket(INTERVAL 1 DAY, d::TIMESTAMPTZ, zone)",
        "zone LIKE 'Mar!' ESCAPE '!'",
        "zone NOT ILIKE 'MarX' ESCAPE 'x'",
        "array_length(l, id)",
        "if(id = 7, j::BIGNUM, NULL)",
        "json_deserialize_sql(j)",
        "list_distance(l, l)",
    ],
)
def test_what_could_fail_on_one_row_is_refused_for_free(odd, ledger, value):
    with pytest.raises(dpagg.UnsupportedQueryError):
        odd.sql(f"SELECT dp_count({value}, 1000) FROM t")
    assert not ledger.history()


def test_the_plug_in_refuses_a_function_that_one_row_voids_for_all(con, odd):
    with pytest.raises(duckdb.InvalidInputException, match="list_distance"):
        con.sql("SELECT dp_count(list_distance(l, l), 1) FROM t").fetchall()


@pytest.mark.parametrize("write", [pq.write_table, lambda rows, path: pl.from_arrow(rows).write_parquet(path)])
@pytest.mark.parametrize("plug_in", [False, True])
@pytest.mark.parametrize("extra", [[], [200.0]])
def test_a_nan_in_parquet_compares_the_same_whoever_is_stored_beside_it(ledger, tmp_path, write, plug_in, extra):
    write(pa.table({"x": [1.0, *[math.nan] * 100, *extra]}), tmp_path / "x.parquet")
    with duckdb.connect() as con:
        con.execute(f"CREATE VIEW t AS FROM '{tmp_path}/x.parquet'")
        run = con if plug_in and dpagg.register(con, ledger) else dpagg.protect(con, "t", ledger=ledger)
        assert run.sql(f"SELECT {N} FROM t WHERE x > 100").fetchall() == [(100 + len(extra),)]


def test_parquet_is_refused_where_nan_is_not_allowed_for(con, tmp_path):
    con.execute(
        f"COPY people TO '{tmp_path}/x.parquet'; SET parquet_can_have_nan = false; SET lock_configuration = true"
    )
    con.execute(f"CREATE VIEW t AS FROM '{tmp_path}/x.parquet'")
    with pytest.raises(duckdb.InvalidInputException, match="parquet_can_have_nan"):
        con.sql(f"SELECT {N} FROM t").fetchall()
    with pytest.raises(dpagg.UnsupportedQueryError, match="parquet_can_have_nan"):
        dpagg.protect(con, "t")
    con.execute(f"CREATE VIEW v AS FROM read_parquet('{tmp_path}/x.parquet', can_have_nan = true)")
    assert dpagg.protect(con, "v").sql(f"SELECT {N} FROM v").fetchall() == [(3000,)]
