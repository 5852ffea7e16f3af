"""Paths and frames as sources. A CSV file gives the clean file's rows, or a free message that names the cause."""

import ast
import bz2
import gzip
import re
import warnings
from datetime import UTC, date, datetime

import pandas as pd
import polars as pl
import pytest

import dpagg

ROWS = [("Köln", 1234.5, 40, date(2024, 1, 13)), ("São Paulo", None, 7, date(2024, 2, 1)), (None, -0.25, None, None)]
CLEAN = "city,pay,age,day\nKöln,1234.5,40,2024-01-13\nSão Paulo,,7,2024-02-01\n,-0.25,,\n"
GERMAN = CLEAN.replace(",", ";").replace("1234.5", "1.234,50").replace("0.25", "0,25")
FILES = {
    "clean": CLEAN,
    "Windows": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "cp1252": GERMAN.encode("cp1252"),
    "Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "decomposed accents": CLEAN.replace("ö", "o\u0308"),
    "padding": CLEAN.replace(",", " ,  "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN).replace("1234.5", "$1,234.50").replace("-0.25", "(0.25)"),
    "missing words": CLEAN.replace(",,7", ",n/a,7").replace("\n,-0.25,,", "\nNULL,-0.25,NA,-"),
    "a title": "Pay, by city\n\n" + GERMAN,
    "a padded title": "Pay,,,\nExported:,2024-03-01,,\n,,,\n" + CLEAN,
    "Excel's hint": "sep=;\n" + GERMAN,
    "blank and short rows": CLEAN.replace("\n", "\n\n,,,\n").replace("-0.25,,", "-0.25"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "a repeated header": CLEAN.replace("São", "city,pay,age,day\nSão"),
    "a total and a note": CLEAN + "Total,1234.25,47,\n\nSource: the payroll\n",
    "day first": CLEAN.replace("2024-01-13", "13.01.2024").replace("2024-02-01", "01.02.2024"),
    "month first": CLEAN.replace("2024-01-13", "1/13/2024").replace("2024-02-01", "2/1/2024"),
}
REFUSED = {
    "day-first or month-first": "id,day\n1,01/02/2024\n2,03/04/2024\n",
    "no century": "id,day\n1,1/13/55\n2,3/4/24\n",
    "several forms": "id,day\n1,2024-01-02\n2,2024-01-03\n3,last May\n",
    "thousands or decimals": 'id,pay\n1,"1,234"\n2,17\n',
    "may be a row": "Secret,1.5\nBonn,2.5\n",
    "more cells than the header": "city,pay\nSecret,1,5\nBonn,2\nUlm,3\n",
    "never closed": 'city,pay\n"Secret,1\nBonn,2\n',
    "encoding is mixed": CLEAN.encode() + "Köln,1,1,\n".encode("cp1252"),
    "has text after it": 'pay,name\n5,"Secret\n1,Ann\n2,"Smith"\n',
    "but for its case": "ID,id\n1,2\n",
    "same name. Rename one, or skip": "id ,id,id_1\n1,2,3\n",
    "it is damaged": gzip.compress(CLEAN.encode())[:20] + bytes(30),
    "is empty": "\n",
    "a spreadsheet": b"PK\x03\x04",
    "is JSON": '{"city": "Secret"}',
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="people.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def protect(path, **options):
    """The table, and the csv argument that its warning offers."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dpagg.protect(path, "people", ledger=dpagg.Ledger(), **options)
    return table, ast.literal_eval(str(caught[0].message).rpartition("csv=")[2]) if caught else None


def rows(table):
    return table._engine._con.sql("FROM people").pl().rows()


@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_clean_rows_and_so_does_its_pin(save, name):
    guessed, pin = protect(path := save(FILES[name]))
    pinned, warning = protect(path, csv=pin)
    assert (rows(guessed), rows(pinned), warning) == (ROWS, ROWS, None)
    assert pinned.sql("SELECT count(pay), count(city), count(day) FROM people", eps=1000).fetchall() == [(2, 2, 2)]


@pytest.mark.parametrize("cause", REFUSED)
def test_a_file_that_cannot_be_told_is_refused_by_its_cause(save, cause):
    with pytest.raises(dpagg.ArgumentError, match=cause) as refusal:
        protect(save(REFUSED[cause]))
    assert "Secret" not in str(refusal.value)


def test_once_pinned_no_cell_changes_another_row(save):
    _, pin = protect(save(CLEAN))
    odd = b'"Ulm\n' + b"Ulm,12 euros,1.5,13/01/2024\n\xff,1,2,2024-02-30\nBonn,1,2,2024-01-01,more\n"
    found = rows(protect(save(CLEAN.encode() + odd), csv=pin)[0])
    assert found == [*ROWS, *[("Ulm", None, None, None)] * 2, ("\ufffd", 1, 2, None), (None,) * 4]


def test_a_cell_may_hold_a_line_break(save):
    table, pin = protect(save('note,pay\n"one\r\n""two""",1\n5" nails,2\n'))
    assert (rows(table), pin["multiline"]) == ([('one\n"two"', 1), ('5" nails', 2)], True)


def test_a_line_break_is_found_after_a_stray_quotation_mark(save):
    assert rows(protect(save('item,note,pay\nbolt,ok,1\n5" nails,"one\ntwo",2\n'))[0])[1] == ('5" nails', "one\ntwo", 2)


def test_a_line_is_read_as_a_multiline_file_reads_it_but_may_be_longer(save):
    text = 'a,b,c\n "x,""y""",5" nails,""\n"",,"z"\n'
    assert rows(protect(save(text))[0]) == rows(protect(save(text), csv={"multiline": True})[0])
    assert rows(protect(save(f'note,pay\n"{"x" * 140_000}",2\n'))[0]) == [("x" * 140_000, 2)]


def test_a_pin_says_that_it_protects_a_line(save):
    with pytest.warns(UserWarning, match="a cell with a line break would count as several rows"):
        dpagg.protect(save(CLEAN), "people", ledger=dpagg.Ledger())


def test_a_first_row_does_not_decide_the_format(save):
    with pytest.raises(dpagg.ArgumentError, match="neither CSV nor Parquet"):
        protect(save(bz2.compress(b"Ulm,2\n")), csv={"header": ["id", "pay"]})
    assert rows(protect(save("{x},1\nUlm,2\n"), csv={"header": ["id", "pay"]})[0]) == [("{x}", 1), ("Ulm", 2)]


def test_types_are_settled_on_the_whole_file(save):
    text = "n,zip,id,ok,at,zoned\n" + "1,01234,1,true,2024-01-02 03:04,2024-01-02T03:04:05Z\n" * 60_000
    table, pin = protect(save(text + f"1.5,12345,{10**19},FALSE,2024-01-02T03:04:05.5,2024-01-02 04:04+01:00\n"))
    moment = datetime(2024, 1, 2, 3, 4)
    assert rows(table)[-1] == (
        1.5,
        "12345",
        str(10**19),
        False,
        moment.replace(second=5, microsecond=500_000),
        moment.replace(tzinfo=UTC),
    )
    assert pin["types"][:4] == ["number", "text", "text", "boolean"]


def test_words_among_numbers_cost_nothing_and_can_be_made_null(save):
    path = save("pay\n1\n2\nrefused\n")
    with pytest.warns(UserWarning, match="Column 1 is read as text, since it has words"):
        table = dpagg.protect(path, "people", ledger=dpagg.Ledger())
    with pytest.raises(dpagg.ArgumentError, match="needs numbers"):
        table.sql("SELECT avg(pay) FROM people", eps=1)
    assert not table.ledger.history()
    for given in ({"types": {"pay": "integer"}}, {"missing": ["refused"]}):
        assert rows(protect(path, csv=given)[0]) == [(1,), (2,), (None,)]


def test_a_first_line_that_may_be_a_row_is_not_shown(save):
    table, pin = protect(path := save("Secret,unknown\nAnn,3\nBo,4\n"))
    assert "Secret" not in f"{table} {table._repr_html_()} {pin}"
    assert "Secret" not in str(protect(path, csv={"header": True})[0])
    assert len(rows(protect(path, csv={"header": ["name", "city"]})[0])) == 3
    with pytest.raises(dpagg.ArgumentError, match="may be a row"):
        protect(path := save(",name,pay\nr1,Secret,n/a\nr2,Bo,4\nr3,Cy,5\n"), csv={"header": True})
    assert len(rows(protect(path, csv={"header": True, "skip": 0})[0])) == 3


def test_a_pattern_matches_columns_by_name_and_each_files_budget_holds(save, tmp_path):
    save("x,y\n1,2\n", "a.csv")
    with pytest.raises(dpagg.ArgumentError, match="types by name"):
        protect(pattern := str(save("y,x\n4,3\n", "b.csv").with_name("*.csv")))
    table, pin = protect(pattern, csv={"types": {"x": "integer"}})
    assert rows(table) == rows(protect(pattern, csv=pin)[0]) == [(1, 2), (3, 4)]
    table.ledger.set_budget(tmp_path / "b.csv", epsilon=0.5)
    with pytest.raises(dpagg.BudgetExceededError):
        table.sql("SELECT count(*) FROM people", eps=1)
    save("x,z\n5,6\n", "c.csv")
    with pytest.raises(dpagg.ArgumentError, match="different headers"):
        protect(tmp_path)


@pytest.mark.parametrize(
    "given",
    [{"sep": ";"}, {"encoding": "rot13"}, {"encoding": "iso-2022-jp"}, {"types": ["int"]}, {"types": ["text"]}, ";"],
)
def test_a_bad_csv_argument_is_named(save, given):
    with pytest.raises(dpagg.ArgumentError, match="csv"):
        protect(save(CLEAN), csv=given)


FRAME = pl.DataFrame({"g": ["a", "b"] * 500, "x": [1.0, None] * 500, "u": range(1000)})
SOURCES = {
    "pandas": lambda _: FRAME.to_pandas().astype({"g": "category"}).set_index("u"),
    "Arrow": lambda _: FRAME.to_arrow(),
    "a reader": lambda _: FRAME.to_arrow().to_reader(),
    "Polars": lambda _: FRAME.cast({"u": pl.Int128, "g": pl.Categorical}),
    "a scan": lambda folder: pl.scan_parquet(folder / "it's [1].parquet", glob=False),
    "a path": lambda folder: folder / "it's [1].parquet",
    "a pattern": lambda folder: f"{folder}/*.parquet",
    "a folder": lambda folder: folder,
}


@pytest.mark.parametrize("name", SOURCES)
def test_sql_on_a_source(tmp_path, ledger, name):
    FRAME.write_parquet(tmp_path / "it's [1].parquet")
    table = dpagg.protect(SOURCES[name](tmp_path), "my people", ledger=ledger, unit="u", public_keys={"g": ["a", "b"]})
    query = 'SELECT g, count(a.x) FROM "my people" a JOIN "my people" b USING (u, g) GROUP BY g'
    assert "ε 1000" in table.explain(query, eps=1000)
    for _ in range(2):
        assert dict(table.sql(query, eps=1000).fetchall()) == pytest.approx({"a": 500, "b": 0}, abs=2)
    assert ledger.balance("my people").spent == 2000


def test_sql_on_a_frame_sees_its_steps_and_reads_only_after_the_charge(ledger):
    spent = []
    source = FRAME.lazy().map_batches(lambda rows: spent.append(ledger.balance("t").spent) or rows)
    frame = dpagg.protect(source, "t", ledger=ledger, bounds={"x": (0, 1)}).filter(g="a").with_columns(x=pl.lit(5.0))
    assert frame.sql("SELECT sum(x) FROM t", eps=1000).fetchall() == [(pytest.approx(2500, rel=0.01),)]
    assert set(spent) == {1000}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("nowhere.csv", "no Parquet or CSV file at"),
        (pd.DataFrame({"x": [1, "Secret"]}), "mixed types"),
        ([1], "not list"),
    ],
)
def test_a_bad_source_is_named(source, cause):
    with pytest.raises(dpagg.ArgumentError, match=cause) as refusal:
        dpagg.protect(source, "t")
    assert "Secret" not in str(refusal.value)
    assert refusal.value.__context__ is None


