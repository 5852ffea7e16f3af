"""Ordinary aggregates with one eps give what the plain engine gives, and cost what is charged."""

import math
import random
from types import SimpleNamespace

import duckdb
import numpy as np
import polars as pl
import pytest

import dpagg
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.exact import sampling
from dpagg.core.summaries.ladder import UNIT
from dpagg.core.summaries.shares import RANK_UNIT
from dpagg.query.studies import shared

KEYS = {"g": [0, 1, 2, None], "h": ["a", "b"]}
UNITS = pytest.mark.parametrize("unit", [None, "u"], ids=["rows", "persons"])


def panel(size=6000, persons=1500, seed=0):
    rng = np.random.default_rng(seed)
    columns = {
        "u": rng.integers(0, persons, size) * rng.integers(1, 3, size) % persons,
        "g": rng.integers(0, 4, size),
        "h": rng.choice(["a", "b"], size),
        "x": rng.lognormal(3, 0.5, size),
        "y": rng.integers(-20, 60, size),
        "zero": np.zeros(size),
    }
    return pl.DataFrame(columns).with_columns(pl.col("g").replace(3, None), x=pl.when(pl.col("y") % 7 > 0).then("x"))


@pytest.fixture
def con(ledger):
    with duckdb.connect() as connection:
        connection.from_arrow(panel().to_arrow()).create("t")
        dpagg.register(connection, ledger)
        yield connection


def near(rows, share):
    return [
        tuple(pytest.approx(v, rel=share, abs=1e-6) if isinstance(v, int | float) else v for v in row) for row in rows
    ]


def random_query(rng, unit):
    def aggregate():
        name = rng.choice(
            ["count", "count", "sum", "sum", "avg", "mean", "var_pop", "var_samp", "stddev", "stddev_pop", "variance"]
        )
        call = f"{name}({rng.choice(['x', 'y', 'x + y', 't.x'])})"
        call = rng.choice(
            [call] * 5 + ["count(*)", "count(h)", "count_if(y > 9)", "sum(zero)"] + ["count(DISTINCT u)"] * bool(unit)
        )
        return call + rng.choice(["", "", " FILTER (WHERE y > 5)", " FILTER (x > 12)"])

    keys = rng.choice([[], ["g"], ["h"], ["g", "h"], ["y > 9", "h"]])
    items = [aggregate() for _ in range(rng.randint(1, 3))] + ["sum(y) / count(*)"] * (rng.random() < 0.3)
    text = f"SELECT {', '.join(keys + items)} FROM t{rng.choice(['', ' WHERE y <> 3'])}"
    return (
        text
        + " GROUP BY ALL" * bool(keys)
        + rng.choice(["", " HAVING count(*) > 100", " HAVING avg(y) > 99"])
        + " ORDER BY ALL"
    )


@UNITS
def test_random_queries_agree_with_duckdb(con, ledger, unit):
    rng, table = random.Random(0), dpagg.protect(con, "t", unit=unit, public_keys=KEYS)
    for _ in range(60):
        query = random_query(rng, unit)
        found, plain = table.sql(query, eps=1000), con.sql(query)
        assert found.fetchall() == near(plain.fetchall(), 0.05), query
        assert all(
            kind == "BIGINT" for kind, name in zip(found.types, plain.columns, strict=True) if name[:5] == "count"
        )
    assert {event.epsilon for event in ledger.history()} == {1000}


@UNITS
@pytest.mark.parametrize(
    ("call", "q"),
    [
        ("median(x)", 0.5),
        ("quantile_cont(x, 0.9)", 0.9),
        ("quantile_disc(x, 1 / 4)", 0.25),
        ("percentile_disc(0.2) WITHIN GROUP (ORDER BY x DESC)", 0.8),
    ],
)
def test_a_quantile_has_the_right_rank(con, unit, call, q):
    result = dpagg.protect(con, "t", unit=unit, public_keys=KEYS).sql(f"SELECT h, {call} FROM t GROUP BY h", eps=1000)
    for key, value in result.fetchall():
        assert (panel().filter(h=key)["x"] <= value).mean() == pytest.approx(q, abs=0.003)


