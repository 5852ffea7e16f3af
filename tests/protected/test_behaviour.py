"""What every engine's protected table must do. At an eps of 1000 a count is exact but for a chance of 1e-100."""

import datetime
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from reference import as_lists

import dpagg
from dpagg.core.summaries.ladder import Ladder
from dpagg.core.summaries.persons import combined
from dpagg.query.persons import whole_persons

ROWS, MEAN = ("count", None, 1000), ("mean", "x", 1, 0, 100)
SELECTION, DAY = (1, 1e-9), datetime.date(2020, 1, 2)


def test_several_calls_are_one_charge(protect, ledger, draws):
    people = protect({"g": ["b", "a"] * 3000, "x": [10.0, 20] * 3000}, public_keys={"g": ["b", "a"]})
    calls = [("mean", "x", 20, 0, 1e6), ("trimmed_mean", "x", 2, 0, 1e6), ("sum", "x", 20, 0, 1e6), ROWS]
    a, b = people.run(*calls, keys=["g"])
    assert (a[0], b[0]) == ("a", "b")
    assert (*a[1:], *b[1:]) == pytest.approx((20, 20, 60_000, 3000, 10, 10, 30_000, 3000), rel=0.05)
    assert (ledger.balance("people").spent, ledger.balance("people").releases, draws) == (1042, 1, [2] * 4)
    assert people.protected.ledger is ledger


def test_the_same_call_twice_is_one_draw(protect, ledger):
    ((one, other),) = protect({"x": [50] * 200}).run(MEAN, MEAN)
    assert one == other
    assert ledger.balance("people").spent == 1


def test_a_query_is_paid_for_whole_or_not_at_all(protect, ledger, summaries):
    people = protect({"g": ["a"], "x": [1]}, epsilon=2.5, delta=1e-6, private_keys=SELECTION)
    with pytest.raises(dpagg.BudgetExceededError, match="needs 3"):
        people.run(MEAN, ("sum", "x", 1, 0, 100), keys=["g"])
    assert (ledger.balance("people").spent, summaries) == (0, [])
    people.run(MEAN, keys=["g"])
    assert (ledger.balance("people").spent, ledger.balance("people").delta_spent) == (2, 1e-9)


def test_protect_never_changes_a_stored_budget(protect, ledger):
    protect({"x": [1]}, epsilon=5).run(MEAN)
    protect({"x": [1]}, epsilon=5)
    with pytest.raises(dpagg.ArgumentError, match="already has the budget ε 5"):
        protect({"x": [1]}, epsilon=50)
    assert ledger.balance("people").remaining == 4


@pytest.mark.parametrize("above", [None, ("x", 99)])
def test_every_public_key_appears_and_no_other(protect, above):
    data = {"g": ["one", "secret", None] + ["many"] * 1000, "x": 5}
    rows = protect(data, public_keys={"g": ["one", "none", "many", "one"]}).run(ROWS, MEAN, keys=["g"], above=above)
    assert [row[:2] for row in rows] == [("many", 0 if above else 1000), ("none", 0), ("one", 0 if above else 1)]
    assert all(0 <= row[2] <= 100 for row in rows)


def test_an_empty_table(protect):
    people = protect({"g": pl.Series([], dtype=pl.String), "u": pl.Series([], dtype=pl.Int64)}, private_keys=SELECTION)
    assert people.run(ROWS) == [(0,)]
    assert people.run(ROWS, keys=["g", "u"]) == []


