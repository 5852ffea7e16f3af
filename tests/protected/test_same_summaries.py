"""Every engine gives the summaries that grouping in plain Python gives."""

import math
from decimal import Decimal

import numpy as np
import polars as pl
import pytest
from reference import as_lists

from dpagg.core.aggregates import Call

CALLS = [("trimmed_mean", "x", 20, -5, 60), ("mean", "d", 50, 0, 1e4), ("sum", "x", 90, -5, 60), ("count", "s", 1)]
CALLS += [("mean", "x", 1), ("sum", "d", 1), ("median", "x", 1), ("stddev", "d", 1, 0, 1e4)]


def random_case(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 1500))

    def some(values):
        return [values[place] for place in rng.integers(0, len(values), n)]

    data = pl.DataFrame(
        {
            "x": some([*np.rint(rng.normal(20, 30, int(rng.choice([3, 999]))) * 2**30) / 2**30, 0.0, None, math.nan]),
            "d": pl.Series(some([Decimal(int(v)) / 4 for v in rng.integers(0, 9999, 99)]), dtype=pl.Decimal(9, 2)),
            "s": pl.Series(some(["a", "b", "é", "", None]), dtype=pl.String),
            "i": pl.Series(some([[-3, 0, 7], [1, 5, None], [2**50, 1, 2]][seed % 3]), dtype=pl.Int64),
            "u": pl.Series(some([*range(60), None]), dtype=pl.Int64),
        },
        schema_overrides={"x": pl.Float64},
    ).sort(["x", "i", "u", "d"][seed % 4])
    public = [{}, {"s": ["a", "", None]}, {"s": ["a", "b"], "i": [0, 1, 2, None]}][rng.integers(3)]
    policy = {"public_keys": public, "private_keys": (1, 1e-9)} | ({"unit": "u", "max_groups": 15} if seed % 2 else {})
    return data, policy, [[], ["i"], ["s"], ["s", "i"]][rng.integers(4)]


def in_plain_python(data, policy, keys):
    groups, unit = {}, policy.get("unit")
    for number, row in enumerate(data.filter(pl.col("d") > 100).iter_rows(named=True)):
        listed = all(row[key] in policy["public_keys"].get(key, [row[key]]) for key in keys)
        if listed and not (unit and row[unit] is None):
            groups.setdefault(tuple(row[key] for key in keys), {}).setdefault(row[unit] if unit else number, []).append(
                row
            )
    is_chosen = any(key not in policy["public_keys"] for key in keys)
    found = {key: [summary(call, persons.values(), policy, keys) for call in CALLS] for key, persons in groups.items()}
    return {
        repr(key): (len(groups[key]) * is_chosen, [as_lists(each) for each in summaries])
        for key, summaries in found.items()
        if is_chosen or any(each.filled() for each in summaries)
    }


def summary(call, persons, policy, keys):
    name, x, *numbers = call
    public = [len(policy["public_keys"].get(key, range(99))) for key in keys]
    parts = min(policy.get("max_groups", 1), math.prod(public))
    aggregate = Call.of(name, **dict(zip(("eps", "a", "b"), numbers, strict=False))).split(parts)
    values = []
    for rows in persons:
        present = [0 if name == "count" else float(row[x]) for row in rows if row[x] is not None and row[x] == row[x]]
        if present:
            values.append(math.fsum(present) / (1 if name == "sum" else len(present)))
    return aggregate.scheme.of_runs(np.array(values, float))


@pytest.mark.parametrize("seed", range(24))
def test_summaries(protect, summaries, monkeypatch, seed):
    for name in ("dpagg.query.summaries", "dpagg.duckdb.protected", "dpagg.polars.aggregation"):
        monkeypatch.setattr(f"{name}.BATCH_ROWS", 100)
    data, policy, keys = random_case(seed)
    protect(data, **policy).run(*CALLS, keys=keys, above=("d", 100))
    assert summaries == [in_plain_python(data, policy, keys)]
