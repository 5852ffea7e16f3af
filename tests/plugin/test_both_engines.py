"""Behaviour that the DuckDB and Polars plug-ins share, including inputs that broke other libraries."""

import math
import warnings
from decimal import Decimal

import duckdb
import numpy as np
import polars as pl
import pytest

import dpagg
from dpagg.core.noise import NOISES


@pytest.fixture(params=["duckdb", "polars", "polars-lazy"])
def run(request, con, ledger):
    """Runs one aggregate of column x, by column g if there is one, and returns the values in key order."""
    in_sql = request.param == "duckdb"

    def run(data, *arguments, name="trimmed_mean", table="t", x="x", **options):
        frame = pl.DataFrame(data)
        keys = ["g"] if "g" in frame.columns else []
        if not in_sql:
            frame = frame.lazy() if request.param == "polars-lazy" else frame
            call = getattr(pl.col(x).dp, name)(*arguments, table=table, ledger=ledger, **options)
            result = frame.group_by(keys).agg(call).sort(keys) if keys else frame.select(call)
            return result.lazy().collect()[x].to_list()
        con.register(table, frame)
        column, quoted = ('"' + text.replace('"', '""') + '"' for text in (x, table))
        marks = ", ".join(["?"] * len(arguments) + [f"{option} := ?" for option in options])
        query = f"SELECT dp_{name}({column}, {marks}) FROM {quoted} {'GROUP BY g ORDER BY g' * len(keys)}"
        return [value for (value,) in con.execute(query, [*arguments, *options.values()]).fetchall()]

    run.error = (lambda kind: duckdb.InvalidInputException) if in_sql else (lambda kind: kind)
    return run


def test_5000_groups_cost_one_eps(run, ledger, draws):
    rng = np.random.default_rng(0)
    result = run({"g": rng.permutation(300_000) % 5000, "x": rng.random(300_000)}, 0.5, 0, 1)
    assert len(result) == sum(draws) == 5000
    assert (ledger.balance("t").spent, ledger.balance("t").releases) == (0.5, 1)


def test_each_group_gets_its_own_mean_and_its_own_noise(run):
    result = run({"g": [0, 1, 2] * 2000, "x": [10.0, 10.0, 500.0] * 2000}, 1, 0, 1e6, trim=50)
    assert result == pytest.approx([10, 10, 500], abs=5)
    assert len(set(result)) == 3


def test_the_noise_has_the_scale_of_the_smooth_bound(run):
    """Twelve 7s in [0, 100] with trim 2 and smoothing 1 have S = 2.0977. At eps = 5, P(|Z| < 0.2) = 0.5776."""
    rows = {"g": np.arange(12 * 20_000) % 20_000, "x": np.full(12 * 20_000, 7)}
    noise = (np.array(run(rows, 5, 0, 100, trim=2, smoothing=1)) - 7) / 2.097696890
    assert np.mean(abs(noise) < 0.2) == pytest.approx(0.5776, abs=0.02)


@pytest.mark.parametrize("odd", [None, math.nan, math.inf, -math.inf])
def test_one_odd_value_does_not_show(run, odd):
    assert run({"x": [5.0] * 1000 + [odd]}, 2, 0, 10) == pytest.approx([5], abs=1e-3)


def test_missing_values_are_skipped_and_the_rest_clamped(run):
    rows = {"x": [None] * 3000 + [math.nan] * 3000 + [math.inf] * 500 + [-7.0] * 1500}
    assert run(rows, 1000, 0, 10) == pytest.approx([2.5], abs=0.01)


@pytest.mark.parametrize("n", [0, 1, 5, 20, 100])
def test_small_and_empty_groups_get_a_noisy_value_in_range(run, n):
    rows = pl.DataFrame({"x": [4.0] * n + [None], "k": 0}, schema={"x": pl.Float64, "k": pl.Int8})
    result = run(rows.join(pl.DataFrame({"g": range(200)}), how="cross"), 1, 3, 9)
    assert all(3 <= value <= 9 for value in result)
    assert len(set(result)) > 20


def test_an_empty_table_gets_a_value(run, ledger):
    (value,) = run({"x": pl.Series([], dtype=pl.Float64)}, 1, 3, 9)
    assert 3 <= value <= 9
    assert ledger.balance("t").spent == 1