@pytest.mark.parametrize(
    ("column", "listed", "expected"),
    [
        (["a", None, None], ["a", None], [("a", 1), (None, 2)]),
        ([1, 1, 2], ["1", "01", 1, 1.0], [(1, 2)]),
        (["a", None], pd.Series(["a", None]).unique(), [("a", 1), (None, 1)]),
        (["a", None], np.array(["a", math.nan], object), [("a", 1), (None, 1)]),
        (["a", None], ["a", math.nan, pd.NA], [("a", 1), (None, 1)]),
        (["a", None], pd.Series(["a", None], dtype="category"), [("a", 1), (None, 1)]),
        (["a", None], pd.Categorical(["a", None]), [("a", 1), (None, 1)]),
        (["a", None], pl.Series(["a", None], dtype=pl.Categorical), [("a", 1), (None, 1)]),
        ([1, None], pd.Series([1, None]).unique(), [(1, 1), (None, 1)]),
        ([1, None], pd.Series([1, None]).tolist(), [(1, 1), (None, 1)]),
        ([1, None], pd.Series([1, None], dtype="Int64").unique(), [(1, 1), (None, 1)]),
        ([1, None], pl.Series([1, None], dtype=pl.Int128), [(1, 1), (None, 1)]),
        ([1.5, None], pd.Series([1.5, None]).unique(), [(1.5, 1), (math.nan, 0), (None, 1)]),
        ([True, None], pd.Series([True, None]).unique(), [(True, 1), (None, 1)]),
        ([DAY, None], pd.to_datetime(pd.Series([DAY, None])).unique(), [(DAY, 1), (None, 1)]),
        ([DAY, None], np.array([DAY, "NaT"], "M8[D]"), [(DAY, 1), (None, 1)]),
        ([0.0, -0.0, 1.5], [-0.0, 0, 1.5], [(0.0, 2), (1.5, 1)]),
        ([datetime.date(2020, 1, 2)], ["2020-01-02", datetime.date(2020, 1, 2)], [(datetime.date(2020, 1, 2), 1)]),
        ([Decimal("1.50")], [1.5, 2], [(Decimal("1.50"), 1), (Decimal("2.00"), 0)]),
        ([5, 2**40, None], np.array([2**40, 5]), [(5, 1), (2**40, 1)]),
        (["a", "b"], pl.Series(["b"]), [("b", 1)]),
        ([True, True, None], None, [(False, 0), (True, 2)]),
    ],
    ids=str,
)
def test_public_keys_are_cast_and_then_made_distinct(protect, column, listed, expected):
    rows = protect({"g": column}, public_keys={} if listed is None else {"g": listed}).run(ROWS, keys=["g"])
    assert repr(rows) == repr(expected)


@pytest.mark.parametrize(
    ("column", "listed", "message", "expected"),
    [
        (["1", "2"], range(2), "int64 values, but the key is text", [("0", 0), ("1", 1)]),
        (["2020/01/02"], [DAY], "but the key is text", [("2020-01-02", 0)]),
        ([1.5, None], [math.nan], "list None too", [(math.nan, 0)]),
    ],
    ids=str,
)
def test_listed_keys_that_may_miss_their_rows_warn(protect, column, listed, message, expected):
    with pytest.warns(UserWarning, match=message):
        assert repr(protect({"g": column}, public_keys={"g": listed}).run(ROWS, keys=["g"])) == repr(expected)


def test_a_key_that_is_not_public_is_refused_with_both_fixes(protect, ledger):
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"key g.*public_keys.*private_keys"):
        protect({"g": ["a"]}).run(ROWS, keys=["g"])
    assert not ledger.history()


def test_private_keys_come_out_sorted_and_without_the_rare_ones(protect):
    data = {"g": ["z"] * 200 + ["rare"] + [None] * 200 + ["a"] * 200, "f": [-0.0] * 601}
    rows = protect(data, private_keys=SELECTION).run(ROWS, keys=["g", "f"])
    assert repr(rows) == repr([("a", 0.0, 200), ("z", 0.0, 200), (None, 0.0, 200)])


def test_chosen_keys_are_crossed_with_public_ones(protect):
    data = {"year": [2001] * 201, "g": ["a"] * 200 + ["rare"], "flag": True}
    people = protect(data, private_keys=SELECTION, public_keys={"year": [2001, 2000]})
    assert people.run(ROWS, keys=["year", "g", "flag"]) == [
        (2000, "a", False, 0),
        (2000, "a", True, 0),
        (2001, "a", False, 0),
        (2001, "a", True, 200),
    ]


