import math
import os
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import dpagg

VALUES = list(range(500))


@pytest.mark.parametrize(
    "x",
    [
        tuple(VALUES),
        range(500),
        (value for value in VALUES),
        [*VALUES, None, math.nan],
        [Decimal(value) for value in VALUES],
        np.array(VALUES, np.uint16),
        np.array(VALUES, np.float16),
        np.array(VALUES, ">f8"),
        np.array(VALUES, np.longdouble),
        np.ma.masked_equal([*VALUES, -1], -1),
        pd.Series([*VALUES, None], dtype="Int64"),
        pd.Series([*VALUES, pd.NA], dtype=object),
        pd.Series([*VALUES, None], dtype="category"),
        pd.Categorical(VALUES),
        pl.Series([*VALUES, None]),
        pl.Series(VALUES, dtype=pl.Int128),
        pl.Series(VALUES).cast(pl.Decimal(20, 4)),
        pa.chunked_array([VALUES[:100], VALUES[100:]]),
    ],
    ids=lambda x: f"{type(x).__name__}-{getattr(x, 'dtype', '')}",
)
def test_any_array_like_gives_the_same_release(x):
    assert dpagg.trimmed_mean(x, 1, 0, 1000, rng=7) == dpagg.trimmed_mean(VALUES, 1, 0, 1000, rng=7)


def test_integers_beyond_doubles_are_clamped():
    clamped = dpagg.trimmed_mean([*VALUES, 1000, 0], 1, 0, 1000, rng=7)
    assert dpagg.trimmed_mean([*VALUES, 10**400, -(10**400)], 1, 0, 1000, rng=7) == clamped


@pytest.mark.parametrize(
    "x",
    [
        ["secret"],
        [1, "secret"],
        np.array(["secret"]),
        pd.Series(["secret"], dtype="category"),
        np.array(["2020-01-01"], "M8[D]"),
        np.array([1j]),
        [[1, 2]],
        np.ones((3, 3)),
        pl.DataFrame({"x": [1]}),
        "secret",
        5,
        None,
    ],
    ids=str,
)
def test_what_is_not_a_column_of_numbers_is_refused_unquoted_and_free(x, ledger):
    with pytest.raises(dpagg.ArgumentError) as refusal:
        dpagg.trimmed_mean(x, 1, 0, 1, ledger=ledger, table="t")
    assert "secret" not in str(refusal.value)
    assert not ledger.history()


def test_it_charges_only_when_asked(ledger):
    before = dpagg.default_ledger().history()
    assert dpagg.trimmed_mean(VALUES, 1, 0, 1000) != dpagg.trimmed_mean(VALUES, 1, 0, 1000)
    dpagg.trimmed_mean(VALUES, 0.25, 0, 1000, ledger=ledger, table="t")
    assert ledger.balance("t").spent == 0.25
    assert dpagg.default_ledger().history() == before


def test_a_charge_needs_both_names_and_real_noise(ledger):
    for options in ({"ledger": ledger}, {"table": "t"}, {"ledger": ledger, "table": "t", "rng": 1}):
        with pytest.raises(dpagg.ArgumentError, match="ledger="):
            dpagg.trimmed_mean(VALUES, 1, 0, 1000, **options)
    assert not ledger.history()


def test_a_release_lies_on_the_public_grid():
    assert all(dpagg.trimmed_mean([0.1] * n, 1, 0, 1) % 2.0**-39 == 0 for n in range(0, 400, 20))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_forked_workers_draw_their_own_noise_and_pay(tmp_path, python):
    lines = python(
        """
        import os, dpagg
        ledger, memory = dpagg.Ledger("budget.ledger"), dpagg.Ledger()
        def draw(ledger):
            print(dpagg.trimmed_mean(range(500), 1, 0, 1000, ledger=ledger, table="t"), flush=True)
        draw(ledger)
        for worker in range(3):
            if not os.fork():
                draw(ledger)
                try:
                    draw(memory)
                except dpagg.DPError as error:
                    os._exit("forked" not in str(error))
                os._exit(1)
            assert os.wait()[1] == 0
        """
    ).split()
    assert len(set(lines)) == len(lines) == 4
    assert dpagg.Ledger(tmp_path / "budget.ledger").balance("t").releases == 4


def test_mean_sum_and_count(ledger):
    charged = {"ledger": ledger, "table": "t"}
    assert dpagg.mean(VALUES, 100, 0, 1e6, **charged) == pytest.approx(249.5, rel=0.05)
    assert dpagg.sum(VALUES, 100, 0, 1e6, **charged) == pytest.approx(124_750, rel=0.05)
    assert dpagg.count(["a", None, math.nan, 3], 100, **charged) == 2
    assert dpagg.count(pd.Series(["a", None]), 100, **charged) == 1
    assert ledger.balance("t").spent == 400


@pytest.mark.filterwarnings("error:The bounds")
@pytest.mark.parametrize("function", [dpagg.mean, dpagg.sum, dpagg.trimmed_mean])
@pytest.mark.parametrize("values", [[], [5e4] * 500, [5e17] * 500], ids=["empty", "small", "large"])
def test_bounds_that_would_round_small_values_away_warn_whatever_the_data(function, values):
    with pytest.warns(UserWarning, match=r"values under about 1e\+09 are lost"):
        function(values, 1, 0, 1e18)
    function(values, 1, 0, 1e12)
    function(values, 1, 1e17, 1e18)


def test_confidence_gives_an_estimate():
    count = dpagg.count(VALUES, 1, confidence=0.95, rng=1)
    assert (type(count), count.high - count.value, type(count.low)) == (dpagg.Estimate, 3, int)
    assert dpagg.quantile(VALUES, 0.25, 50, confidence=0.9) == pytest.approx((125, 123, 127), abs=3)
    assert (dpagg.median(VALUES, 50), dpagg.stddev(VALUES, 50), dpagg.var(VALUES, 50) ** 0.5) == pytest.approx(
        (250, 144, 144), abs=4
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("function", [dpagg.mean, dpagg.sum, dpagg.median, dpagg.stddev])
def test_no_values_give_nan_and_a_warning(function):
    with pytest.warns(dpagg.NoiseWarning, match="No group seems"):
        assert all(map(math.isnan, function([], 1, confidence=0.95, rng=1)))


def test_bounds_that_rounding_merges_are_refused_for_free(ledger):
    with pytest.raises(dpagg.ArgumentError, match="so close"):
        dpagg.mean([1.0], 1, 1 - 2**-53, 1, keep_outliers=True, ledger=ledger, table="t")
    assert not ledger.history()
