"""TPC-H with the customer as the unit: each query's error at eps = 1, and its time beside plain DuckDB.

It makes the tables with tpchgen-cli, at scale 1, unless it is given a folder that has them as Parquet.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from accuracy import show

import dpagg

QUERIES = dict(re.findall(r"-- (\d+): .*\n([^;]+);", Path(__file__).with_suffix(".sql").read_text()))
POLICY = {
    "unit": "c_custkey",
    "linked": {"orders": "o_custkey", "lineitem": ("l_orderkey", "orders", "o_orderkey")},
    "public_tables": ["part", "partsupp", "supplier", "nation", "region"],
    "private_keys": (0.5, 1e-7),
}
KEYS = {"1": 2, "4": 1, "5": 1, "6": 0, "7": 3, "8": 1, "9": 2, "12": 1, "13": 1, "14": 0, "19": 0}  # leading columns


def connect(folder, kind):
    con = duckdb.connect()
    for name in ["customer", *POLICY["linked"], *POLICY["public_tables"]]:
        path = str(Path(folder, f"{name}.parquet")).replace("'", "''")
        con.execute(f"CREATE {kind} {name} AS FROM '{path}'")
    return con, dpagg.protect(con, "customer", ledger=dpagg.Ledger(), **POLICY)


def timed(run, times):
    """The best time, and each result."""
    seconds, results = [], []
    for _ in range(times):
        start = time.perf_counter()
        results.append(run().fetchall())
        seconds.append(time.perf_counter() - start)
    return min(seconds), results


def errors(plain, private, keys):
    """For each cell, in percent. One that is missing or NULL counts as 100."""
    found = {row[:keys]: row[keys:] for row in private}
    for row in plain:
        for true, value in zip(row[keys:], found.get(row[:keys], [None] * len(row)), strict=False):
            yield 100 if value is None else 100 * abs(float(value) / float(true) - 1)


def measure(con, shop, number, runs):
    query = QUERIES[number]
    plain_time, (plain, *_) = timed(lambda: con.sql(query), 5)
    own_time, results = timed(lambda: shop.sql(query, eps=1), runs)
    cells = [each for result in results for each in errors(plain, result, KEYS[number])]
    return cells, 1000 * plain_time, 1000 * own_time


def main(folder, runs, only):
    stored, files = connect(folder, "TABLE"), connect(folder, "VIEW")
    rows, ratios = [], []
    for number in (each for each in KEYS if each in only):
        (cells, *in_tables), (more, *in_files) = (measure(*each, number, runs) for each in (stored, files))
        ratios.append([own / plain for plain, own in (in_tables, in_files)])
        times = [f"{plain:,.0f} ms, {own / plain:.1f}" for plain, own in (in_tables, in_files)]
        rows.append([number, f"{np.median(cells + more):.2g}", *times])
    rows.append(["geometric mean", "", *(f"{each:.1f}" for each in np.exp(np.mean(np.log(ratios), axis=0)))])
    table = pl.DataFrame(rows, ["query", "median error, %", "tables", "Parquet"], orient="row")
    show("Plain DuckDB's time, and dpagg's as a multiple", table)
    for number in (each for each in QUERIES if each not in KEYS and each in only):
        try:
            print(f"{number}: runs, and gives {len(stored[1].sql(QUERIES[number], eps=1))} rows")
        except dpagg.UnsupportedQueryError as error:
            print(f"{number}: {error}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--runs", type=int, default=5, help="of each query, on tables and again on files")
    parser.add_argument("--only", nargs="+", default=QUERIES)
    given = parser.parse_args()
    warnings.simplefilter("ignore", dpagg.NoiseWarning)
    with tempfile.TemporaryDirectory() as made:
        if not given.folder:
            generator = Path(sys.executable).with_name("tpchgen-cli")
            subprocess.run([generator, "parquet", "-s", "1", "--output-dir", made], check=True)
        main(given.folder or made, given.runs, given.only)
