"""Which account each way of naming data is charged to."""

import duckdb
import polars as pl
import pytest

import dpagg

M = "dp_trimmed_mean(income, 1, 0, 1000)"
FRAME = pl.DataFrame({"income": [500.0] * 1000})
FRAMES = {"pandas": FRAME.to_pandas(), "polars": FRAME, "lazy": FRAME.lazy(), "arrow": FRAME.to_arrow()}


def spent(ledger):
    return {name: balance.spent for name, balance in ledger._balances().items() if balance.spent}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.write_csv("a.csv")
    FRAME.write_parquet("a.parquet")
    FRAME.write_parquet("b.parquet")
    return tmp_path


@pytest.mark.parametrize("kind", FRAMES)
def test_frames(con, ledger, kind):
    survey = FRAMES[kind]
    con.register("Registered", survey)
    for result in (
        con.execute(f"SELECT {M} FROM survey").fetchall(),
        con.sql(f"SELECT {M} FROM survey s").fetchall(),
        con.sql("FROM survey").filter("income > 0").aggregate(M).fetchall(),
        con.sql(f"SELECT {M} FROM registered").fetchall(),
        con.execute(f"SELECT m FROM range(1), (SELECT {M} AS m FROM survey)").fetchall(),
    ):
        assert result[0][0] == pytest.approx(500, abs=1)
    assert spent(ledger) == {"survey": 4, "registered": 1}


def test_a_relation_outlives_its_frames_variable(con, ledger):
    def build(survey):
        return con.sql(f"SELECT {M} FROM survey")

    build(FRAME).fetchall()
    assert spent(ledger) == {"survey": 1}


def test_a_nameless_frame_is_charged_to_unnamed(con, ledger):
    with pytest.warns(UserWarning, match="unnamed"):
        con.from_df(FRAMES["pandas"]).aggregate(M).fetchall()
    con.from_arrow(FRAMES["arrow"]).set_alias("survey").aggregate(M).fetchall()
    assert spent(ledger) == {"unnamed": 1, "survey": 1}


@pytest.mark.parametrize("method", ["sql", "execute"])
@pytest.mark.parametrize("body", ["FROM people", "FROM people, range(2)", "FROM FRAME LIMIT 5"])
def test_a_relation_cannot_pass_for_a_frame(con, ledger, method, body):
    hidden = con.sql(body)  # noqa: F841
    with pytest.raises(duckdb.InvalidInputException, match="hidden is a DuckDB relation"):
        getattr(con, method)(f"SELECT {M} FROM hidden").fetchall()
    assert not ledger.history()


def test_the_relation_api(con, ledger, folder):
    adults = con.table("people").filter("age > 18").project("state, income")
    con.register("adults", adults)
    adults.aggregate(f"state, {M}").order("state").limit(2).fetchall()
    adults.query("these", f"SELECT {M} FROM these").pl()
    con.sql(f"SELECT {M} FROM adults WHERE state = ?", params=["a"]).df()
    con.sql(f"SELECT {M} FROM people").write_parquet("out.parquet")
    con.sql(f"SELECT {M} FROM people").create("kept")
    repr(con.sql(f"SELECT {M} FROM people"))
    con.executemany(f"SELECT {M} FROM people WHERE age > ?", [[1], [2]])
    con.sql(f"SELECT {M} FROM people").explain()
    with pytest.raises(duckdb.InvalidInputException, match="LIMIT"):
        adults.limit(5).aggregate(M).fetchall()
    assert spent(ledger) == {"people": 8}


def test_files(con, ledger, folder):
    con.execute("CREATE VIEW listed AS FROM read_parquet(['a.parquet'], union_by_name = true)")
    for source in ("'a.csv'", "a.csv", f"read_csv('{folder}/a.csv', header = true)", "'./a.parquet'", "listed"):
        con.execute(f"SELECT m FROM range(1), (SELECT {M} AS m FROM {source})").fetchall()
    con.read_csv("a.csv").aggregate(M).fetchall()
    con.read_parquet("*.parquet").aggregate(M).fetchall()
    assert spent(ledger) == {str(folder / "a.csv"): 4, str(folder / "a.parquet"): 3, str(folder / "b.parquet"): 1}


