import os
import shutil
import subprocess
import sys
import textwrap
from importlib.util import find_spec

import duckdb
import pytest

import dpagg
from dpagg.core.aggregates.base import Aggregate


@pytest.fixture(autouse=True)
def _no_ledger_from_the_environment(monkeypatch):
    monkeypatch.delenv("DPAGG_LEDGER", raising=False)


@pytest.fixture
def ledger():
    return dpagg.Ledger()


@pytest.fixture
def con(ledger):
    """A registered connection whose table `people` has 3,000 rows: 3 states, incomes from 0 to 999."""
    with duckdb.connect() as connection:
        connection.execute(
            """CREATE TABLE people AS SELECT range AS id, ['a', 'b', 'c'][range % 3 + 1] AS state,
               (range % 1000)::DOUBLE AS income, range % 80 AS age FROM range(3000)"""
        )
        dpagg.register(connection, ledger)
        yield connection


@pytest.fixture
def draws(monkeypatch):
    """How many groups each call of the core measured."""
    sizes, measure = [], Aggregate.measure

    def counted(self, summary, *rest):
        sizes.append(len(summary))
        return measure(self, summary, *rest)

    monkeypatch.setattr(Aggregate, "measure", counted)
    return sizes


@pytest.fixture
def python(tmp_path):
    """Runs a script in a new process, in the test's folder, and returns what it printed."""

    def run(script, status=0):
        done = subprocess.run(
            [sys.executable, "-c", textwrap.dedent(script)], cwd=tmp_path, capture_output=True, text=True, timeout=300
        )
        assert done.returncode == status, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def need_spark():
    """Skips a test where Spark cannot run, or fails it if DPAGG_REQUIRE_SPARK is set. Keeps Spark on loopback."""

    def need():
        stop = pytest.fail if os.environ.get("DPAGG_REQUIRE_SPARK") else pytest.skip
        if not find_spec("pyspark"):
            stop("pyspark is not installed: run `make spark`")
        if not (shutil.which("java") or os.environ.get("JAVA_HOME")):
            stop("Spark needs Java, which is not installed")
        os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="127.0.0.1")

    return need
