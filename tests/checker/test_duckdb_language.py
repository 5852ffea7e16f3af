"""DuckDB's SQL means to the checker what it means to DuckDB, and what the checker cannot read is refused."""

import json

import duckdb
import pytest

import dpagg
from dpagg.checker.tree import nodes
from dpagg.duckdb import assumptions, language, parser, reader

N = "dp_count(1, 1000)"  # exact, but for a chance of 1e-100


@pytest.fixture
def con(con):
    con.execute(
        """CREATE TABLE t AS SELECT range x, range % 2 g, [range] l, 'ab' s, '{"ab":1}'::JSON j FROM range(10);
           CREATE TABLE results (g BIGINT PRIMARY KEY, "values" BIGINT)"""
    )
    return con


@pytest.fixture(params=["plug-in", "protected"])
def run(request, con):
    return (
        con.sql if request.param == "plug-in" else dpagg.protect(con, "t", public_keys={"g": [0, 1], "k": [0, 1]}).sql
    )


def levels(count, last="a.n + b.n - a.n"):
    ctes = (f"c{i + 1} AS (SELECT {last} AS n FROM c{i} a, c{i} b)" for i in range(count))
    return f"WITH c0 AS (SELECT {N} AS n FROM t), {', '.join(ctes)} FROM c{count}"


@pytest.mark.parametrize(
    "query",
    [
        f"SELECT g AS k, {N} FROM t WHERE len([k for k in l if k > 5]) > 0 GROUP BY k ORDER BY k",
        f"SELECT {N} FROM t WHERE (DATE '2020-01-01'::TIMESTAMP)::TEXT LIKE '%00:00'",
        f"SELECT {N} FROM t WHERE x NOT IN (1) < (g = 1)",
        f"SELECT {N} FROM t WHERE (j ->> '$..ab') IS NOT NULL",
        f"SELECT {N} FROM t WHERE map([1], [x])[1] > 2 AND l && [3, 4, 5]",
        f"SELECT {N} FROM t WHERE {' OR '.join(f'x = {3 * i}' for i in range(900))}",
        f"SELECT {N} FROM t WHERE {' + '.join('x' * 400)} > 2000",
        f"SELECT {N} FROM t WHERE (CASE WHEN g = 1 THEN l END)[1] > 2 AND (s COLLATE nocase)[1] = 'a'",
        f"SELECT {N} FROM t WHERE x > ALL([1, 2]) AND current_date > DATE '2000-01-01'",
        f"(SELECT g, {N} FROM t GROUP BY g ORDER BY g LIMIT 2) ORDER BY g DESC",
        f"SELECT {N}, current_date, ARRAY(SELECT 1), (FROM (VALUES (2))), (FROM unnest([3])) FROM t",
        f"SELECT g AS k, {N} FROM t WHERE list_transform([10], lambda g: k)[1] < 2 GROUP BY k ORDER BY k",
        levels(12),
        f"SELECT {N} FROM {'(FROM ' * 90}t{')' * 90}",
    ],
    ids=range(14),
)
def test_duckdbs_result(con, run, query):
    assert run(query).fetchall() == con.sql(query.replace(N, "count(*)")).fetchall()


def test_the_work_is_in_proportion_to_the_length(con, run, monkeypatch):
    """By the number of nodes that are made, which does not vary as a time would."""
    made, init = [], nodes.Node.__post_init__
    monkeypatch.setattr(nodes.Node, "__post_init__", lambda node: made.append(1) or init(node))

    def work(query):
        before = len(made)
        run(query).fetchall()
        return len(made) - before

    for query in (
        levels,
        lambda size: f"SELECT {N} FROM {'(SELECT x::INT + 1 AS x FROM ' * 4 * size}t{')' * 4 * size}",
        lambda size: f"SELECT {N} FROM t WHERE [{'nullif(' * size}v{', 1)' * size} for v in l] = l",
        lambda size: f"SELECT {N} FROM t WHERE " + " OR ".join(f"x * 2 = {i}" for i in range(10 * size)),
        lambda size: f"SELECT dp_count({' + '.join(['x * x'] * 10 * size)}, 1) FROM t",
    ):
        assert work(query(16)) < 5.5 * work(query(4))


