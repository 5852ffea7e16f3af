"""Times each of dpagg's paths beside DuckDB's own avg(), on log-normal rows. Each time is the best of five runs."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import polars as pl

import dpagg
from dpagg.core.aggregates import Call
from dpagg.core.sensitivity import Statistic
from dpagg.ledger.ledger import Bill
from dpagg.ledger.names import Accounts
from dpagg.query.billing import items

GROUPS = [1, 100, 10_000, 1_000_000]
PATHS = ["protected SQL", "DuckDB plug-in", "protected Polars", "Polars plug-in"]


def best(action, runs=5):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def table(rows, groups):
    rng = np.random.default_rng(0)
    return pl.DataFrame({"g": rng.integers(0, groups, rows, np.int32), "x": rng.lognormal(10, 1, rows)})


def queries(frame, groups, name="trimmed_mean", eps=1, ledger=None, public=True, plain="avg"):
    """For DuckDB's `plain` aggregate and each path, a function that runs the query and fetches its whole result."""
    con, ledger = duckdb.connect(), ledger or dpagg.Ledger()
    con.execute("CREATE TABLE t AS FROM frame")
    dpagg.register(con, ledger)
    keys = ["g"] if groups > 1 else []
    policy = {"public_keys": {"g": frame["g"].unique()}} if public else {"private_keys": (1, 1e-7)}
    in_sql, in_polars = (dpagg.protect(source, "t", ledger=ledger, **policy) for source in (con, frame))
    template = "SELECT g, {} FROM t GROUP BY g" if keys else "SELECT {} FROM t"
    text = template.format(f"dp_{name}(x, {eps}, 0, 1e7)")
    call = getattr(dpagg.polars, name)("x", eps, 0, 1e7, table="t", ledger=ledger)
    return {
        plain: lambda: con.sql(template.format(f"{plain}(x)")).to_arrow_table(),
        "protected SQL": lambda: in_sql.sql(text).to_arrow_table(),
        "DuckDB plug-in": lambda: con.sql(text).to_arrow_table(),
        "protected Polars": lambda: (in_polars.group_by(keys).agg(call) if keys else in_polars.select(call)).collect(),
        "Polars plug-in": lambda: frame.group_by(keys).agg(call) if keys else frame.select(call),
    }


def timed(*arguments, **options):
    return {path: best(action) for path, action in queries(*arguments, **options).items()}


