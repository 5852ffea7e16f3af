"""A small shop of three private tables and a public one, and random queries on it."""

import random

import polars as pl

import dpagg
from dpagg.checker.protected import prepare

POLICY = {
    "unit": "id",
    "linked": {"orders": "buyer", "items": ("of_order", "orders", "number")},
    "public_tables": ["goods"],
    "private_keys": (1, 1e-9),
}
FLOATS = [0.1, 0.2, 0.3, 0.7, -0.0, 0.0, 1e15, -1e15]


def tables(seed, *, is_dirty):
    """Dirty ones have repeated and dangling keys, NULL units, and values that overflow a sum."""
    rng, odd = random.Random(seed), [None, 99] * is_dirty

    def frame(rows, **choices):
        columns = {name: [rng.choice(each) for _ in range(rows)] for name, each in choices.items()}
        return pl.DataFrame(columns, {name: pl.Float64 if name == "price" else pl.Int64 for name in columns})

    persons, numbers, small = [*range(6), *odd], [*range(9 if is_dirty else 20), *odd], [0, 1, 2, 3, None]
    prices = [*FLOATS * 4, 1e308, float("nan")] if is_dirty else [0.5, 0.25, 3.0, -2.0, None]
    people = frame(9, id=persons, age=small)
    orders = frame(20, number=numbers, buyer=persons, day=small, price=prices)
    return {
        "people": people if is_dirty else people.with_columns(id=pl.int_range(9)),
        "orders": orders if is_dirty else orders.with_columns(number=pl.int_range(20)),
        "items": frame(30, of_order=numbers, good=small, price=prices),
        "goods": frame(5, good=small, size=small),
    }


def without(shop, person):
    """An item that also reaches someone else is theirs too, and stays."""
    orders = shop["orders"].filter(pl.col("buyer").ne_missing(person))
    only_theirs = set(shop["orders"]["number"]) - set(orders["number"]) - {None}
    items = shop["items"].filter(~pl.col("of_order").is_in(only_theirs).fill_null(False))
    return shop | {"people": shop["people"].filter(pl.col("id").ne_missing(person)), "orders": orders, "items": items}


def load(con, shop):
    for name, frame in shop.items():
        con.execute(f"DROP TABLE IF EXISTS {name}")
        con.from_arrow(frame.to_arrow()).create(name)


def protect(source, **changes):
    return dpagg.protect(source, "people", ledger=dpagg.Ledger(), **POLICY | changes)


def below(shop, query, columns):
    """A function that gives what a final aggregate would read of this query: its columns, and then the person."""
    names = ", ".join(f"c{place}" for place in range(columns))
    text = f"SELECT dp_count(1, 1) FROM ({query}) q({names}) GROUP BY {names}"
    (block,) = prepare(text, None, None, shop._engine, shop._policy).split.blocks.values()
    wanted = [*(f"k{place}" for place in range(columns)), "u"]
    return lambda: list(zip(*shop._engine.fetch(block.rows).select(wanted).to_pydict().values(), strict=True))


def random_query(rng, depth):
    """Its columns are k, a key that may tell the person, then a whole number a and a float f. Many are unsafe."""
    if not depth:
        return rng.choice(
            [
                "SELECT id AS k, age AS a, age / 2 AS f FROM people",
                "SELECT buyer AS k, day AS a, price AS f FROM orders",
                *["SELECT number AS k, day AS a, price AS f FROM orders"] * 3,
                *["SELECT of_order AS k, good AS a, price AS f FROM items"] * 2,
                "SELECT number AS k, good AS a, i.price AS f FROM items i JOIN orders ON of_order = number",
                "SELECT number AS k, good AS a, o.price AS f FROM orders o LEFT JOIN items ON of_order = number",
                "SELECT good AS k, size AS a, size / 2 AS f FROM goods",
            ]
        )
    x, y = f"({random_query(rng, depth - 1)}) x", f"({random_query(rng, rng.randrange(depth))}) y"
    on = rng.choice(["x.k = y.k"] * 6 + ["x.k = y.k AND x.a < y.a", "x.a = y.a", "x.k = y.k OR x.a = y.a"])
    by = rng.choice(["k"] * 5 + ["k, a", "a"])
    whole = rng.choice(["count(*)", "count(DISTINCT a)", "sum(a)", "min(a)", "count(*) FILTER (WHERE f > 0)"])
    real = rng.choice(["sum(f)", "sum(f)", "avg(f)", "max(f)", "median(f)", "min(f)"])
    ranked = rng.choice(["row_number()", "row_number()", "rank()", "ntile(2)", "lag(a)", "first_value(a)"])
    return rng.choice(
        [
            f"SELECT x.k, y.a, x.f + y.f AS f FROM {x} {rng.choice(['', 'LEFT', 'RIGHT', 'FULL'])} JOIN {y} ON {on}",
            f"SELECT y.k, x.a, y.f FROM {x}, {y} WHERE {on}",
            f"SELECT k, y.a, x.f FROM {x} FULL JOIN {y} USING (k)",
            f"SELECT k, size AS a, f FROM {x} {rng.choice(['', 'LEFT'])} JOIN goods ON good <= a",
            f"SELECT * FROM {x} WHERE {rng.choice(['', 'NOT'])} EXISTS (SELECT 1 FROM {y} WHERE {on})",
            f"SELECT * FROM {x} WHERE k {rng.choice(['', 'NOT'])} IN (SELECT k FROM {y} WHERE a > 0)",
            f"SELECT k, (SELECT {whole} FROM {y} WHERE {on}) AS a, f FROM {x}",
            f"SELECT k, a, (SELECT {rng.choice([real, 'f'])} FROM {y} WHERE {on}) AS f FROM {x}",
            *[f"SELECT k, {whole} AS a, {real} AS f FROM {x} GROUP BY {by}"] * 2,
            f"SELECT k, {ranked} OVER (PARTITION BY {by} ORDER BY a) AS a, f FROM {x}",
            f"SELECT k, a, {real} OVER (PARTITION BY {by} ORDER BY a ROWS 1 PRECEDING) AS f FROM {x}",
            f"SELECT DISTINCT k, a % 2 AS a, f FROM {x}",
            f"SELECT * FROM {x} UNION {rng.choice(['ALL', ''])} SELECT * FROM {y}",
            f"SELECT k, unnest([a, a + 1]) AS a, f FROM {x} WHERE a <> 1",
        ]
    )
