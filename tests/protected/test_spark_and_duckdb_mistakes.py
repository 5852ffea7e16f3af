"""In either SQL engine, a mistake is refused for free or gives NULL. It never wastes a charge."""

import duckdb
import pytest

import dpagg

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100
TABLE = "t AS SELECT id % 2 AS g, 'a' AS s, CAST('2020-01-01' AS TIMESTAMP) AS ts FROM range(5) r(id)"


@pytest.fixture(params=["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def engine(request):
    session = duckdb.connect() if request.param == "duckdb" else request.getfixturevalue("spark").newSession()
    session.sql(f"CREATE TEMP {'TABLE' if request.param == 'duckdb' else 'VIEW'} {TABLE}")
    return session


@pytest.fixture
def table(engine, ledger):
    return dpagg.protect(engine, "t", ledger=ledger, public_keys={"g": [0, 1], "s": ["a"]})


def rows(result):
    return result.fetchall() if isinstance(result, duckdb.DuckDBPyRelation) else list(map(tuple, result.collect()))


def over_release(query, where):
    return f"WITH r AS (SELECT g, s, {N} AS n FROM t WHERE {where} GROUP BY g, s) {query}"


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        (
            "SELECT 10 % sum(n), sum(10 % n), 1 % (SELECT max(n) FROM r), (SELECT n FROM r) FROM r ORDER BY 1 % max(n)",
            [(None,) * 4],
        ),
        ("SELECT DISTINCT 10 % n, 1 % sum(n) OVER (ORDER BY 1 % n), s = 5 FROM r", [(None,) * 3]),
        ("SELECT 10 % n, count(*) FROM r GROUP BY 10 % n HAVING 1 % sum(n) > 0 OR count(*) > 0", [(None, 2)]),
        ("SELECT count(*) FROM r a JOIN r b ON a.g % b.n = 1 OR CAST(a.s AS INT) = b.g", [(0,)]),
        ("SELECT count(*) FROM r a JOIN r b ON a.s = b.g", [(0,)]),
    ],
)
def test_an_error_in_the_outer_query_gives_null(table, query, expected):
    assert rows(table.sql(over_release(query, "false"))) == expected


@pytest.mark.parametrize(
    "query",
    [
        "SELECT (g + 1) * 2, 10 / sum(n) AS x, x + 1 FROM r GROUP BY r.g + 1 HAVING 9 / sum(n) > 0 ORDER BY 1",
        "SELECT g + 1 AS k, sum(n) / sum(sum(n)) OVER () FROM r GROUP BY ROLLUP (g + 1) ORDER BY k NULLS LAST",
        "SELECT a.g, (SELECT n FROM r c WHERE c.g = a.g) FROM r a JOIN r b ON a.g + 1 = b.g AND a.n / 2 > 1",
    ],
)
def test_a_guarded_outer_query_means_the_same(engine, table, query):
    query = over_release(query, "true")
    assert rows(table.sql(query)) == rows(engine.sql(query.replace(N, "count(*)")))


BAD_CONSTANTS = {
    "duckdb": [
        "s SIMILAR TO '('",
        "s ~ '('",
        "s.regexp_matches('(')",
        "regexp_replace(s, '(', s)",
        "string_split_regex(s, '(')",
        "s LIKE 'a' ESCAPE 'xx'",
        "s LIKE 'b!' ESCAPE '!'",
        "printf('%q', s)",
        "strftime(ts, '%Q')",
        "date_trunc('fortnight', ts)",
        "g + 1 // 0",
    ],
    "spark": [
        "date_format(ts, 'YYYY-MM')",
        "to_date(s, 'YYYY-MM')",
        "to_char(ts, 'YYYY')",
        "from_utc_timestamp(ts, 'Mars')",
        "s RLIKE '('",
        "split(s, '(')",
        r"s LIKE 'a\\b'",
        "format_string('%d', s)",
        "g + 1 / 0",
    ],
}


def test_a_bad_pattern_or_format_is_refused_for_free(engine, table, ledger):
    for value in BAD_CONSTANTS["duckdb" if isinstance(engine, duckdb.DuckDBPyConnection) else "spark"]:
        with pytest.raises(dpagg.UnsupportedQueryError, match=r"is not valid|cannot run"):
            table.sql(f"SELECT dp_count({value}, 1) FROM t")
    with pytest.raises(dpagg.UnsupportedQueryError, match="is not valid"):
        table.sql(over_release("SELECT regexp_extract(s, '(', 0) FROM r", "true"))
    assert not ledger.history()


def test_a_good_pattern_or_format_is_accepted(engine, table):
    values = ["s LIKE 'a%'", "regexp_replace(s, 'a', s)", "date_trunc('day', ts)", "printf('%s %d', s, g)"]
    if isinstance(engine, duckdb.DuckDBPyConnection):
        values += ["date_diff('day', ts, ts)", "s.regexp_matches('a')", "timezone('UTC', ts)", "format('{:d}', g)"]
    else:
        values += ["date_sub('2020-01-01', int(g))", "to_date(string(ts), 'yyyy-MM-dd HH:mm:ss')", "to_char(g, '9')"]
    query = f"SELECT {', '.join(f'dp_count({value}, 1000)' for value in values)} FROM t"
    assert rows(table.sql(query)) == [(5,) * len(values)]
