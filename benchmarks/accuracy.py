"""Measures bias and RMSE at eps = 1 on a folder of tables, and draws docs/images/accuracy.png.

The folder holds NAME.parquet for each entry of index.json, which gives its "name", "column" and
"bounds" ({"tight": [a, b], "loose": ..., "vague": ...}). An optional peers.csv holds other libraries' recorded
results, in the columns dataset, bounds, peer, privacy, rmse_over_se and bias_over_se.
Errors are against the exact mean or sum, in units of its standard error.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from dpagg.core.aggregates import Call
from dpagg.estimate.estimates import Estimates
from dpagg.query.answers import answers

WIDTHS = ["tight", "loose", "vague", "none"]
METHODS = {
    "dp_mean": ("mean", {}),
    "dp_trimmed_mean": ("trimmed_mean", {}),
    "keep_outliers": ("mean", {"keep_outliers": True}),
    "dp_sum": ("sum", {}),
}
RNG = np.random.default_rng(0)


def estimates(name, x, draws, bounds=None, **options):
    a, b = bounds or (None, None)
    aggregate = Call.of(name, eps=1, a=a, b=b, **options).aggregate
    copies = aggregate.scheme.of_runs(x).take(np.zeros(min(draws, 5000), int))
    return Estimates.joined([answers(aggregate, copies, RNG.bytes) for _ in range(0, draws, len(copies))])


def errors(method, x, bounds, draws):
    """NULL releases are left out."""
    name, options = METHODS[method]
    released = estimates(name, x, draws, bounds, **options).value / (len(x) if name == "sum" else 1)
    return (released[~np.isnan(released)] - x.mean()) / (x.std(ddof=1) / len(x) ** 0.5)


def rank_error(x, q, draws):
    """The mean distance from the wanted rank to those of the values within a part in 1,000 of the release."""
    released, x = estimates("quantile", x, draws, q=q).value, np.sort(x)
    released = released[~np.isnan(released)]
    below = np.searchsorted(x, released - abs(released) / 1000)
    through = np.searchsorted(x, released + abs(released) / 1000, "right")
    return np.maximum(below - q * len(x), q * len(x) - through).clip(min=0).mean()


def quantiles_and_spread(x, draws):
    samples = [RNG.choice(x, 100, replace=False) for _ in range(20)]
    return {
        "median": rank_error(x, 0.5, draws),
        "0.9 quantile": rank_error(x, 0.9, draws),
        "median of 100 rows": np.mean([rank_error(sample, 0.5, draws // 20) for sample in samples]),
        "dp_stddev, %": 100 * np.nanmedian(abs(estimates("stddev", x, draws).value / x.std() - 1)),
    }


def coverage(x, draws):
    truths = {"mean": x.mean(), "sum": x.sum(), "stddev": x.std(), "median": np.quantile(x, 0.5, method="inverted_cdf")}
    found = {name: estimates(name, x, draws, confidence=0.95) for name in truths}
    return {
        f"dp_{name}": 100 * np.mean((e.low <= truths[name]) & (truths[name] <= e.high)) for name, e in found.items()
    }


def skewed_coverage(deviation, groups):
    """Of dp_mean's intervals with no bounds, on made-up log-normal groups."""
    aggregate, found = Call.of("mean", eps=1).aggregate, {"deviation of ln x": deviation}
    for n in (60, 100, 300, 1000):
        x = RNG.lognormal(8.5, deviation, (groups, n))
        e = answers(aggregate, aggregate.scheme.of_runs(x.ravel(), np.full(groups, n)), RNG.bytes)
        is_covered = (e.low <= x.mean(axis=1)) & (x.mean(axis=1) <= e.high)
        found[f"{n:,} rows"] = 100 * is_covered[~np.isnan(e.value)].mean()
    return found


