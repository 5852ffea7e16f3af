"""What the checks assume of DuckDB, tried once on the version at hand. If one does not hold, every query is refused."""

import json
import re
from collections.abc import Iterator
from functools import cache

import duckdb

from dpagg.checker.tree.nodes import Call, Kind, Name
from dpagg.duckdb import parser, probes
from dpagg.duckdb.functions import Functions, builtins
from dpagg.duckdb.language import read, write
from dpagg.duckdb.statements import read_statement
from dpagg.errors import UnsupportedQueryError

_SETUP = """
    CREATE TABLE t (x INTEGER, s VARCHAR COLLATE nocase, e ENUM('listed'));
    INSERT INTO t VALUES (1, 'a', 'listed');
    CREATE MACRO abs(y) AS (SELECT max(x) FROM t);
    CREATE TEMP MACRO sqrt(y) AS (SELECT max(x) FROM t);
"""
_EVERY_NODE = """
    WITH RECURSIVE r(a) AS NOT MATERIALIZED (SELECT c_1 UNION ALL SELECT c_2 FROM r)
    SELECT DISTINCT ON (c_3) * EXCLUDE (a, r.z) REPLACE (c_4 AS b) RENAME (d AS e), COLUMNS(c_5), #1, X'00',
        -c_6 + t.c_7[c_8:c_9] AS x, CASE WHEN c_10 IS NULL THEN c_11 ELSE c_12 END, TRY_CAST(c_13 AS DECIMAL(9, 2)[]),
        f(lambda v, i: c_14, k := c_15), c_16 COLLATE nocase, c_17 -> c_18, coalesce(try(c_19), (c_20).a, ARRAY[c_21]),
        sum(DISTINCT c_22 ORDER BY c_23 DESC NULLS FIRST) FILTER (c_24), (SELECT c_25), EXISTS (SELECT c_26),
        sum(c_27 ORDER BY c_28) FILTER (c_29)
            OVER (PARTITION BY c_30 ORDER BY c_31 ROWS BETWEEN c_32 PRECEDING AND c_33 FOLLOWING)
    FROM s.t AS u(a) LEFT JOIN g(c_34) WITH ORDINALITY ON c_35 IN (c_36) ASOF JOIN (VALUES (c_37)) v USING (a),
        (FROM t PIVOT (sum(c_38) FOR c_39 IN (1, 'a'))) TABLESAMPLE 1% CROSS JOIN t
    WHERE c_40 BETWEEN c_41 AND c_42 OR NOT c_43 > ANY (SELECT c_44) AND c_45 = ANY (c_46)
    GROUP BY ROLLUP (c_47) HAVING c_48 QUALIFY c_49
    EXCEPT ALL (SELECT 1 UNION BY NAME SELECT c_50 GROUP BY ALL ORDER BY ALL) ORDER BY c_51 LIMIT c_52 OFFSET c_53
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
    tree = read(_EVERY_NODE)
    names = sorted(name.parts[-1] for name in tree.find(Name) if name.parts[-1].startswith("c_"))
    yield "where its trees hold each expression", names == sorted(re.findall(r"\bc_\d+", _EVERY_NODE))
    yield "how it prints a tree", write(tree) == parser.printed(parser.parsed(_EVERY_NODE))
    cut = read_statement("INSERT /* é */ INTO t (x) SELECT 'é' RETURNING (s) -- x")
    yield "how it splits a statement into words", (cut.query, *cut.beside) == (read("SELECT 'é'"), read("SELECT s"))
    con.execute(_SETUP).fetchall()
    functions = Functions(lambda question: probes.ask(con, question), con.cursor)
    for name, kind in _KINDS.items():
        yield f"how it describes {name}()", functions.resolved(Call(name), elsewhere=False).kind is kind
    yield "how it reports a correlated subquery", not probes.binds(probes.ask(con, "FROM (SELECT t.x)"))
    yield "how it reports a table macro", json.loads(probes.ask(con, "FROM read_csv()")).get("catalog") == "system"
    yield "how it compares collations", probes.is_collated(con, "FROM t", "s")
    (enum,) = con.sql("SELECT e FROM t").types
    yield "how it names enums", enum.id == "enum" and "listed" not in probes.hide_enums(str(enum))
    caught = "SELECT try(s::INT), try(x + 2147483647), try(strptime(s, '%Y')) FROM t"
    yield "which errors try() catches", con.execute(caught).fetchall() == [(None,) * 3]
