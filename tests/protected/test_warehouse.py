"""Several private tables, and steps within a person, give the plain engine's rows or are refused by name."""

from collections import Counter

import duckdb
import polars as pl
import pytest
import warehouse

import dpagg

CLEAN = warehouse.tables(1, is_dirty=False)
# Each has two columns.
ON_BOTH = [
    "SELECT age, day FROM people JOIN orders ON id = buyer",
    "SELECT age, size FROM people, orders, items i, goods g WHERE id = buyer AND of_order = number AND i.good = g.good",
    "SELECT good, price FROM items WHERE price BETWEEN 0.25 AND 3 AND good IN (1, 2.0, 2.5)",
    "SELECT day, 1 + day FROM orders WHERE NOT (day < 1.5 OR day >= 3) OR number = 1e0",
    "SELECT age, count(number) FROM people LEFT JOIN orders ON id = buyer AND day > 1 GROUP BY id, age",
    "SELECT age, day FROM orders FULL JOIN people ON id = buyer AND day > age",
    "SELECT day, size FROM orders CROSS JOIN goods",
    "SELECT day, size FROM orders LEFT JOIN goods ON good < day",
    "SELECT day, price FROM orders WHERE EXISTS (SELECT * FROM items WHERE of_order = number AND good > day)",
    "SELECT day, price FROM orders WHERE NOT EXISTS (SELECT * FROM items WHERE of_order = number)",
    "SELECT age, age + 1 FROM people WHERE id NOT IN (SELECT buyer FROM orders WHERE day = 1)",
    "SELECT day, price FROM orders WHERE number IN (SELECT of_order FROM items GROUP BY 1 HAVING sum(price) > 1)",
    "SELECT day, price FROM orders WHERE day IN (SELECT good FROM goods) AND day < (SELECT max(size) FROM goods)",
    "SELECT age, (SELECT count(*) FROM orders WHERE buyer = id) FROM people",
    "SELECT day, price FROM orders o WHERE price > (SELECT avg(price) FROM orders WHERE buyer = o.buyer)",
    "SELECT sum(price), count(DISTINCT day) FROM orders GROUP BY buyer HAVING count(*) > 1",
    "SELECT median(price), max(day) FILTER (WHERE price > 0) FROM orders GROUP BY buyer",
    "SELECT day, a FROM (SELECT DISTINCT buyer, day, 1 + day AS a FROM orders) d",
    "SELECT day, rank() OVER (PARTITION BY buyer ORDER BY day) FROM orders",
    "SELECT day, day - lag(day) OVER (PARTITION BY buyer ORDER BY number) FROM orders",
    "SELECT day, sum(price) OVER (PARTITION BY buyer ORDER BY number ROWS 1 PRECEDING) FROM orders",
    "SELECT day, price FROM orders UNION ALL SELECT good, price FROM items",
    "WITH o AS (SELECT * FROM orders WHERE day > 0) SELECT a.day, b.day FROM o a JOIN o b USING (buyer)",
]
ON_DUCKDB = [
    "SELECT day, r FROM orders, (SELECT row_number() OVER () AS r FROM goods)",
    "SELECT day, unnest([day, 7]) FROM orders",
    "SELECT day, e FROM orders, unnest([day, 7]) t(e)",
    "SELECT day, price FROM orders QUALIFY row_number() OVER (PARTITION BY buyer ORDER BY number) = 1",
    "SELECT DISTINCT ON (buyer) day, price FROM orders ORDER BY number DESC",
    "SELECT DISTINCT ON (buyer) day, price FROM orders ORDER BY ALL DESC",
    "SELECT day, struct_pack(price).price FROM orders",
    "SELECT day, to_json(struct_pack(DAY))::TEXT FROM orders",
    "SELECT day, list_transform([day], lambda each: struct_pack(each))[1].each FROM orders",
    "SELECT 1 AS k, lag(count(*), 1) OVER (PARTITION BY buyer ORDER BY day) FROM orders GROUP BY buyer, k, day",
    "SELECT day, price FROM orders SEMI JOIN items ON of_order = number",
]
ON_SPARK = [
    "SELECT day, explode(array(day, 7)) FROM orders",
    "SELECT day, e FROM orders LATERAL VIEW explode(array(day, 7)) t AS e",
    "SELECT day, price FROM orders LEFT ANTI JOIN items ON of_order = number",
]
REFUSED = {
    "people JOIN orders ON age = day": "age = day is not an equality of the unit",
    "people JOIN orders ON id = number": "could mix two persons",
    "people, orders": "no condition matches them",
    "people JOIN orders ON id = buyer OR age = day": "through OR",
    "people JOIN goods ON id = good JOIN orders ON buyer = good": "a public table cannot",
    "people JOIN orders ON CAST(id AS BOOLEAN) = CAST(buyer AS BOOLEAN)": "has a cast",
    "people JOIN orders ON id IS NOT DISTINCT FROM buyer": "NULL-safe",
    "(SELECT age AS id FROM people) p JOIN orders ON id = buyer": "overwrites the unit",
    "people JOIN (SELECT day AS buyer FROM orders) o ON id = buyer": "could mix two persons",
    "people JOIN orders o(buyer, b) ON id = buyer": "could mix two persons",
    "orders WHERE price > (SELECT avg(price) FROM orders)": r"the aggregate avg\(price\), across persons",
    "orders WHERE day IN (SELECT age FROM people)": "could mix two persons",
    "orders WHERE EXISTS (SELECT 1 FROM people)": "could mix two persons",
    "(SELECT rank() OVER (PARTITION BY day ORDER BY price) AS r FROM orders) o": "the window .* across persons",
    "(SELECT * FROM orders LIMIT 3) o": "LIMIT",
    "people FULL JOIN (orders a CROSS JOIN orders b) ON id = a.buyer AND id = b.buyer": "could mix two persons",
    "goods LEFT JOIN items USING (good)": "keeps or drops public rows",
    "goods WHERE EXISTS (SELECT 1 FROM items WHERE items.good = goods.good)": "keeps or drops public rows",
    "(SELECT good FROM items UNION ALL SELECT good FROM goods) g": "a public branch",
    "(SELECT first(day) AS d FROM orders GROUP BY buyer) o": "depend on the order",
    "(SELECT stddev(price) AS d FROM orders GROUP BY buyer) o": "depend on the order",
}
REFUSED_ON_DUCKDB = {
    "people ASOF JOIN orders ON id = buyer AND age >= day": "ASOF",
    "people POSITIONAL JOIN orders": "POSITIONAL",
    "people WHERE alias(age) = 'age'": "cannot see a column's name",
    "(SELECT ['a'::ENUM('a')] AS l FROM people UNION ALL SELECT NULL FROM orders) WHERE len(l) > 0": "holds an enum",
}


