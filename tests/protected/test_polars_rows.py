"""A row's value is the same in any batch, and no row makes an accepted expression raise.

DPAGG_POLARS_ROUNDS=5 tries five seeds, each on every type.
"""

import datetime as dt
import math
import os
import warnings
from decimal import Decimal

import polars as pl
import pyarrow.parquet as pq
import pytest
from polars_cases import BUILDERS, VALUES, Picker, extremes

import dpagg
from dpagg.polars import program
from dpagg.polars.kinds import ANY, kind_of
from dpagg.polars.late import guarded_late
from dpagg.polars.operations import OPERATIONS
from dpagg.polars.packing import pack, unpack
from dpagg.polars.rowwise import row_wise
from dpagg.polars.tree import from_tree, to_tree

N, SCORE = dpagg.polars.len(1000), pl.col("score")
ROUNDS = int(os.environ.get("DPAGG_POLARS_ROUNDS", "1"))


def values(frame, expression):
    """repr tells -0.0 from 0.0, and makes NaN equal to itself."""
    return [repr(each) for each in frame.with_columns(result=expression)["result"].to_physical().to_list()]


def test_the_cases_cover_the_table():
    assert set(BUILDERS) == set(OPERATIONS)
    assert {kind_of(each.dtype) for each in VALUES.values()} == ANY  # a Categorical is of the kind "other"


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_row_has_one_value_and_never_raises(name, monkeypatch):
    monkeypatch.setattr(program, "_without_failures", None)  # the rules alone must be enough
    tried = 0
    for seed in range(ROUNDS):
        rows, pick = dpagg.protect(extremes(seed), "t", ledger=dpagg.Ledger())._rows, Picker(f"{name} {seed}")
        frame = rows.frame.collect()
        columns = [column for column, dtype in rows.schema.items() if kind_of(dtype) in OPERATIONS[name].first]
        columns = pick.sample(columns, len(columns))
        # The quick run has a column of each kind, and a longer run has every type.
        chosen = columns if ROUNDS > 1 else {kind_of(rows.schema[each]): each for each in columns}.values()
        for column, depth in [*((each, 0) for each in chosen), *((each, 3) for each in (columns * 3)[:3])]:
            if found := accepted(rows, pick, name, column, depth):
                check_in_any_batch(frame, *found)
                tried += 1
    print(tried, "expressions")
    assert tried


def accepted(rows, pick, name, column, depth):
    for _ in range(12):
        with warnings.catch_warnings(action="ignore"):  # of unlike types, and that cut is deprecated
            expression = pick.build(name, column, depth)
            try:
                return expression, rows.columns([expression])[0].expression
            except dpagg.UnsupportedQueryError:
                continue
    return None


def check_in_any_batch(frame, given, guarded):
    frame = frame.select(dict.fromkeys(given.meta.root_names()).keys())
    whole = values(frame, guarded)
    assert values(frame.reverse(), guarded)[::-1] == whole, given
    assert [values(frame.slice(row, 1), guarded)[0] for row in range(len(frame))] == whole, given
    in_order = frame.with_row_index().sort(frame.columns[0])  # which marks the column as sorted
    assert values(in_order, guarded) == [whole[row] for row in in_order["index"]], given
    if frame.select(guarded).dtypes[0].is_numeric():
        with warnings.catch_warnings(action="ignore"):
            in_plug_in = values(frame, guarded_late(row_wise(to_tree(given)), repr))
        assert in_plug_in == values(frame, guarded.cast(pl.Float64)), given


def count(frame, predicate):
    return dpagg.protect(frame, "t", ledger=dpagg.Ledger()).filter(predicate).select(N).collect().item()


def plug_in_sum(frame, value):
    return round(frame.lazy().select(value.dp.sum(1000, 0, 1, table="t", ledger=dpagg.Ledger())).collect().item())


@pytest.mark.parametrize("rows", [1, 2, 3, 100])
@pytest.mark.parametrize(
    "wrong",
    [
        SCORE / 10 > 0.3,
        SCORE / pl.col("ten") > 0.3,
        SCORE / pl.when(SCORE > 0).then(10).otherwise(SCORE) > 0.3,
        SCORE / pl.col("none").fill_null(10) > 0.3,
        (SCORE + 46.0) // 49 != 1,
        (SCORE + 46.0) % 49 != 0,
    ],
    ids=str,
)
def test_division_is_exact_in_a_batch_of_any_size(rows, wrong):
    frame = pl.DataFrame({"score": [3] * rows}).with_columns(ten=10, none=pl.lit(None, pl.Float64))
    assert count(frame, wrong) == plug_in_sum(frame, wrong) == 0


