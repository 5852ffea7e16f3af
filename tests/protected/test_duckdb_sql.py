"""What protected SQL can express, and that nothing raw gets out of it."""

import datetime
import traceback

import pandas as pd
import pytest

import dpagg

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100
KEYS = {"state": ["a", "b", "c"], "decade": [0, 1], "region": ["north", "south"]}


@pytest.fixture
def con(con):
    con.execute(
        """
        CREATE TABLE regions AS FROM (VALUES ('a', 'north', 1), ('b', 'north', 2), (NULL, 'x', 3), (NULL, 'x', 4))
            t(state, region, n);
        CREATE TABLE codes AS SELECT unnest(['1', '01']) AS code;
        CREATE TABLE cased (state VARCHAR COLLATE nocase);
        CREATE TABLE secrets AS SELECT 'secret' AS word;
        CREATE VIEW peek AS SELECT max(income) AS top FROM people;
        CREATE MACRO yearly(x) AS 52 * x;
        CREATE MACRO me() AS user;
        CREATE MACRO richest() AS (SELECT max(income) FROM people);
        CREATE MACRO total(x) AS sum(x);
        CREATE MACRO everyone() AS TABLE FROM people;
        """
    )
    return con


@pytest.fixture(params=[None, "id"], ids=["rows", "persons"])
def people(con, request):
    return dpagg.protect(
        con, "people", public_keys=KEYS, public_tables=["regions", "codes", "cased"], unit=request.param
    )