@pytest.fixture
def con():
    with duckdb.connect() as connection:
        warehouse.load(connection, CLEAN)
        yield connection


def on_spark(spark, shop):
    for name, frame in shop.items():
        spark.createDataFrame(frame.to_arrow()).createOrReplaceTempView(name)
    return warehouse.protect(spark)


def rows_of(shop, query):
    return Counter(row[:2] for row in warehouse.below(shop, query, 2)())


@pytest.mark.parametrize("query", ON_BOTH + ON_DUCKDB)
def test_the_rows_below_the_aggregate_are_duckdbs(con, query):
    plain = Counter(con.sql(query).fetchall())
    assert rows_of(warehouse.protect(con), query) == plain
    assert plain


@pytest.mark.spark
def test_the_rows_below_the_aggregate_are_sparks(spark):
    shop = on_spark(spark, CLEAN)
    for query in ON_BOTH + ON_SPARK:
        assert rows_of(shop, query) == Counter(map(tuple, spark.sql(query).collect())), query


@pytest.mark.spark
def test_spark_gives_dirty_rows_the_persons_that_duckdb_does(spark, con):
    warehouse.load(con, dirty := warehouse.tables(2, is_dirty=True))
    shops = on_spark(spark, dirty), warehouse.protect(con)
    for query in [
        "SELECT a.day, b.day FROM orders a JOIN orders b USING (number)",
        "SELECT count(*), sum(price) FROM items GROUP BY of_order",
        "SELECT good, row_number() OVER (PARTITION BY of_order ORDER BY good NULLS LAST) FROM items",
    ]:
        one, other = (Counter(warehouse.below(shop, query, 2)()) for shop in shops)
        assert one == other, query
    assert (
        len(shops[0].sql("SELECT count(*), avg(day) FROM items, orders WHERE of_order = number", eps=1).collect()) == 1
    )


