"""Whatever the names in a join resolve to, an accepted one counts a row at most once."""

import random

import pytest

import dpagg

# The tables share column names, and a struct and the aliases share names with tables. The one private row holds
# only ones, and each public table has many rows, so a condition that is misread matches more than one of them.
TABLES = """
    CREATE TABLE one AS SELECT 1::BIGINT AS a, 1::BIGINT AS b, {'a': 1::BIGINT, 'c': 1::BIGINT} AS y;
    CREATE TABLE x AS SELECT range AS a, range AS c, 1::BIGINT AS d FROM range(9);
    CREATE TABLE y AS SELECT range AS a, 1::BIGINT AS b, range AS e FROM range(9);
"""
COLUMNS = {"one": "ab", "x": "acd", "y": "abe"}


def random_join(rng):
    tables = ["one", *rng.choices("xy", k=rng.choice([1, 2, 2]))]
    if rng.random() < 0.3:
        tables[:2] = tables[1::-1]
    text, visible = "", []
    for table in tables:
        alias = rng.choice(["", "", f"t{len(visible)}", f"t{len(visible)}", "y"])
        nested = rng.random() < 0.3
        item = f"{f'(FROM {table})' if nested else table} {alias}"
        prefix = alias or ("unnamed_subquery" if nested else table)
        own = [spelling for name in COLUMNS[table] for spelling in (name, f"{prefix}.{name}")]
        if not text:
            text = item
        elif rng.random() < (0.2 if "JOIN" in text else 0.6):
            text += f" {rng.choice(['', 'LEFT'])} JOIN {item} USING ({rng.choice('aaab')})"
        else:
            other = rng.choice(rng.choice([visible, visible[1::2], visible[1::2], own, ["y.a", "y.c"]]))
            text += f" {rng.choice(['', '', 'LEFT'])} JOIN {item} ON {rng.choice([*own, *'aaaa'])} = {other}"
        visible += own
    return text


def test_an_accepted_join_counts_a_row_at_most_once_and_as_duckdb_does(con):
    con.execute(TABLES)
    private, rng, accepted = dpagg.protect(con, "one", public_tables=["x", "y"]), random.Random(0), 0
    for join in (random_join(rng) for _ in range(300)):
        try:
            ((count,),) = private.sql(f"SELECT dp_count(1, 1000) FROM {join}").fetchall()
        except dpagg.UnsupportedQueryError:
            continue
        accepted += 1
        assert count <= 1, join
        assert [(count,)] == con.sql(f"SELECT count(*) FROM {join}").fetchall(), join
    assert accepted > 40


def test_a_key_that_is_repeated_after_the_check_matches_nothing(con, ledger, monkeypatch):
    con.execute(TABLES)
    charge = ledger._charge
    monkeypatch.setattr(ledger, "_charge", lambda bill: (con.execute("UPDATE x SET a = 1"), charge(bill)))
    private = dpagg.protect(con, "one", public_tables=["x"])
    assert private.sql("SELECT dp_count(1, 1000) FROM one JOIN x USING (a)").fetchall() == [(0,)]


@pytest.mark.parametrize(
    ("private", "public", "setting"),
    [
        ("{'e': 'a'::ENUM('a'), 'n': 2.0::DOUBLE ** 60}", "{'e': 'a'::ENUM('a'), 'n': (1::BIGINT << 60) + range}", ""),
        ("to_json('a')", "to_json(['a', 'A'][range + 1])", "nocase"),
    ],
)
def test_keys_that_could_be_equal_in_the_join_alone_are_refused(con, private, public, setting):
    con.execute(f"""SET default_collation = '{setting}'; CREATE TABLE one AS SELECT {private} AS k;
        CREATE TABLE p AS SELECT {public} AS k FROM range(2)""")
    assert con.sql("SELECT count(*) FROM one JOIN p USING (k)").fetchall() == [(2,)]
    with pytest.raises(dpagg.UnsupportedQueryError, match="This join cannot be protected"):
        dpagg.protect(con, "one", public_tables=["p"]).sql("SELECT count(*) FROM one JOIN p USING (k)", eps=1)