@pytest.mark.parametrize("max_groups", [1, 3])
def test_groups_of_one_person_appear_no_more_often_than_delta(protect, max_groups):
    """At this delta, a threshold one lower would show over 7% of the persons."""
    persons = 30_000
    data = {"g": np.arange(persons * max_groups), "u": np.arange(persons * max_groups) % persons}
    people = protect(data, unit="u", max_groups=max_groups, private_keys=(max_groups, 0.05))
    assert 0.02 < len(people.run(ROWS, keys=["g"])) / persons < 0.05


def test_groups_that_a_person_was_cut_from_get_no_chance(protect):
    people = protect({"g": np.arange(20_000), "u": 7}, unit="u", private_keys=(1, 0.3))
    assert len(people.run(ROWS, keys=["g"])) <= 1


def test_one_person_in_many_public_groups_does_not_make_a_private_key_look_common(protect):
    data = pl.DataFrame({"g": np.arange(2000).repeat(10), "year": np.tile(np.arange(10), 2000)}).with_columns(u="g")
    people = protect(data, unit="u", max_groups=10, private_keys=(100, 1e-9), public_keys={"year": range(10)})
    assert people.run(ROWS, keys=["g", "year"]) == []


def test_a_group_of_one_person_with_2000_rows_does_not_appear(protect):
    data = {"u": [0] * 2000 + list(range(1, 301)), "g": ["alone"] * 2000 + ["crowd"] * 300}
    assert protect(data, unit="u", private_keys=SELECTION).run(ROWS, keys=["g"]) == [("crowd", 300)]


def test_one_person_with_20000_extreme_rows_does_not_move_a_mean(protect):
    data = {"u": [0] * 20_000 + list(range(1, 3001)), "x": [1e6] * 20_000 + [40.0, 60] * 1500}
    (row,) = protect(data, unit="u").run(("mean", "x", 1, 0, 1e6), ("trimmed_mean", "x", 1, 0, 1e6))
    assert row == pytest.approx((50, 50), abs=15)


def test_a_persons_rows_become_one_value_which_is_then_clamped(protect, summaries):
    data = {"u": ["p", "p", "p", "q", "q", "r", None], "x": [-20.0, 150, None, 4, 4, math.nan, 99]}
    calls = [("mean", "x", 1, 0, 128), ("sum", "x", 1, 0, 128), ("count", "x", 1), ROWS]
    protect(data, unit="u").run(*calls)
    expected = [(Ladder((0, 128)), [4, 65]), (Ladder((0, 128)), [8, 128])]
    means, sums, values, rows = summaries[0]["()"][1]
    assert [means, sums] == [as_lists(scheme.of_runs(np.array(x, float))) for scheme, x in expected]
    assert (values[0][0], rows[0][0]) == (2, 3)


def test_a_persons_value_does_not_depend_on_the_order_of_their_rows():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=50) * 10.0 ** rng.integers(-9, 9, 50), [math.nan, 1e9, -1e9])
    (total,) = {combined(rng.permutation(x), np.zeros(1, int), "sum")[0] for _ in range(50)}
    assert total == pytest.approx(math.fsum(x[~np.isnan(x)]), abs=1e-6)


@pytest.mark.parametrize("how", ["mean", "sum"])
def test_a_persons_value_does_not_depend_on_whether_another_has_several_rows(how):
    x = np.append(np.random.default_rng(0).integers(0, 2**64, 9999, np.uint64).view(float), [math.inf, -math.inf])
    beside = combined(np.append(x, [0, 0]), np.arange(len(x) + 1), how)
    assert np.array_equal(combined(x, np.arange(len(x)), how), beside[:-1], equal_nan=True)