def assert_refused(shop, source, cause):
    with pytest.raises(dpagg.UnsupportedQueryError, match=cause):
        shop.sql(f"SELECT count(*) FROM {source}", eps=1)
    assert not shop.ledger.history()


@pytest.mark.parametrize(("source", "cause"), (REFUSED | REFUSED_ON_DUCKDB).items())
def test_what_could_mix_persons_is_refused_by_name(con, source, cause):
    assert_refused(warehouse.protect(con), source, cause)


@pytest.mark.spark
def test_spark_refuses_the_same(spark):
    shop = on_spark(spark, CLEAN)
    for source, cause in REFUSED.items():
        assert_refused(shop, source, cause)


def test_each_use_of_a_window_breaks_its_ties_alike(con):
    first = "WITH f AS (FROM orders QUALIFY row_number() OVER (PARTITION BY buyer) = 1)"
    shop, persons = warehouse.protect(con), CLEAN["orders"]["buyer"].n_unique()
    joined = rows_of(shop, f"{first} SELECT a.day, a.price FROM f a JOIN f b USING (number)")
    counts = rows_of(shop, f"{first} SELECT day, (SELECT count(*) FROM orders WHERE number = f.number) FROM f")
    assert (joined.total(), {count for _, count in counts}) == (persons, {1})


def test_a_linked_row_is_copied_to_each_person_that_it_reaches(con):
    orders = pl.DataFrame({"number": [1, 1, 1, 2, None], "buyer": [5, 5, 6, None, 7]})
    warehouse.load(con, {"orders": orders, "items": pl.DataFrame({"of_order": [1, 2, 3, None]})})
    assert sorted(warehouse.below(warehouse.protect(con), "SELECT of_order FROM items", 1)()) == [(1, 5), (1, 6)]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"unit": None}, "needs unit="),
        ({"linked": {"orders": "price"}}, "must have the same type"),
        ({"linked": {"orders": "nobody"}}, "must be one of orders's columns"),
        ({"linked": {"items": ("of_order", "orders", "number")}}, "do not lead to people"),
        ({"linked": {"orders": ("buyer", "people")}}, "must map each table"),
        ({"linked": {"people": "id"}}, "is the protected table"),
        ({"public_tables": ["items"]}, "reads the private table"),
    ],
)
def test_a_bad_link_is_named(con, changes, cause):
    with pytest.raises(dpagg.ArgumentError, match=cause):
        warehouse.protect(con, **changes)


@pytest.mark.parametrize("names", [["NUMBER", "number"], ["Number", "NUMBER", "number"]])
def test_a_key_in_another_case_cannot_take_a_links_place(con, names):
    con.execute("DROP TABLE orders").register("orders", pl.DataFrame({name: [1] for name in ["buyer", *names]}))
    with pytest.raises(dpagg.ArgumentError, match="but for their case"):
        warehouse.protect(con)


def test_a_numbered_name_is_not_taken_for_a_renamed_one(con):
    con.execute("ALTER TABLE people RENAME id TO ID; ALTER TABLE people RENAME age TO id_2")
    assert warehouse.protect(con).sql("SELECT count(*) FROM people", eps=1000).fetchall() == [(9,)]


