"""What the checks assume of DuckDB, tried once on the version at hand. If one does not hold, every query is refused."""

import json
from collections.abc import Iterator
from functools import cache

import duckdb
from sqlglot import exp

from dpagg.duckdb import probes
from dpagg.duckdb.functions import Functions, builtins
from dpagg.errors import UnsupportedQueryError
from dpagg.query.sql.catalog import Kind

_SETUP = """
    CREATE TABLE t (x INTEGER, s VARCHAR COLLATE nocase, e ENUM('listed'));
    INSERT INTO t VALUES (1, 'a', 'listed');
    CREATE MACRO abs(y) AS (SELECT max(x) FROM t);
    CREATE TEMP MACRO sqrt(y) AS (SELECT max(x) FROM t);
"""
_KINDS = {"abs": Kind.UNKNOWN, "sqrt": Kind.UNKNOWN, "random": Kind.OPAQUE, "sum": Kind.AGGREGATE, "ln": Kind.ROW}


def check_engine() -> None:
    if broken := _broken():
        raise UnsupportedQueryError(
            f"dpagg cannot check queries on DuckDB {duckdb.__version__}, which differs from what it knows in {broken}. "
            "Upgrade dpagg, or install the DuckDB that its manual names."
        )


@cache
def _broken() -> str:
    builtins()
    with duckdb.connect() as con:
        try:
            return ", ".join(what for what, holds in _trials(con) if not holds)
        except (duckdb.Error, UnsupportedQueryError, LookupError) as error:
            return f"how it answers a trial ({error})"


def _trials(con: duckdb.DuckDBPyConnection) -> Iterator[tuple[str, bool]]:
    con.execute(_SETUP).fetchall()
    functions = Functions(lambda question: probes.ask(con, question), con.cursor)
    for name, kind in _KINDS.items():
        yield f"how it describes {name}()", functions.kind(exp.Anonymous(this=name), elsewhere=False) is kind
    yield "how it reports a correlated subquery", not probes.binds(probes.ask(con, "FROM (SELECT t.x)"))
    yield "how it reports a table macro", json.loads(probes.ask(con, "FROM read_csv()")).get("catalog") == "system"
    yield "how it compares collations", probes.is_collated(con, "FROM t", "s")
    (enum,) = con.sql("SELECT e FROM t").types
    yield "how it names enums", enum.id == "enum" and "listed" not in probes.hide_enums(str(enum))
    caught = "SELECT try(s::INT), try(x + 2147483647), try(strptime(s, '%Y')) FROM t"
    yield "which errors try() catches", con.execute(caught).fetchall() == [(None,) * 3]
