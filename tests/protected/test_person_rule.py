"""Below the final aggregate, a person's rows are the same whoever else is in the tables, and in whatever order."""

import os
import random
from collections import Counter
from dataclasses import replace

import duckdb
import pytest
import warehouse

import dpagg
from dpagg.checker.rewrite import persons, steady


def changed_queries(count):
    """Those that are accepted, and whether each changed the other persons' rows when one was removed."""
    with duckdb.connect() as con:
        for seed in range(count):
            rng, full = random.Random(seed), warehouse.tables(seed, is_dirty=True)
            warehouse.load(con, full)
            query = warehouse.random_query(rng, rng.choice([1, 1, 2]))
            try:
                read = warehouse.below(warehouse.protect(con), query, 3)
            except dpagg.UnsupportedQueryError:
                continue
            person, before = rng.randrange(6), read()
            fewer = warehouse.without(full, person)
            warehouse.load(
                con, {name: each.sample(fraction=1, shuffle=True, seed=seed) for name, each in fewer.items()}
            )
            yield query, Counter(repr(row) for row in before if row[-1] != person) != Counter(map(repr, read()))


def test_removing_a_person_changes_no_other_persons_rows():
    found = dict(changed_queries(int(os.environ.get("DPAGG_QUERIES", 200))))
    assert [query for query, has_changed in found.items() if has_changed] == []
    assert len(found) > 80


def across_persons(own, call, whole_row, window=steady.Steady.window):
    return window(own, replace(call, over=replace(call.over, partitions=call.over.partitions[:-1])), whole_row)


@pytest.mark.parametrize(
    "switched_off",
    [
        [(persons, "same_person", lambda *_: [])],
        [(steady.Steady, "window", across_persons)],
        [(persons, "breaks_ties", lambda _: False), (steady, "breaks_ties", lambda _: False)],
        [(steady.Steady, "_total", lambda _, call, __: steady.Form([call]))],
    ],
    ids=["joins match on the person", "windows keep to the person", "ties are broken", "sums are exact"],
)
def test_that_test_fails_when_a_check_is_off(monkeypatch, switched_off):
    for owner, name, stand_in in switched_off:
        monkeypatch.setattr(owner, name, stand_in)
    assert any(has_changed for _, has_changed in changed_queries(200))
