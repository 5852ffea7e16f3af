"""Which statements the plug-in accepts, and that each accepted one draws once per group and charge."""

import duckdb
import pytest

from dpagg.checker.statement import Statement
from dpagg.duckdb import tickets
from dpagg.ledger.names import Accounts

M = "dp_trimmed_mean(income, 1, 0, 1000)"
BY_STATE = f"SELECT state, {M} AS m FROM people GROUP BY state"


@pytest.fixture
def con(con):
    con.execute(
        f"""
        CREATE TABLE states AS SELECT unnest(['a', 'b', 'c']) AS name, 1 AS n;
        CREATE TABLE results (state VARCHAR, m DOUBLE);
        CREATE VIEW adults AS SELECT * FROM people WHERE age >= 18 AND state LIKE '_' AND id NOT IN (1, 2);
        CREATE VIEW renamed (s, pay) AS SELECT upper(state), list_transform([income], lambda v: v * 2)[1] FROM adults;
        CREATE VIEW doubled AS FROM people UNION ALL FROM people;
        CREATE VIEW means AS {BY_STATE};
        CREATE MACRO yearly(x) AS 52 * x;
        CREATE MACRO or_null(x) AS 2 * nullif(x, 0);
        CREATE MACRO weighted(x) AS x, (x, w) AS sum(x * w);
        CREATE MACRO me() AS user;
        CREATE MACRO position_of(x) AS list_transform([x], lambda v: rowid)[1];
        CREATE MACRO headcount() AS (SELECT {{'list': [count(*)]}} FROM people).list[1];
        CREATE MACRO centred(x) AS x - (SELECT avg(income) FROM people);
        CREATE MACRO ranked(x) AS rank() OVER (ORDER BY x);
        CREATE MACRO twice(x) AS unnest([x, x]);
        CREATE MACRO indirect(x) AS twice(x) + 1;
        CREATE MACRO jitter(x) AS x + random();
        CREATE MACRO mine(x) AS dp_trimmed_mean(x::DOUBLE, 1, 0, 1);
        CREATE MACRO cbrt(x) AS x - avg(x) OVER ();
        CREATE TEMP MACRO sign(x) AS (SELECT max(income) FROM people);
        CREATE MACRO both_halves() AS TABLE FROM doubled;
        CREATE SCHEMA other;
        CREATE MACRO other.sqrt(x) AS x - avg(x) OVER ();
        CREATE VIEW other.roots AS SELECT sqrt(income) AS income FROM memory.main.people;
        CREATE MACRO other.plus(x) AS list_transform([main.abs(x)], lambda V: v + 1)[1];
        CREATE MACRO qualified(x) AS other.plus(x);
        CREATE MACRO trim(x) AS (SELECT max(age) FROM people);
        CREATE SEQUENCE counter;
        """
    )
    return con