# Each of these gives what DuckDB gives with count(*) in place of the dp_ call.
ACCEPTED = [
    f"SELECT {N} FROM people",
    f"SELECT state, {N} AS n FROM main.PEOPLE p WHERE p.age > 30 AND id % 7 <> 0 GROUP BY p.State ORDER BY 1",
    f"SELECT age // 10 AS decade, {N} FROM people WHERE age < 20 GROUP BY ALL ORDER BY ALL DESC",
    f"SELECT (age // 10) AS decade, decade * 10 AS low, {N} FROM people WHERE decade < 2 GROUP BY 1 ORDER BY low",
    f"SELECT age // 10 AS decade, {N} FROM people WHERE age < 20 GROUP BY age // 10 ORDER BY -(age // 10)",
    f"SELECT state AS s, age > 9 AS old, {N} FROM people GROUP BY (s, old) ORDER BY s DESC, old LIMIT 3 OFFSET 1",
    f"SELECT upper(state), {N} AS n FROM people WHERE id < 100 GROUP BY state HAVING n > 33 OR state = 'c' ORDER BY 1",
    f"SELECT {N} AS n FROM people WHERE id < 101 GROUP BY state HAVING {N} > 5 ORDER BY {N}, state",
    f"SELECT state, -{N} AS state2, 'x' AS label FROM people GROUP BY ALL ORDER BY state2, state",
    f"SELECT state, {N} / sum({N}) OVER (), rank() OVER (ORDER BY state DESC) FROM people GROUP BY 1 ORDER BY 1",
    f"SELECT state, {N} FROM people GROUP BY 1 QUALIFY row_number() OVER (ORDER BY state) = 2",
    f"SELECT DISTINCT {N} FROM people GROUP BY state",
    f"WITH a AS (SELECT state, yearly(income) AS pay FROM people WHERE age > 3), b(s, y) AS (FROM a) "
    f"SELECT s AS state, {N} FROM b WHERE y > 999 GROUP BY s ORDER BY s",
    f"SELECT {N} FROM (SELECT * EXCLUDE (id) REPLACE (age + 1 AS age) FROM (SELECT p.* FROM people p)) WHERE age = 1",
    f"SELECT {N} FROM (SELECT age + 1, id FROM people ORDER BY income) t(a) WHERE a = 1",
    f"SELECT sum(n), max(state) FROM (SELECT state, {N} AS n FROM people GROUP BY state) WHERE state <> 'c'",
    f"WITH r AS (SELECT state, {N} n FROM people GROUP BY 1) SELECT x.state, x.n - y.n FROM r x, r y ORDER BY ALL",
    f"SELECT region, {N} FROM people JOIN regions USING (state) GROUP BY ALL HAVING {N} > 0",
    f"SELECT {N} FROM people p LEFT JOIN regions r ON r.state = lower(p.state) AND n > 1 WHERE region IS NULL",
    f"FROM regions r JOIN people ON people.state = r.state SELECT {N} WHERE n = 2",
    f"WITH j AS (FROM people JOIN (FROM regions WHERE n < 2) USING (state)) SELECT {N} FROM j",
    f"SELECT region, c FROM (SELECT state, {N} AS c FROM people GROUP BY 1) JOIN regions USING (state) ORDER BY n",
    f"SELECT {N} / (SELECT count(*) FROM regions) FROM people",
    f"SELECT state.upper(), {N}, (SELECT max(n) FROM regions) FROM people GROUP BY state, age.abs() > 39 ORDER BY 1,2",
    f"SELECT {N} FROM (SELECT json_object('A', age > 9) AS j FROM people) GROUP BY upper(j -> 'A') = 'TRUE' ORDER BY 1",
    f"SELECT {N} FROM people WHERE DATE '2020-01-01' + age::INT BETWEEN '2020-01-05' AND '2020-02-01' AND age <> '7'",
    f"SELECT {N}::DOUBLE / 2, (row_number() OVER ())::INT FROM people HAVING CAST({N} AS INT) > 0",
    f"SELECT {N} FROM people WHERE regexp_matches(state, '[ab]') AND state.regexp_matches('a') AND age > abs(-3)",
    f"SELECT {N} FROM (FROM regions) JOIN (SELECT state AS s FROM people) ON state = s",
    f"SELECT {N} FROM people JOIN regions USING (state) JOIN regions r ON r.state = lower(people.state)",
    f"SELECT p.state, r.state, {N} FROM people p LEFT JOIN regions r USING (state) WHERE p.state < 'c' "
    f"GROUP BY ALL HAVING {N} > 0",
    f"SELECT -decade AS decade, {N} FROM (SELECT age // 40 AS decade FROM people) GROUP BY decade ORDER BY (decade)",
    f"SELECT decade // 2, {N} FROM (SELECT (age // 40)::HUGEINT AS decade FROM people) GROUP BY decade ORDER BY 2",
    f"SELECT (decade - 1).abs(), {N} FROM (SELECT age // 40 AS decade FROM people) GROUP BY decade ORDER BY 1",
    f"SELECT DISTINCT ON (state) 1 AS state, {N} FROM people GROUP BY people.state",
    f"SELECT decade + 1, {N} FROM (SELECT (age // 40)::BIGNUM AS decade FROM people) GROUP BY decade ORDER BY 2",
    f"SELECT {N} FROM (SELECT state AS str, 'z' AS text FROM people) WHERE str[1] = 'a' AND trim(FROM text) = 'z'",
    f"SELECT {N} FROM people WHERE age = 0 OR id % age = 0",
    f"SELECT {N} FROM people WHERE state = ANY(['a', 'b']) AND list_filter([age], lambda v: v.abs() > 9) <> []",
]


@pytest.mark.parametrize("query", ACCEPTED, ids=range(len(ACCEPTED)))
def test_accepted(con, people, ledger, query):
    assert people.sql(query).fetchall() == con.sql(query.replace(N, "count(*)")).fetchall()
    assert [event.epsilon for event in ledger.history()] == [1000]


def test_two_aggregations_are_one_charge(people, ledger):
    query = f"SELECT {N} / (SELECT {N} FROM people) FROM people WHERE id < 300 UNION ALL SELECT {N} FROM people"
    assert sorted(people.sql(query).fetchall()) == [(0.1,), (3000,)]
    assert [event.epsilon for event in ledger.history()] == [2000]


def test_a_result_is_finished(people, ledger):
    call = "dp_mean(income, 1, 0, 1000)"
    result = people.sql(f"SELECT state, {call} FROM people GROUP BY state HAVING {call} > 0 ORDER BY {call}")
    rows = result.fetchall()
    assert result.columns == ["state", call]
    assert rows == sorted(rows, key=lambda row: row[1]) == result.fetchall() == result.pl().rows()
    assert repr(result) == repr(result)
    result.create("published")
    assert ledger.balance("people").spent == 1


