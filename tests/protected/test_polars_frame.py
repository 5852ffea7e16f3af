"""What a protected Polars frame can express, and that nothing raw gets out of it."""

from decimal import Decimal

import polars as pl
import pytest

import dpagg

X, N = pl.col("x"), dpagg.polars.len(1000)  # exact, but for a chance of 1e-100
LEVELS = pl.Enum(["low", "high", "unused"])
FRAME = pl.DataFrame(
    {
        "id": range(300),
        "x": 5.0,
        "y": 8,
        "s": ["secret"] + ["5"] * 299,
        "level": pl.Series(["high", "low", "low"] * 100, dtype=LEVELS),
    }
).with_columns(cat=pl.col("s").cast(pl.Categorical))


@pytest.fixture(params=["eager", "lazy"])
def people(request, ledger):
    source = FRAME if request.param == "eager" else FRAME.lazy()
    return dpagg.protect(
        source, "people", ledger=ledger, public_keys={"half": [0, 1]}, private_keys=(1, 1e-9), unit="id"
    )


def test_a_chain_of_steps(people):
    steps = people.filter(pl.col("id") >= 100, level="low").with_columns(z=X * 2).select("z", half=pl.col("id") // 150)
    result = steps.group_by("half").agg(N, yearly=(pl.col("z").dp.trimmed_mean(500, 0, 99) * 52).round()).collect()
    assert result.to_dict(as_series=False) == {"half": [0, 1], "len": [34, 100], "yearly": [520, 520]}


def test_selecting_only_constants_keeps_every_row(people):
    assert people.select(one=pl.lit(1)).select(pl.col("one").dp.count(1000)).collect().item() == 300


def test_several_columns_at_once(people, ledger):
    result = people.select((pl.col("x", "y") + 1).dp.trimmed_mean(500, 0, 99).round().name.suffix("_mean")).collect()
    assert result.to_dicts() == [{"x_mean": 6, "y_mean": 9}]
    assert ledger.balance("people").spent == 1000


def test_an_enum_is_public_and_keeps_its_order(people, ledger):
    result = people.group_by("level").agg(N).collect()
    assert (result.rows(), result["level"].dtype) == ([("low", 200), ("high", 100), ("unused", 0)], LEVELS)
    assert ledger.balance("people").delta_spent == 0


def test_a_categorical_comes_out_as_text(people):
    result = people.group_by("cat").agg(N).collect()
    assert (result.rows(), result["cat"].dtype) == ([("5", 299)], pl.String)


def test_each_collect_is_one_release_even_through_lazy_methods(people, ledger):
    query = people.group_by("level").agg(N)
    lazy = query.sort("len").filter(pl.col("len") > 0)
    assert not ledger.history()
    assert lazy.collect()["len"].to_list() == [100, 200]
    query.collect()
    assert ledger.balance("people").releases == 2
    ledger.set_budget("people", epsilon=2000)
    with pytest.raises(dpagg.BudgetExceededError):
        lazy.collect()


def test_a_bad_cell_becomes_null(people):
    parsed = pl.col("s").cast(pl.Int32)
    assert people.select(parsed.dp.count(1000)).collect().item() == 299
    assert people.filter(parsed > 0).select(N).collect().item() == 299
    assert people.group_by(parsed).agg(N).collect().rows() == [(5, 299)]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda p: p.collect(), "Raw columns"),
        (lambda p: p.select("x").collect(), "Raw columns"),
        (lambda p: p.select(X.mean()), "aggregate mean"),
        (lambda p: p.select(N, X), "column x"),
        (lambda p: p.select(N + X.max()), "aggregate max"),
        (lambda p: p.select(N, pl.len().alias("n")), "aggregate len"),
        (lambda p: p.select(N.map_batches(abs)), "Python function"),
        (lambda p: p.select(N.over("level")), "column level"),
        (lambda p: p.group_by("level").agg(N, pl.all()), "columns"),
        (lambda p: p.group_by("level").agg(), "needs a dp aggregate"),
        (lambda p: p.group_by("level").agg(N, N), "len"),
        (lambda p: p.group_by(X.rank()).agg(N), "rank"),
        (lambda p: p.filter(X.mean() < X), "aggregate mean"),
        (lambda p: p.filter(X.dp.mean(1, 0, 9) < X), "aggregate"),
        (lambda p: p.filter(pl.Series([True] * 300)), "Series"),
        (lambda p: p.with_columns(X - X.mean()), "aggregate mean"),
        (lambda p: p.with_columns(id=X), "overwrites the unit"),
        (lambda p: p.with_columns(pl.all().cast(pl.String)), "overwrites the unit"),
        (lambda p: p.select(X.alias("id")), "overwrites the unit"),
        (lambda p: p.with_columns(pl.col("nope")), "nope"),
        (lambda p: p.filter(pl.col("s").cast(pl.Boolean)), "cannot run"),
        (lambda p: p.select(pl.sum_horizontal(pl.col("x", "y").dp.sum(1, 0, 9))), "one for each column"),
        (lambda p: p.filter(pl.col("level") < pl.col("s")), "Enum"),
        (lambda p: p.with_columns(pl.col("s").str.to_datetime("%F", time_zone="Europe/London")), "clocks change"),
        (lambda p: p.group_by("level").len(), "dpagg.polars.len"),
        (lambda p: p["x"], "Raw columns"),
        (lambda p: p.head(), "has no head"),
        (lambda p: p.join_asof(FRAME), "has no join_asof"),
        (lambda p: p.select(X.dp.mean(1, 0, 9, table="other")), "its own table"),
        (lambda p: p.select(X.dp.mean(1, 0, 9, ledger=dpagg.Ledger())), "its own table"),
    ],
)
def test_refused_by_name_and_free(people, ledger, query, message):
    with pytest.raises((dpagg.UnsupportedQueryError, dpagg.ArgumentError), match=message) as caught:
        query(people).collect()
    assert "secret" not in str(caught.value)
    assert not ledger.history()


