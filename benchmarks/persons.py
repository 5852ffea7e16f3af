"""Errors of ordinary aggregates at eps = 1 on tables whose persons have many rows, each aggregate asked alone.

The folder is that of grouped.py; this takes its tables that have a unit. Beside dpagg with no bounds and no limits
is the usual method, which caps each person's total and adds Laplace noise, with the cap chosen by peeking.
"""

import duckdb
import numpy as np
import polars as pl
from accuracy import show
from grouped import measured

import dpagg

RNG = np.random.default_rng(0)
CALLS = {"count": "count(*)", "sum": "sum(x)", "avg": "avg(x)"}


def capped(visits, column, cap, eps, runs):
    """Each group's total once each person's are scaled down to `cap` in all, with noise."""
    share = (cap / pl.col(column).abs().sum().over("u")).clip(upper_bound=1)
    totals = visits.with_columns(v=pl.col(column) * share).group_by("g").agg(pl.col("v").sum()).sort("g")["v"]
    return totals.to_numpy() + RNG.laplace(0, cap / eps, (runs, len(totals)))


def by_peeking(rows, errors, runs=200):
    """The least median error over a grid of caps. A mean is a total around the true overall mean, over a count."""
    centre = rows["x"].mean()
    visits = rows.group_by("u", "g").agg(count=pl.len(), sum=pl.col("x").sum(), around=(pl.col("x") - centre).sum())

    def trials(column, eps):
        sizes = visits.group_by("u").agg(pl.col(column).abs().sum())[column].to_numpy()
        caps = np.quantile(sizes, [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 1])
        return [capped(visits, column, cap, eps, runs) for cap in caps if cap]

    means = [centre + total / count for total in trials("around", 0.7) for count in trials("count", 0.3)]
    found = {"count": trials("count", 1), "sum": trials("sum", 1), "avg": means}
    return {name: min(np.median(errors(name, each)) for each in values) for name, values in found.items()}


def measure(folder, job, runs):
    rows = pl.read_parquet(folder / f"{job['name']}.parquet")
    rows = rows.select(g=job["keys"][0], u=job["unit"], x=pl.col(job["column"]).cast(pl.Float64).fill_nan(None))
    rows, x = rows.drop_nulls(), pl.col("x")
    truth = rows.group_by("g").agg(count=pl.len(), sum=x.sum(), avg=x.mean()).sort("g")
    deviation = (rows.select(((x - x.mean().over("g")) ** 2).sum()).item() / (len(rows) - len(truth))) ** 0.5

    def errors(name, values):
        true = truth[name].to_numpy()
        return abs(values - true) / (deviation / truth["count"].to_numpy() ** 0.5 if name == "avg" else abs(true) / 100)

    con = duckdb.connect()
    con.execute("CREATE TABLE t AS FROM rows")
    people = dpagg.protect(con, "t", ledger=dpagg.Ledger(), unit="u", public_keys={"g": truth["g"]})
    peeked = by_peeking(rows, errors)
    for name, call in CALLS.items():
        released = (people.sql(f"SELECT g, {call} AS v FROM t GROUP BY g", eps=1, confidence=0.95) for _ in range(runs))
        value, low, high = np.array([each.pl().drop("g").cast(pl.Float64).to_numpy().T for each in released]).swapaxes(
            0, 1
        )
        yield {
            "job": job["name"],
            "aggregate": call,
            "dpagg": np.median(np.nan_to_num(errors(name, value), nan=np.inf)),
            "by peeking": peeked[name],
            "coverage, %": 100 * np.mean((low <= truth[name].to_numpy()) & (truth[name].to_numpy() <= high)),
        }


def main():
    results = pl.DataFrame(measured(measure, __doc__, with_unit=True))
    geometric = pl.col("dpagg", "by peeking").log().mean().exp()
    overall = results.group_by("aggregate", maintain_order=True).agg(geometric, pl.col("coverage, %").mean())
    show("Median error over cells, in percent, or for avg in standard errors: geometric mean", overall)
    show("Each table", results)


if __name__ == "__main__":
    main()
