"""Intervals, warnings and forecasts in protected queries, on every engine."""

import warnings

import numpy as np
import polars as pl
import pytest

import dpagg

DATA = {"g": ["a"] * 4000 + ["b"] * 3000, "x": np.arange(7000) % 100 + 1.0, "u": np.arange(7000) // 2}
CALLS = [("mean", "x", 1), ("count", None, 1), ("median", "x", 1), ("trimmed_mean", "x", 1, 0, 200), ("var", "x", 1)]


@pytest.mark.parametrize("unit", [None, "u"])
def test_confidence_adds_each_calls_ends_at_the_same_cost(protect, ledger, unit):
    people = protect(DATA, public_keys={"g": ["a", "b", "c"]}, unit=unit)
    a, _, c = people.run(*CALLS, keys=["g"], confidence=1 - 1e-9)
    truths = [50.5, 2000 if unit else 4000, 50.5, 50.5, 833]
    for place, truth in enumerate(truths):
        value, low, high = a[1 + 3 * place : 4 + 3 * place]
        assert low <= min(value, truth) <= max(value, truth) <= high
        assert value == pytest.approx(truth, rel=0.1)
    assert ([type(each) for each in a[4:7]], c[7:10], c[13:]) == ([int] * 3, (None,) * 3, (None,) * 3)
    assert ledger.balance("people").spent == 5


def test_the_ends_follow_their_column_and_order_by_keeps_its_places(con, ledger):
    people = dpagg.protect(con, "people", public_keys={"state": ["a", "b", "c"]})
    query = """SELECT dp_count(1, 1) AS n, state, round(dp_sum(age, 1)) AS total FROM people GROUP BY state
               HAVING dp_count(1, 1) > 0 ORDER BY 2 DESC"""
    result = people.sql(query, confidence=0.95)
    assert result.columns == ["n", "n_low", "n_high", "state", "total"]
    assert [(high - n, n - low, state) for n, low, high, state, _ in result.fetchall()] == [(3, 3, s) for s in "cba"]
    assert ledger.balance("people").spent == 2
    union = "SELECT 'a', dp_count(1, 1) n FROM people UNION ALL SELECT 'b', dp_count(1, 1) FROM people WHERE age > 9"
    assert [row[0] for row in people.sql(f"{union} ORDER BY 2", confidence=0.9).fetchall() if len(row) == 4] == [
        "b",
        "a",
    ]


@pytest.mark.parametrize(
    ("items", "confidence", "message"),
    [
        ("round(dp_mean(age, 1))", 0.95, "directly dp_ calls"),
        ("dp_mean(age, 1) AS m, 1 AS M_low", 0.95, "m_low"),
        ("dp_mean(age, 1)", 95, "between 0 and 1"),
        ("dp_trimmed_mean(age, 1, 0, 9, noise := 'student_t')", 0.95, "default noise"),
        ("dp_trimmed_mean(age, 1, 0, 9, smoothing := 0.45)", 0.95, r"below 0\.375"),
        ("dp_quantile(age, 1, 0.5)", None, "before eps"),
    ],
)
def test_mistakes_are_free(con, ledger, items, confidence, message):
    with pytest.raises(dpagg.ArgumentError, match=message):
        dpagg.protect(con, "people").sql(f"SELECT {items} FROM people", confidence=confidence)
    assert not ledger.history()


def test_a_call_with_its_own_confidence_is_a_struct_and_one_draw(protect, ledger):
    people = protect(DATA)
    if hasattr(people, "rows"):
        call = "dp_quantile(x, 0.9, 1, confidence => 0.95)"
        ((whole, high),) = people.rows(people.protected.sql(f"SELECT {call} AS s, ({call}).high FROM people"))
    else:
        call = pl.col("x").dp.quantile(0.9, 1, confidence=0.95)
        ((whole, high),) = people.protected.select(s=call, high=call.struct.field("high")).collect().rows()
    assert (whole["value"], whole["high"], ledger.balance("people").spent) == (pytest.approx(90, abs=2), high, 1)


def heard(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    assert all(
        each.filename.endswith(("conftest.py", __file__)) for each in caught if each.category is dpagg.NoiseWarning
    )
    return [str(each.message) for each in caught if each.category is dpagg.NoiseWarning]


def test_one_warning_says_how_many_groups_are_noise(protect):
    people, calls = protect(DATA, public_keys={"g": ["a", "b", "c", "d"]}), [("mean", "x", 1), ("median", "x", 1)]
    (message,) = heard(lambda: people.run(*calls, keys=["g"]))
    assert message.startswith("2 of 4 groups are mostly noise in dp_mean and dp_median. Ask for confidence")
    assert not heard(lambda: people.run(*calls, keys=["g"], confidence=0.95))
    assert not heard(lambda: people.run(*calls))
    assert not heard(lambda: people.run(("trimmed_mean", "x", 1, 0, 9), keys=["g"]))


@pytest.mark.parametrize("call", [("count", None, 1), ("mean", "x", 1), ("sum", "x", 1, 0, 100), ("median", "x", 1)])
def test_padded_keys_warn_even_with_confidence(protect, call):
    """A table with no rows passes for one that has some about once in a thousand runs."""
    people = protect(DATA, public_keys={"g": ["a ", "b "]})
    messages = [each for _ in range(3) for each in heard(lambda: people.run(call, keys=["g"], confidence=0.95))]
    assert len(messages) >= 2
    assert "No group seems to have rows" in messages[0]


def test_many_tiny_groups_are_not_taken_for_none(protect):
    people = protect({"g": np.arange(500), "x": 5.0}, public_keys={"g": range(500)})
    for call in (("count", None, 1), ("mean", "x", 1, 0, 9)):
        assert not heard(lambda call=call: people.run(call, keys=["g"], confidence=0.95))


def test_explain_forecasts_each_call(protect, ledger):
    text = protect(DATA, public_keys={"g": ["a"]}).explain(("count", None, 0.5), *CALLS[::2], CALLS[3], keys=["g"])
    for fact in ("within ±6 95% of the time", "about 60 rows, or 20 if", "about 73 rows", "about 210 rows"):
        assert fact in text
    assert not ledger.history()