def test_an_error_in_the_source_is_replaced_and_the_charge_stays(ledger):
    broken = dpagg.protect(FRAME.lazy().with_columns(x=pl.col("s").cast(pl.Int8)), "people", ledger=ledger)
    with pytest.raises(dpagg.DPError, match="withheld") as caught:
        broken.select(X.dp.mean(1, 0, 9)).collect()
    assert caught.value.__context__ is caught.value.__cause__ is None
    assert ledger.balance("people").spent == 1


D, HUGE = pl.col("d"), "9" * 36 + ".99"


@pytest.mark.parametrize(
    ("value", "odd"), [(1 / D, 0), (pl.col("i") % D.abs(), 0), (D * D, HUGE), (D + D, HUGE), (D.round(), HUGE)], ids=str
)
def test_decimal_arithmetic_gives_null_where_it_would_raise(ledger, value, odd):
    frame = pl.DataFrame({"i": 1, "d": pl.Series([Decimal(2), Decimal(3), Decimal(odd)], dtype=pl.Decimal(38, 2))})
    people = dpagg.protect(frame, "people", ledger=ledger)
    assert people.filter(value.is_not_null()).select(N).collect().item() == 2
    assert people.select(value.dp.count(1000)).collect().item() == 2


def test_decimal_arithmetic_stays_exact(ledger):
    people = dpagg.protect(pl.DataFrame({"d": [Decimal("0.10")] * 9}), "people", ledger=ledger)
    assert people.filter(Decimal("0.30") >= D * 3).select(N).collect().item() == 9


STAMPS = pl.DataFrame({"t": pl.Series([1_600_000_000_000] * 99 + [1_600_000_000_000_000_000]).cast(pl.Datetime("ms"))})


@pytest.mark.parametrize("value", [pl.col("t").dt.truncate("1mo"), pl.col("t").cast(pl.String)], ids=str)
def test_a_date_beyond_the_calendar_becomes_null(ledger, value):
    assert dpagg.protect(STAMPS, "t", ledger=ledger).select(N, value.dp.count(1000)).collect().rows() == [(100, 99)]


def test_a_panic_in_the_source_is_an_error_and_not_an_empty_table(ledger):
    people = dpagg.protect(STAMPS.lazy().with_columns(pl.col("t").dt.truncate("1mo")), "t", ledger=ledger)
    with pytest.raises(dpagg.DPError, match="withheld"):
        people.select(pl.col("t").dp.count(1)).collect()


def test_a_selector_passes_over_the_keys(people, ledger):
    result = people.select("x", "y", half=pl.lit(1)).group_by("half").agg(pl.all().dp.count(1000)).collect()
    assert result.row(1, named=True) == {"half": 1, "x": 300, "y": 300, "id": 300}
    assert ledger.balance("people").spent == 3000


def test_a_filled_enum_is_still_an_enum(ledger):
    frame = pl.DataFrame({"e": pl.Series(["a", None, "b"], dtype=pl.Enum(["b", "a"]))})
    query = dpagg.protect(frame, "t", ledger=ledger).group_by(pl.col("e").fill_null("b")).agg(N)
    assert dict(query.collect().rows()) == {"a": 1, "b": 2}


def test_depth_is_limited(people):
    assert people.filter(sum([X] * 90) > 0).select(N).collect().item() == 300
    with pytest.raises(dpagg.UnsupportedQueryError, match="100 levels"):
        people.filter(sum([X] * 400) > 0)
