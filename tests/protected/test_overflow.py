"""Arithmetic on narrow types gives the true number in protected SQL, and a warning in the plug-in."""

import datetime
from decimal import Decimal

import polars as pl
import pytest

import dpagg

ROW = {"pay": 60_000, "tiny": 100, "small": 2024, "big": 5 * 10**9, "day": datetime.date(2020, 1, 1)}
TYPES = {"pay": pl.Int32, "tiny": pl.Int8, "small": pl.Int16, "big": pl.Int64, "day": pl.Date}
N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100


@pytest.fixture
def run(protect):
    table = protect(pl.DataFrame([ROW] * 50, schema=TYPES), private_keys=(100, 1e-9))
    if not hasattr(table, "rows"):
        pytest.skip("Polars has no SQL")
    return lambda query: table.rows(table.protected.sql(query))


def test_values(run):
    values = [
        "pay * pay",
        "pay * pay * pay * pay / 7",
        "(tiny + tiny) * small - pay",
        "abs(-tiny - tiny)",
        "big * big",
        "big * big % 1000003",
        "round(pay * pay / 7, 2)",
    ]
    calls = [f"dp_trimmed_mean(({value}) / {eval(value, dict(ROW)):e}, 1000, 0, 2)" for value in values]
    assert run(f"SELECT {', '.join(calls)} FROM people") == [pytest.approx([1] * len(values), abs=1e-4)]


@pytest.mark.parametrize(
    "rest",
    [
        "FROM people WHERE pay * pay = 3600000000",
        "FROM people WHERE CASE WHEN pay > 0 THEN pay * pay ELSE 0 END > 3e9",
        "FROM people WHERE sqrt(coalesce(pay * pay, 0)) = pay AND day + tiny * 2 > DATE '2020-07-01'",
        "FROM people WHERE length(concat(pay * pay, '')) = 10",
        "FROM (SELECT pay * 100000 AS cents FROM people) WHERE cents = 6000000000",
        "FROM (SELECT pay AS p, p * p AS square FROM people) WHERE square * square > 1e19",
    ],
)
def test_filters_and_subqueries(run, rest):
    assert run(f"SELECT {N} {rest}") == [(50,)]


def test_keys(run):
    assert run(f"SELECT pay * pay, small * tiny + 1, {N} FROM people GROUP BY ALL") == [(3_600_000_000, 202_401, 50)]


def test_a_column_that_must_keep_its_type_does_not_hold_back_the_others(run):
    rows = "(SELECT day, pay - 1 AS days, pay * pay AS square FROM people)"
    assert run(f"SELECT dp_count(day + days, 1000) FROM {rows} WHERE square > 3e9") == [(50,)]


def test_a_hash_sees_a_columns_own_type(run):
    assert run(f"SELECT {N} FROM (SELECT *, 1 - pay AS k FROM people) WHERE hash(k) = hash(-59999)") == [(50,)]


@pytest.fixture
def narrow(con):
    con.execute(
        """CREATE TABLE t AS SELECT 60000 AS pay, 3::UINTEGER AS few, 5::UBIGINT AS more,
           50000000::DECIMAL(12, 2) AS price FROM range(50)"""
    )
    return con


def test_unsigned_and_decimal_values_and_the_type_of_a_key(narrow):

    table = dpagg.protect(narrow, "t", private_keys=(100, 1e-9))
    query = f"SELECT price * price, {N} FROM t WHERE few - 4 = -1 AND few - more = -2 GROUP BY ALL"
    assert table.sql(query).fetchall() == [(Decimal("25e14"), 50)]
    assert str(table.sql(f"SELECT pay // 10 * 10, {N} FROM t GROUP BY 1").types[0]) == "INTEGER"


def test_a_key_keeps_its_type_if_its_groups_fit(narrow):
    table = dpagg.protect(narrow, "t", private_keys=(100, 1e-9))
    result = table.sql(f"SELECT k, few * few * few, {N} FROM (SELECT *, pay::BIGINT * pay AS k FROM t) GROUP BY ALL")
    assert (result.fetchall(), list(map(str, result.types))[:2]) == ([(36 * 10**8, 27, 50)], ["BIGINT", "UINTEGER"])
    assert table.sql(f"SELECT pay // 10 * 1000000, {N} FROM t GROUP BY 1").fetchall() == [(6 * 10**9, 50)]
    outer = f"SELECT DISTINCT p + 1 FROM (SELECT pay AS p, {N} FROM t GROUP BY 1)"
    assert table.sql(outer).columns == ["(p + 1)"]


@pytest.mark.parametrize("value", ["[pay * pay][1]", "[v * v for v in [pay]][1]"])
def test_what_cannot_be_widened_warns(narrow, value):
    with pytest.warns(UserWarning, match="NULL where it overflows"):
        dpagg.protect(narrow, "t").sql(f"SELECT dp_count({value}, 1) FROM t")


@pytest.mark.parametrize("value", ["pay * pay", "pay * pay / 2", "few - 4", "price * price"])
@pytest.mark.parametrize("source", ["t", "(FROM t WHERE pay > 0) AS s", "'{}/t.parquet'"])
def test_the_plug_in_warns_from_the_types(narrow, tmp_path, value, source):
    narrow.execute(f"COPY t TO '{tmp_path}/t.parquet'")
    with pytest.warns(UserWarning, match="skips each row on which that overflows"):
        narrow.sql(f"SELECT dp_mean({value}, 1, 0, 1e10) FROM {source.format(tmp_path)}").fetchall()
    assert narrow.sql("SELECT dp_count(pay::BIGINT * pay + (pay - 1), 1000) FROM t").fetchall() == [(50,)]