def heading(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def against_avg(rows):
    heading("In multiples of avg()", "Call", "Groups", "avg()", *PATHS)
    for name in ("trimmed_mean", "mean"):
        for groups in GROUPS:
            found = timed(table(rows, groups), groups, name)
            cells = [f"{found[path] / found['avg']:.1f}" for path in PATHS]
            line(f"dp_{name}", f"{groups:,}", f"{found['avg'] * 1000:.0f} ms", *cells)


def others(rows):
    heading("In 100 groups, in multiples of DuckDB's own aggregate", "Call", "DuckDB", *PATHS)
    for name, plain in (("median", "median"), ("stddev", "stddev_pop")):
        found = timed(table(rows, 100), 100, name, plain=plain)
        line(f"dp_{name}", f"{found[plain] * 1000:.0f} ms", *(f"{found[path] / found[plain]:.1f}" for path in PATHS))


def persons(rows):
    heading(
        "A tenth as many persons as rows, in 100 groups, in multiples of GROUP BY g, u", "Call", "DuckDB", *PATHS[::2]
    )
    frame = table(rows, 100).with_columns(u=np.random.default_rng(1).integers(0, rows // 10, rows))
    con, policy = duckdb.connect(), {"unit": "u", "public_keys": {"g": range(100)}, "ledger": dpagg.Ledger()}
    con.execute("CREATE TABLE t AS FROM frame")
    base = best(lambda: con.sql("SELECT g, u, sum(x) FROM t GROUP BY g, u").to_arrow_table(), 3)
    in_sql, in_polars = (dpagg.protect(source, "t", **policy) for source in (con, frame))
    x = pl.col("x")
    for call, same in {"count(*)": pl.len(), "sum(x)": x.sum(), "avg(x)": x.mean(), "median(x)": x.median()}.items():
        sql = partial(in_sql.sql, f"SELECT g, {call} FROM t GROUP BY g", eps=1)
        polars = partial(in_polars.group_by("g").agg(same).release, eps=1)
        line(call, f"{base * 1000:.0f} ms", *(f"{best(action, 3) / base:.1f}" for action in (sql, polars)))


def hard_inputs(rows):
    heading("Hard inputs, in multiples of the usual time for that many groups", "Input", "Groups", *PATHS)
    for groups in (1, 100, 10_000):
        frame = table(rows, groups)
        usual = timed(frame, groups)
        cases = {
            "sorted": lambda frame=frame: (frame.sort("x"), {}),
            "sorted, descending": lambda frame=frame: (frame.sort("x", descending=True), {}),
            "constant": lambda frame=frame: (frame.with_columns(x=7.0), {}),
            "eps = 0.01": lambda frame=frame: (frame, {"eps": 0.01}),
        }
        if groups > 1:
            huge = pl.when(pl.int_range(pl.len()) % (rows // groups // 3) == 0).then("g").otherwise(0)
            cases["one huge group"] = lambda frame=frame, huge=huge: (frame.with_columns(g=huge), {})
            cases["text keys"] = lambda frame=frame: (frame.with_columns(pl.col("g").cast(pl.String)), {})
            cases["private keys"] = lambda frame=frame: (frame, {"public": False})
        for name, case in cases.items():
            changed, options = case()
            found = timed(changed, groups, **options)
            line(name, f"{groups:,}", *(f"{found[path] / usual[path]:.1f}" for path in PATHS))
    small, large = timed(table(rows, 100), 100), timed(table(10 * rows, 100), 100)
    line("ten times the rows", 100, *(f"{large[path] / small[path]:.1f}" for path in PATHS))


def small_table(_):
    heading("A query on 1,000 rows in 10 groups, with a ledger file", "Releases in the ledger", *PATHS)
    with tempfile.TemporaryDirectory(dir=".") as folder:
        ledger = dpagg.Ledger(Path(folder) / "speed.ledger")
        for releases in (0, 100_000):
            ledger._charge(Bill(Accounts(("t",)), items([Call.of("count", eps=1)]) * releases))
            actions = queries(table(1000, 10), 10, ledger=ledger)
            line(f"{releases:,}", *(f"{best(actions[path], 10) * 1000:.0f} ms" for path in PATHS))


def noise(_):
    zero, default = np.zeros(10**6, np.int64), Call.of("trimmed_mean", eps=1, a=0, b=1).aggregate
    width = default.scheme.grid.width
    heading("A million exact draws of the default noise", "Smooth bound", "Time")
    for name, bound in (("a millionth of b - a", width / 1e6), ("b - a", width)):
        statistic = Statistic(zero + width // 2, zero, zero + 1, zero + float(bound))
        line(name, f"{best(lambda s=statistic: default.noise.add(s, os.urandom, width)):.2f} s")


def memory(rows):
    heading("Protected queries on Parquet, in 100 groups", "Query", "Engine", "Peak memory", "Time")
    for kind, size in (("rows", 10 * rows), ("persons", 5 * rows)):
        with tempfile.TemporaryDirectory() as folder:
            columns = (
                f"(random() * 100 - 0.5)::INT AS g, exp(10 + 3 * random()) AS x, (random() * {size // 10})::BIGINT AS u"
            )
            duckdb.execute(f"COPY (SELECT {columns} FROM range({size})) TO '{folder}/t.parquet'")
            for engine in ("DuckDB", "Polars"):
                subprocess.run([sys.executable, __file__, "--stream", engine, kind, f"{folder}/t.parquet"], check=True)


def stream(engine, kind, path):
    start, policy = time.perf_counter(), {"public_keys": {"g": range(100)}, "unit": "u" if kind == "persons" else None}
    call = "sum(x)" if kind == "persons" else "dp_trimmed_mean(x, 1, 0, 1e7)"
    if engine == "DuckDB":
        con = duckdb.connect(config={"memory_limit": "1GB", "temp_directory": f"{path}.tmp"})
        con.read_parquet(path).create_view("t")
        dpagg.protect(con, "t", **policy).sql(f"SELECT g, {call} FROM t GROUP BY g", eps=1)
    else:
        same = pl.col("x").sum() if kind == "persons" else dpagg.polars.trimmed_mean("x", 1, 0, 1e7)
        dpagg.protect(pl.scan_parquet(path), "t", **policy).group_by("g").agg(same).release(eps=1)
    # Linux's getrusage would count the parent's memory too.
    peak = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    line(f"{call} of {kind}", engine, f"{int(peak) / 1000:.0f} MB", f"{time.perf_counter() - start:.1f} s")


def peers(rows, python):
    heading("Other libraries' private mean, in multiples of avg()", "Groups", "diffprivlib", "PyDP", "OpenDP")
    for groups in GROUPS[:3]:
        frame = table(rows, groups)
        base = best(queries(frame, groups)["avg"])
        with tempfile.TemporaryDirectory() as folder:
            np.savez(f"{folder}/t.npz", g=frame["g"].to_numpy(), x=frame["x"].to_numpy())
            command = [python, Path(__file__).with_name("peers.py"), f"{folder}/t.npz"]
            times = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
        line(f"{groups:,}", *("failed" if each is None else f"{each / base:.0f}" for each in times))


def main():
    parts = {part.__name__: part for part in (against_avg, others, persons, hard_inputs, small_table, noise, memory)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=parts, default=list(parts))
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--peers", metavar="PYTHON", help="the Python of an environment that has the other libraries")
    parser.add_argument("--stream", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore", dpagg.NoiseWarning)
    warnings.filterwarnings("ignore", "This statement has been charged")
    if options.stream:
        return stream(*options.stream)
    print(f"{platform.platform()}, {os.cpu_count()} cores, DuckDB {duckdb.__version__}, Polars {pl.__version__}")
    for name in options.only:
        parts[name](options.rows)
    if options.peers:
        peers(options.rows, options.peers)


if __name__ == "__main__":
    main()
