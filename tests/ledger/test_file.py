import errno
import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path, PureWindowsPath

import duckdb
import pytest

import dpagg
from dpagg.ledger import store


def spend(ledger):
    return dpagg.trimmed_mean([1, 2], 0.1, 0, 10, ledger=ledger, table="people")


@pytest.fixture
def path(tmp_path):
    ledger = dpagg.Ledger(tmp_path / "budget.ledger")
    ledger.set_budget("people", epsilon=10)
    for _ in range(30):
        spend(ledger)
    return ledger.path


def test_a_process_killed_before_its_answer_has_paid(path, python):
    python(
        """
        import os, signal, duckdb, dpagg
        from dpagg.core.aggregates.base import Aggregate
        Aggregate.measure = lambda *_: os.kill(os.getpid(), signal.SIGKILL)
        con = duckdb.connect()
        dpagg.register(con, "budget.ledger")
        con.execute("CREATE TABLE people AS SELECT 1 AS x")
        con.execute("SELECT dp_trimmed_mean(x, 2, 0, 10) FROM people").fetchall()
        """,
        status=-9,
    )
    assert dpagg.Ledger(path).balance("people").spent == 5


def test_six_racing_processes_get_what_the_budget_pays_for(tmp_path):
    script = """
import sys, dpagg
print(flush=True)
sys.stdin.readline()
ledger = dpagg.Ledger("race.ledger")
ledger.set_budget("people", epsilon=5)
for _ in range(30):
    try:
        print(dpagg.trimmed_mean([1, 2], 0.1, 0, 10, ledger=ledger, table="people"))
    except dpagg.BudgetExceededError:
        pass
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": tmp_path}
    racers = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(6)]
    for racer in racers:
        racer.stdout.readline()
    with ThreadPoolExecutor(6) as pool:
        printed = list(pool.map(lambda racer: racer.communicate("\n")[0], racers))
    assert [racer.returncode for racer in racers] == [0] * 6
    assert len("".join(printed).split()) == 50
    assert dpagg.Ledger(tmp_path / "race.ledger").balance("people").remaining == 0


def test_racing_threads_cannot_overspend_in_memory(ledger):
    ledger.set_budget("people", epsilon=2)
    with ThreadPoolExecutor(6) as pool:
        tries = [pool.submit(spend, ledger) for _ in range(60)]
    assert sum(each.exception() is None for each in tries) == 20


def other_database(_):
    with closing(sqlite3.connect(":memory:")) as db:
        db.execute("CREATE TABLE events (a)")
        return db.serialize()


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: b"",
        lambda content: b"not a ledger" * 100,
        lambda content: content[: len(content) // 2],
        lambda content: content[:-100],
        lambda content: content[:8192] + bytes(4096) + content[12288:],
        lambda content: content.replace(b'"spent": ["3"', b'"spent": ["0"'),
        other_database,
    ],
)
def test_a_damaged_file_is_refused_by_name_and_left_alone(path, damage):
    damaged = damage(path.read_bytes())
    path.write_bytes(damaged)
    with pytest.raises(dpagg.DPError, match=r"budget\.ledger is damaged"):
        dpagg.Ledger(path)
    assert path.read_bytes() == damaged
    assert list(path.parent.iterdir()) == [path]


def test_a_newer_format_is_refused_by_name(path):
    with closing(sqlite3.connect(path)) as db:
        db.execute("PRAGMA user_version = 3")
    with pytest.raises(dpagg.DPError, match=r"budget\.ledger has format version 3.*Upgrade"):
        dpagg.Ledger(path)


def test_format_1_opens_whole(tmp_path):
    """format-1.sql is a dump of a released format, so it must never be edited."""
    with closing(sqlite3.connect(tmp_path / "old.ledger")) as db:
        db.executescript(Path(__file__).with_name("format-1.sql").read_text(encoding="utf-8"))
    ledger = dpagg.Ledger(tmp_path / "old.ledger")
    spend(ledger)
    assert vars(ledger.balance("people")) == {
        "measure": "epsilon",
        "budget": 10,
        "spent": 1.6,
        "remaining": 8.4,
        "delta_budget": 1e-6,
        "delta_spent": 1e-7,
        "releases": 3,
    }
    assert (ledger.balance("panel").measure, ledger.balance("panel").remaining) == ("rho", 1.5)
    assert [event.unit for event in ledger.history("panel")] == [None, "person"]


def test_nothing_is_released_when_the_charge_cannot_be_written(path, monkeypatch, draws):
    ledger = dpagg.Ledger(path)
    monkeypatch.setattr(store, "LOCK_SECONDS", 0.01)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        with pytest.raises(dpagg.DPError, match="nothing was released"):
            spend(ledger)
    path.unlink()
    with pytest.raises(dpagg.DPError, match="nothing was released"):
        spend(ledger)
    assert not path.exists()
    assert not draws


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(dpagg.DPError, match=r"nowhere.*cannot be created"):
        dpagg.Ledger(tmp_path / "nowhere" / "a.ledger")


def test_the_file_is_append_only(path):
    with closing(sqlite3.connect(path)) as db:
        for statement in ("DELETE FROM events", "UPDATE events SET epsilon = '0'"):
            with pytest.raises(sqlite3.IntegrityError, match="append-only"):
                db.execute(statement)


def test_the_one_file_is_the_whole_ledger(path, tmp_path):
    assert dpagg.Ledger(shutil.copy(path, tmp_path / "a copy?#%.ledger")).balance("people").spent == 3


def test_a_lost_file_does_not_come_back_with_no_budget(path):
    spend(path)
    shipped = pickle.dumps(dpagg.Ledger(path))
    path.unlink()
    for use in (lambda: spend(path), lambda: pickle.loads(shipped)):
        with pytest.raises(dpagg.DPError, match=r"budget\.ledger"):
            use()
    assert not path.exists()


def test_a_child_forked_while_other_threads_charge_can_charge(path, python):
    printed = python(
        """
        import os, signal, threading, warnings, dpagg
        warnings.simplefilter("ignore", DeprecationWarning)
        on_disk, stop = dpagg.Ledger("budget.ledger"), threading.Event()

        def keep_charging(ledger):
            while not stop.is_set():
                dpagg.count([1], 1, ledger=ledger(), table="busy")

        ledgers = (lambda: on_disk, lambda: dpagg.Ledger("budget.ledger"), dpagg.Ledger)
        threads = [threading.Thread(target=keep_charging, args=[each]) for each in ledgers]
        for thread in threads:
            thread.start()
        children = []
        for _ in range(12):
            if not (child := os.fork()):
                signal.alarm(100)
                try:
                    dpagg.count([1], 1, ledger=on_disk, table="children")
                    dpagg.count([1], 1, ledger=dpagg.Ledger(), table="children")
                    os._exit(0)
                finally:
                    os._exit(1)
            children.append(child)
        stop.set()
        print(sum(os.waitpid(child, 0)[1] for child in children), on_disk.balance("children").releases)
        """
    )
    assert printed == "0 12\n"


def start_anew(path, backup):
    path.unlink()
    dpagg.Ledger(path)


def restore(path, backup):
    path.write_bytes(backup)


def restore_and_outgrow(path, backup):
    restore(path, backup)
    for _ in range(3):
        spend(dpagg.Ledger(path))


@pytest.mark.parametrize("replace", [start_anew, restore, restore_and_outgrow])
def test_a_replaced_file_is_refused_by_every_handle_on_the_old_one(path, replace, draws):
    idle, backup = dpagg.Ledger(path), path.read_bytes()
    spend(path)
    shipped, original = pickle.dumps(idle), path.read_bytes()
    replace(path, backup)
    draws.clear()
    for handle in (lambda: idle, lambda: path, lambda: pickle.loads(shipped)):
        with pytest.raises(dpagg.DPError, match=r"budget\.ledger was replaced"):
            spend(handle())
    assert not draws

    spend(dpagg.Ledger(path))
    with duckdb.connect() as con:
        spend(dpagg.register(con, path))
    spend(path)
    with pytest.raises(dpagg.DPError, match="was replaced"):
        spend(idle)
    path.write_bytes(original)
    spend(pickle.loads(shipped))


def test_a_file_that_was_empty_when_opened_cannot_be_replaced_either(tmp_path):
    ledger = dpagg.Ledger(tmp_path / "budget.ledger")
    start_anew(ledger.path, None)
    with pytest.raises(dpagg.DPError, match="was replaced"):
        spend(ledger)


def fail_with(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("writes_that_fit", [0, 1])
def test_a_full_disk_leaves_no_file(tmp_path, monkeypatch, writes_that_fit):
    outcomes = iter([os.fsync] * writes_that_fit)
    monkeypatch.setattr(os, "fsync", lambda file: next(outcomes, fail_with(errno.ENOSPC))(file))
    monkeypatch.setattr(os, "link", fail_with(errno.EPERM))
    with pytest.raises(dpagg.DPError, match="No space left"):
        dpagg.Ledger(tmp_path / "budget.ledger")
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_entered_is_named_with_the_cause(path, monkeypatch):
    ledger = dpagg.Ledger(path)
    shipped = pickle.dumps(ledger)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "stat", fail_with(errno.EACCES))  # permissions do not stop root
        for use in (lambda: dpagg.Ledger(path), lambda: spend(ledger), lambda: pickle.loads(shipped)):
            with pytest.raises(dpagg.DPError, match=r"budget\.ledger.*Permission denied"):
                use()


@pytest.mark.parametrize(
    ("windows", "uri"),
    [
        (r"\\server\share\a b.ledger", "file:////server/share/a%20b.ledger?mode=rw"),
        (r"C:\data\a#.ledger", "file:///C:/data/a%23.ledger?mode=rw"),
    ],
)
def test_a_windows_path_gives_a_uri_with_no_host(windows, uri):
    assert store.address(PureWindowsPath(windows)) == uri


@pytest.mark.skipif(os.name == "nt", reason="POSIX reads //tmp as /tmp, which stands in for a server")
def test_sqlite_opens_a_network_paths_uri(path):
    with closing(sqlite3.connect(store.address(PureWindowsPath(f"/{path}")), uri=True)) as db:
        assert db.execute("SELECT count(*) FROM events").fetchone() == (31,)
