"""Each random query is refused for free, or agrees with plain DuckDB. Set DPAGG_QUERIES to run more of them."""

import os
import random
import warnings
from collections import Counter

import duckdb
import random_queries

import dpagg

QUERIES = int(os.environ.get("DPAGG_QUERIES", 450))
FIRST = int(os.environ.get("DPAGG_FIRST_SEED", 0))
# A count is exact but for a chance of 1e-100. The sum's noise has a scale of 0.01.
PLAIN = {"{count}": "count(*)", "{sum}": "coalesce(sum(least(greatest(coalesce", "{bounds}": ", 0), -9), 9)), 0)"}
PRIVATE = {
    "{count}": "dp_count(1, 1000)",
    "{sum}": "round(dp_sum",
    "{bounds}": ", 1000, -9, 9, keep_outliers := true))",
}


def filled(query, parts):
    for mark, text in parts.items():
        query = query.replace(mark, text)
    return query


def test_a_query_is_refused_or_agrees_with_duckdb(ledger):
    con, outcomes, wrong = duckdb.connect(config={"threads": 1}), Counter(), []
    con.execute(random_queries.SETUP)
    dpagg.register(con, ledger)
    policy, other = {"private_keys": (1000, 1e-9)}, dpagg.Ledger()
    tables = {name: dpagg.protect(con, name, **policy) for name in "tvw"}
    persons = {name: dpagg.protect(con, name, ledger=other, unit="u", max_groups=1, **policy) for name in "tvw"}
    for seed in range(FIRST, FIRST + QUERIES):
        query, name = random_queries.query(random.Random(seed))
        try:
            expected = Counter(con.execute(filled(query, PLAIN)).fetchall())
        except duckdb.Error:
            outcomes["invalid"] += 1
            continue
        for way, run in (("plug-in", con.sql), ("protected", tables[name].sql), ("persons", persons[name].sql)):
            paying = other if way == "persons" else ledger
            releases = paying.balance("t").releases
            try:
                with warnings.catch_warnings(action="ignore"):
                    found = Counter(run(filled(query, PRIVATE)).fetchall())
            except (duckdb.Error, dpagg.DPError) as error:
                found = expected if paying.balance("t").releases == releases else error
                outcomes[way, "refused"] += 1
            else:
                outcomes[way, "answered"] += 1
            wrong += [(way, seed, query, expected, found)] * (found != expected)
    print(outcomes)
    assert not wrong
    assert min(outcomes[way, "answered"] for way in ("plug-in", "protected", "persons")) > QUERIES / 3