def test_a_name_in_another_case_cannot_take_the_units_place(con, tmp_path):
    frame = FRAME.select(U="x", u="u")
    frame.write_parquet(tmp_path / "t.parquet")
    con.register("t", frame)
    for source in (frame, frame.to_pandas(), tmp_path / "t.parquet", con):
        with pytest.raises(dpagg.ArgumentError, match=r"but for (its|their) case"):
            dpagg.protect(source, "t", unit="u", ledger=dpagg.Ledger()).sql("SELECT count(*) FROM t", eps=1)


def test_nor_can_a_hidden_or_nameless_column_or_one_in_a_later_file(tmp_path, ledger):
    hidden = FRAME.select(U="u", u=pl.Series([object()] * 1000, dtype=pl.Object))
    for source, unit in ((hidden, "u"), (FRAME.to_arrow().rename_columns(["", "x", "v0"]), "v0")):
        with pytest.raises(dpagg.ArgumentError, match=r"but for its case|has no name"):
            dpagg.protect(source, "t", unit=unit, ledger=dpagg.Ledger()).sql("SELECT count(*) FROM t", eps=1)
    FRAME.select("u").write_parquet(tmp_path / "a.parquet")
    table = dpagg.protect(tmp_path, "t", unit="u", ledger=ledger)
    FRAME.select(U="u", u=pl.lit(7, pl.Int64)).write_parquet(tmp_path / "b.parquet")
    with pytest.raises(dpagg.ArgumentError, match="but for its case"):
        table.sql("SELECT count(*) FROM t", eps=1)
    assert not ledger.history()


def test_changing_the_csv_argument_later_does_not_change_a_snapshots_key(save, ledger):
    _, pin = protect(path := save("x\n1\n-1\n"))
    tables = [dpagg.protect(path, "t", csv=pin, ledger=ledger, snapshot="s")]
    pin["missing"].append("-1")
    tables.append(dpagg.protect(path, "t", csv=pin, ledger=ledger, snapshot="s"))
    assert [each.sql("SELECT count(x) FROM t", eps=1000).fetchall() for each in tables] == [[(2,)], [(1,)]]


@pytest.mark.filterwarnings("ignore:This is a replay")
def test_a_snapshot_does_not_look_at_a_files_rows(save, ledger):
    for text in (CLEAN, CLEAN + "n/a,1,2,\n"):
        with pytest.warns(UserWarning, match="guessed"):
            table = dpagg.protect(save(text), "people", ledger=ledger, snapshot="s")
        table.sql("SELECT count(*) FROM people", eps=1)
    assert ledger.balance("people").releases == 1
