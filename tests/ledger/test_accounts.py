"""A declared unit, a name that looks like a path, and the end of a budget."""

import os
import re
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import polars as pl
import pytest

import dpagg

FRAME = pl.DataFrame({"id": [1, 2], "x": [3, 4]})


@pytest.mark.parametrize("budget", ["with protect", "before", "after", "none"])
@pytest.mark.parametrize("table", ["people", "adults"])
def test_a_declared_unit_refuses_the_plug_in(con, ledger, budget, table):
    con.execute("CREATE VIEW adults AS FROM people WHERE age > 17")
    if budget == "before":
        ledger.set_budget(table, epsilon=2)
    people = dpagg.protect(con, table, unit="ID", epsilon=2 if budget == "with protect" else None)
    if budget == "after":
        ledger.set_budget(table, epsilon=2)
    with pytest.raises(duckdb.InvalidInputException, match="protects persons identified by id"):
        con.sql("SELECT dp_count(1, 1) FROM people").fetchall()
    people.sql(f"SELECT dp_count(1, 1) FROM {table}")
    assert ledger.balance("people").spent == 1


def test_the_unit_is_on_disk_with_the_budget(tmp_path):
    path = tmp_path / "a.ledger"
    dpagg.protect(FRAME, "t", ledger=dpagg.Ledger(path), unit="x", epsilon=2)
    dpagg.protect(FRAME, "t", ledger=dpagg.Ledger(path), unit="id", epsilon=2)  # nothing is spent, so it may change
    dpagg.Ledger(path).set_budget("t", epsilon=3)
    with pytest.raises(dpagg.UnsupportedQueryError, match="identified by id"):
        dpagg.count([1], 1, ledger=dpagg.Ledger(path), table="t")
    with pytest.raises(dpagg.UnsupportedQueryError, match="identified by id"):
        dpagg.protect(FRAME, "t", ledger=dpagg.Ledger(path), epsilon=3).select(dpagg.polars.len(1)).collect()


@pytest.fixture
def go(tmp_path, monkeypatch):
    def go(folder):
        (tmp_path / folder).mkdir(exist_ok=True)
        monkeypatch.chdir(tmp_path / folder)

    return go


def in_frame(ledger, name, eps):
    dpagg.protect(FRAME, name, ledger=ledger, epsilon=1).select(dpagg.polars.len(eps)).collect()


def in_array(ledger, name, eps):
    dpagg.count([1], eps, ledger=ledger, table=name)


def in_expression(ledger, name, eps):
    FRAME.select(dpagg.polars.len(eps, ledger=ledger, table=name))


@pytest.mark.parametrize("name", ["people.csv", "./people.csv", "data/people.parquet", "people.dat"])
@pytest.mark.parametrize("exists", ["", "a", "ab"])
@pytest.mark.parametrize("spend", [in_frame, in_array, in_expression])
def test_a_name_has_one_budget_from_any_folder(ledger, go, name, exists, spend):
    for folder in exists:
        go(folder)
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).touch()
    go("a")
    in_frame(ledger, name, 0.5)
    go("b")
    spend(ledger, name, 0.25)
    with pytest.raises(dpagg.BudgetExceededError, match=r"0\.25 left"):
        spend(ledger, name, 0.5)
    go("c")
    assert (ledger.balance(name).remaining, sum(event.kind == "release" for event in ledger.history(name))) == (0.25, 2)
    with pytest.raises(dpagg.ArgumentError, match="already has the budget"):
        dpagg.protect(FRAME, name, ledger=ledger, epsilon=9)
    ledger.set_budget(name, epsilon=2)
    in_array(ledger, name, 1.25)
    assert ledger.balance(name).remaining == 0


def test_a_duckdb_frame_named_like_a_file_has_one_budget(con, go):
    con.register("people.csv", FRAME)
    query = 'SELECT dp_count(1, 0.4) FROM "people.csv"'
    go("a")
    dpagg.protect(con, "people.csv", epsilon=1).sql(query)
    go("b")
    con.sql(query).fetchall()
    with pytest.raises(dpagg.BudgetExceededError):
        dpagg.protect(con, "people.csv", epsilon=1).sql(query)


def test_what_format_1_spent_from_each_folder_still_counts(tmp_path):
    """A dump of what the first release wrote for protect(frame, "people.csv", epsilon=1) from /a and from /b."""
    with closing(sqlite3.connect(tmp_path / "old.ledger")) as db:
        db.executescript(Path(__file__).with_name("format-1-folders.sql").read_text(encoding="utf-8"))
    ledger = dpagg.Ledger(tmp_path / "old.ledger")
    with pytest.raises(dpagg.BudgetExceededError, match=r"0\.25 left"):
        in_frame(ledger, "people.csv", 0.5)


def test_files_of_one_name_that_sql_reads_keep_their_own_budgets(con, ledger, go):
    for folder in "ab":
        go(folder)
        FRAME.write_csv("people.csv")
        dpagg.protect(con, "people.csv", epsilon=1).sql("SELECT dp_count(1, 1) FROM 'people.csv'")
        assert ledger.balance("people.csv").spent == ledger.balance(os.path.abspath("people.csv")).spent == 1


@pytest.mark.parametrize("parts", [3, 6, 7, 11, 13, 49])
def test_what_remains_can_be_spent(ledger, parts):
    for name in ("exact", "shown"):
        ledger.set_budget(name, epsilon=1)
        in_array(ledger, name, 1 / parts)
    in_array(ledger, "exact", ledger.balance("exact").remaining)
    in_array(ledger, "shown", float(re.search(r"shown .* ([\d.]+) left", repr(ledger))[1]))
    assert ledger.balance("exact").remaining == ledger.balance("shown").remaining == 0
    with pytest.raises(dpagg.BudgetExceededError, match="ε 0 left") as caught:
        in_array(ledger, "exact", 1)
    assert "Lower" not in str(caught.value)


def test_a_refusal_shows_the_shortfall(ledger):
    ledger.set_budget("t", epsilon=1)
    for _ in range(10):
        in_array(ledger, "t", 1 / 11)
    with pytest.raises(dpagg.BudgetExceededError, match=r"short by 1e-17\. Lower eps"):
        in_array(ledger, "t", 1 / 11)


def test_a_name_does_not_reach_another_name_that_ends_with_it(ledger, go):
    go("a")
    in_frame(ledger, "old/people.csv", 1)
    in_frame(ledger, "people.csv", 1)
    ledger.set_budget("people.csv", epsilon=10)
    assert (ledger.balance("old/people.csv").budget, ledger.balance("people.csv").remaining) == (1, 9)


def test_a_name_that_is_a_link_in_one_folder_has_one_budget(ledger, go):
    go("a")
    Path("real.csv").touch()
    Path("people.csv").symlink_to("real.csv")
    in_frame(ledger, "people.csv", 1)
    go("b")
    with pytest.raises(dpagg.BudgetExceededError):
        in_frame(ledger, "people.csv", 1)


def test_a_wrong_unit_can_be_corrected_before_the_first_release(ledger):
    ledger.set_budget("t", rho=1)
    dpagg.protect(FRAME, "t", ledger=ledger, unit="x")
    dpagg.protect(FRAME, "t", ledger=ledger, unit="id").select(dpagg.polars.len(1)).collect()
    assert ledger.history("t")[-1].unit == "id"
