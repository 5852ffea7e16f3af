import gc
import warnings
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

import dpagg
from dpagg.versions import check_version

QUERY = "SELECT dp_trimmed_mean(income, 1, 0, 1000) FROM people"


@pytest.fixture
def database(tmp_path):
    with duckdb.connect(tmp_path / "hr.duckdb") as con:
        con.execute("CREATE TABLE people AS SELECT range AS income FROM range(1000)")
    return tmp_path / "hr.duckdb"


def test_the_budget_lives_beside_the_database_and_survives_reopening(database):
    before = database.read_bytes()
    for spent in (1, 2):
        with duckdb.connect(database, read_only=True) as con:
            ledger = dpagg.register(con)
            con.execute(QUERY).fetchall()
            assert (ledger.path.name, ledger.balance("people").spent) == ("hr.duckdb.ledger", spent)
    assert database.read_bytes() == before


def test_where_the_ledger_comes_from(database, tmp_path, monkeypatch):
    assert dpagg.register(duckdb.connect()) is dpagg.default_ledger()
    monkeypatch.setenv("DPAGG_LEDGER", str(tmp_path / "env.ledger"))
    with duckdb.connect(database) as con:
        assert dpagg.register(con).path.name == "env.ledger"
        assert dpagg.register(con, tmp_path / "given.ledger").path.name == "given.ledger"


def test_a_dropped_connection_frees_its_file(database, python):
    con = duckdb.connect(database)
    dpagg.register(con)
    con.execute(QUERY).fetchall()
    del con
    gc.collect()
    assert python("import duckdb; print(duckdb.connect('hr.duckdb').sql('FROM people').shape)") == "(1000, 1)\n"


def test_rollback_does_not_refund(con, ledger):
    con.begin()
    con.execute("CREATE TABLE fresh AS FROM people")
    con.execute(QUERY.replace("people", "fresh")).fetchall()
    con.rollback()
    assert ledger.balance("fresh").spent == 1


def test_registering_again_after_a_rollback(database, ledger):
    with duckdb.connect(database) as con:
        con.begin()
        dpagg.register(con, ledger)
        con.execute(QUERY).fetchall()
        con.rollback()
        assert dpagg.register(con) is ledger
        con.execute(QUERY).fetchall()
    assert ledger.balance("people").spent == 2


def test_a_rollback_does_not_undo_the_rules(database, ledger):
    with duckdb.connect(database) as con:
        con.begin()
        dpagg.register(con, ledger, require_budget=True)
        con.rollback()
        with pytest.raises(dpagg.BudgetExceededError, match="no budget"):
            dpagg.protect(con, "people").sql(QUERY)
        assert dpagg.register(con.cursor()) is dpagg.register(con) is ledger


def test_registering_beside_an_open_transaction_names_the_fix(database):
    with duckdb.connect(database) as con, con.cursor() as cursor:
        cursor.begin()
        dpagg.register(cursor)
        with pytest.raises(dpagg.DPError, match="End any open transaction"):
            dpagg.register(con)
        cursor.commit()
        dpagg.register(con)
        assert len(con.execute(QUERY).fetchall()) == 1


def test_registering_twice_keeps_the_ledger_and_the_rules(con, ledger):
    dpagg.register(con, require_budget=True)
    assert dpagg.register(con) is ledger
    with pytest.raises(duckdb.InvalidInputException, match=r"people has no budget.*set_budget"):
        con.execute(QUERY).fetchall()
    ledger.set_budget("people", epsilon=5)
    con.execute(QUERY).fetchall()
    assert ledger.balance("people").spent == 1


def test_require_budget_reaches_what_was_set_up_earlier(con):
    cursor = con.cursor()
    dpagg.register(cursor)
    people = dpagg.protect(cursor, "people")
    dpagg.register(con, require_budget=True)
    with pytest.raises(duckdb.InvalidInputException, match="no budget"):
        cursor.execute(QUERY).fetchall()
    with pytest.raises(dpagg.BudgetExceededError, match="no budget"):
        people.sql(QUERY)