# Each of these has three groups.
ACCEPTED = [
    BY_STATE,
    f"FROM people SELECT state, {M} GROUP BY ALL ORDER BY ALL",
    f"SELECT id % 3 AS k, {M}, avg(income), count(*) FROM main.People p WHERE p.age > 3 GROUP BY 1 LIMIT 5",
    f"SELECT state, {M.upper()} FROM (SELECT * EXCLUDE (id) FROM (FROM adults) ORDER BY age) GROUP BY state",
    "SELECT s, dp_trimmed_mean(pay, 2 / 2, -1e3, 1e3 * 2, trim := 3, smoothing => 0.1) FROM renamed GROUP BY s",
    f"WITH a(state, income) AS (SELECT state, income FROM people), b AS MATERIALIZED (FROM a) "
    f"SELECT {M} FROM b GROUP BY state",
    f"WITH people AS (FROM people WHERE age > 3) {BY_STATE}",
    f"WITH unused AS (FROM doubled) {BY_STATE}",
    "SELECT dp_trimmed_mean(yearly(nullif(income, 0)) + if(age > 3, 1, 0), 1, 0, 9) FROM people GROUP BY state.upper()",
    "SELECT dp_trimmed_mean(CASE WHEN age > 3 THEN coalesce(income, 0) END, 1, 0, 9) FROM people GROUP BY state",
    f"SELECT state, (SELECT count(*) FROM states) AS n, {M} FROM people GROUP BY 1",
    f"SELECT {M} FROM people WHERE extract(dow FROM DATE '2020-01-01' + age::INT) < 9 GROUP BY state",
    f"SELECT lag(state IGNORE NULLS) OVER (ORDER BY state), {M} FROM people GROUP BY state",
    f'SELECT (SELECT n FROM states WHERE name = state) AS "its size", {M} FROM people GROUP BY state',
    f"SELECT state, {M} / nullif((SELECT sum(n) FROM states), 0) FROM people GROUP BY ALL",
    f"SELECT {M} FROM people WHERE ({{'list': [age]}}).list[1] >= ARRAY[0, 1][1] GROUP BY state",
    f"WITH a AS (FROM people) (SELECT {M} FROM a WHERE qualified(age) > 0 GROUP BY state)",
    f"SELECT state, nullif(sum(age), 0) / (SELECT count(*) FROM states), {M} FROM people GROUP BY ALL",
    f"SELECT yearly({M}), geomean(income + 1) FROM people GROUP BY state",
    f"SELECT state FROM people GROUP BY state HAVING {M} > 0",
    f"SELECT state FROM people GROUP BY state ORDER BY {M}",
    f"SELECT m IN (1, 2), nullif(m, 0), CASE m WHEN 1 THEN 1 WHEN 2 THEN 2 END FROM ({BY_STATE})",
    f"SELECT coalesce({M}, 0) FROM people GROUP BY state",
    f"SELECT DISTINCT round({M} / (SELECT sum(n) FROM states), 3) FROM people GROUP BY state",
    f"SELECT DISTINCT {M} FROM people GROUP BY state",
    f"SELECT {M} AS m FROM people GROUP BY state ORDER BY m LIMIT 2",
    f"SELECT {M} AS m FROM people GROUP BY state QUALIFY rank() OVER (ORDER BY state) < 9",
    f"SELECT * FROM ({BY_STATE}) WHERE m > 0 AND m < 1e9",
    f"SELECT m, m + m, unnest([m, m]), rank() OVER (ORDER BY m) FROM ({BY_STATE}) WHERE m BETWEEN 0 AND 1e9",
    f"WITH r AS ({BY_STATE}) SELECT x.m - y.m FROM r x, r y",
    f"SELECT name, m FROM states JOIN ({BY_STATE}) ON name = state AND m > n",
    f"SELECT m, range FROM ({BY_STATE}), range(5000)",
    f"SELECT (SELECT max(m) FROM ({BY_STATE})) + n FROM states",
    f"SELECT (SELECT max(n) FROM states WHERE n < m), m > ANY (FROM range(5000)) FROM ({BY_STATE})",
    "SELECT n IN (SELECT m FROM means), EXISTS (FROM states WHERE n > 0) FROM states",
    f"SELECT state, avg(m) FROM ({BY_STATE}) GROUP BY ROLLUP (state)",
    "SELECT m FROM states JOIN means ON name = state",
    f"CREATE TABLE kept AS {BY_STATE}",
    f"INSERT INTO results {BY_STATE}",
    "WITH r AS (FROM means) INSERT INTO results FROM r",
    f"SET VARIABLE best = (SELECT max(m) FROM ({BY_STATE}))",
    f"SUMMARIZE {BY_STATE}",
    f"SELECT 1; /* ; */ {BY_STATE}; -- done",
]


