"""The lines of docs/tools.md, against the real tools. `make test-tools` installs them."""

import os
import re
from importlib.util import find_spec
from pathlib import Path

import duckdb
import pytest

import dpagg

PAGE = (Path(__file__).parents[1] / "docs/tools.md").read_text(encoding="utf-8")
QUERY = "SELECT state, dp_mean(income, 1) AS income FROM people GROUP BY state"


@pytest.fixture
def tool(tmp_path, monkeypatch):
    """Gives the code under a heading of the page, in a folder that has its database. No tool reports home."""
    for name, value in {"DO_NOT_TRACK": "1", "PLOOMBER_STATS_ENABLED": "false", "HOME": str(tmp_path)}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("PLOOMBER_VERSION_CHECK_DISABLED", "true")
    with duckdb.connect(tmp_path / "data.duckdb") as con:
        con.sql("CREATE TABLE people AS SELECT range % 2 AS state, 100 + range % 3 AS income FROM range(9000)")
        con.table("people").write_parquet(str(tmp_path / "people.parquet"))

    def code(heading, module):
        if not find_spec(module):
            (pytest.fail if os.environ.get("DPAGG_REQUIRE_TOOLS") else pytest.skip)("run `make test-tools`")
        return re.search(rf"## {heading}\n.*?```\w+\n(.*?)```", PAGE, re.DOTALL)[1]

    return code


def assert_paid_once(folder, printed):
    assert len(re.findall(r"\b10[01]\.\d", printed)) >= 2
    assert [each.epsilon for each in dpagg.Ledger(folder / "budget.ledger").history()] == [1]


def test_sqlalchemy_and_read_sql(tool, python, tmp_path):
    polars = f"import polars; print(len(polars.read_database({QUERY!r}, engine.connect())), len(ledger.history()))"
    assert_paid_once(tmp_path, python(tool("SQLAlchemy and `read_sql`", "duckdb_engine")))
    assert python(tool("SQLAlchemy and `read_sql`", "duckdb_engine") + polars).endswith("2 3\n")


def test_every_connection_of_an_engine_has_the_functions_and_the_ledger(tool, python):
    tool("SQLAlchemy and `read_sql`", "duckdb_engine")
    script = f"""
        import dpagg, sqlalchemy
        engine = sqlalchemy.create_engine("duckdb:///data.duckdb")
        engine.connect().close()
        ledger = dpagg.register(engine, dpagg.Ledger())
        assert dpagg.register(engine) is ledger
        with engine.connect() as one, engine.connect() as other:
            for each in (one, other):
                each.exec_driver_sql({QUERY!r}).fetchall()
                each.rollback()
        engine.dispose()
        with engine.connect() as third:
            print(third.exec_driver_sql("SELECT spent FROM dp_budget").fetchall())
    """
    assert python(script) == "[(2.0,)]\n"


def test_jupysql(tool, python, tmp_path):
    setup, cell = tool("SQLAlchemy and `read_sql`", "duckdb_engine").rpartition("print")[0], tool("JupySQL", "sql")
    script = (
        f"from IPython import InteractiveShell\nInteractiveShell.instance().run_cell({setup + cell!r}).raise_error()"
    )
    assert_paid_once(tmp_path, python(script))


def test_marimo(tool, python, tmp_path):
    cell = "".join(f"    {line}\n" for line in tool("marimo", "marimo").splitlines())
    (tmp_path / "notebook.py").write_text(f"import marimo\napp = marimo.App()\n@app.cell\ndef _():\n{cell}    return\n")
    assert_paid_once(tmp_path, python("from notebook import app; print(app.run()[1]['means'])"))


def test_ibis(tool, python, tmp_path):
    assert_paid_once(tmp_path, python(tool("Ibis", "ibis")))


def test_dbt(tool, python, tmp_path):
    (tmp_path / "profiles.yml").write_text(tool("dbt", "dbt"))
    (tmp_path / "dbt_project.yml").write_text("name: census\nprofile: census\n")
    (tmp_path / "models").mkdir()
    (tmp_path / "models/means.sql").write_text(f"{{{{ config(materialized='table') }}}}\n{QUERY}")
    (tmp_path / "models/means.yml").write_text(
        "models: [{name: means, columns: [{name: income, data_tests: [not_null]}]}]"
    )
    python("from dbt.cli.main import dbtRunner; assert dbtRunner().invoke(['build', '--no-version-check']).success")
    with duckdb.connect(tmp_path / "data.duckdb") as con:
        assert_paid_once(tmp_path, str(con.sql("FROM means").fetchall()))