def test_a_files_path_may_be_a_parameter_only_where_its_value_can_be_seen(con, ledger, tmp_path):
    con.execute(f"COPY t TO '{tmp_path}/t.parquet'; COPY t TO '{tmp_path}/other.parquet'")
    query, path = f"SELECT {N} FROM read_parquet(?)", f"{tmp_path}/t.parquet"
    assert dpagg.protect(con, path).sql(query, [path]).fetchall() == [(10,)]
    with pytest.raises(dpagg.UnsupportedQueryError, match="cannot read"):
        dpagg.protect(con, path).sql(query, [f"{tmp_path}/other.parquet"])
    with pytest.raises(duckdb.InvalidInputException, match="a parameter's value"):
        con.execute(query, [path])
    assert ledger.balance(path).spent == 1000


@pytest.mark.parametrize("spelling", ["x // 5", "(X//5)", "t.x // 5"])
def test_public_keys_may_spell_an_expression_in_any_way(con, spelling):
    table = dpagg.protect(con, "t", public_keys={spelling: [1]})
    result = table.sql(f"SELECT x // 5, {N} / 2 FROM t GROUP BY 1")
    assert (result.columns, result.fetchall()) == (["x // 5", f"{N} / 2"], [(1, 2.5)])


BY_G = f"SELECT g, {N} FROM t GROUP BY g"


@pytest.mark.parametrize(
    "statement",
    [
        f'CREATE OR REPLACE TEMP TABLE "as" (a, b) /* é as */ AS ({BY_G}) -- x',
        f"CREATE TABLE IF NOT EXISTS main.kept AS WITH a AS ({BY_G}) FROM a WITH DATA;",
        f'INSERT OR REPLACE INTO memory.main.results AS r (g, "values") {BY_G} RETURNING g + 1, *',
        f'INSERT INTO results ({BY_G}) ON CONFLICT (g) DO UPDATE SET "values" = excluded.g + 1 WHERE g > 0',
        f'WITH a(g, "values") AS ({BY_G}) INSERT INTO results BY NAME FROM a ON CONFLICT DO NOTHING',
        f"INSERT INTO results VALUES (1, (SELECT {N} FROM t))",
        f"COPY ({BY_G}) TO '{{}}/a.csv' (HEADER, DELIMITER ';')",
        "COPY counts TO '{}/a.parquet'",
        f"SET VARIABLE n TO (SELECT {N} FROM t)",
        f"FROM ({BY_G}) r(g, n) PIVOT (sum(n) FOR g IN (0, 1))",
    ],
)
def test_the_select_is_found_in_a_larger_statement(con, ledger, tmp_path, statement):
    con.execute(f"CREATE VIEW counts AS {BY_G}")
    con.execute(statement.format(tmp_path)).fetchall()
    assert [(event.table_name, event.epsilon) for event in ledger.history()] == [("t", 1000)]


@pytest.mark.parametrize(
    "rest",
    ["RETURNING {}", 'ON CONFLICT DO UPDATE SET "values" = {}', 'ON CONFLICT DO UPDATE SET "values" = 1 WHERE {} > 0'],
)
@pytest.mark.parametrize("other", [f"(SELECT {N} FROM people)", "(FROM counted)", "hidden()"])
def test_no_call_runs_unchecked_beside_the_select(con, ledger, draws, rest, other):
    con.execute(f"CREATE VIEW counted AS SELECT {N} FROM people; CREATE MACRO hidden() AS (FROM counted)")
    con.execute("INSERT INTO results VALUES (0, 0)" if "CONFLICT" in rest else "SELECT 1")
    with pytest.raises(duckdb.Error):
        con.execute(f"INSERT INTO results {BY_G} {rest.format(other)}").fetchall()
    assert (ledger.history(), draws) == ([], [])