def test_parameters_stay_values(people):
    query = "SELECT dp_count(1, ?) + ?::INT, ? FROM people WHERE state = ? OR age - ? = 1 OR state IN ? OR ? > ?"
    text, day = "'; DROP TABLE people; --\\", datetime.date(2020, 1, 1)
    assert people.sql(query, [1000.0, -1, text, "a' OR true --", -1, ["z"], day, day]).fetchall() == [(37, text)]
    named = "SELECT dp_trimmed_mean(age, $eps, 0, 50 * 2, trim := $trim) FROM people"
    assert people.sql(named, {"eps": 100, "trim": 5}).fetchall()[0][0] == pytest.approx(39.2, abs=0.2)
    with pytest.raises(dpagg.ArgumentError, match="parameters"):
        people.sql(named, [1])


def joined(join):
    return f"SELECT {N} FROM people p {join}"


REFUSED = [
    ("SELECT income FROM people", "without noise"),
    ("FROM people", "without noise"),
    ("SELECT avg(income) FROM people", "without noise"),
    ("SELECT 1", "needs a dp_ call"),
    (f"SELECT *, {N} FROM people", r"SELECT \*"),
    (f"SELECT income, {N} FROM people GROUP BY state", "column income"),
    (f"SELECT p, {N} FROM people p", "column p"),
    (f"SELECT {N}, avg(income) FROM people", "aggregate avg"),
    (f"SELECT {N}, total(income) FROM people", "aggregate total"),
    (f"SELECT {N}, sum(count(*)) OVER () FROM people", "aggregate count"),
    (f"SELECT {N} FROM people GROUP BY state HAVING count(*) > 5", "aggregate count"),
    (f"SELECT {N} FROM people GROUP BY state ORDER BY max(income)", "aggregate max"),
    (f"SELECT {N} FROM people GROUP BY state ORDER BY income", "column income"),
    (f"SELECT {N} + (SELECT max(income) FROM people) FROM people", "without noise"),
    (f"SELECT {N} FROM people LIMIT (SELECT count(*) FROM people)", "without noise"),
    (f"SELECT {N} FROM people UNION ALL SELECT income FROM people", "without noise"),
    (f"FROM (SELECT {N} FROM people), people", "without noise"),
    (f"FROM (SELECT {N} FROM people) WHERE EXISTS (FROM people WHERE id = 7)", "without noise"),
    (f"FROM (SELECT {N} FROM people), secrets", "cannot read secrets"),
    (f"FROM (SELECT {N} FROM people), peek", "cannot read peek"),
    (f"FROM (SELECT {N} FROM people), duckdb_tables()", "duckdb_tables"),
    (f"FROM (SELECT {N} FROM people), query_table('people')", "query_table"),
    (f"FROM (SELECT {N} FROM people), everyone()", "everyone"),
    (f"FROM (SELECT {N} FROM people), (SUMMARIZE people)", "(?i)summarize|without noise"),
    (f"SELECT {N} + richest() FROM people", "richest"),
    (f"SELECT {N} || json_serialize_plan('FROM people') FROM people", "json_serialize_plan"),
    (f"SELECT {N} FROM people WHERE error(state) IS NULL", "error"),
    (f"SELECT {N} FROM people; FROM people", "one statement"),
    (f"CREATE TABLE t AS SELECT {N} FROM people", "must be a SELECT"),
    (f"EXPLAIN ANALYZE SELECT {N} FROM people", "must be a SELECT"),
    (f"WITH d AS (DELETE FROM people RETURNING *) SELECT {N} FROM d", "not a SELECT|cannot parse"),
    (f"SELECT {N} FROM regions", "must read people"),
    (f"SELECT {N} FROM (SELECT income - avg(income) OVER () FROM people)", "window"),
    (f"SELECT {N} FROM (SELECT rank() OVER (ORDER BY age) FROM people)", "window"),
    (f"SELECT {N} FROM (FROM people UNION ALL FROM people)", "UNION"),
    (f"SELECT {N} FROM (FROM people LIMIT 5)", "LIMIT"),
    (f"SELECT {N} FROM (SELECT {N} FROM people GROUP BY state)", "aggregate"),
    (f"SELECT {N} FROM people WHERE rowid = 1", "rowid"),
    (f"SELECT {N} FROM people GROUP BY ROLLUP (state)", "ROLLUP"),
    (f"SELECT {N} FROM people GROUP BY 4", "GROUP BY 4"),
    (f"SELECT {N} FROM people GROUP BY state COLLATE nocase", "collation"),
    (f"SELECT {N} FROM (SELECT state COLLATE nocase AS state FROM people) GROUP BY state", "collation"),
    (f"SELECT {N} FROM (SELECT age AS __dpagg_unit_0 FROM people)", "reserved"),
    (f"SELECT (SELECT {N} FROM people WHERE age = n) FROM regions", "cannot run"),
    (f"SELECT {N} FROM people WHERE nope > 1", "nope"),
    (f"SELECT upper({N}, 2) FROM people", "cannot run"),
    ("SELECT dp_mean(income, 1, 0, max(income)) FROM people", "must be a constant"),
    ("SELECT dp_mean(income, 1, 0) FROM people", "missing its argument b"),
    ("SELECT dp_count(*, 1) FROM people", r"dp_count\(1, eps\)"),
    (f"SELECT {N} FILTER (age > 1) FROM people", "FILTER"),
    (joined("JOIN people q USING (id)"), "exactly once"),
    (joined(", regions"), "no condition"),
    (joined("RIGHT JOIN regions USING (state)"), "RIGHT"),
    (joined("FULL JOIN regions USING (state)"), "FULL"),
    (joined("NATURAL JOIN regions"), "NATURAL"),
    (joined("POSITIONAL JOIN regions"), "POSITIONAL"),
    (joined("ASOF JOIN regions ON age >= n"), "ASOF"),
    (joined("JOIN regions ON age > n"), "no condition"),
    (joined("JOIN regions r ON r.state = p.state OR true"), "no condition"),
    (joined("JOIN regions r ON r.state = r.state"), "no condition"),
    (joined("JOIN regions r ON n = CAST(age + n AS INT)"), "no condition"),
    (joined("JOIN regions r ON r.region = p.state"), "repeats a value"),
    (
        f"SELECT {N} FROM (SELECT {{'s': {{'n': 1}}}} AS r FROM people) "
        "JOIN (SELECT n, {'n': n} AS s FROM regions) r ON r.n = r.s.n",
        "no condition",
    ),
    (joined("JOIN regions r ON r.n = r.n.abs()"), "no condition"),
    (joined("JOIN regions USING (state) JOIN regions r ON state = lower(p.state)"), "with its table's name"),
    (f"SELECT {N} FROM (FROM regions) JOIN (FROM people) ON n = unnamed_subquery.n", "cannot run"),
    (f"SELECT {N} FROM people r JOIN regions r ON r.n = 1", "same name"),
    (joined("JOIN (SELECT today() + n AS current_date FROM regions) r ON r.current_date = current_date"), "has too"),
    (joined("JOIN regions r ON r.n = list_transform([{'n': 1}], lambda r: r.n)[1]"), "has too"),
    (joined('JOIN (SELECT region || n AS "user" FROM regions) r ON r.user = me()'), "has too"),
    (joined("WHERE age > ARRAY(SELECT avg(age) FROM people)[1]"), "a subquery"),
    (joined("WHERE make_date(2020, 13, 1) + age::INT IS NULL"), "is not valid"),
    (joined("WHERE regexp_matches(state, '(')"), "is not valid"),
    (joined("WHERE (DATE '2020-01-01' + age::INT) AT TIME ZONE 'Nowhere' IS NULL"), "is not valid"),
    (joined("WHERE age > ('ten')"), "is not valid"),
    (joined("JOIN regions r ON r.state = p.state AND age > 'ten'::INT"), "is not valid"),
    (joined("WHERE now() AT TIME ZONE state IS NULL"), "as a constant"),
    (joined("WHERE date_part(state, TIME '10:00') = 1"), "as a constant"),
    (f"SELECT yearly({N}) FROM people", "only built-in"),
    ("SELECT dp_count(1, 'x'::INT) FROM people", "is not valid"),
    (joined("WHERE DATE '2020-01-01' + age::INT >= '01.01.2022'"), "is not valid"),
    (joined("WHERE p.age IN ('1', 'two')"), "is not valid"),
    (f"SELECT {N} FROM (SELECT DATE '2022-06-31' AS day FROM people)", "is not valid"),
    (joined("JOIN codes ON code = id"), "is VARCHAR, and is compared with BIGINT"),
    (joined("JOIN cased USING (state)"), "collation"),
    (joined("JOIN regions r ON r.state = p.state COLLATE nocase"), "collation"),
    (joined("JOIN (SELECT p.state AS s FROM regions) ON s = p.state"), "cannot run"),
    (f"SELECT {N} FROM regions LEFT JOIN people USING (state)", "too late"),
]


