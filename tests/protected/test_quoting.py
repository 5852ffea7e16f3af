"""Wherever a query holds quoted text, the SQL that is written from it holds that text in quotes too."""

import re

import pytest
from sqlglot import Dialect, TokenType

import dpagg
from dpagg.query.sql.parsing import parse
from dpagg.query.sql.quoting import check_stays_text
from dpagg.query.sql.syntax import render

QUERY = """
    SELECT extract(year FROM d) AS a, x::DECIMAL(9, 2), x::mine, x::STRUCT(f INT), x::ENUM('e'), INTERVAL 1 day,
        INTERVAL '1 day', s COLLATE nocase, j -> '$.k', j ->> 'k', {'k': 1}.k, f(k := 1), s.f(), d AT TIME ZONE 'UTC',
        s LIKE 'a' ESCAPE 'b', trim(BOTH 'a' FROM s), DATE '2020-01-01', sum(x) OVER (w ROWS 1 PRECEDING), x IS NULL
    FROM main.t AS u (c) JOIN r USING (c) WINDOW w AS (ORDER BY x DESC) LIMIT 1
"""
PAYLOADS = [
    "a) + stray(b",
    "a stray",
    "a' stray 'b",
    'a" stray "b',
    "a` stray `b",
    "a\\' stray",
    "$.a' stray '",
    """$."a' stray '\"""",
]
QUOTED = {TokenType.STRING, TokenType.IDENTIFIER, TokenType.BYTE_STRING, TokenType.RAW_STRING}


def spellings(payload, dialect):
    if dialect == "spark":
        return [f"`{payload.replace('`', '``')}`", repr(payload), f'r"{payload}"' if '"' not in payload else "1"]
    text = payload.replace("'", "''")
    return [
        '"' + payload.replace('"', '""') + '"',
        f"'{text}'",
        f"$${payload}$$",
        "e'" + text.replace("\\", "\\\\") + "'",
    ]


@pytest.mark.parametrize("dialect", ["duckdb", "spark"])
def test_quoted_text_stays_quoted_or_is_refused(dialect):
    items, _, rest = QUERY.replace("SELECT", "").rpartition("FROM")
    queries = [f"SELECT {item}" for item in re.split(r",\s(?![^(]*\))", items)] + [f"SELECT 1 FROM {rest}"]
    accepted = 0
    for query in queries:
        for word in re.finditer(r"'[^']*'|\w+", query):
            for spelling in (each for payload in PAYLOADS for each in spellings(payload, dialect)):
                try:
                    tree = parse(query[: word.start()] + spelling + query[word.end() :], dialect)
                    check_stays_text(tree, dialect)
                    written = render(tree, dialect)
                except dpagg.UnsupportedQueryError:
                    continue
                accepted += 1
                tokens = Dialect.get_or_raise(dialect).tokenize(written)
                assert all(token.token_type in QUOTED for token in tokens if "stray" in token.text.lower()), written
    assert accepted > 300


def test_explain_cannot_be_made_to_read_a_row(con):
    unit = '"year FROM make_date(0, 1, 1))) + (SELECT max(age) FROM people) + (extract(year"'
    with pytest.raises(dpagg.UnsupportedQueryError, match="plain word"):
        dpagg.protect(con, "people").explain(
            f"SELECT dp_sum(age, 1, 0, extract({unit} FROM make_date(0, 1, 1))) FROM people"
        )


@pytest.mark.parametrize("text", ["$$", "$a$", "1$$"])
def test_a_name_cannot_open_a_string(text):
    check_stays_text(parse("SELECT a$b", "duckdb"), "duckdb")
    with pytest.raises(dpagg.UnsupportedQueryError, match="plain word"):
        check_stays_text(parse(f'SELECT extract("{text}" FROM d)', "duckdb"), "duckdb")