@pytest.mark.parametrize(
    "query",
    [
        "SELECT sum(price), min(price) FROM orders GROUP BY buyer",
        "SELECT count(*), count_if(day IS NULL) FROM orders GROUP BY buyer",
        "SELECT number, year(strptime(2000 + number || ' UTC', '%Y %Z') + INTERVAL 9 DAY) FROM orders",
    ],
)
def test_a_macro_cannot_capture_a_call_that_dpagg_writes(con, query):
    plain = Counter(con.sql(query).fetchall())
    con.execute("""CREATE MACRO isnan(x) AS true; CREATE MACRO round(x) AS 1e30; CREATE MACRO "/"(a, b) AS 7;
        CREATE MACRO count(x) AS sum(count_star()) OVER (); CREATE MACRO try_strptime(a, b) AS NULL::TIMESTAMPTZ""")
    assert rows_of(warehouse.protect(con), query) == plain


@pytest.mark.parametrize(
    "query", ["median(day) FROM orders", "sum(m) FROM (SELECT median(day) m FROM orders GROUP BY buyer)"]
)
def test_a_macro_with_an_aggregates_name_is_refused(con, query):
    con.execute("CREATE MACRO median(x) AS first(x)")
    with pytest.raises(dpagg.UnsupportedQueryError, match="taken the name of the aggregate median"):
        warehouse.protect(con).sql(f"SELECT {query}", eps=1)


@pytest.mark.parametrize(
    ("kind", "persons"),
    [
        ("UUID", [f"{start}000000-0000-0000-0000-000000000000" for start in ("aa", "ab", "ff")]),
        ("TIMETZ", ["01:00:00+00", "01:00:00+01", "03:00:00+05"]),
        ("BIT", ["01", "1", "000000000"]),
    ],
)
def test_no_persons_id_fails_the_read_by_its_order(con, ledger, kind, persons):
    con.execute(f"SET default_collation = 'da'; CREATE TABLE t AS SELECT unnest({persons})::{kind} AS id")
    table = dpagg.protect(con, "t", unit="id", ledger=ledger)
    assert table.sql("SELECT count(DISTINCT id) FROM t", eps=1000).fetchall() == [(3,)]


def test_a_text_is_read_as_the_typed_constant_beside_it(con, ledger):
    con.execute("CREATE TABLE t AS SELECT range AS id, DATE '2020-01-01' + range::INT AS d FROM range(5)")
    query = "SELECT id, d FROM t WHERE d BETWEEN '2020-01-01 12:00:00' AND TIMESTAMP '2020-01-03'"
    table = dpagg.protect(con, "t", unit="id", ledger=ledger, private_keys=(1, 1e-9))
    assert rows_of(table, query) == Counter(con.sql(query).fetchall())


def test_there_is_one_account_and_a_linked_tables_own_budget_holds_too(con):
    shop = warehouse.protect(con)
    shop.sql("SELECT count(*) FROM items", eps=1)
    assert [each.table_name for each in shop.ledger.history()] == ["people"]
    shop.ledger.set_budget("orders", epsilon=0.5)
    with pytest.raises(dpagg.BudgetExceededError):
        shop.sql("SELECT count(*) FROM items", eps=1)


def test_one_table_gives_the_distribution_of_visits_per_patient(con, ledger):
    con.execute("CREATE TABLE visits AS SELECT range % 3000 AS patient FROM range(4000)")
    visits = dpagg.protect(con, "visits", unit="patient", ledger=ledger, public_keys={"n": [1, 2]})
    query = "SELECT n, count(*) FROM (SELECT count(*) AS n FROM visits GROUP BY patient) GROUP BY n"
    assert dict(visits.sql(query, eps=1000).fetchall()) == pytest.approx({1: 2000, 2: 1000}, abs=3)