@pytest.mark.parametrize(("query", "message"), REFUSED, ids=[query[-70:] for query, _ in REFUSED])
def test_refused_by_name_and_free(con, ledger, query, message):
    people = dpagg.protect(con, "people", public_keys=KEYS, public_tables=["regions", "codes", "cased"])
    with pytest.raises((dpagg.UnsupportedQueryError, dpagg.ArgumentError), match=message):
        people.sql(query)
    assert not ledger.history()


@pytest.mark.parametrize("items", ["age AS id", "* REPLACE (age AS id)", "* EXCLUDE (id) RENAME (age AS id)"])
def test_the_unit_cannot_be_overwritten(con, items):
    with pytest.raises(dpagg.UnsupportedQueryError, match="overwrites the unit"):
        dpagg.protect(con, "people", unit="id").sql(f"SELECT {N} FROM (SELECT {items} FROM people)")


def test_renaming_columns_by_place_does_not_change_who_is_who(con):
    people = dpagg.protect(con, "people", unit="state")
    assert people.sql(f"SELECT {N} FROM (SELECT id FROM people t(state, id)) u(state)").fetchall() == [(3,)]


@pytest.mark.parametrize("table", ["people", "peek"])
def test_a_public_table_may_not_read_the_private_one(con, table):
    with pytest.raises(dpagg.ArgumentError, match="reads the private table"):
        dpagg.protect(con, "people", public_tables=[table])