@UNITS
def test_every_engine_gives_the_plain_result(protect, unit):
    frame, x = panel(), pl.col("x")
    table = protect(frame, unit=unit, public_keys={"h": KEYS["h"]}, private_keys=(1000, 1e-9))
    items = {
        "count(*)": pl.len(),
        "count(x)": x.count(),
        "count_if(y > 9)": (pl.col("y") > 9).sum(),
        "sum(x) FILTER (WHERE y > 9)": x.filter(pl.col("y") > 9).sum(),
        "avg(x) / avg(y)": x.mean() / pl.col("y").mean(),
        "stddev(y)": pl.col("y").std(),
        "median(x)": x.median(),
    } | ({"count(DISTINCT u)": pl.col("u").n_unique()} if unit else {})
    named = {f"c{place}": each for place, each in enumerate(items.values())}
    if hasattr(table, "rows"):
        found = table.rows(table.protected.sql(f"SELECT g, h, {', '.join(items)} FROM people GROUP BY g, h", eps=1000))
    else:
        found = table.protected.group_by("g", "h").agg(**named).release(eps=1000).rows()
    plain = frame.group_by("g", "h").agg(**named).sort("g", "h", nulls_last=True).rows()
    assert found == near(plain, 0.03)
    assert {type(value) for row in found for value in row[2:5]} == {int}


def test_polars_has_its_own_spellings(ledger):
    x, frame = pl.col("x"), panel()
    table = dpagg.protect(frame, "t", ledger=ledger, public_keys=KEYS)
    items = [pl.len(), x.len().alias("a"), x.null_count().alias("b"), x.drop_nulls().len().alias("c"), pl.sum("x", "y")]
    items += [x.quantile(0.3).alias("q"), x.var(ddof=0).alias("v"), x.drop_nans().len().alias("n")]
    assert table.select(items).release(eps=1000).rows() == near(frame.select(items).rows(), 0.03)
    counts = table.group_by("h").len().release(eps=1, confidence=0.9)
    assert counts.columns == ["h", "len", "len_low", "len_high"]
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"release\(eps=1\)"):
        table.group_by("h").len().collect()
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"quantile\(0.99\)"):
        table.select(x.max())
    assert ledger.balance("t").spent == 1001


@UNITS
def test_a_count_a_sum_and_a_mean_agree_and_are_one_study(con, unit):
    table = dpagg.protect(con, "t", unit=unit, public_keys=KEYS)
    query = "SELECT count(x) AS n, sum(x) AS total, avg(x) AS mean FROM t GROUP BY h"
    result = table.sql(query, eps=1, confidence=0.95).pl()
    assert result.columns == [name + end for name in ("n", "total", "mean") for end in ("", "_low", "_high")]
    assert result["total"].to_list() == pytest.approx((result["n"] * result["mean"]).to_list())
    assert "count(x), sum(x), avg(x) for ε 1\n" in table.explain(query, eps=1)


def test_eps_is_split_over_the_whole_query_and_the_rest_is_paid_on_top(con, ledger):
    table = dpagg.protect(con, "t", private_keys=(0.5, 1e-7))
    query = (
        "SELECT g, count(*) / (SELECT count(*) FROM t), median(x), dp_count(1, 2) FROM t GROUP BY g HAVING count(*) > 0"
    )
    explained = table.explain(query, eps=3)
    assert (explained.count("for ε 1\n"), "ε 5.5, δ 1e-07" in explained) == (3, True)
    table.sql(query, eps=3)
    assert [event.epsilon for event in ledger.history()] == [5.5]