@pytest.mark.parametrize(
    ("column", "b", "expected"),
    [
        (pl.Series([2**62] * 1000), 1e19, 2**62),
        (pl.Series([2**64 - 1] * 1000, dtype=pl.UInt64), 1e20, 2**64),
        (pl.Series([Decimal("1e27")] * 1000, dtype=pl.Decimal(38, 10)), 1e28, 1e27),
        (pl.Series([True, False] * 500), 1, 0.5),
        (pl.Series([-3] * 1000, dtype=pl.Int8).abs(), 10, 3),
        (pl.Series([1.5] * 1000, dtype=pl.Float32), 10, 1.5),
    ],
    ids=lambda value: str(getattr(value, "dtype", "")),
)
def test_every_numeric_type(run, column, b, expected):
    assert run({"x": column}, 100, 0, b, trim=5) == pytest.approx([expected], rel=0.01)


@pytest.mark.parametrize(
    "column", [pl.Series(["1"]), pl.Series([1], dtype=pl.Date), pl.Series([[1]]), pl.Series([{"a": 1}])], ids=str
)
def test_other_types_are_refused_with_the_cast_to_use(run, ledger, column):
    with pytest.raises(run.error(dpagg.ArgumentError), match=r"(?i)needs numbers.*cast"):
        run({"x": column}, 1, 0, 10)
    assert not ledger.history()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1, 0, math.inf), {}, "b must be a finite"),
        ((1, math.nan, 1), {}, "a must be a finite"),
        ((1, None, 1), {}, "a must be a number"),
        ((1, 5, 5), {}, "a < b"),
        ((1, 9, 1), {}, "a < b"),
        ((1, -1e308, 1e308), {}, "b - a must be finite"),
        ((None, 0, 1), {}, "eps must be a number"),
        ((True, 0, 1), {}, "eps must be a number"),
        ((0, 0, 1), {}, "eps must be from"),
        ((-1, 0, 1), {}, "eps must be from"),
        ((0.0009, 0, 1), {}, "eps must be from"),
        ((1001, 0, 1), {}, "eps must be from"),
        ((1, 0, 1), {"trim": -1}, "trim must be a whole number"),
        ((1, 0, 1), {"trim": 2.5}, "trim must be a whole number"),
        ((1, 0, 1), {"trim": 10**6}, "fewer than 1,000,000"),
        ((1, 0, 1), {"smoothing": 0.5}, "below 0.5"),
        ((1, 0, 1), {"smoothing": 0}, "smoothing must be at least"),
        ((1, 0, 1), {"noise": "pink"}, "noise must be one of polyplace"),
        ((1, 0, 1), {"delta": 1e-6}, "takes no delta"),
    ],
    ids=str,
)
def test_bad_arguments_are_refused_before_any_charge(run, ledger, arguments, options, message):
    with pytest.raises(run.error(dpagg.ArgumentError), match=message):
        run({"x": [1.0]}, *arguments, **options)
    assert not ledger.history()


@pytest.mark.parametrize("x", ["capital-gain", 'a"b', "select"])
def test_names_that_need_quoting(run, ledger, x):
    assert run({x: [5] * 1000}, 2, 0, 10, x=x, table="x'; DROP") == pytest.approx([5], abs=1e-3)
    assert ledger.balance("x'; DROP").spent == 2


def test_ten_tenths_fit_a_budget_of_one(run, ledger, draws):
    ledger.set_budget("t", epsilon=1.0)
    for _ in range(10):
        run({"x": [1]}, 0.1, 0, 1)
    with pytest.raises(run.error(dpagg.BudgetExceededError), match="t has ε 0 left"):
        run({"x": [1]}, 0.1, 0, 1)
    assert (ledger.balance("t").spent, len(draws)) == (1, 10)


@pytest.mark.parametrize("noise", NOISES)
def test_every_noise(run, ledger, noise):
    delta = {"delta": 1e-6} if NOISES[noise].max_delta else {}
    assert run({"x": [5] * 9000}, 1, 0, 10, noise=noise, **delta) == pytest.approx([5], abs=0.01)
    assert f"noise={noise}" in ledger.history()[0].description
    assert ledger.balance("t").delta_spent == delta.get("delta", 0)