def test_a_protected_view_is_checked_each_time_and_charges_its_file(con, ledger, tmp_path):
    con.sql("FROM people").write_parquet(str(tmp_path / "p.parquet"))
    con.execute(f"CREATE VIEW v AS FROM '{tmp_path}/p.parquet' WHERE id < 10")
    view = dpagg.protect(con, "v")
    assert view.sql(f"SELECT {N} FROM v").fetchall() == [(10,)]
    con.execute("CREATE OR REPLACE VIEW v AS FROM people, range(2)")
    with pytest.raises(dpagg.UnsupportedQueryError, match="a join"):
        view.sql(f"SELECT {N} FROM v")
    assert ledger.balance("v").spent == ledger.balance(tmp_path / "p.parquet").spent == 1000


@pytest.mark.parametrize("name", ["nowhere", "con", "query"])
def test_an_unknown_table_is_named(con, name):
    with pytest.raises(dpagg.ArgumentError, match=f"no table or view named {name}"):
        dpagg.protect(con, name)


def test_require_budget_carries_over_from_register(con):
    dpagg.register(con, require_budget=True)
    with pytest.raises(dpagg.BudgetExceededError, match="no budget"):
        dpagg.protect(con, "people").sql(f"SELECT {N} FROM people")


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("SELECT dp_count(CAST(s AS INT), 1000) FROM t", 299),
        ("SELECT dp_count(v, 1000) FROM (SELECT s::INT AS v FROM t)", 299),
        ("SELECT dp_count(s, 1000) FROM (SELECT * REPLACE (s::INT AS s) FROM t)", 299),
        ("SELECT dp_count(coalesce(s::INT, 0), 1000) FROM t", 300),
        ("SELECT dp_count(ln(length(s) - 6), 1000) FROM t WHERE length(s) = 1", 0),
        ("SELECT dp_count(9223372036854775806 + length(s), 1000) FROM t", 299),
        (f"SELECT {N} FROM t WHERE s = 5", 299),
        (f"SELECT {N} FROM t WHERE replace(s, '5', 'true')", 299),
        (f"SELECT {N} FROM t WHERE s = 5 OR s <> '5'", 300),
        (f"SELECT 100 // {N} FROM t WHERE false", None),
        (f"SELECT ('x' || n)::INT FROM (SELECT {N} AS n FROM t)", None),
        (f"SELECT {N} FROM t WHERE strptime(s, '%d') IS NOT NULL", 299),
        (f"SELECT sum(n) FROM (SELECT {N} AS n FROM t GROUP BY s::INT > 0)", 299),
        (f"SELECT {N} FROM t JOIN regions ON n = s::INT - 4", 299),
    ],
)
def test_a_value_that_would_raise_becomes_null(con, query, expected):
    con.execute("CREATE TABLE t AS SELECT if(range = 7, 'secret', '5') AS s FROM range(300)")
    assert dpagg.protect(con, "t", public_tables=["regions"]).sql(query).fetchall() == [(expected,)]