@pytest.mark.parametrize("name", ["a.parquet", "*.parquet", "./", "../"])
def test_a_budget_on_a_file_pattern_or_folder_holds(con, ledger, folder, name):
    ledger.set_budget(name, epsilon=0.5)
    with pytest.raises(duckdb.InvalidInputException, match=r"0\.5 left"):
        con.execute(f"SELECT {M} FROM '*.parquet'").fetchall()
    assert not spent(ledger)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("read_parquet(['a.parquet', './a.parquet'])", "twice"),
        ("read_parquet(['a.parquet', '*.parquet'])", "twice"),
        ("read_parquet('a' || '.parquet')", "plain text"),
        ("read_parquet('a.parquet', file_row_number = true)", "file_row_number"),
        ("read_parquet('a.parquet', \"file_row_number\" := 1)", "file_row_number"),
        ("read_parquet('a.parquet', (file_row_number = true))", "file_row_number"),
        ("'a.parquet' WHERE file_row_number < 5", "file_row_number"),
        ("read_parquet('a.parquet') WITH ORDINALITY", "ORDINALITY"),
    ],
)
def test_files_that_cannot_be_accounted_for(con, ledger, folder, source, message):
    with pytest.raises(duckdb.InvalidInputException, match=message):
        con.execute(f"SELECT {M} FROM {source}").fetchall()
    assert not ledger.history()


def test_a_view_is_charged_too_if_it_has_a_budget(con, ledger):
    con.execute("CREATE VIEW inner_view AS FROM people; CREATE VIEW outer_view AS FROM inner_view")
    ledger.set_budget("inner_view", epsilon=1)
    con.execute(f"SELECT {M} FROM outer_view").fetchall()
    with pytest.raises(duckdb.InvalidInputException, match="inner_view has ε 0 left"):
        con.execute(f"SELECT {M} FROM outer_view").fetchall()
    assert spent(ledger) == {"people": 1, "inner_view": 1}


def test_a_budget_under_the_databases_name_holds(con, ledger):
    ledger.set_budget("memory.people", epsilon=0)
    with pytest.raises(duckdb.InvalidInputException, match="ε 0 left"):
        con.execute(f"SELECT {M} FROM people").fetchall()


@pytest.mark.parametrize(
    "setting",
    ["USE memory", "USE memory.s", "USE far", "USE far.s", "SET search_path = 'far.s,memory.s'", "temp"],
)
def test_names_resolve_as_duckdb_resolves_them(con, ledger, setting):
    """Each schema has a view `v` over its own table, whose name and value tell which one was read."""
    con.execute("ATTACH ':memory:' AS far; CREATE SCHEMA s; CREATE SCHEMA far.s")
    places = ["memory.main", "memory.s", "far.main", "far.s"] + ["temp.main"] * (setting == "temp")
    for number, place in enumerate(places):
        temporary = "TEMP" if place == "temp.main" else ""
        con.execute(
            f"""CREATE {temporary} TABLE {place}.t{number} AS SELECT {number} AS income;
                CREATE {temporary} VIEW {place}.v AS FROM {place}.t{number};
                CREATE {temporary} VIEW {place}.w AS FROM v"""
        )
    con.execute("SELECT 1" if setting == "temp" else setting)
    for prefix in ["", "main.", "s.", "memory.", "far.", *(f"{place}." for place in places)]:
        for name in "vw":
            try:
                ((number,),) = con.execute(f"FROM {prefix}{name}").fetchall()
            except duckdb.CatalogException:
                continue
            con.execute(f"SELECT {M} FROM {prefix}{name}").fetchall()
            assert ledger.history()[-1].table_name.endswith(f"t{number}"), prefix + name


def test_require_budget_wants_one_for_each_file(con, ledger, folder):
    for name in ("one", "two"):
        (folder / name).mkdir()
        FRAME.write_parquet(folder / name / "x.parquet")
    dpagg.register(con, require_budget=True)
    ledger.set_budget("./one", epsilon=5)
    with pytest.raises(duckdb.InvalidInputException, match=r"two.x\.parquet has no budget"):
        con.execute(f"SELECT {M} FROM '*/x.parquet'").fetchall()
    ledger.set_budget("./two", epsilon=5)
    con.execute(f"SELECT {M} FROM '*/x.parquet'").fetchall()
    assert list(spent(ledger).values()) == [1] * 4


@pytest.mark.parametrize(("budget", "table"), [("s.json", "s.json"), ("json", "s.json"), ("s.people", "s.people")])
def test_a_budget_on_a_table_in_another_schema_holds(con, ledger, budget, table):
    con.execute(f"CREATE SCHEMA s; CREATE TABLE {table} AS FROM people")
    ledger.set_budget(budget, epsilon=0)
    with pytest.raises(duckdb.InvalidInputException, match="ε 0 left"):
        con.execute(f"SELECT {M} FROM {table}").fetchall()


def test_a_table_does_not_spend_its_namesakes_budget(con, ledger):
    con.execute("CREATE SCHEMA s; CREATE TABLE s.people AS FROM people")
    ledger.set_budget("people", epsilon=1)
    con.execute(f"SELECT {M} FROM s.people").fetchall()
    assert spent(ledger) == {"s.people": 1}
