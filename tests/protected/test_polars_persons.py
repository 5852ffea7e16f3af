"""Joins to a public frame, and group_by and over on the unit."""

from collections import Counter

import polars as pl
import pytest
import warehouse
from polars.testing import assert_frame_equal

import dpagg

DAY, PRICE, NUMBER = pl.col("day"), pl.col("price"), pl.col("number")
ORDERS = warehouse.tables(1, is_dirty=False)["orders"]
DAYS = pl.DataFrame({"day": pl.Series([0, 1, 1, 7, None], dtype=pl.Int8), "name": list("abcde"), "price": range(5)})
AGGREGATES = [
    *(getattr(column, name)() for column in (DAY, PRICE) for name in ("sum", "mean", "min", "max", "median")),
    *(getattr(DAY, name)() for name in ("count", "len", "null_count", "n_unique")),
    pl.len(),
    (DAY > 1).any(),
    (DAY > 1).all(),
    (DAY > 1).sum(),
    PRICE.filter(DAY > 0).sum(),
    DAY.filter(PRICE > 0).len(),
    DAY.drop_nulls().n_unique(),
    DAY.max() - DAY.min(),
    (PRICE - PRICE.mean()).abs().max(),
    PRICE.sum().over("day").max(),
    pl.col("day", "price").max().name.suffix("_most"),
]
BY_ORDER = [DAY.first(), PRICE.last(), DAY.shift(), PRICE.shift(-2), DAY.diff(), PRICE.cum_sum(), DAY.cum_count()]
STEPS = [
    *(lambda f, each=each: f.group_by("buyer").agg(each) for each in AGGREGATES),
    *(lambda f, each=each: f.select("number", "buyer", each.over("buyer")) for each in AGGREGATES),
    *(lambda f, each=each: f.with_columns(x=each.over("buyer", order_by="number")) for each in BY_ORDER),
    *(lambda f, how=how: f.with_columns(x=DAY.rank(how).over("buyer")) for how in ("average", "min", "dense")),
    lambda f: f.with_columns(x=NUMBER.rank("ordinal", descending=True).over("buyer")),
    lambda f: f.with_columns(x=PRICE.cum_sum(reverse=True).over("buyer", order_by=["day", "number"], descending=True)),
    lambda f: f.with_columns(
        x=DAY.shift().over("buyer", order_by="number"), y=DAY.cum_count().over("buyer", order_by="number")
    ),
    lambda f: f.group_by("buyer", late=DAY > 1).len(),
    lambda f: f.filter(PRICE.max().over("buyer", "day") == PRICE),
    lambda f: f.with_columns(pl.exclude("buyer") + 1, share=(PRICE - PRICE.min()).over("buyer")),
    *(lambda f, how=how: f.join(DAYS, on="day", how=how) for how in ("inner", "left", "semi", "anti")),
    lambda f: f.join(DAYS, left_on=DAY, right_on="price", suffix="2", nulls_equal=True),
    lambda f: f.join(DAYS, how="cross"),
    lambda f: f.with_columns(PRICE.sum().over("buyer").over("buyer", "day")),
]


def protect(frame, unit="buyer", **policy):
    return dpagg.protect(frame, "orders", unit=unit, ledger=dpagg.Ledger(), **policy)


def rows(step, frame):
    return step(protect(frame))._rows.frame.collect(engine="streaming")


@pytest.mark.parametrize("step", STEPS)
def test_the_rows_are_those_of_plain_polars(step):
    found, plain = (each.sort(each.columns) for each in (rows(step, ORDERS), step(ORDERS)))
    assert_frame_equal(found, plain, check_dtypes=False)


@pytest.mark.parametrize("seed", range(3))
def test_a_persons_rows_do_not_depend_on_the_others_or_on_their_order(seed):
    dirty = warehouse.tables(seed, is_dirty=True)["orders"]
    dirty = pl.concat([dirty, dirty.with_columns(PRICE / 3), dirty.head(5)])
    for place, step in enumerate(STEPS):
        alone = dirty.filter(buyer=place % 6).sample(fraction=1, shuffle=True, seed=seed)
        one, other = rows(step, dirty).filter(buyer=place % 6), rows(step, alone)
        assert Counter(map(repr, one.rows())) == Counter(map(repr, other.rows())), place


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda f: f.with_columns(PRICE.sum().over("day")), "across persons"),
        (lambda f: f.with_columns(PRICE.sum().over(pl.col("buyer") // 2)), "across persons"),
        (lambda f: f.with_columns(PRICE.sum().over("buyer") - PRICE.mean()), "the aggregate mean"),
        (lambda f: f.with_columns(buyer=DAY.max().over("buyer")), "overwrites the unit"),
        (lambda f: f.with_columns(PRICE.shift().over("buyer")), "order_by"),
        (lambda f: f.with_columns(PRICE.rank("random").over("buyer")), "random"),
        (lambda f: f.with_columns(PRICE.sum().over("buyer", mapping_strategy="explode")), "mapping_strategy"),
        (lambda f: f.with_columns(PRICE.map_batches(sorted, pl.Float64).over("buyer")), "Python function"),
        (lambda f: f.group_by("buyer").agg(PRICE.first()), "order of the rows"),
        (lambda f: f.group_by("buyer").agg(PRICE.std()), "order of the rows"),
        (lambda f: f.group_by("buyer").agg(PRICE.max().sum()), "not an aggregate"),
        (lambda f: f.join(DAYS, on="day", validate="1:m"), "what the private rows hold"),
        (lambda f: f.group_by("buyer").agg(PRICE), "needs an aggregate"),
        (lambda f: f.group_by(who="buyer", buyer="day").len(), "same name"),
        (lambda f: f.group_by("buyer").len().release(eps=1), "group of one person"),
        (lambda f: f.join(f, on="buyer"), "must be a public Polars frame"),
        (lambda f: f.join(ORDERS, on="day"), "reads the private rows"),
        (lambda f: f.join(DAYS, on="day", how="right"), "keeps public rows"),
        (lambda f: f.join(DAYS, on="day", how="full"), "keeps public rows"),
        (lambda f: f.join(DAYS, on="price"), "Float64, and is compared with Int64"),
        (lambda f: f.join(DAYS, on=DAY.rank()), "must be columns"),
    ],
)
def test_what_could_mix_persons_is_refused_by_name(step, cause):
    with pytest.raises(dpagg.UnsupportedQueryError, match=cause):
        step(protect(ORDERS))


def test_without_a_unit_a_row_counts_once():
    orders = protect(ORDERS, unit=None, public_keys={"name": ["a", "b"]})
    for step in (lambda: orders.join(DAYS, on="day"), lambda: orders.join(DAYS, how="cross")):
        with pytest.raises(dpagg.UnsupportedQueryError, match="repeats a key"):
            step()
    with pytest.raises(dpagg.UnsupportedQueryError, match="Give protect a unit"):
        orders.filter(PRICE.sum().over("buyer") > 0)
    found = orders.join(DAYS.head(2), on="day").group_by("name").len().release(eps=1000)
    assert found["len"].to_list() == [len(ORDERS.filter(day=day)) for day in (0, 1)]


def test_the_distribution_of_visits_per_patient():
    visits = protect(pl.DataFrame({"buyer": [*range(3000), *range(1000)]}), public_keys={"n": [1, 2]})
    found = visits.group_by("buyer").agg(n=pl.len()).group_by("n").len().release(eps=1000)
    assert dict(found.rows()) == pytest.approx({1: 2000, 2: 1000}, abs=3)