def test_an_error_in_a_view_is_replaced_and_the_charge_stays(con, ledger):
    con.execute("CREATE VIEW broken AS SELECT word::INT AS x FROM secrets")
    with pytest.raises(dpagg.DPError, match="withheld") as caught:
        dpagg.protect(con, "broken").sql("SELECT dp_mean(x, 1, 0, 9) FROM broken")
    assert caught.value.__context__ is caught.value.__cause__ is None
    assert "'secret'" not in "".join(traceback.format_exception(caught.value))
    assert ledger.balance("broken").spent == 1


def test_an_enum_never_shows_its_values(con):
    con.register("t", pd.DataFrame({"g": pd.Categorical(["common"] * 200 + ["secret"])}))
    table = dpagg.protect(con, "t", private_keys=(1, 1e-9))
    result = table.sql(f"SELECT g, {N} FROM t GROUP BY g")
    assert (result.fetchall(), str(result.types[0])) == ([("common", 200)], "VARCHAR")
    for key in ("enum_range(g)::VARCHAR", "typeof(g)", "enum_code(g)", "g + 1", "g < 'x'"):
        with pytest.raises(dpagg.UnsupportedQueryError) as caught:
            table.sql(f"SELECT {key}, {N} FROM t GROUP BY 1")
        assert "secret" not in str(caught.value)
    with pytest.raises(dpagg.UnsupportedQueryError, match="public_keys"):
        dpagg.protect(con, "t").sql(f"SELECT g, {N} FROM t GROUP BY g")


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT {N} FROM (SELECT coalesce(level, level) AS e FROM t) WHERE e < 'mid'",
        f"SELECT sum({N}) OVER (ORDER BY level) FROM t GROUP BY level",
        f"SELECT level, {N} FROM t GROUP BY level ORDER BY 1 LIMIT 1",
        f"SELECT level, {N} FROM t GROUP BY level ORDER BY 1 OFFSET 1",
        f"SELECT * FROM (SELECT level, {N} FROM t GROUP BY level) ORDER BY 1 LIMIT 1",
        f"SELECT r.* FROM (SELECT level, {N} FROM t GROUP BY level) r ORDER BY ALL LIMIT 1",
        f"SELECT first(n ORDER BY level) FROM (SELECT level, {N} AS n FROM t GROUP BY level)",
        f"SELECT arg_max(n, e) FROM (SELECT level, {N} FROM t GROUP BY level) r(e, n)",
    ],
)
def test_relying_on_an_enums_order_is_refused(con, query):
    con.execute("CREATE TABLE t (level ENUM('low', 'mid', 'high'))")
    with pytest.raises(dpagg.UnsupportedQueryError, match="enum's order"):
        dpagg.protect(con, "t", private_keys=(1, 1e-9)).sql(query)


def test_an_enum_can_be_ordered_by_hand(con):
    con.execute("CREATE TABLE t AS SELECT state::ENUM('c', 'b', 'a') AS level FROM people")
    query = f"""WITH r(e, n) AS (SELECT level, {N} FROM t GROUP BY 1)
                FROM r WHERE n > 0 ORDER BY CASE e WHEN 'c' THEN 1 ELSE 2 END LIMIT 1"""
    assert dpagg.protect(con, "t", public_keys={"level": KEYS["state"]}).sql(query).fetchall() == [("c", 1000)]


def test_an_enum_that_the_query_leaves_out_does_not_matter(con):
    con.execute("CREATE TABLE t AS SELECT state, 'x'::ENUM('x') AS level FROM people")
    table = dpagg.protect(con, "t", public_keys=KEYS, public_tables=["regions"])
    query = f"SELECT * FROM (SELECT state, {N} FROM t GROUP BY 1) JOIN regions USING (state) ORDER BY 1 LIMIT 1"
    assert table.sql(query).fetchall() == [("a", 1000, "north", 1)]