@pytest.mark.parametrize("query", ACCEPTED)
def test_accepted(con, ledger, draws, query):
    con.execute(query).fetchall()
    assert sum(draws) == 3
    assert [(event.table_name, event.epsilon) for event in ledger.history()] == [("people", 1)]


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT {M}, {M} FROM people GROUP BY state",
        f"{BY_STATE} HAVING {M} > -1",
        f"{BY_STATE} UNION ALL {BY_STATE}",
        f"WITH r AS NOT MATERIALIZED ({BY_STATE}) SELECT x.m - y.m FROM r x, r y",
        "SELECT dp_trimmed_mean(COLUMNS('income|age'), 1, 0, 1000) FROM people GROUP BY state",
        f"SELECT nullif((SELECT max(m) FROM ({BY_STATE})), -1)",
        f"SELECT {M} BETWEEN -1 AND 1e9 FROM people GROUP BY state",
        f"SELECT state FROM people GROUP BY state HAVING {M} BETWEEN -1 AND 1e9",
        f"SELECT {M} // 1, {M} IS NULL, greatest({M}, 1), [{M}] FROM people GROUP BY state",
        f"SELECT {M} IN (SELECT range FROM range(5000)) FROM people GROUP BY state",
        f"SELECT {M} > ANY (SELECT range FROM range(5000)) FROM people GROUP BY state",
        f"SELECT {M} / sum({M}) OVER (), lag({M}) OVER (ORDER BY state) FROM people GROUP BY state",
        f"SELECT count(*) OVER (ORDER BY {M} RANGE 5 PRECEDING) FROM people GROUP BY state",
        f"SELECT count(*) OVER (PARTITION BY {M} > 3 ORDER BY state) FROM people GROUP BY state",
        f"SELECT rank() OVER w, sum(1) OVER w FROM people GROUP BY state WINDOW w AS (ORDER BY {M})",
        f"SELECT DISTINCT ON ({M}) state FROM people GROUP BY state",
        f"SELECT (state, {M}) IN (('a', 1), ('b', 2)) FROM people GROUP BY state",
        f"SELECT ({M}, 1) > (3, 4) FROM people GROUP BY state",
        f"SELECT {M} = ANY([1, 2, 3]) FROM people GROUP BY state",
        f"SELECT ({{'m': {M}}}).m FROM people GROUP BY state",
        f"SELECT struct_pack(*COLUMNS('state')), try({M}) FROM people GROUP BY state",
    ],
)
def test_no_shape_draws_more_than_it_pays_for(con, ledger, draws, query):
    try:
        con.execute(query).fetchall()
    except duckdb.Error:
        assert not ledger.history()
    assert sum(draws) <= 3 * ledger.balance("people").spent


def over(source):
    return f"SELECT {M} FROM {source}"


def of(value):
    return f"SELECT dp_trimmed_mean({value}, 1, 0, 1000) FROM people"