def test_mean_sum_and_count(run, ledger):
    rows = {"g": [0, 1] * 2000, "x": [-30.0, 50.0, -10.0, None, -20.0, math.nan, -20.0, 70.0] * 500}
    assert run(rows, 5, -1e5, 1e5, name="mean") == pytest.approx([-20, 60], abs=3)
    assert run(rows, 5, -1e5, 1e5, name="sum") == pytest.approx([-40_000, 60_000], rel=0.1)
    assert run(rows, 50, name="count") == [2000, 1000]
    assert ledger.balance("t").spent == 60


@pytest.mark.parametrize("b", [1, 100])
def test_half_zeros(run, b):
    results = run({"g": np.arange(400 * 21) % 21, "x": np.arange(400 * 21) // 21 % 2}, 1, 0, b, name="mean")
    assert np.median(results) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    "column",
    [
        pl.Series(["a", None, ""]),
        pl.Series(["a", None, "b"], dtype=pl.Categorical),
        pl.Series([1, None, 2], dtype=pl.Date),
        pl.Series([[1], None, []]),
        pl.Series([True, None, False]),
        pl.Series([math.inf, math.nan, 0], dtype=pl.Float32),
    ],
    ids=lambda column: str(column.dtype),
)
def test_a_count_takes_any_type(run, column):
    (count,) = run({"x": column}, 100, name="count")
    assert (count, type(count)) == (2, int)


def test_bounds_are_optional_and_a_tiny_group_is_then_null(run, ledger):
    rows = {"g": [0] * 2000 + [1], "x": 3e7}
    assert run(rows, 1, name="mean") == [pytest.approx(3e7, rel=0.02), None]
    assert run(rows, 1, name="sum") == [pytest.approx(6e10, rel=0.03), None]
    assert [event.description for event in ledger.history()] == ["dp_mean(eps=1)", "dp_sum(eps=1)"]


def test_keep_outliers_counts_a_lone_large_row(run):
    rows = {"x": [1.0] * 1000 + [1e6]}
    assert run(rows, 4, 0, 1e6, name="sum", keep_outliers=False) == pytest.approx([1000], rel=0.1)
    assert run(rows, 500, 0, 1e6, name="sum", keep_outliers=True) == pytest.approx([1e6], rel=0.1)
    assert run(rows, 500, 0, 1e6, name="mean", keep_outliers=True) == pytest.approx([1000], rel=0.1)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((1, 0), {}, "pair|missing its argument b"),
        ((1, None, 5), {}, "pair"),
        ((1,), {"keep_outliers": True}, "needs the bounds"),
        ((1, 0, 1), {"keep_outliers": 3}, "true or false"),
    ],
    ids=str,
)
def test_half_a_pair_of_bounds_is_refused_for_free(run, ledger, arguments, options, message):
    with pytest.raises(run.error(dpagg.ArgumentError), match=message):
        run({"x": [1.0]}, *arguments, name="sum", **options)
    assert not ledger.history()


@pytest.mark.parametrize(
    ("name", "arguments", "truth"),
    [
        ("trimmed_mean", (5, 0, 200), 49.5),
        ("mean", (5,), 49.5),
        ("sum", (5, 0, 200), 148_500),
        ("count", (5,), 3000),
        ("median", (5,), 49.5),
        ("quantile", (0.25, 5, 0, 200), 24.5),
        ("var", (5,), 833.25),
        ("stddev", (5, 0, 200), 28.866),
    ],
)
def test_every_call_gives_a_number_or_with_confidence_a_struct(run, ledger, draws, name, arguments, truth):
    rows = {"g": 0, "x": np.arange(3000) % 100}
    assert run(rows, *arguments, name=name, confidence=None) == pytest.approx([truth], rel=0.05)
    (found,) = run(rows, *arguments, name=name, confidence=1 - 1e-7)
    assert list(found) == ["value", "low", "high"]
    assert found["low"] <= min(found["value"], truth) <= max(found["value"], truth) <= found["high"]
    assert (ledger.balance("t").spent, draws) == (10, [1, 1])


def test_small_groups_warn_once_unless_confidence_is_asked_for(run):
    rows = {"g": [0] * 5000 + list(range(1, 5000)), "x": 5.0}
    with pytest.warns(dpagg.NoiseWarning, match="groups are mostly noise in dp_mean") as caught:
        run(rows, 1, name="mean")
    assert len(caught) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert run(rows, 1, name="mean", confidence=0.9)[1] == {"value": None, "low": None, "high": None}