def test_a_left_join_keeps_the_two_sides_of_using_apart(people):
    query = "SELECT dp_count(p.state, 1000), dp_count(r.state, 1000) FROM people p LEFT JOIN regions r USING (state)"
    assert people.sql(query).fetchall() == [(3000, 2000)]


@pytest.mark.parametrize(
    ("setting", "item"),
    [
        ("TimeZone = 'America/New_York'", "DATE '2020-01-01' + decade::INT >= TIMESTAMPTZ '2020-01-01 03:00:00+00'"),
        ("integer_division = true", "decade / 2"),
        ("default_order = 'DESC'", "decade"),
    ],
)
def test_the_connections_settings_hold_after_the_release_too(con, setting, item):
    con.execute(f"SET {setting}")
    query = f"SELECT {item}, {N} FROM (SELECT age // 40 AS decade FROM people) GROUP BY decade ORDER BY 1, 2"
    released = dpagg.protect(con, "people", public_keys=KEYS).sql(query).fetchall()
    assert released == con.sql(query.replace(N, "count(*)")).fetchall()


@pytest.mark.parametrize("month", [datetime.date(2020, 2, 1), datetime.datetime(2020, 2, 1)])
def test_a_listed_date_is_in_the_keys_time_zone(con, month):
    con.execute("SET TimeZone = 'America/New_York'; CREATE TABLE t AS SELECT TIMESTAMPTZ '2020-02-10' AS t FROM people")
    table = dpagg.protect(con, "t", public_keys={"month": [month]})
    result = table.sql(f"SELECT date_trunc('month', t) AS month, {N} AS n FROM t GROUP BY 1")
    assert result.project("month::DATE::VARCHAR, n").fetchall() == [("2020-02-01", 3000)]
    zoned = dpagg.protect(con, "t", public_keys={"day": [datetime.datetime(2020, 2, 10, tzinfo=datetime.UTC)]})
    with pytest.raises(dpagg.ArgumentError, match="no time zone"):
        zoned.sql(f"SELECT t::TIMESTAMP AS day, {N} FROM t GROUP BY 1")


def test_wide_integer_keys_sort_as_numbers(con):
    people = dpagg.protect(con, "people", public_keys={"h": [10, 2]})
    assert people.sql(f"SELECT age::HUGEINT AS h, {N} FROM people GROUP BY h").fetchall() == [(2, 38), (10, 38)]


def test_a_struct_cannot_bring_in_another_unit(con):
    forged = """from_json('{"__dpagg_unit_2":' || id || '}', '{"__dpagg_unit_2":"INT"}')"""
    query = f"SELECT {N} FROM (SELECT z.* FROM (SELECT {forged} AS z FROM people))"
    assert dpagg.protect(con, "people", unit="state").sql(query).fetchall() == [(3,)]


def test_calls_that_differ_only_once_eps_is_split_are_not_merged(con, ledger):
    people = dpagg.protect(con, "people", unit="id", max_groups=3, public_keys=KEYS)
    people.sql(
        "SELECT dp_trimmed_mean(age, 1, 0, 99, trim := 70), dp_trimmed_mean(age, 1, 0, 99) FROM people GROUP BY state"
    )
    assert ledger.balance("people").spent == 2


def test_an_error_late_in_the_stream_is_not_taken_for_its_end(con):
    con.execute(
        """CREATE TABLE long AS SELECT if(range = 999_999, 'secret', '1') AS s FROM range(1_000_000);
           CREATE VIEW late AS SELECT s::INT AS x FROM long"""
    )
    with pytest.raises(dpagg.DPError, match="withheld"):
        dpagg.protect(con, "late").sql("SELECT dp_count(x, 1) FROM late")


def test_with_a_unit_keep_outliers_needs_max_groups(con):
    query = "SELECT dp_sum(age, 1000, 0, 80, keep_outliers := true) FROM people"
    with pytest.raises(dpagg.ArgumentError, match="max_groups"):
        dpagg.protect(con, "people", unit="id").sql(query)
    assert dpagg.protect(con, "people", unit="id", max_groups=1).sql(query).fetchall()[0][0] == pytest.approx(
        117_700, abs=3
    )