@pytest.mark.parametrize("more", [0, 1])
def test_one_more_person_in_each_of_a_hundred_files(tmp_path, more):
    for place in range(100):
        pl.DataFrame({"score": [3] + [9] * more}).write_parquet(tmp_path / f"{place}.parquet")
    frame = pl.scan_parquet(tmp_path)
    assert count(frame, SCORE / 10 > 0.3) == plug_in_sum(frame, SCORE / 10 > 0.3) == 100 * more


@pytest.mark.parametrize("other", [1.0, 9.0, math.nan])
@pytest.mark.parametrize("predicate", [SCORE > 5, SCORE != 1, SCORE.is_in([math.nan, 9.0]), ~(SCORE <= 5)], ids=str)
def test_a_files_statistics_do_not_decide_for_a_row(tmp_path, predicate, other):
    """Arrow leaves NaN out of a row group's least and greatest value."""
    pq.write_table(pl.DataFrame({"score": [math.nan, other]}).to_arrow(), tmp_path / "t.parquet")
    assert count(pl.scan_parquet(tmp_path / "t.parquet"), predicate) == 1 + (other != 1)


def test_a_long_batch_keeps_its_order():
    frame = pl.DataFrame({"score": range(2**17 + 1)})
    assert count(frame, SCORE * 2 - SCORE == SCORE) == len(frame)


FAR = pl.DataFrame(
    {
        "at": pl.Series([None, None, dt.datetime(2020, 1, 1)], dtype=pl.Datetime("ns")),
        "day": [dt.date(9999, 12, 31), dt.date(2020, 1, 1), dt.date(9999, 12, 31)],
    }
)
AT, DAY = pl.col("at"), pl.col("day")


@pytest.mark.parametrize(
    ("value", "present"),
    [
        (AT.fill_null(DAY), 2),
        (pl.coalesce(DAY, AT), 1),
        (pl.when(AT.is_null()).then(DAY).otherwise(AT), 2),
        (pl.max_horizontal(AT, DAY), 1),
        (AT + dt.timedelta(days=100_000_000) + dt.timedelta(days=100_000_000), 0),
    ],
    ids=str,
)
def test_a_date_that_does_not_fit_is_null_for_its_row(ledger, value, present):
    assert count(FAR, value.is_not_null()) == present
    assert FAR.select(value.dp.count(1000, table="t", ledger=ledger)).item() == present


@pytest.mark.parametrize("end", [DAY, dt.date(9999, 12, 31)], ids=str)
def test_a_far_date_compares_rightly(end):
    assert count(FAR, AT.lt(end)) == count(FAR, AT.is_between(dt.date(1, 1, 1), end)) == 1


def test_a_constant_that_does_not_fit_is_refused():
    with pytest.raises(dpagg.UnsupportedQueryError):
        count(FAR, pl.when(AT.is_null()).then(dt.date(9999, 12, 31)).otherwise(AT).is_null())


def test_a_failure_that_no_rule_foresees_is_null_for_its_row():
    strict = program.Program(("a",), (program.Step("b", pl.col("a").cast(pl.Int8), pl.Int8),))
    assert strict([pl.Series([1, 999, 3, 4, 999])]).to_list() == [1, None, 3, 4, None]


@pytest.mark.parametrize("name", VALUES)
def test_any_value_of_a_type_reaches_the_result_or_the_type_is_refused(ledger, name):
    frame = pl.concat([extremes(0).select(name)] * 5)
    people = dpagg.protect(frame, "t", ledger=ledger, private_keys=(100, 1e-3))
    present = frame[name].drop_nans() if frame[name].dtype.is_float() else frame[name]
    assert people.select(pl.col(name).dp.count(1000)).collect().item() == present.count()
    if name in ("f16", "list", "array", "struct", "nothing"):
        with pytest.raises(dpagg.UnsupportedQueryError, match="Cast it"):
            people.group_by(name).agg(N)
        return
    groups = people.group_by(name).agg(N).collect()
    assert groups[name].dtype == (pl.String if name == "category" else frame[name].dtype)
    assert groups[name].count() == frame[name].drop_nulls().n_unique()
    assert (
        dpagg.protect(frame, "u", ledger=ledger, unit=name).select(N).collect().item()
        == present.drop_nulls().n_unique()
    )


@pytest.mark.parametrize(
    "constant",
    [math.inf, -math.nan, -(2**100), 2**64 - 1, Decimal("0.1"), "é" * 70_000, b"", [1.5] * 99, dt.date.min],
    ids=lambda each: str(each)[:9],
)
def test_a_tree_keeps_its_constants(constant):
    expression = SCORE.eq(constant)
    assert from_tree(to_tree(expression)).meta.serialize() == expression.meta.serialize()
    assert unpack(pack({"a": [None, True, -1, 2**63]}), 1) == {"a": [None, True, -1, 2**63]}