@pytest.mark.parametrize(
    ("macro", "condition"),
    [
        ("list_value(a)", "[x] = 9"),
        ('"~~"(a, b)', "(s LIKE 'a') = 9"),
        ("to_days(a)", "INTERVAL 1 DAY = x"),
        ('"current_date"()', "x = current_date"),
        ('"current_user"()', "x = user"),
        ("count_star()", "x = count(*)"),
    ],
)
def test_syntax_that_calls_a_macro_is_checked_as_that_macro(con, run, ledger, macro, condition):
    con.execute(f"CREATE MACRO {macro} AS (SELECT max(x) FROM t)")
    with pytest.raises((duckdb.Error, dpagg.DPError)):
        run(f"SELECT {N} FROM t WHERE {condition}").fetchall()
    assert not ledger.history()


def test_a_column_may_be_named_like_a_keyword(con, run):
    words = sorted(dpagg.checker.tree.inspect.VALUE_KEYWORDS)
    items = ", ".join(f'x AS "{word}"' for word in words)
    assert run(f"SELECT {N} FROM (SELECT {items} FROM t) WHERE {' + '.join(words)} > 0").fetchall() == [(9,)]


@pytest.mark.parametrize(
    ("setting", "condition"),
    [("integer_division = true", "x / 2 = 1"), ("regex_match_operator_semantics = 'full'", "s ~ 'a'")],
)
def test_the_parser_has_the_connections_settings(con, run, setting, condition):
    con.execute(f"SET {setting}")
    query = f"SELECT {N} FROM t WHERE {condition}"
    assert run(query).fetchall() == con.sql(query.replace(N, "count(*)")).fetchall()


def parts_of(value):
    if isinstance(value, dict):
        yield value
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from parts_of(each)


def test_a_field_or_node_that_is_not_known_is_refused_wherever_it_is():
    """Or else its expression reaches the tree, where the rules see it."""
    text, stray = json.dumps(parser.parsed(assumptions._EVERY_NODE)), parser.parsed("SELECT stray")["select_list"][0]
    for place in range(len(list(parts_of(json.loads(text))))):
        query = json.loads(text)
        part = list(parts_of(query))[place]
        if (
            part.keys() & {"class", "type", "expression", "when_expr", "node", "query_node"}
            and "id" not in part
            and "is_null" not in part
        ):
            part["later"] = stray
            try:
                tree = reader.tree_of(query)
            except dpagg.UnsupportedQueryError as error:
                assert "does not know" in str(error)  # noqa: PT017
            else:
                assert nodes.Name(("stray",)) in tree.walk(), part
    with pytest.raises(dpagg.UnsupportedQueryError, match="as LATER"):
        reader.tree_of(json.loads(text.replace('"class": "COLLATE"', '"class": "LATER"')))


@pytest.mark.parametrize(("old", "new"), [('"where_clause"', '"filter"'), ('"try_cast": true', '"try_cast": false')])
def test_an_engine_whose_trees_differ_is_refused_by_name(monkeypatch, old, new):
    parsed = parser.parsed

    def changed(*given, places=False):
        text = json.dumps(parsed(*given, places=places))
        return json.loads(text.replace(old, new) if places else text)

    monkeypatch.setattr(parser, "parsed", changed)
    monkeypatch.setattr(assumptions, "_broken", assumptions._broken.__wrapped__)
    with pytest.raises(dpagg.UnsupportedQueryError, match=f"cannot check queries on DuckDB {duckdb.__version__}"):
        dpagg.register(duckdb.connect())


def test_what_is_printed_must_read_back_the_same(monkeypatch):
    monkeypatch.setattr(parser, "printed", lambda node: "SELECT a + b * c")
    with pytest.raises(dpagg.UnsupportedQueryError, match="back as it prints it"):
        language.write(language.read("SELECT (a + b) * c"))


