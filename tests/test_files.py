"""Files as people save them give the clean file's result, or a message that names the cause."""

import polars as pl
import pytest

import dpagg

CLEAN = "city,pay\n" + "Köln,12.5\n" * 500
FILES = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "semicolons": CLEAN.replace(",", ";").encode(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "n/a first": CLEAN.replace("12.5", "n/a", 1).encode(),
    "n/a last": (CLEAN + "Köln,n/a\n").encode(),
    "cp1252": CLEAN.encode("cp1252"),
}


def in_duckdb(con, ledger, path):
    return dpagg.protect(con, str(path)).sql(f"SELECT dp_mean(pay, 1000, 0, 99) FROM '{path}'").fetchall()[0][0]


def in_polars(con, ledger, path):
    people = dpagg.protect(pl.scan_csv(path), "people", ledger=ledger).filter(pl.col("city") == "Köln")
    return people.select(pl.col("pay").dp.mean(1000, 0, 99)).collect().item()


@pytest.mark.parametrize(
    ("name", "run", "cause"),
    [
        *((name, run, None) for name in ("clean", "byte-order mark") for run in (in_duckdb, in_polars)),
        *((name, run, "n/a") for name in ("n/a first", "n/a last") for run in (in_duckdb, in_polars)),
        *(("cp1252", run, "encoding") for run in (in_duckdb, in_polars)),
        ("semicolons", in_duckdb, None),
        ("semicolons", in_polars, "separator"),
        ("decimal commas", in_duckdb, "decimal commas"),
        ("decimal commas", in_polars, "separator"),
    ],
)
def test_a_file(con, ledger, tmp_path, name, run, cause):
    (tmp_path / "pay.csv").write_bytes(FILES[name])
    if cause is None:
        assert run(con, ledger, tmp_path / "pay.csv") == pytest.approx(12.5, abs=0.01)
    else:
        with pytest.raises(dpagg.DPError, match=cause):
            run(con, ledger, tmp_path / "pay.csv")
