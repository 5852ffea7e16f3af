"""Measures bias and RMSE at eps = 1 on a folder of tables, and draws docs/images/accuracy.png.

The folder holds NAME.parquet for each entry of index.json, which gives its "name", "column", "group" and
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

from dpagg.core.accumulator import summarise
from dpagg.core.aggregates import Call

WIDTHS = ["tight", "loose", "vague"]
MEANS = ["dp_mean", "dp_trimmed_mean", "clamped Laplace"]
RNG = np.random.default_rng(0)


def errors(method, x, a, b, draws):
    if method == "clamped Laplace":  # half of eps each for the count and for the sum around the middle
        total = (np.clip(x, a, b) - (a + b) / 2).sum() + RNG.laplace(0, b - a, draws)
        released = np.clip((a + b) / 2 + total / np.maximum(len(x) + RNG.laplace(0, 2, draws), 1), a, b)
    else:
        aggregate = Call.of(method.removeprefix("dp_"), eps=1, a=a, b=b).aggregate
        copies = summarise(aggregate.grid, aggregate.depth, x).take(np.zeros(min(draws, 5000), int))
        released = np.concatenate([aggregate.release(copies, RNG.bytes) for _ in range(0, draws, len(copies))])
    return (released / (len(x) if method == "dp_sum" else 1) - x.mean()) / (x.std(ddof=1) / len(x) ** 0.5)


def measure(table, frame, draws):
    """One record for each method, width of bounds, and way of cutting the table."""
    column = table["column"]
    x = frame[column].to_numpy()
    cuts = {
        "whole": [x],
        "groups": [group[column].to_numpy() for _, group in frame.group_by(table["group"], maintain_order=True)],
        **{f"n={n}": [RNG.choice(x, n, replace=False) for _ in range(20)] for n in (50, 100, 300) if n < len(x)},
    }
    for cut, parts in cuts.items():
        parts = [part for part in parts if len(part) > 1 and part.std() > 0]
        for width in WIDTHS:
            for method in [*MEANS, "dp_sum"]:
                each = [errors(method, part, *table["bounds"][width], max(draws // len(parts), 1000)) for part in parts]
                summarised = np.median if cut == "groups" else np.mean
                rmse = np.sqrt(summarised([np.mean(error**2) for error in each]))
                bias = summarised([error.mean() for error in each])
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
    for method, *values in overall.select("method", *WIDTHS).drop_nulls().iter_rows():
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
    records, worst = [], []
    for table in json.loads((options.folder / "index.json").read_text()):
        print(table["name"], file=sys.stderr)
        value = pl.col(table["column"]).cast(pl.Float64).fill_nan(None)
        frame = pl.read_parquet(options.folder / f"{table['name']}.parquet").with_columns(value)
        frame = frame.drop_nulls(table["column"])
        records += measure(table, frame, options.draws)
        if len(frame) < 100_000:
            x, bounds = frame[table["column"]].to_numpy(), table["bounds"]
            found = {w: abs(errors("dp_mean", x, *bounds[w], 10 * options.draws)).max() for w in WIDTHS}
            worst.append({"table": table["name"], **found})
    results = pl.DataFrame(records)
    if (options.folder / "peers.csv").is_file():
        results = pl.concat([results, recorded(options.folder)])

    def by_width(frame, index, value):
        return frame.group_by(*index, "width", maintain_order=True).agg(value=value).pivot("width", index=index)

    geometric, whole = pl.col("rmse").log().mean().exp(), results.filter(cut="whole")
    overall = by_width(whole, ["method"], geometric)
    show("Whole tables: geometric mean of RMSE", overall)
    both = pl.format("{} ({})", pl.col("rmse").round(2), pl.col("bias").round(2)).first()
    for cut, title in (("whole", "Whole tables"), ("groups", "The median group")):
        ours = results.filter(pl.col("method").str.starts_with("dp_"), cut=cut)
        show(f"{title}: RMSE (bias)", by_width(ours, ["table", "method"], both))
    parts = results.filter(pl.col("cut") != "whole")
    show("Groups and samples: geometric mean of RMSE", by_width(parts, ["cut", "method"], geometric))
    show("Samples of 300 rows: largest RMSE", by_width(results.filter(cut="n=300"), ["method"], pl.col("rmse").max()))
    show(f"dp_mean: the worst of {10 * options.draws:,} draws", pl.DataFrame(worst))
    draw(overall.filter(pl.col("method") != "dp_sum"), options.picture)


if __name__ == "__main__":
    main()