@pytest.mark.parametrize(
    ("item", "eps", "message"),
    [
        ("avg(x)", None, "Pass eps"),
        ("avg(x)", 0, "eps must be"),
        ("max(x)", 1, r"quantile_disc\(x, 0.99\)"),
        ("quantile_cont(x, 0)", 1, r"quantile_disc\(x, 0.01\)"),
        ("quantile_cont(x, [0.1, 0.9])", 1, "must be a number"),
        ("quantile_cont(x, y)", 1, "must be a constant"),
        ("quantile_cont(x, 0.2 ORDER BY x DESC)", 1, "ORDER BY"),
        ("string_agg(h)", 1, "without noise"),
        ("count(DISTINCT h)", 1, "only persons"),
        ("sum(DISTINCT x)", 1, "without noise"),
        ("median(h)", 1, "needs numbers"),
        ("sum(x) FILTER (x > (SELECT avg(x) FROM t))", 1, "across persons"),
        ("sum(x - avg(x) OVER ())", 1, "window"),
        ("sum(x) OVER ()", 1, "without noise"),
    ],
)
def test_refused_by_name_and_free(con, ledger, item, eps, message):
    with pytest.raises(dpagg.DPError, match=message):
        dpagg.protect(con, "t", unit="u").sql(f"SELECT {item} FROM t", eps=eps)
    assert not ledger.history()


@UNITS
@pytest.mark.parametrize(
    ("rows", "is_clamped"),
    [
        ("t", True),
        ("(SELECT x AS y, y AS z FROM t) s(x, y)", True),
        ("(SELECT * REPLACE (y + 0 AS y) FROM t)", False),
        ("(SELECT y + 0 AS y FROM t)", False),
    ],
)
def test_bounds_clamp_that_very_column(con, unit, rows, is_clamped):
    table = dpagg.protect(con, "t", unit=unit, bounds={"Y": (0, 10)})
    expected = panel()["y"].clip(0, 10) if is_clamped else panel()["y"]
    found = table.sql(f"SELECT avg(y), sum(y) FROM {rows}", eps=1000).fetchall()
    assert found == [pytest.approx((expected.mean(), expected.sum()), rel=0.01)]
    assert 0 <= table.sql("SELECT avg(y) FROM t WHERE false", eps=1).fetchall()[0][0] <= 10


def test_bounds_in_polars_and_bad_ones():
    table, y = dpagg.protect(panel(), "t", bounds={"y": (0, 10)}), pl.col("y")
    found = table.with_columns(z=y, y=y + 0).select(pl.col("z").mean(), y.mean()).release(eps=1000).row(0)
    assert found == pytest.approx((panel()["y"].clip(0, 10).mean(), panel()["y"].mean()), rel=0.01)
    for bounds in ({"nope": (0, 1)}, {"y": 3}, {"y": (1, 0)}, [0, 1]):
        with pytest.raises(dpagg.ArgumentError):
            dpagg.protect(panel(), "t", bounds=bounds)


@pytest.mark.parametrize("query", ["SELECT h FROM t GROUP BY h", "SELECT DISTINCT h FROM t"])
def test_chosen_keys_can_be_released_alone(con, ledger, query):
    con.execute("INSERT INTO t (u, h) VALUES (-1, 'rare')")
    assert dpagg.protect(con, "t", unit="u", private_keys=(1, 1e-9)).sql(query + " ORDER BY h").fetchall() == [
        ("a",),
        ("b",),
    ]
    with pytest.raises(dpagg.UnsupportedQueryError, match="would only list"):
        dpagg.protect(con, "t", unit="u", public_keys=KEYS).sql(query)
    assert ledger.balance("t").spent == 1


def test_no_chosen_group_gives_no_row(con):
    table = dpagg.protect(con, "t", unit="u", private_keys=(1, 1e-9))
    assert table.sql("SELECT count(*), avg(x), median(x), stddev(x) FROM t GROUP BY u + 1", eps=1).fetchall() == []


