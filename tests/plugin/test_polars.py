import math

import numpy as np
import polars as pl
import pytest

import dpagg

X = pl.col("x")
FRAME = pl.DataFrame({"g": np.arange(400_000) % 4, "x": 5.0, "y": 7, "s": "3"})


@pytest.fixture
def mean(ledger):
    return lambda x: dpagg.polars.trimmed_mean(x, 1, 0, 10, table="t", ledger=ledger)


@pytest.mark.parametrize("engine", ["streaming", "in-memory"])
@pytest.mark.parametrize(
    ("query", "groups"),
    [
        (lambda frame, m: frame.select(m), 1),
        (lambda frame, m: frame.with_columns(m=m), 1),
        (lambda frame, m: frame.with_columns(m=m.over("g")), 4),
        (lambda frame, m: frame.filter(m < X), 1),
        (lambda frame, m: frame.group_by("g").agg(m * 52).filter(X > 0).sort("x"), 4),
    ],
)
def test_one_draw_per_group_and_one_charge_per_collect(mean, ledger, draws, query, groups, engine):
    lazy = query(FRAME.lazy(), mean("x"))
    lazy.explain()
    lazy.collect_schema()
    assert not ledger.history()
    for runs in (1, 2):
        lazy.collect(engine=engine)
        assert (ledger.balance("t").spent, sum(draws)) == (runs, runs * groups)


def test_every_batch_of_a_streamed_sorted_key_is_paid_for(mean, ledger, draws):
    FRAME.with_columns(g=pl.int_range(pl.len()) // 80).sort("g").lazy().group_by("g").agg(mean("x")).collect()
    assert sum(draws) == 5000
    assert ledger.balance("t").spent == len(draws)


def test_each_selected_column_is_charged(mean, ledger):
    assert FRAME.select(mean(pl.col("x", "y"))).to_dicts() == [pytest.approx({"x": 5, "y": 7}, abs=0.01)]
    assert ledger.balance("t").spent == 2


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (pl.when(pl.col("g") > 1).then(X + 1), 6),
        (pl.col("g").filter(pl.col("g") == 2).drop_nulls(), 2),
        (pl.col("s").cast(pl.Float64) * (0.1 + 0.2), 0.9),
        (pl.when(pl.col("g") == 0).then(pl.lit("n/a")).otherwise("s").cast(pl.Int8), 3),
        (pl.col("s").str.replace("3", "4").str.to_integer(), 4),
        (X.clip(upper_bound=math.inf).fill_nan(None), 5),
        (pl.col("y").cast(pl.Int128), 7),
    ],
    ids=str,
)
def test_row_wise_values(mean, value, expected):
    assert FRAME.select(mean(value)).item() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("value", "construct"),
    [
        (X - X.mean(), "aggregate mean"),
        (X.rank(), "rank"),
        (X.sum().over("g"), "window"),
        (X.shift(), "shift"),
        (X.cum_sum(), "cum_sum"),
        (X.head(5), "slice"),
        (X.unique(), "unique"),
        (X.append(X), "append"),
        (X.repeat_by(2).explode(empty_as_null=False), "explode"),
        (X.fill_null(strategy="forward"), "fill_null"),
        (X.filter(X > 1) + X.filter(X > 2), "filter"),
        (X.is_in(X.implode()), "implode"),
        (X + pl.Series([1.0]), "Series"),
        (X + pl.int_range(5), "range"),
        (X.bin_intervals(3, labels=False), "bin"),
        (X.map_batches(lambda s: s - s.mean()), "Python function"),
        (pl.col("s").to_physical(), "to_physical"),
        (pl.col("s").cast(pl.Categorical).cast(pl.UInt32), "Categorical"),
        (pl.col("s").str.to_date().dt.year(), "format"),
    ],
    ids=str,
)
def test_a_value_that_reads_other_rows_is_refused(mean, value, construct):
    with pytest.raises(dpagg.UnsupportedQueryError, match=construct):
        mean(value)


def test_a_constant_is_refused(mean):
    with pytest.raises(dpagg.ArgumentError, match="needs a column"):
        mean(pl.lit(1))


def test_without_a_table_it_charges_unnamed_and_warns_once(ledger):
    call = X.dp.trimmed_mean(1, 0, 10, ledger=ledger)
    with pytest.warns(UserWarning, match="table=") as caught:
        pl.concat([FRAME.select(call), FRAME.select(call)])
    assert len(caught) == 1
    assert ledger.balance("unnamed").spent == 2


def test_the_default_ledger(tmp_path, monkeypatch):
    monkeypatch.setenv("DPAGG_LEDGER", str(tmp_path / "env.ledger"))
    FRAME.select(X.dp.trimmed_mean(1, 0, 10, table="People"))
    assert dpagg.Ledger(tmp_path / "env.ledger").balance("people").spent == 1


def test_len_counts_rows(ledger):
    rows = dpagg.polars.len(100, table="t", ledger=ledger)
    assert FRAME.group_by("g").agg(rows)["len"].to_list() == [100_000] * 4
    assert FRAME.lazy().select(rows).collect().item() == 400_000
    assert ledger.balance("t").spent == 200