OLDEST = "age >= (SELECT max(age) FROM people)"
REFUSED = [
    (over("people, states"), "a join"),
    (over("people JOIN states ON name = state"), "a join"),
    (over("(people JOIN states ON name = state)"), "a join"),
    (over("(FROM people JOIN states ON name = state)"), "a join"),
    (over("people SEMI JOIN states ON name = state"), "a join"),
    (over("people, unnest([1, 2])"), "a join"),
    (over("doubled"), "UNION"),
    (over("(FROM people EXCEPT FROM adults)"), "EXCEPT"),
    (f"WITH people AS (FROM main.people UNION ALL FROM adults) {BY_STATE}", "UNION"),
    (over("(SELECT unnest([income, income]) AS income FROM people)"), "unnest"),
    (over("(SELECT income, regexp_split_to_table('a b', ' ') FROM people)"), "unnest"),
    (over("(SELECT indirect(income) AS income FROM people)"), "unnest"),
    (over("(SELECT income - avg(income) OVER () AS income FROM people)"), "window"),
    (over("(SELECT rank() OVER (ORDER BY income) AS income FROM people)"), "window"),
    (over("(FROM people QUALIFY row_number() OVER () < 9)"), "window"),
    (over("(SELECT DISTINCT income FROM people)"), "DISTINCT"),
    (over("(FROM people LIMIT 9)"), "LIMIT"),
    (over("((FROM people) LIMIT 9)"), "LIMIT"),
    (over("(FROM people OFFSET 9)"), "OFFSET"),
    (over("people USING SAMPLE 9"), "a sample"),
    (over("adults TABLESAMPLE 50%"), "a sample"),
    (over("people WHERE random() < 0.5"), "random"),
    (over("(SELECT sum(income) AS income FROM people GROUP BY age)"), "aggregate"),
    (over("(SELECT geomean(income + 1) AS income FROM people)"), "aggregate"),
    (over("(SELECT m AS income FROM means)"), "aggregate"),
    (over("(UNPIVOT people ON income, age INTO NAME k VALUE income)"), "(PIVOT|pivot)"),
    (over("people WHERE age > (SELECT avg(age) FROM people)"), "a subquery"),
    (over("people WHERE state IN (SELECT name FROM states)"), "a subquery"),
    (over("people WHERE EXISTS (FROM people WHERE id = 7)"), "a subquery"),
    (over("people WHERE rowid < 9"), "rowid"),
    (over("people WHERE rowid.abs() < 9"), "rowid"),
    ("SELECT dp_mean(income, 1, income.abs(), income.abs() + 1) FROM people GROUP BY income", "must be a constant"),
    ("SELECT dp_mean(COLUMNS('age|state'), 1, 0, 9) FROM people", "needs numbers"),
    (f"SELECT age > (SELECT avg(age) FROM people), {M} FROM people GROUP BY (1)", "a subquery"),
    (f"SELECT (SELECT max(age) FROM people) AS top, {M} FROM people WHERE age < top.abs()", "a subquery"),
    (f"SELECT {OLDEST}, {M} FROM people GROUP BY *", "a subquery"),
    (f"SELECT {OLDEST}, {M} FROM people GROUP BY 01", "a subquery"),
    (f"SELECT * REPLACE ({OLDEST} AS age), {M} FROM people GROUP BY id, state, income, 4", "a subquery"),
    (f"SELECT * REPLACE ({OLDEST} AS age, count(*) AS id), {M} FROM people GROUP BY ALL", "(a subquery|aggregate)"),
    (f"SELECT (SELECT max(age) FROM people) AS current_date, {M} FROM people WHERE age >= current_date", "a subquery"),
    (f'SELECT {OLDEST} AS "is old", {M} FROM people GROUP BY "is old"', "a subquery"),
    (f"SELECT weighted({OLDEST}), {M} FROM people GROUP BY 1", "a subquery"),
    (f"SELECT pg_get_expr({OLDEST}, sum(age)), {M} FROM people GROUP BY ALL", "a subquery"),
    (f'SELECT (SELECT count(*) FROM people) AS "user", {M} FROM people WHERE me() = 3000', "a subquery"),
    (over("people WHERE age > ARRAY(SELECT avg(age) FROM people)[1]"), "a subquery"),
    (f"SELECT {M}, ARRAY(SELECT dp_count(1, 1) FROM states)[1] FROM people", "same table"),
    (f"SELECT (SELECT list(age) FROM people) AS text, {M} FROM people WHERE text[1] < 500", "a subquery"),
    (f"SELECT (SELECT max(age) FROM people) AS m, {M} FROM people WHERE len(range(99)[: :m]) > 1", "a subquery"),
    (over("people WHERE len(range(20)[: :abs(rowid + 1)]) > 2"), "rowid"),
    (over("people /*/* */ -- */ , states\n"), "a join"),
    (f'WITH "people\u2028p" AS (FROM doubled) SELECT {M} FROM people\u2028p', "UNION"),
    (over("people WHERE trim(age) < 500"), "trim"),
    (over("people WHERE headcount() = 3000"), "headcount"),
    (over("people WHERE position_of(age) < 9"), "position_of"),
    (over("people GROUP BY people.rowid % 2"), "rowid"),
    (over("people GROUP BY ROLLUP (state)"), "ROLLUP"),
    (over("people GROUP BY CUBE (state, age)"), "CUBE"),
    (over("people GROUP BY GROUPING SETS ((state), (state))"), "GROUPING SETS"),
    (over("both_halves()"), "both_halves"),
    (over("query('FROM doubled')"), "query"),
    (over("other.roots"), "sqrt"),
    (over("range(9) t(income)"), "must read a table"),
    (over("(VALUES (1)) t(income)"), "must read a table"),
    (f"SELECT age > (SELECT avg(age) FROM people) AS old, {M} FROM people GROUP BY ALL", "a subquery"),
    (f"SELECT (SELECT max(age) FROM people) AS top, {M} FROM people WHERE age < top", "a subquery"),
    (f"SELECT unnest([1, 2]) + {M} FROM people", "unnest"),
    (f"SELECT indirect({M}) FROM people", "unnest"),
    (f"SELECT ({over('people')} WHERE state = name) FROM states", "correlated"),
    (f"SELECT ({over('people')} HAVING n > 0) FROM states", "correlated"),
    (f"FROM states s, ({over('adults')} WHERE age > s.n)", "correlated"),
    (f"FROM states, LATERAL ({over('people')} WHERE age > n)", "correlated"),
    (
        f"WITH RECURSIVE r(i, m) AS (SELECT 0, 0.0 UNION ALL SELECT i + 1, ({over('people')}) FROM r WHERE i < 5) "
        "SELECT * FROM r",
        "recursive",
    ),
    (f"{over('people')} UNION ALL SELECT dp_trimmed_mean(n, 1, 0, 1) FROM states", "same table"),
    (over("people WHERE centred(income) > 0"), "centred"),
    (over("people WHERE sign(income) > 0"), "sign"),
    (f"SELECT (SELECT max(m) + n FROM ({BY_STATE})) FROM states", "correlated"),
    ("SELECT (SELECT m FROM means WHERE state = name) FROM states", "correlated"),
    (f"SELECT (SELECT {M} AS $$c FROM people) --$$ FROM people WHERE age > n) FROM states", "correlated"),
    ("FROM states WHERE EXISTS (FROM means WHERE m > n)", "correlated"),
    (f"SELECT {M} > ANY (FROM range(5000)) FROM people", "ANY"),
    (f"SELECT {M} IN (1, 2) FROM people", "or IN"),
    (f"SELECT {M} / nullif(dp_count(1, 1), 0) FROM people", r"inside nullif.*outer query"),
    (f"SELECT or_null({M}) FROM people", "inside or_null"),
    (f"SELECT ({M} + 1).or_null() FROM people", "inside or_null"),
    (f"SELECT CASE {M} WHEN -1 THEN 1 WHEN -2 THEN 2 END FROM people", "CASE"),
    (over("(SELECT ranked(income) AS income FROM people)"), "ranked"),
    (over("(SELECT cbrt(income) AS income FROM people)"), "cbrt"),
    (over("(SELECT jitter(income) AS income FROM people)"), "jitter"),
    (over("(SELECT nextval('counter') AS income FROM people)"), "nextval"),
    (over("people WHERE stats(income)::VARCHAR LIKE '%999%'"), "stats"),
    ("SELECT mine(income) FROM people", "mine"),
    (f"{over('people')} UNION ALL SELECT mine(n) FROM states", "mine"),
    ("SELECT income.dp_trimmed_mean(1, 0, 9) FROM people", "plain call"),
    ("SELECT dp_trimmed_mean(income, 1, 0, 9, trim := count(*) // 10) FROM people", "trim .* must be a constant"),
    ("SELECT dp_trimmed_mean(income, 1, 0, max(income)) FROM people", "b .* must be a constant"),
    ("SELECT dp_trimmed_mean(income, 1, 0, (SELECT max(income) FROM people)) FROM people", "must be a constant"),
    ("SELECT dp_trimmed_mean(income, age + 1, 0, 9) FROM people GROUP BY age", "eps .* must be a constant"),
    (f"SELECT {M}, dp_trimmed_mean(income, 1, 9, 0) FROM people", "a < b"),
    (f"SELECT {M}, dp_trimmed_mean(income, 1, 4 + 5, 0) FROM people", "a < b"),
    (f"SELECT {M}, dp_trimmed_mean(state, 1, 0, 9) FROM people", "needs numbers"),
    (f"{over('people')} UNION ALL SELECT dp_trimmed_mean(age, 0, 0, 9) FROM people", "eps must be"),
    (f"PREPARE p AS {BY_STATE}; EXECUTE p", "not in EXECUTE"),
    (f"EXPLAIN ANALYZE {BY_STATE}", "not in EXPLAIN"),
    (f"UPDATE states SET n = ({over('people')})", "not in UPDATE"),
    ("SELECT _dpagg_ticket('trimmed_mean', true, ['1', '0', '1', NULL, NULL, NULL, NULL])", "_dpagg_ticket"),
    ("SELECT _dpagg_release([1.0], 1, 'forged')", "not a ticket"),
    (over("(FROM " * 101 + "people" + ")" * 101), "100 levels"),
    (over("people") + " -- " + "x" * 2**20, "1 MB"),
]


