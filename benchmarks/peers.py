"""Times other libraries' private mean per group. speed.py runs this in their own environment.

It prints seconds for diffprivlib, PyDP and OpenDP as JSON, with null for one that does not work.
The first two have no GROUP BY, so their time includes splitting the rows with numpy.
"""

import json
import sys
import time

import numpy as np

HIGH = 1e7


def split(g, x):
    return np.split(x[np.argsort(g, kind="stable")], np.cumsum(np.bincount(g))[:-1]) if g.any() else [x]


def diffprivlib(g, x):
    from diffprivlib.tools import mean

    return lambda: [mean(part, epsilon=1, bounds=(0, HIGH)) for part in split(g, x)]


def pydp(g, x):
    from pydp.algorithms.laplacian import BoundedMean

    options = {"epsilon": 1.0, "lower_bound": 0.0, "upper_bound": HIGH, "dtype": "float"}
    return lambda: [BoundedMean(**options).quick_result(part.tolist()) for part in split(g, x)]


def opendp(g, x):
    import opendp.prelude as dp
    import polars as pl

    dp.enable_features("contrib")
    frame, keys = pl.LazyFrame({"g": g, "x": x}), ["g"] if g.any() else []

    def run():
        query = dp.Context.compositor(
            data=frame,
            privacy_unit=dp.unit_of(contributions=1),
            privacy_loss=dp.loss_of(epsilon=1.0),
            split_evenly_over=1,
            margins=[dp.polars.Margin(by=keys, max_length=len(x), max_groups=int(g.max()) + 1, invariant="keys")],
        ).query()
        mean = pl.col("x").fill_nan(0.0).fill_null(0.0).dp.mean((0.0, HIGH))
        return (query.group_by(keys).agg(mean) if keys else query.select(mean)).release().collect()

    return run


def seconds(peer, g, x):
    try:
        run, times = peer(g, x), []
        for _ in range(2):
            start = time.perf_counter()
            run()
            times.append(time.perf_counter() - start)
    except Exception as error:
        print(f"{peer.__name__} failed: {error!r}", file=sys.stderr)
        return None
    return min(times)


if __name__ == "__main__":
    with np.load(sys.argv[1]) as data:
        print(json.dumps([seconds(peer, data["g"], data["x"]) for peer in (diffprivlib, pydp, opendp)]))