def measure(table, x, draws):
    """One record for each method, width of bounds, and way of cutting the table."""
    cuts = {
        "whole": [x],
        **{f"n={n}": [RNG.choice(x, n, replace=False) for _ in range(20)] for n in (50, 100, 300) if n < len(x)},
    }
    for cut, parts in cuts.items():
        parts = [part for part in parts if len(part) > 1 and part.std() > 0]
        for width in WIDTHS:
            bounds = table["bounds"].get(width)
            for method in METHODS if bounds else ("dp_mean", "dp_sum"):
                each = np.concatenate([errors(method, part, bounds, draws // len(parts)) for part in parts])
                rmse, bias = np.sqrt(np.mean(each**2)), each.mean()
                yield {"table": table["name"], "cut": cut, "width": width, "method": method, "rmse": rmse, "bias": bias}


def recorded(folder):
    peers = pl.read_csv(folder / "peers.csv")
    # A peer that finds its own bounds has one result, which holds at every width.
    widths = pl.when(pl.col("bounds") == "auto").then(pl.lit(WIDTHS)).otherwise(pl.concat_list("bounds"))
    peers = peers.with_columns(bounds=widths).explode("bounds", empty_as_null=False)
    return peers.select(
        table="dataset",
        cut=pl.lit("whole"),
        width="bounds",
        method=pl.format("{} ({})", "peer", "privacy"),
        rmse="rmse_over_se",
        bias="bias_over_se",
    )


def show(title, frame):
    def cell(value):
        return "" if value is None else value if isinstance(value, str) else figure(value)

    print(f"\n{title}\n\n| {' | '.join(frame.columns)} |\n|{'---|' * frame.width}")
    for row in frame.iter_rows():
        print(f"| {' | '.join(map(cell, row))} |")


def figure(value):
    return f"{value:.2f}" if abs(value) < 10 else f"{value:,.0f}"


def draw(overall, path):
    picture = Figure(figsize=(8, 4.5), layout="constrained")
    axes = picture.subplots()
    for method, *values in overall.select("method", *WIDTHS).fill_null(np.nan).iter_rows():
        ours = method.startswith("dp_")
        axes.plot(WIDTHS, values, "o-" if ours else ".--", linewidth=2.5 if ours else 1, label=method)
    axes.set(yscale="log", xlabel="bounds: each is 100 times as wide as the last", ylabel="RMSE in standard errors")
    picture.legend(loc="outside right center", fontsize=9)
    picture.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--draws", type=int, default=20_000)
    parser.add_argument("--picture", type=Path, default=Path(__file__).parents[1] / "docs/images/accuracy.png")
    options = parser.parse_args()
    if not (options.folder / "index.json").is_file():
        parser.error(f"{options.folder} has no index.json")
    records, worst, others, covered = [], [], [], []
    for table in json.loads((options.folder / "index.json").read_text()):
        print(table["name"], file=sys.stderr)
        value = pl.col(table["column"]).cast(pl.Float64).fill_nan(None)
        frame = pl.read_parquet(options.folder / f"{table['name']}.parquet").with_columns(value)
        x, name = frame[table["column"]].drop_nulls().to_numpy(), {"table": table["name"]}
        records += measure(table, x, options.draws)
        worst.append(
            name | {w: abs(errors("dp_mean", x, table["bounds"].get(w), 5 * options.draws)).max() for w in WIDTHS}
        )
        others.append(name | quantiles_and_spread(x, options.draws // 10))
        covered.append(name | coverage(x, options.draws // 10))
    results = pl.DataFrame(records)
    if (options.folder / "peers.csv").is_file():
        results = pl.concat([results, recorded(options.folder)])

    def by_width(frame, index, value):
        return frame.group_by(*index, "width", maintain_order=True).agg(value=value).pivot("width", index=index)

    geometric, whole = pl.col("rmse").log().mean().exp(), results.filter(cut="whole")
    overall = by_width(whole, ["method"], geometric)
    show("Whole tables: geometric mean of RMSE", overall)
    both = pl.format("{} ({})", pl.col("rmse").round(2), pl.col("bias").round(2)).first()
    ours = whole.filter(pl.col("method").str.starts_with("dp_"))
    show("Whole tables: RMSE (bias)", by_width(ours, ["table", "method"], both))
    parts = results.filter(pl.col("cut") != "whole")
    show("Samples: geometric mean of RMSE", by_width(parts, ["cut", "method"], geometric))
    show(f"dp_mean: the worst of {5 * options.draws:,} draws", pl.DataFrame(worst))
    show("No bounds: mean error in ranks, and median relative error", pl.DataFrame(others))
    show("No bounds: the percentage of 95% intervals that cover", pl.DataFrame(covered))
    show("The same for dp_mean on log-normal groups", pl.DataFrame(skewed_coverage(s, 2000) for s in (0.5, 1.0, 1.5)))
    draw(overall.filter(pl.col("method") != "dp_sum"), options.picture)


if __name__ == "__main__":
    main()