@pytest.mark.parametrize(("query", "construct"), REFUSED, ids=lambda text: text[:100])
def test_refused_by_name_and_free(con, ledger, draws, query, construct):
    with pytest.raises(duckdb.InvalidInputException, match=f"Error: .*{construct}"):
        con.execute(query).fetchall()
    assert not ledger.history()
    assert not draws


@pytest.mark.parametrize(
    "query", [f"SELECT {M} > ANY (FROM range(5000)) FROM people", f"SELECT unnest([1, 2]) + {M} FROM people"]
)
def test_a_second_draw_is_stopped_even_if_the_checker_misses_it(con, draws, monkeypatch, query):
    monkeypatch.setattr(tickets, "check_statement", lambda *_: Statement(Accounts(("people",)), 1, ()))
    with pytest.raises(duckdb.InvalidInputException, match="asked twice"):
        con.execute(query).fetchall()
    assert sum(draws) <= 1


@pytest.mark.parametrize(
    "call",
    [
        f"{M} OVER ()",
        f"{M} FILTER (age > 3)",
        "dp_trimmed_mean(DISTINCT income, 1, 0, 1000)",
        "dp_trimmed_mean(centred(income), 1, 0, 9)",
    ],
)
def test_what_duckdb_itself_rejects_is_free(con, ledger, call):
    with pytest.raises(duckdb.Error):
        con.execute(f"SELECT {call} FROM people").fetchall()
    assert not ledger.history()