def test_a_connection_keeps_its_ledger_until_it_is_registered_again(con, ledger):
    other = dpagg.register(con.cursor(), dpagg.Ledger())
    con.execute(QUERY).fetchall()
    assert dpagg.register(con) is dpagg.register(con.cursor()) is other
    con.execute(QUERY).fetchall()
    assert ledger.balance("people").spent == other.balance("people").spent == 1


def test_an_attached_databases_ledger_is_not_passed_over_in_silence(database):
    dpagg.Ledger(f"{database}.ledger")
    with duckdb.connect() as con:
        dpagg.register(con)
        con.execute(f"ATTACH '{database}'; CREATE TABLE attached AS FROM hr.people")
        with pytest.warns(UserWarning, match=r"hr\.duckdb\.ledger do not apply"):
            con.execute(QUERY.replace("people", "attached")).fetchall()
        with pytest.warns(UserWarning, match="do not apply"):
            dpagg.protect(con, "hr.people")


def test_cursors_share_the_databases_ledger(con, ledger):
    def work(_):
        with con.cursor() as cursor:
            assert dpagg.register(cursor) is ledger
            return [cursor.execute(QUERY).fetchall() for _ in range(3)]

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert ledger.balance("people").spent == 12


def test_the_functions_outlive_the_cursor_that_made_them(database, ledger):
    with duckdb.connect(database) as con:
        with con.cursor() as cursor:
            dpagg.register(cursor, ledger)
        del cursor
        gc.collect()
        dpagg.register(con)
        con.execute(QUERY).fetchall()
    assert ledger.balance("people").spent == 1


def test_the_views(con, ledger):
    assert con.sql("FROM dp_budget").fetchall() == con.sql("FROM dp_ledger").fetchall() == []
    ledger.set_budget("people", epsilon=10)
    con.execute(QUERY).fetchall()
    assert con.sql("FROM dp_budget").pl().to_dicts() == [{"table_name": "people", **vars(ledger.balance("people"))}]
    assert con.sql("SELECT id, table_name, kind, epsilon, query FROM dp_ledger").fetchall() == [
        (1, "people", "budget", 10, None),
        (2, "people", "release", 1, QUERY),
    ]


def test_a_connection_that_cannot_be_used_is_named(con):
    con.close()
    for bad in (con, "hr.duckdb"):
        with pytest.raises(dpagg.ArgumentError, match="connection"):
            dpagg.register(bad)


@pytest.mark.parametrize(("name", "version"), [("duckdb", "1.5.6"), ("polars", "1.44.2")])
def test_an_old_engine_is_told_which_version_is_needed(name, version):
    with pytest.raises(ImportError, match=rf"needs {name} 2.0(\.1)? or later, and {version} is installed"):
        check_version(name, version)


@pytest.mark.parametrize("call", ["dp_mean(income, 1)", "dp_trimmed_mean(income, 1, 0, 9, trim := 3)"])
def test_a_cursor_that_is_not_registered_is_told_what_to_do(con, call):
    with con.cursor() as cursor, pytest.raises(duckdb.BinderException, match=r"Call dpagg\.register\(cursor\)"):
        cursor.sql(f"SELECT state, {call} FROM people GROUP BY state")


@pytest.mark.parametrize("given", ["", "duckdb"])
def test_the_default_connection(python, given):
    script = f"""import duckdb, dpagg
ledger = dpagg.register({given})
duckdb.sql("CREATE TABLE t AS FROM range(9); SELECT dp_count(1, 1) FROM t").fetchall()
print(ledger.balance("t").spent)"""
    assert python(script) == "1.0\n"


def test_a_statement_that_is_charged_again_warns_once(con):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for eps in (1, 2):
            con.execute("SELECT dp_count(1, ?), dp_count(age, 1) FROM people", [eps]).fetchall()
        assert not caught
        relation = con.sql("SELECT dp_count(1, 1) FROM people")
        for _ in range(3):
            repr(relation)
    assert ["draws new noise and pays again" in str(each.message) for each in caught] == [True]
