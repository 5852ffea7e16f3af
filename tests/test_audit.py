"""Measures the privacy loss from outside, through SQL, on neighbouring data sets chosen to be hard.

Each group is one independent run. For every event in a fixed family, Clopper-Pearson intervals bound the two
probabilities, and so the loss, from below. An honest mechanism fails with probability under 1e-8 per test.
"""

import math

import numpy as np
import pytest
from scipy import special, stats

import dpagg
from dpagg.estimate import pooled

EPS, RUNS, EVENTS = 2, 50_000, 200
RISK = 1e-8 / (8 * EVENTS)

C = "confidence := 0.95"


def width(call):
    return f"[s.high - s.low for s in [{call}]][1]"


# (the call, the rows that both data sets have, the row that only one has, the overspending that it catches)
# Where more eps would move the event out of reach, the last is instead a share of eps that the loss must exceed.
CASES = {
    "trimmed: constant data": ("dp_trimmed_mean(x, {}, 0, 100, trim := 0)", [50] * 20, 100, 2),
    "trimmed: the trim's edge": ("dp_trimmed_mean(x, {}, 0, 100, trim := 2)", [0] * 2 + [100] * 3, 0, 2),
    "trimmed: one row against two": ("dp_trimmed_mean(x, {}, 0, 100)", [100], 0, 2),
    "trimmed: no rows against one": ("dp_trimmed_mean(x, {}, 0, 100, trim := 0)", [], 100, 4),
    "trimmed: only the scale moves": ("dp_trimmed_mean(x, {}, 0, 100, trim := 4)", [50] * 24, 100, 4),
    "count": ("dp_count(x, {})", [1] * 5, 1, 2),
    "sum: one more at the top": ("dp_sum(x, {}, 0, 100)", [100] * 9, 100, 1.45),
    "sum: one between two rungs": ("dp_sum(x, {}, 0, 100)", [75] * 20, 75, 1.6),
    "sum: an outlier": ("dp_sum(x, {}, 0, 100)", [50] * 12, 100, 2),
    "sum: no bounds": ("dp_sum(x, {})", [64] * 30, 64, 1.45),
    "sum: outliers kept": ("dp_sum(x, {}, -100, 9, keep_outliers := true)", [1], -100, 1.45),
    "mean: zeros": ("dp_mean(x, {}, 0, 100)", [0] * 60 + [100] * 9, 100, 1.45),
    "mean: whether it is NULL": ("coalesce(dp_mean(x, {}) * 0, 1)", [64] * 12, 64, 0.7),
    "mean: outliers kept": ("dp_mean(x, {}, 0, 100, keep_outliers := true)", [0] * 50, 100, 1.45),
    "variance": ("dp_var(x, {}, 0, 100)", [0] * 60 + [100] * 9, 100, 1.45),
    "deviation": ("dp_stddev(x, {}, 0, 64)", [32] * 60 + [64] * 9, 64, 1.45),
    "median": ("dp_median(x, {}, 0, 100)", [50] * 5, 0, 2.2),
    "quantile": ("dp_quantile(x, 0.9, {}, 0, 100)", [20] * 5, 100, 0.15),
    "median: whether it is NULL": ("coalesce(dp_median(x, {}) * 0, 1)", [5] * 20, 5, 0.07),
    "count: its interval": (f"dp_count(x, {{}}, {C}).high", [1] * 5, 1, 1.45),
    "sum: its interval": (f"dp_sum(x, {{}}, 0, 100, {C}).high", [100] * 20, 100, 1.45),
    "mean: its width": (width(f"dp_mean(x, {{}}, 0, 100, {C})"), [100] * 20, 100, 0.25),
    "trimmed: its interval": (f"dp_trimmed_mean(x, {{}}, 0, 100, trim := 0, {C}).value", [50] * 20, 100, 3),
    "trimmed: its width": (
        width(f"dp_trimmed_mean(x, {{}}, 0, 100, trim := 4, smoothing := 0.7, {C})"),
        [50] * 99,
        100,
        6,
    ),
    "median: its width": (width(f"dp_median(x, {{}}, 0, 100, {C})"), [50] * 58, 50, 0.02),
}


def releases(con, call, rows, runs):
    con.execute("CREATE OR REPLACE TABLE runs AS FROM range(?) t(run), unnest(?::DOUBLE[]) u(x)", [runs, [*rows, None]])
    return np.sort(con.sql(f"SELECT {call} AS value FROM runs GROUP BY run").fetchnumpy()["value"])


def loss_is_at_least(con, call, rows, extra):
    return lower_bound(*(releases(con, call, each, RUNS) for each in (rows, rows, [*rows, extra])))


def lower_bound(pilot, *neighbours):
    """The events are "at most c" and "above c", for thresholds c taken from separate runs."""
    runs, thresholds = len(pilot), np.unique(np.quantile(pilot, special.expit(np.linspace(-7, 7, EVENTS))))
    below = [np.searchsorted(each, thresholds, "right") for each in neighbours]
    one, other = (np.concatenate([count, runs - count]) for count in below)
    more, fewer = np.maximum(one, other), np.minimum(one, other)
    return np.log(stats.beta.ppf(RISK, more, runs - more + 1) / stats.beta.isf(RISK, fewer + 1, runs - fewer))[
        (more > 0) & (fewer < runs)
    ].max()


@pytest.mark.parametrize("case", CASES)
def test_the_measured_loss_stays_under_eps_and_overspending_is_caught(con, case):
    call, rows, extra, factor = CASES[case]
    loss = loss_is_at_least(con, call.format(EPS), rows, extra)
    assert loss <= EPS
    assert loss_is_at_least(con, call.format(EPS * factor), rows, extra) > EPS if factor > 1 else loss > EPS * factor


def test_a_person_in_many_groups_of_a_query_with_several_aggregates(con, monkeypatch):
    """Each run is four groups of a protected table. They do not borrow here, or the runs would not be independent."""
    monkeypatch.setattr(pooled, "MIN_GROUPS", math.inf)
    runs, persons_before = 3000, 160

    def statistics(persons, eps):
        rows = (
            f"SELECT run, g, run * 999 + p AS u, 8 AS x FROM range({runs}) a(run), range({persons}) b(p), range(4) c(g)"
        )
        con.execute(f"CREATE OR REPLACE TABLE runs AS FROM ({rows}), range(2)")
        table = dpagg.protect(con, "runs", unit="u", public_keys={"run": range(runs), "g": range(4)})
        cells = "SELECT run, count(*) / 8 AS n, sum(x) / 64 AS s FROM runs GROUP BY run, g"
        middle = (persons_before + 0.5) / 4  # the likelihood ratio flattens beyond an eighth on either side of this
        score = " + ".join(f"least(greatest({name} - {middle}, -0.125), 0.125)" for name in "ns")
        return np.sort(table.sql(f"SELECT sum({score}) AS v FROM ({cells}) GROUP BY run", eps=eps).fetchnumpy()["v"])

    def loss(eps):
        return lower_bound(*(statistics(persons_before + extra, eps) for extra in (0, 0, 1)))

    assert loss(4) <= 4 < loss(24)
