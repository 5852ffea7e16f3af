"""Measures protected GROUP BY queries at eps = 1, cell by cell: their errors, and how often their intervals cover.

The folder holds NAME.parquet for each entry of index.json, which gives its "name", "keys", "column", "bounds" and
"unit". Entries with a unit are skipped. Every combination of the keys is released, and those that have rows are
scored. A cell's standard error is the deviation within cells, pooled over the table, over the root of its size.
"""

import argparse
import json
import warnings
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
from accuracy import show

import dpagg

WIDTHS = {"tight": 1, "loose": 100, "vague": 10_000, "none": None}


def cells(people, truth, keys, call, runs):
    """Each run's value and 95% interval for each cell, beside the truth."""
    query = f"SELECT {', '.join(keys)}, {call} AS v FROM t GROUP BY ALL"
    return pl.concat(people.sql(query, confidence=0.95).pl() for _ in range(runs)).join(truth, on=keys)


def measure(folder, job, runs):
    keys, x = job["keys"], pl.col("x")
    rows = pl.read_parquet(folder / f"{job['name']}.parquet")
    rows = rows.select(*keys, x=pl.col(job["column"]).cast(pl.Float64).fill_nan(None)).drop_nulls()
    truth = rows.group_by(keys).agg(n=pl.len(), mean=x.mean(), sum=x.sum())
    deviation = (rows.select(((x - x.mean().over(keys)) ** 2).sum()).item() / (len(rows) - len(truth))) ** 0.5
    con = duckdb.connect()
    con.execute("CREATE TABLE t AS FROM rows")
    people = dpagg.protect(con, "t", ledger=dpagg.Ledger(), public_keys={key: rows[key].unique() for key in keys})
    for width, factor in WIDTHS.items():
        bounds = "".join(f", {end * factor}" for end in job["bounds"]) if factor else ""
        calls = {"dp_mean": f"dp_mean(x, 1{bounds})", "dp_sum": f"dp_sum(x, 1{bounds})"}
        if factor:
            calls["keep_outliers"] = f"dp_mean(x, 1{bounds}, keep_outliers := true)"
        for method, call in calls.items():
            found, true = cells(people, truth, keys, call, runs), pl.col("sum" if method == "dp_sum" else "mean")
            error, n = (pl.col("v") - true).abs(), pl.col("n")
            yield found.select(
                job=pl.lit(job["name"]),
                method=pl.lit(method),
                width=pl.lit(width),
                error=(error / deviation * n ** (-0.5 if method == "dp_sum" else 0.5)).mean(),
                coverage=true.is_between("v_low", "v_high").mean(),
                reach=(pl.col("v_high") - pl.col("v_low")).median() / 2 / error.median(),
                nulls=error.is_null().mean(),
                largest_null=n.filter(error.is_null()).max(),
            )


def measured(measure, description, *, with_unit):
    """The records of each such table in the folder that the command line names."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--runs", type=int, default=40)
    options = parser.parse_args()
    if not (options.folder / "index.json").is_file():
        parser.error(f"{options.folder} has no index.json")
    warnings.simplefilter("ignore")
    jobs = json.loads((options.folder / "index.json").read_text())
    return [
        each for job in jobs if bool(job["unit"]) == with_unit for each in measure(options.folder, job, options.runs)
    ]


def main():
    results = pl.concat(measured(measure, __doc__, with_unit=False))
    overall = results.group_by("method", "width", maintain_order=True).agg(np.exp(pl.col("error").log().mean()))
    show("Mean absolute error in standard errors: geometric mean", overall.pivot("width", index="method"))
    show("Each table", results.pivot("width", index=["job", "method"], values="error"))
    ours = results.filter(pl.col("method") != "keep_outliers")
    both = pl.format("{}% ({})", (100 * pl.col("coverage")).round(1), pl.col("reach").round(1))
    covered = ours.select("job", "method", "width", both=both).pivot("width", index=["job", "method"])
    show("Coverage (median half-width over median error)", covered)
    show("NULL cells", ours.filter(method="dp_mean", width="none").select("job", "nulls", "largest_null"))


if __name__ == "__main__":
    main()