def test_ninety_levels_are_followed(con, ledger):
    con.execute(over("(FROM " * 90 + "people" + ")" * 90)).fetchall()
    assert ledger.balance("people").spent == 1


def test_a_python_function_may_see_noisy_values_but_not_rows(con, ledger):
    con.create_function("batchwise", lambda x: x, ["DOUBLE"], "DOUBLE", type="arrow")
    with pytest.raises(duckdb.InvalidInputException, match="batchwise"):
        con.execute(of("batchwise(income)")).fetchall()
    con.execute(f"SELECT batchwise({M}) FROM people").fetchall()
    assert ledger.balance("people").spent == 1


def test_two_calls_are_paid_for_together_or_not_at_all(con, ledger):
    ledger.set_budget("people", epsilon=1.5)
    for query, values in (
        (f"{BY_STATE} UNION ALL {BY_STATE}", []),
        ("SELECT m / (SELECT avg(m) FROM means) FROM means", []),
        (f"WITH r AS NOT MATERIALIZED ({BY_STATE}) SELECT x.m - y.m FROM r x, r y", []),
        ("SELECT dp_trimmed_mean(age, $1, 0, 9), dp_trimmed_mean(income, $1, 0, 9) FROM people", [1]),
    ):
        with pytest.raises(duckdb.InvalidInputException, match="needs 2"):
            con.execute(query, values).fetchall()
    assert ledger.balance("people").spent == 0


def test_a_query_with_no_groups_still_pays(con, ledger):
    assert con.execute(f"{over('people')} WHERE age > 200 GROUP BY state").fetchall() == []
    assert ledger.balance("people").spent == 1


def test_a_bad_cell_in_the_value_is_skipped(con):
    value = "CAST(CASE WHEN id = 7 THEN 'n/a' ELSE '5' END AS INT)"
    assert con.execute(of(value)).fetchall()[0][0] == pytest.approx(5, abs=0.1)


def test_hugeint(con):
    query = "SELECT dp_trimmed_mean(1e30::HUGEINT + id, 1, 0, 1e31) FROM people"
    assert con.execute(query).fetchall()[0][0] == pytest.approx(1e30, rel=1e-3)


def test_rows_are_counted_with_a_constant(con):
    assert con.execute("SELECT dp_count(1, 100) FROM people GROUP BY state").fetchall() == [(1000,)] * 3
    assert con.execute("SELECT dp_count(1, 100) FROM people WHERE false").fetchall() == [(0,)]


def test_a_value_may_use_an_alias_of_the_select_list(con, ledger):
    items = "age // 40 + 2 AS k, age > 39 AS old, 'x' || k AS label, if(old, 'nan', '1')::DOUBLE AS odd"
    calls = "round(dp_mean(k, 1000)), round(dp_mean(old, 1000, 0, 1)), dp_count(label, 1000), dp_count(odd, 1000)"
    found = con.execute(f"SELECT {items}, {calls} FROM people GROUP BY 1, 2 ORDER BY 1").fetchall()
    assert [row[4:] for row in found] == [(2, 0, 1520, 1520), (3, 1, 1480, 0)]
    with pytest.raises(duckdb.BinderException):
        con.execute("SELECT upper(state) AS s, dp_mean(s, 1) FROM people GROUP BY 1")
    assert ledger.balance("people").releases == 4


def test_a_misspelt_column_is_named(con):
    with pytest.raises(duckdb.BinderException, match='"incme" not found'):
        con.execute(of("incme"))


def test_a_variant_is_counted_whatever_it_holds_and_is_not_taken_for_a_number(con, ledger):
    con.execute("CREATE VIEW v AS SELECT nullif(state, 'a')::VARIANT AS x, NULL AS nothing FROM people")
    with pytest.raises(duckdb.InvalidInputException, match="needs numbers"):
        con.execute("SELECT dp_mean(x, 1, 0, 9) FROM v").fetchall()
    assert not ledger.history()
    query = "SELECT dp_count(x, 100), dp_count(nothing, 100), dp_mean(NULL, 1, 0, 9) <= 9 FROM v"
    assert con.execute(query).fetchall() == [(2000, 0, True)]
