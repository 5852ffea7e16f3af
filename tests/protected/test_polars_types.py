"""Integers do not wrap, unlike types are warned of, and a rewritten expression keeps Polars' names and types."""

import datetime as dt
import math
import operator

import polars as pl
import polars.selectors as cs
import pytest
from polars_cases import VALUES

import dpagg

N, A, B = dpagg.polars.len(1000), pl.col("a"), pl.col("b")
INTEGERS = [name for name, values in VALUES.items() if values.dtype.is_integer()]


def protect(frame, **policy):
    return dpagg.protect(frame, "t", ledger=dpagg.Ledger(), **policy)


def test_the_square_of_narrow_pay(ledger):
    frame = pl.DataFrame({"pay": pl.Series(range(20_000, 60_001), dtype=pl.Int32)})
    square, right = pl.col("pay") * pl.col("pay"), pytest.approx(1.7333e9, rel=1e-3)
    assert protect(frame).select(square.dp.mean(1000, 0, 1e10)).collect().item() == right
    assert protect(frame).with_columns(s=square).select(pl.col("s").dp.mean(1000, 0, 1e10)).collect().item() == right
    assert frame.select(square.dp.mean(1000, 0, 1e10, table="t", ledger=ledger)).item() == right


@pytest.mark.parametrize("name", INTEGERS)
@pytest.mark.parametrize(
    ("function", "in_polars"),
    [
        *((each, each(A, B)) for each in (operator.add, operator.sub, operator.mul, operator.floordiv, operator.mod)),
        (lambda a, b: -a, -A),
        (lambda a, b: abs(a), abs(A)),
        (lambda a, b: a**3, A**3),
        (lambda a, b: a + b + a, pl.sum_horizontal(A, B, A)),
        (lambda a, b: a * 100 - b, A.fill_null(0) * 100 - B),
    ],
    ids=lambda each: "" if callable(each) else str(each),
)
def test_integer_arithmetic_is_exact_or_null_beyond_128_bits(name, function, in_polars):
    pairs = VALUES[name].to_frame("a").join(VALUES[name].to_frame("b"), how="cross").filter(B != 0)
    found = protect(pairs).select(in_polars)._rows.frame.collect().to_series()
    for (a, b), result in zip(pairs.rows(), found, strict=True):
        may_be_null = name.endswith("128") or not -(2**127) <= function(a, b) < 2**127
        assert result == function(a, b) or (result is None and may_be_null)


def test_a_widened_key_keeps_its_type_if_its_groups_fit():
    frame = pl.DataFrame({"a": pl.Series([0, 100] * 50, dtype=pl.UInt8)})
    for policy in ({"private_keys": (100, 1e-3)}, {"public_keys": {"a": [1, 101]}}):
        result = protect(frame, **policy).group_by(A + 1).agg(N).collect()
        assert (result.rows(), result["a"].dtype) == ([(1, 50), (101, 50)], pl.UInt8)
    for policy in ({"private_keys": (100, 1e-3)}, {"public_keys": {"a": [-1, 99]}}):
        query = protect(frame, **policy).group_by(A - 1).agg(N)
        assert query.collect().rows() == query.sort("a").collect().rows() == [(-1, 50), (99, 50)]


def test_a_selector_sees_the_type_that_polars_would_give():
    people = protect(pl.DataFrame({"a": pl.Series([100] * 9, dtype=pl.Int8), "b": 1.0})).with_columns(A * A)
    assert people.filter(pl.col(pl.Int8) == 10_000).select(N).collect().item() == 9


MIXED = pl.DataFrame({"a": [20240101], "day": dt.date(2024, 1, 1), "span": dt.timedelta(1), "time": dt.time(1)})
DAY, APRIL = pl.col("day"), dt.date(2024, 4, 1)


@pytest.mark.parametrize("rows", [0, 1])
@pytest.mark.parametrize(
    "predicate",
    [
        A.ge(APRIL),
        A.eq_missing(dt.datetime(2024, 4, 1)),
        DAY > 2023,
        DAY != A * 1.0,
        A.is_between(APRIL, APRIL),
        pl.col("span") > 30,
        pl.col("time") < 12,
        DAY.bin_intervals([2020], labels=False).is_null(),
        A.bin_intervals([APRIL], labels=False).is_null(),
        DAY.clip(0, 2024).is_null(),
        DAY.replace(2024, None).is_null(),
        pl.max_horizontal(A, DAY).is_null(),
    ],
    ids=str,
)
def test_unlike_types_are_warned_of_whatever_the_rows(predicate, rows):
    with pytest.warns(UserWarning, match=r"compares a number with a .*Convert one side"):
        protect(MIXED.head(rows)).filter(predicate)