def test_dp_calls_count_a_person_in_all_their_groups_unless_there_is_a_limit(protect):
    frame = panel()
    visits = frame.group_by("u", "h").agg(mean=pl.col("y").mean(), total=pl.col("y").sum().clip(0, 99))
    plain = visits.group_by("h").agg(pl.len(), pl.sum("total"), pl.mean("mean"), sd=pl.std("mean")).sort("h").rows()
    calls = ("count", None, 1000), ("sum", "y", 1000, 0, 99), ("mean", "y", 1000), ("stddev", "y", 1000)
    found = protect(frame, unit="u", public_keys=KEYS).run(*calls, keys=["h"])
    assert found == near(plain, 0.01)
    limited = protect(frame, unit="u", max_groups=1, public_keys=KEYS).run(calls[0], keys=["h"])
    assert sum(count for _, count in limited) == frame["u"].n_unique()


def test_max_groups_cuts_ordinary_aggregates_too(con):
    con.execute("CREATE TABLE each AS SELECT range // 6 AS u, range % 3 AS g FROM range(6000)")
    table = dpagg.protect(con, "each", unit="u", max_groups=2, public_keys={"g": range(3)})
    counts = table.sql("SELECT count(*) FROM each GROUP BY g", eps=1000).fetchall()
    assert sum(count for (count,) in counts) == pytest.approx(4000, abs=2)


