"""Wherever a query holds quoted text, the SQL that is written from it holds that text in quotes too."""

import re

import duckdb
import pytest

import dpagg
from dpagg.duckdb import language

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


def rewritten(text, dialect):
    """The words of the SQL that dpagg would write, other than those in quotes."""
    if dialect == "duckdb":
        written = language.write(language.read(text))
        starts = [start for start, _ in duckdb.tokenize(written)]
        words = (written[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True))
        return [word for word in words if word[0] not in "'\""]
    from dpagg.spark import reader, writer

    return re.sub(r"`(?:[^`]|``)*`|'(?:[^'\\]|\\.)*'", " ", writer.write(reader.read(text))).split()


@pytest.mark.parametrize("dialect", ["duckdb", pytest.param("spark", marks=pytest.mark.spark)])
def test_quoted_text_stays_quoted_or_is_refused(dialect, need_spark):
    if dialect == "spark":
        need_spark()
    items, _, rest = QUERY.replace("SELECT", "").rpartition("FROM")
    queries = [f"SELECT {item}" for item in re.split(r",\s(?![^(]*\))", items)] + [f"SELECT 1 FROM {rest}"]
    accepted = 0
    for query in queries:
        for word in re.finditer(r"'[^']*'|\w+", query):
            for spelling in (each for payload in PAYLOADS for each in spellings(payload, dialect)):
                try:
                    words = rewritten(query[: word.start()] + spelling + query[word.end() :], dialect)
                except dpagg.UnsupportedQueryError:
                    continue
                accepted += 1
                assert "stray" not in "".join(words).lower(), words
    assert accepted > 300


def test_explain_cannot_be_made_to_read_a_row(con):
    unit = '"year FROM make_date(0, 1, 1))) + (SELECT max(age) FROM people) + (extract(year"'
    with pytest.raises(dpagg.UnsupportedQueryError, match=r"plain word|is not valid"):
        dpagg.protect(con, "people").explain(
            f"SELECT dp_sum(age, 1, 0, extract({unit} FROM make_date(0, 1, 1))) FROM people"
        )


@pytest.mark.parametrize("text", ["$$", "$a$", "1$$", "a b", "max(x), sum", "--"])
def test_a_name_that_duckdb_prints_without_quotes_is_refused(text):
    assert language.write(language.read("SELECT a$b")) in ("SELECT a$b", 'SELECT "a$b"')
    with pytest.raises(dpagg.UnsupportedQueryError, match="plain word"):
        language.write(language.read(f'SELECT "{text}"(1) OVER ()'))