def test_the_plug_in_warns_of_unlike_types(ledger):
    with pytest.warns(UserWarning, match="compares a number with a date"):
        MIXED.select(A.ge(APRIL).dp.sum(1, 0, 1, table="t", ledger=ledger))


def test_a_list_of_unlike_values_is_refused():
    with pytest.raises(dpagg.UnsupportedQueryError, match="is_in"):
        protect(MIXED).filter(A.is_in([APRIL]))


def test_like_types_are_not_warned_of():
    protect(MIXED).filter(DAY.lt(dt.datetime(2024, 4, 1)), A > 0.5, A.ne_missing(None), DAY.dt.year().is_in([2024]))


FRAME = pl.DataFrame(
    {
        "g": [0, 1] * 10,
        "a": pl.Series([1.0, None, 2.0, 4.0] * 5, dtype=pl.Float32),
        "b": pl.Series([3, 4] * 10, dtype=pl.Int8),
        "^c$": pl.Series([5, 6] * 10, dtype=pl.Int16),
        "s": [{"n": 1}] * 20,
        "l": [[1], None] * 10,
    }
)
BOTH = pl.col("a", "b")


@pytest.mark.parametrize(
    "value",
    [
        BOTH + 1,
        (BOTH * pl.col("b", "g")).name.suffix("_x"),
        cs.by_dtype(pl.Int8, pl.Int16) * 2,
        pl.sum_horizontal(cs.boolean(), BOTH * 2),
        pl.when(pl.col("g") > 0).then(BOTH),
        pl.when(pl.col("g") > 0).then(1).otherwise(B).name.keep(),
        1 + B,
        A * pl.when(B > 3).then(0.1).otherwise(0.2),
        (B + B) * A / 2,
        A.clip(0, math.inf).cast(pl.Int8),
        pl.col("s").struct.field("n") + 1,
        pl.col("l").fill_null([]).list.len(),
    ],
    ids=str,
)
def test_names_types_and_values_are_those_of_polars(ledger, value):
    rows = protect(FRAME).select(value)._rows
    assert rows.usual == FRAME.select(value).schema
    assert rows.frame.collect().rows() == FRAME.select(value).rows()
    plain = FRAME.group_by("g").agg(value.sum()).sort("g")
    for result in (
        FRAME.group_by("g").agg(value.dp.sum(1000, 0, 20, table="t", ledger=ledger)).sort("g"),
        protect(FRAME, public_keys={"g": [0, 1]}).group_by("g").agg(value.dp.sum(1000, 0, 20)).collect(),
    ):
        assert result.columns == plain.columns
        assert result.to_numpy() == pytest.approx(plain.to_numpy(), abs=0.5)


def test_a_decimal_divided_by_a_branch_of_zero_is_null():
    share = B.cast(pl.Decimal(9, 2)) / pl.when(B > 3).then(0).otherwise(2)
    assert protect(FRAME).select(share.dp.count(1000)).collect().item() == 10


def test_a_deep_expression_can_hold_a_cast_and_inf():
    assert protect(FRAME).filter(sum([B.cast(pl.Float64)] * 90) < math.inf).select(N).collect().item() == 20


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (pl.col("l") + 1, r"\+ does not take List values. Use list.len"),
        (pl.col("s").cast(pl.String), r"cast\(\) does not take Struct values. Take one field"),
        (pl.col("s") == 1, "cannot mix"),
        (A.dt.year(), r"year\(\) does not take Float32"),
    ],
    ids=str,
)
def test_a_type_that_is_not_in_the_table_is_refused_for_free(ledger, value, message):
    with pytest.raises(dpagg.UnsupportedQueryError, match=message):
        protect(FRAME).with_columns(value)
    with pytest.raises(dpagg.UnsupportedQueryError, match=message):
        FRAME.select(value.dp.count(1, table="t", ledger=ledger))
    assert not ledger.history()


def test_a_categorical_is_text_in_a_struct_and_in_the_plug_in(ledger):
    frame = pl.DataFrame({"c": pl.Series(["7"] * 99, dtype=pl.Categorical)}).with_columns(s=pl.struct(t=pl.struct("c")))
    field = pl.col("s").struct.field("t").struct.field("c")
    assert protect(frame, public_keys={"c": ["7"]}).group_by(field).agg(N).collect().rows() == [("7", 99)]
    for text in (field, pl.col("c"), pl.col("c").replace_strict({"7": "7"}, default=None, return_dtype=pl.Categorical)):
        code = text.cast(pl.UInt32).dp.mean(1000, 0, 9, table="t", ledger=ledger)
        assert frame.select(code).item() == pytest.approx(7, abs=0.1)