def test_rows_that_an_engine_did_not_sort_by_person_are_not_counted_twice():
    for batches in ([[1, 2, 1]], [[1, 2], [1]]):
        with pytest.raises(ValueError, match="did not sort"):
            list(whole_persons(pa.table({"u": each}) for each in batches))


def test_without_bounds_a_group_with_no_rows_is_null(protect):
    people = protect({"g": [0, 1] * 2000, "x": [-3e9, 0.25] * 2000}, public_keys={"g": [0, 1, 2]})
    rows = people.run(("mean", "x", 1), ("sum", "x", 1), keys=["g"])
    assert rows == [*(pytest.approx(row, rel=0.03) for row in [(0, -3e9, -6e12), (1, 0.25, 500)]), (2, None, None)]


def test_a_persons_groups_are_cut_at_random_and_eps_is_split(protect, ledger):
    data = {"u": np.arange(3000).repeat(3), "g": [0, 1, 2] * 3000}
    people = protect(data, unit="u", max_groups=2, public_keys={"g": range(20_000)})
    counts = [count for _, count in people.run(ROWS, keys=["g"])]
    assert sum(counts) == 6000
    assert counts[:3] == pytest.approx([2000] * 3, abs=160)
    empty = [count for _, count in people.run(("count", None, 1), keys=["g"])][3:]
    assert np.mean(np.array(empty) > 0) == pytest.approx(1 / (1 + math.exp(0.5)), abs=0.02)
    assert ledger.balance("people").spent == 1001


def test_a_persons_groups_that_have_a_value_are_kept_first(protect):
    data = {"u": np.arange(500).repeat(10), "g": list(range(10)) * 500, "x": [None] * 3 + [10.0] + [None] * 6}
    people = protect(data | {"x": data["x"] * 500}, unit="u", max_groups=1, public_keys={"g": range(10)})
    assert people.run(("sum", "x", 1000, 0, 10), ROWS, keys=["g"])[3] == pytest.approx((3, 5000, 500), rel=0.01)


def test_explain_gives_the_number_of_persons_that_a_key_needs(protect):
    policy = {"unit": "u", "max_groups": 10, "private_keys": (1, 1e-6), "public_keys": {"year": range(10)}}
    persons = pl.DataFrame({"u": range(100 * 17)}).with_columns(g=pl.col("u") // 17)
    people = protect(persons.join(pl.DataFrame({"year": range(10)}), how="cross"), **policy)
    assert "about 17 persons to appear if each is in 10 of" in people.explain(ROWS, keys=["g", "year"])
    assert 40 < len(people.run(ROWS, keys=["g", "year"])) / 10 < 95


def test_an_account_keeps_its_unit(protect, ledger):
    data = {"u": [1], "household": [1]}
    protect(data, unit="u").run(ROWS)
    for other in (None, "household"):
        with pytest.raises(dpagg.UnsupportedQueryError, match="protects persons identified by u"):
            protect(data, unit=other).run(ROWS)
    with pytest.raises(dpagg.UnsupportedQueryError, match="protects persons"):
        dpagg.count([1], 1, ledger=ledger, table="people")
    assert ledger.balance("people").releases == 1


def test_odd_values_types_and_names(protect, ledger):
    data = {
        'a"b': [5.0] * 1000 + [None, math.nan, math.inf, -math.inf],
        "capital-gain": [2**62] * 1004,
        "select": ["text"] * 1003 + [None],
        "d": pl.Series([Decimal("1e27")] * 1004, dtype=pl.Decimal(38, 10)),
    }
    calls = [("trimmed_mean", x, 5, 0, b) for x, b in (('a"b', 10), ("capital-gain", 1e19), ("d", 1e28))]
    (row,) = protect(data, table="x'; DROP").run(*calls, ("count", "select", 1000), ("count", 'a"b', 1000))
    assert row == pytest.approx((5, 2**62, 1e27, 1003, 1002), rel=1e-3)
    assert ledger.balance("x'; DROP").spent == 2015


def test_text_is_refused_by_type_for_free(protect, ledger):
    with pytest.raises(dpagg.ArgumentError, match=r"(?i)needs numbers.*cast"):
        protect({"x": ["1"]}).run(MEAN)
    with pytest.raises(dpagg.UnsupportedQueryError, match="key g must be text"):
        protect({"g": [[1]]}, private_keys=SELECTION).run(ROWS, keys=["g"])
    assert not ledger.history()


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"unit": "nobody"}, "must be one of people's columns"),
        ({"max_groups": 2}, "needs unit="),
        ({"unit": "g", "max_groups": 0}, "at least 1"),
        ({"unit": "g", "max_groups": 2**63}, "at most 10,000,000"),
        ({"private_keys": (0.5, 1e-7)}, "add, say, delta"),
        ({"private_keys": 0.5}, "a pair"),
        ({"private_keys": (0.5, 0)}, "above 0"),
        ({"public_keys": ["g"]}, "must map"),
        ({"public_keys": {"g": "abc"}}, "list of values"),
        ({"public_keys": {"g": []}}, "is empty"),
        ({"public_keys": {"g": range(10**12)}}, "at most 10,000,000"),
        ({"public_keys": {"g": range(10**30)}}, "at most 10,000,000"),
        ({"public_keys": {"g": pd.DataFrame({"g": [1]})}}, "one column"),
        ({"public_tables": "regions"}, "list of names"),
        ({"delta": 2}, "below 1"),
    ],
    ids=str,
)
def test_a_bad_policy_is_refused_and_sets_no_budget(protect, ledger, policy, message):
    with pytest.raises(dpagg.ArgumentError, match=message):
        protect({"g": [1]}, epsilon=1, **policy)
    assert not ledger.history()


