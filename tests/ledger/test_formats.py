"""Format 2, and the way to it from format 1."""

import sqlite3
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest

import dpagg
from dpagg.ledger import events, kept
from dpagg.query.snapshots import Released


def load(path, dump):
    with closing(sqlite3.connect(path)) as db:
        db.executescript(Path(__file__).with_name(dump).read_text(encoding="utf-8"))


def version(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.mark.parametrize("dump", ["format-1.sql", "format-1-folders.sql"])
def test_format_1_is_read_as_it_is_and_migrated_by_its_first_write(tmp_path, dump):
    load(path := tmp_path / "old.ledger", dump)
    content, ledger = path.read_bytes(), dpagg.Ledger(path)
    history, balances = ledger.history(), ledger._balances()
    frame = dpagg.protect(pl.DataFrame({"x": [1]}), "new", ledger=ledger, snapshot="s")
    frame.explain("SELECT count(*) FROM new", eps=1)
    assert path.read_bytes() == content
    frame.sql("SELECT count(*) FROM new", eps=1)
    assert (version(path), dpagg.Ledger(path).history()[:-1]) == (2, history)
    assert ledger._balances().items() > balances.items()


def test_format_2_opens_whole(tmp_path):
    """format-2.sql is a dump of a released format, so it must never be edited."""
    load(path := tmp_path / "old.ledger", "format-2.sql")
    ledger = dpagg.Ledger(path)
    assert [(each.table_name, each.epsilon) for each in ledger.history()] == [
        ("adults", 3),
        ("adults", 1),
        ("people", 1),
    ]
    with ledger._store.transaction() as db:
        ((key,),) = db.execute("SELECT key FROM kept")
    assert Released.from_bytes(kept.find(ledger._store, key).contents).tables[0].to_pydict() == {"r0": [1000]}


def test_a_write_that_fails_leaves_format_1(tmp_path, monkeypatch):
    load(path := tmp_path / "old.ledger", "format-1.sql")
    content = path.read_bytes()
    monkeypatch.setattr(events, "append_release", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        dpagg.count([1], 1, ledger=dpagg.Ledger(path), table="people")
    assert path.read_bytes() == content


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "parts").mkdir()
    pl.DataFrame({"x": [1]}).write_parquet(tmp_path / "parts/0.parquet")
    return tmp_path / "parts"


def add_files(folder, count):
    for number in range(1, count):
        (folder / f"{number}.parquet").write_bytes((folder / "0.parquet").read_bytes())


def test_a_query_over_2000_files_writes_little_and_explains_itself_briefly(folder, tmp_path):
    add_files(folder, 2000)
    table, sizes = dpagg.protect(folder, "t", ledger=tmp_path / "budget.ledger"), []
    for _ in range(2):
        table.sql(query := f"SELECT count(*) FROM t -- {'long ' * 700}", eps=1)
        sizes.append(table.ledger.path.stat().st_size)
    assert sizes[0] < 500_000
    assert sizes[1] - sizes[0] < 100_000
    assert len(table.explain(query, eps=1)) < 1500
    assert table.ledger.balance(folder / "1999.parquet").spent == 2


def test_accounts_that_share_an_event_keep_their_own_budgets_and_histories(folder, tmp_path):
    add_files(folder, 3)
    ledger, one = dpagg.Ledger(tmp_path / "budget.ledger"), folder / "1.parquet"
    ledger.set_budget(one, epsilon=3)
    table = dpagg.protect(folder, "t", ledger=ledger)
    table.sql("SELECT count(*) FROM t", eps=1)
    dpagg.count([1], 0.5, ledger=ledger, table=one)
    table.sql("SELECT count(x) FROM t", eps=1)
    with pytest.raises(dpagg.BudgetExceededError, match=r"1\.parquet has ε 0.5 left"):
        table.sql("SELECT count(*) FROM t", eps=1)
    assert [each.epsilon for each in ledger.history(one)] == [3, 1, 0.5, 1]
    assert [each.id for each in ledger.history()] == list(range(1, 11))
    assert ledger.history(one)[-1].query == "SELECT count(x) FROM t"
    with closing(sqlite3.connect(ledger.path)) as db:
        db.executescript("DROP TRIGGER shares_are_not_updated; UPDATE shares SET spent = '0 0 0 0'")
    with pytest.raises(dpagg.DPError, match="fails its checksum"):
        dpagg.Ledger(ledger.path)