@pytest.fixture
def scales(monkeypatch):
    """A frame whose groups' values differ a thousandfold, and its protected form. The noise is seeded."""
    noise = np.random.default_rng(0).bytes
    monkeypatch.setattr(sampling, "os", SimpleNamespace(urandom=noise))
    monkeypatch.setattr(sampling, "ssl", SimpleNamespace(RAND_add=lambda *_: None, RAND_bytes=noise))
    rng = np.random.default_rng(0)
    groups = np.arange(30_000) % 3
    frame = pl.DataFrame({"u": np.arange(30_000) // 2, "g": groups, "x": rng.normal(10, 1, 30_000) * 1e3**groups})
    return frame, dpagg.protect(frame, "scales", unit="u", public_keys={"g": range(3)})


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="Persons who are also in a far larger group are left out of a sum, and one interval in 20 does not show it",
)
def test_a_sums_interval_holds_beside_a_far_larger_group(scales):
    frame, table = scales
    truth = frame.group_by("g").agg(pl.sum("x")).sort("g")["x"]
    for _ in range(200):
        found = table.group_by("g").agg(pl.sum("x")).release(eps=4, confidence=0.99999)
        assert ((found["x_low"] <= truth) & (truth <= found["x_high"])).all()


def test_groups_on_scales_of_their_own_keep_their_means(scales):
    frame, table = scales
    for aggregate in (pl.sum("x"), pl.mean("x")):
        found = table.group_by("g").agg(aggregate).release(eps=4, confidence=0.99999)
        truth = frame.group_by("g").agg(aggregate).sort("g")["x"]
        assert ((found["x_low"] <= truth) & (truth <= found["x_high"])).all()
    assert found["x"].to_list() == pytest.approx(truth.to_list(), rel=0.01)


def test_one_person_with_many_extreme_rows_changes_nothing_beyond_the_noise(con):
    con.execute("CREATE TABLE big AS SELECT range // 4 AS u, range % 4 AS g, 50 + range % 11 AS x FROM range(200_000)")
    truth = con.sql("SELECT count(*), sum(x), avg(x), median(x), stddev(x) FROM big GROUP BY g ORDER BY g").fetchall()
    con.execute("INSERT INTO big SELECT -1, range % 4, 1e15 FROM range(80_000)")
    table = dpagg.protect(con, "big", unit="u", public_keys={"g": range(4)})
    found = table.sql("SELECT count(*), sum(x), avg(x), median(x), stddev(x) FROM big GROUP BY g", eps=4).fetchall()
    assert found == near(truth, 0.15)


SEVERAL = (
    "count(*), count(DISTINCT u), sum(y), avg(x), var_pop(x), median(y), dp_sum(x, 1), dp_median(x, 1), dp_mean(y, 1)"
)


@pytest.mark.parametrize("rows", [1, 9, 5000])
def test_a_whole_person_moves_the_summaries_by_no_more_than_was_charged(con, ledger, monkeypatch, rows):
    """Each measurement loses its eps for each unit of weight. The second reading is given the same noisy centres."""
    measured, measure, settled = [], Aggregate.measure, {}
    monkeypatch.setattr(Aggregate, "measure", lambda *given: measured.append(given[:2]) or measure(*given))
    for kind in (shared.SharedMoments, shared.SharedQuantile):
        monkeypatch.setattr(kind, "settle", lambda *given, own=kind.settle: settled.setdefault(given[0], own(*given)))
    table, query = dpagg.protect(con, "t", unit="u", public_keys=KEYS), f"SELECT {SEVERAL} FROM t GROUP BY g, h"
    table.sql(query, eps=2)
    before = measured[:]
    con.execute(
        f"INSERT INTO t SELECT -1, i % 3, ['a', 'b'][i % 2 + 1], 10 ** (i % 9), 5 - i, 0 FROM range({rows}) r(i)"
    )
    table.sql(query, eps=2)
    loss = 0
    for (aggregate, one), (_, other) in zip(before, measured[len(before) :], strict=True):
        cells = [dict(zip(zip(s.groups, s.bins, strict=True), s.weights, strict=True)) for s in (one, other)]
        moved = sum(abs(cells[0].get(cell, 0) - cells[1].get(cell, 0)) for cell in cells[0] | cells[1])
        if isinstance(aggregate, OnLadder):
            loss += aggregate.eps * moved / UNIT
        else:
            assert moved <= RANK_UNIT
            loss += moved * (math.fsum(aggregate.eps) + aggregate.eps[-1])
    charged = ledger.history()[0].epsilon
    assert (0.9 if rows > 1 else 0.5) * charged < loss <= charged == 5


@pytest.mark.parametrize("others", [1, 40, 3000])
def test_larger_totals_in_other_groups_do_not_give_a_confident_wrong_sum(con, others):
    con.execute(
        f"""CREATE TABLE mixed AS SELECT range AS u, -1 AS g, 10 AS x FROM range(4000)
            UNION ALL SELECT range, range % {others}, 1e5 FROM range(1200)"""
    )
    query = "SELECT sum(x) FROM mixed GROUP BY g HAVING g = -1"
    listed = dpagg.protect(con, "mixed", unit="u", public_keys={"g": range(-1, others)})
    ((_, low, high),) = listed.sql(query, eps=2, confidence=0.95).fetchall()
    assert low < 40_000 < high
    if others > 1000:  # those groups are not chosen, and so take no weight
        chosen = dpagg.protect(con, "mixed", unit="u", private_keys=(1, 1e-9))
        assert chosen.sql(query, eps=2).fetchall() == near([(40_000,)], 0.05)


@pytest.mark.parametrize("query", ["SELECT u, count(*) FROM t GROUP BY u", "SELECT DISTINCT g, g = 0 FROM t"])
def test_keys_that_would_mislead_are_refused(con, ledger, query):
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"group of one person|only list"):
        dpagg.protect(con, "t", unit="u", private_keys=(1, 1e-9)).sql(query, eps=1)
    assert not ledger.history()


def test_bounds_do_not_spread_to_another_spelling_of_the_value(con):
    query = "SELECT sum(y) FILTER (h = 'a'), sum(CASE WHEN h = 'a' THEN y END) FROM t"
    y = panel().filter(h="a")["y"]
    found = dpagg.protect(con, "t", bounds={"y": (0, 10)}).sql(query, eps=1000).fetchall()
    assert found == near([(y.clip(0, 10).sum(), y.sum())], 0.01)


def test_one_person_cannot_make_numpy_raise(con):
    query = "SELECT sum(if(u = 3, if(g = 0, 0, 5e-324), x)), avg(x * 1e300) FROM t GROUP BY g"
    with np.errstate(all="raise"):
        assert len(dpagg.protect(con, "t", unit="u", public_keys=KEYS).sql(query, eps=1).fetchall()) == 4