def test_sqlglot_is_not_needed(python):
    script = """
        import sys
        sys.modules["sqlglot"] = None
        import duckdb, dpagg, polars as pl
        dpagg.register(con := duckdb.connect())
        con.sql("CREATE TABLE t AS FROM range(9)")
        for run in (con.sql, dpagg.protect(con, "t").sql):
            print(run("SELECT dp_count(1, 1000) FROM t").fetchall())
        print(dpagg.protect(pl.DataFrame({"x": range(9)}), "u").select(dpagg.polars.len(1000)).collect().rows())
    """
    assert python(script) == "[(9,)]\n" * 3


def test_a_collation_inside_a_list_cannot_make_a_row_match_twice(con, ledger):
    con.execute("CREATE TABLE p AS SELECT unnest([['ab'], ['AB']]) AS l")
    with pytest.raises(dpagg.UnsupportedQueryError, match="collation"):
        dpagg.protect(con, "t", public_tables=["p"]).sql(f"SELECT {N} FROM t JOIN p ON p.l = [s COLLATE nocase]")
    assert not ledger.history()


def test_the_first_branch_of_a_recursive_cte_reads_the_table_of_that_name(con, ledger):
    con.execute(f"CREATE VIEW v AS SELECT {N} AS n FROM people, t")
    recursive = "WITH RECURSIVE {0} AS (FROM {0} UNION ALL FROM {0} WHERE false) "
    with pytest.raises(duckdb.InvalidInputException, match="recursive"):
        con.execute(recursive.format("v") + f"SELECT (FROM v), (SELECT {N} FROM t)")
    con.execute("CREATE VIEW p AS " + recursive.format("t") + "FROM t")
    with pytest.raises(dpagg.ArgumentError, match="reads the private table"):
        dpagg.protect(con, "t", public_tables=["p"])
    assert not ledger.history()


@pytest.mark.parametrize(
    "condition",
    ["list_transform([{'x': 1}], lambda t: t.x)[1] = 1", "position_of() < 5", "x.abs() > dp_count(1, e.abs())"],
)
def test_a_dotted_name_that_may_mean_something_else_is_refused(con, run, ledger, condition):
    con.execute(
        """CREATE MACRO position_of() AS list_transform([{'rowid': 0}], lambda t: t.rowid)[1];
           ATTACH ':memory:' AS d; CREATE SCHEMA d.e; CREATE MACRO d.e.abs(a) AS a"""
    )
    clause = "GROUP BY e, x HAVING" if "dp_" in condition else "WHERE"
    with pytest.raises(
        (duckdb.InvalidInputException, dpagg.UnsupportedQueryError), match=r"has too|position_of|constant"
    ):
        run(f"SELECT {N} FROM (SELECT *, g + 1 AS e FROM t) t {clause} {condition}").fetchall()
    assert not ledger.history()


def test_a_trigger_cannot_run_a_call_unchecked(con, ledger):
    con.execute(
        f"""CREATE TEMP TABLE a (n BIGINT); CREATE TEMP TABLE b (n BIGINT); CREATE TEMP TABLE c AS FROM range(3);
            CREATE TRIGGER more AFTER INSERT ON a FOR EACH STATEMENT INSERT INTO b SELECT {N} FROM c, c d"""
    )
    with pytest.raises(duckdb.InvalidInputException, match="has a trigger"):
        con.execute(f'INSERT INTO "A" SELECT {N} FROM t')
    assert not ledger.history()


def test_the_column_that_carries_the_person_does_not_shift_others(con):
    table = dpagg.protect(con, "t", unit="x")
    query = f"SELECT {N} FROM (SELECT *, 7 AS y FROM (SELECT x, g FROM t)) s(a, b, z) WHERE z = 7"
    assert table.sql(query).fetchall() == [(10,)]
    assert table.sql(f"SELECT {N} FROM (SELECT x FROM t) s WHERE s = {{'x': 3}}").fetchall() == [(1,)]