@pytest.mark.parametrize(
    ("listed", "message"),
    [({"g": range(4000), "h": range(4000)}, "at most 10,000,000"), ({"g": ["x"], "h": [1]}, "key's type")],
)
def test_public_keys_that_do_not_fit_the_query_are_refused_for_free(protect, ledger, listed, message):
    with pytest.raises(dpagg.ArgumentError, match=message):
        protect({"g": [1], "h": [1]}, public_keys=listed).run(ROWS, keys=["g", "h"])
    assert not ledger.history()


def test_explain_tells_the_cost_without_charging_or_reading(protect, ledger, summaries):
    policy = {"unit": "u", "max_groups": 2, "public_keys": {"g": [1, 2, 3]}, "private_keys": (0.5, 1e-7)}
    people = protect({"u": [1], "g": [1], "h": ["secret"], "x": [1]}, epsilon=1.2, delta=1e-6, **policy)
    text = people.explain(MEAN, keys=["g", "h"])
    for fact in ("ε 1.5, δ 1e-07", "identified by u", "up to 2 groups", "g: public keys, 3", "h: chosen privately"):
        assert fact in text
    assert "would be refused. people has ε 1.2 left" in text
    assert "can be paid for" in people.explain(MEAN)
    assert (ledger.balance("people").releases, summaries) == (0, [])


def test_a_protected_table_shows_its_policy_and_never_its_data(protect):
    data = {"<b>": ["secret"] * 4321, "u": 98765}
    people = protect(data, table="<script>", unit="u", epsilon=7, public_keys={"<b>": ["x"]}).protected
    text, html = repr(people), people._repr_html_()
    for fact in ("<script>", "<b> (1 listed)", "identified by u", "7 left"):
        assert fact in text
    assert "<script>" not in html
    assert "&lt;b&gt;" in html
    assert not any(hint in text + html for hint in ("secret", "4321", "4,321", "98765"))


def test_years_are_not_taken_for_timestamps(protect):
    with pytest.raises(dpagg.ArgumentError, match="a number is not a date"):
        protect({"g": [datetime.datetime(2021, 1, 1)]}, public_keys={"g": [2021]}).run(ROWS, keys=["g"])
