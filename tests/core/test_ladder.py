"""The ladder's weights, what one row can do to them, and the noise that covers it."""

import math
import tracemalloc
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
from reference import as_lists, small_data_sets
from scipy import stats

from dpagg.core.aggregates import Call
from dpagg.core.aggregates.ladder import PEAK
from dpagg.core.summaries import histogram, ladder
from dpagg.core.summaries.ladder import UNIT, Ladder
from dpagg.core.summaries.ranks import Ranks
from dpagg.core.summaries.squares import Squares

BOUNDS = [None, (0, 100), (-120, 1440), (-9, -3), (1e15, 1e15 + 8), (0, 5e-324), (-1e-300, 1.7e308), (-8e307, 8e307)]
EXTREMES = [0.0, -0.0, 5e-324, 1e-30, -3.5, 1, 100, 1e15 + 3, 2.0**64, 1.7e308, math.inf, -math.inf, math.nan]


def dense(summary, width):
    table = np.zeros((len(summary), width), np.int64)
    table[summary.groups, summary.bins] = summary.weights
    return table


def of_sets(scheme, sets):
    return scheme.of_runs(np.array([x for each in sets for x in each], float), np.array([len(each) for each in sets]))


@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("squares", [False, True])
def test_a_row_adds_exactly_one_unit_on_every_neighbouring_pair(bounds, squares):
    scheme = Squares(Ladder(bounds)) if squares else Ladder(bounds)
    sets, pairs = small_data_sets(range(len(EXTREMES)), 4)
    weights = dense(of_sets(scheme, [[EXTREMES[i] for i in each] for each in sets]), len(scheme.rungs.offsets))
    smaller, larger = np.array(pairs).T
    change, is_nan = weights[larger] - weights[smaller], np.arange(len(pairs)) % len(EXTREMES) == len(EXTREMES) - 1
    assert change.min() == 0
    assert (change.sum(axis=1) == np.where(is_nan, 0, UNIT)).all()


@pytest.mark.parametrize("bounds", BOUNDS[:5], ids=str)
def test_weights_times_rungs_give_the_clamped_value(bounds):
    scheme, rng = Ladder(bounds), np.random.default_rng(0)
    rungs, (a, b) = scheme.rungs, bounds or (-(2.0**64), 2.0**64)
    x = rungs.anchor + rng.choice([-1, 1], 3000) * 2.0 ** rng.uniform(-60, 70, 3000)
    weights = dense(scheme.of_runs(x, np.ones(len(x), int)), len(rungs.offsets))
    smallest = rungs.unit * abs(rungs.offsets[rungs.offsets != 0]).min()
    expected = x.clip(a, b) - rungs.anchor
    assert weights @ rungs.offsets * rungs.unit / UNIT == pytest.approx(expected, rel=2e-7, abs=smallest * 2e-7)


@pytest.mark.parametrize("seed", range(40))
def test_any_order_batches_and_merges_give_one_summary(seed, monkeypatch):
    rng, scheme = np.random.default_rng(seed), Ladder([None, (-10, 100)][seed % 2])
    scheme = [scheme, scheme, Squares(scheme), Ranks((-10, 100))][seed // 2 % 4]
    width = scheme.bins if isinstance(scheme, Ranks) else len(scheme.rungs.offsets)
    n, size = int(rng.integers(0, 4000)), int(rng.choice([1, 7, 300]))
    values, groups = rng.normal(0, 30, n) ** rng.choice([1, 9]), rng.integers(0, size, n)
    values[rng.random(n) < 0.1] = rng.choice([np.nan, 0, 64])
    each, expected = scheme.of_runs(values, np.ones(n, int)), Counter()
    for group, place, weight in zip(groups[each.groups], each.bins, each.weights, strict=True):
        expected[group, place] += weight
    monkeypatch.setattr(histogram, "SMALL", int(rng.choice([0, 2**16])))
    monkeypatch.setattr(histogram, "MAX_DENSE", int(rng.choice([20, 900, 2**21])))
    for name, choices in (("CHUNK", [50, 2**16]), ("_MOST_TALLIED", [200, 10**5]), ("_MANY_GROUPS", [5, 999])):
        monkeypatch.setattr(ladder, name, int(rng.choice(choices)))
    streamed, merged, seen = scheme.builder(), scheme.builder(), 0
    for part in np.array_split(rng.permutation(n), rng.integers(1, 9)):
        seen = max(seen, groups[part].max(initial=0) + 1)
        streamed.add(groups[part] if size > 1 else None, values[part], seen)
        partial = scheme.builder()
        partial.add(groups[part], values[part], size)
        merged.merge(np.arange(size), scheme.unpack(*partial.summary(size).pack()), size)
    summary = streamed.summary(size)
    assert dict(zip(zip(summary.groups, summary.bins, strict=True), summary.weights, strict=True)) == expected
    assert summary.bins.max(initial=0) < width
    assert as_lists(merged.summary(size)) == as_lists(summary)


def test_a_full_tally_does_not_overflow():
    rows, scheme = 3 * 2**20, Ladder(None)
    summary = scheme.of_runs(np.full(rows, -(2.0**64) * (1 - 2.0**-24)))
    assert summary.weights.tolist() == [rows * (UNIT - 1), rows]


def test_memory_follows_the_rungs_in_use_and_not_groups_times_rungs():
    size, builder = 200_000, Ladder(None).builder()
    values = 2.0 ** np.random.default_rng(0).uniform(-40, 64, size)
    tracemalloc.start()
    builder.add(np.arange(size), values, size)
    builder.summary(size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < size * 104 * 8 / 4


@pytest.mark.parametrize("name", ["mean", "sum", "var", "stddev"])
@pytest.mark.parametrize("parts", [1, 3])
def test_every_rung_gets_noise_of_the_scale_that_is_charged(name, parts):
    aggregate = Call.of(name, eps=0.7, a=0, b=8).split(parts)
    summary = aggregate.scheme.of_runs(np.full(50, 3.0)).take(np.zeros(4000, int))
    noisy = aggregate.measure(summary, np.random.default_rng(0).bytes)
    rows = noisy.weights / noisy.row - dense(summary, len(noisy.focus)) / UNIT
    assert aggregate.cost.epsilon == Fraction("0.7")
    for column in (0, 20, -3, -2, -1):
        fit = [stats.kstest(rows[:, column], stats.laplace(0, f * parts / 0.7).cdf).pvalue for f in (1, 0.7, 1.3)]
        assert fit[0] > 1e-3 > 1e-5 > max(fit[1:])
    assert abs(np.corrcoef(rows.T) - np.eye(rows.shape[1])).max() < 0.07


def test_outside_the_focus_an_empty_rung_looks_like_an_occupied_one():
    """Rung 8 holds a millionth of a row, rung 4 nothing, and rung 1 seven rows."""
    aggregate, size = Call.of("sum", eps=1, a=0, b=8).aggregate, 400_000
    summary = histogram.Histogram(np.array([0, 2]), np.array([38, 41]), np.array([7 * UNIT, 8])).take(
        np.zeros(size, int)
    )
    noisy = aggregate.measure(summary, np.random.default_rng(0).bytes, np.array([39]))
    assert noisy.peaks.has_sorted_indices
    peaks = noisy.peaks.tocsc()
    assert not peaks[:, [39]].nnz
    for column, weight in ((41, 0), (40, 0), (0, 0), (38, 7)):
        shown, law = peaks[:, [column]].data, stats.laplace(weight)
        assert stats.binomtest(len(shown), size, law.sf(PEAK)).pvalue > 1e-3
        assert stats.kstest(law.sf(shown) / law.sf(PEAK), "uniform").pvalue > 1e-3


@pytest.mark.parametrize(("a", "b"), [(0, 100), (-300, 7), (99, 100), (1e15, 1e15 + 8)])
@pytest.mark.parametrize("parts", [1, 3])
def test_with_outliers_kept_a_sum_is_the_clamped_sum_plus_laplace_noise(a, b, parts):
    aggregate = Call.of("sum", eps=0.5, a=a, b=b, keep_outliers=True).split(parts)
    x = np.array([1, 2, 1e30, -1e30])
    noisy = aggregate.measure(aggregate.scheme.of_runs(x).take(np.zeros(8000, int)), np.random.default_rng(0).bytes)
    scale = max(-a, b) * parts / 0.5
    fit = [stats.kstest(noisy.sums, stats.laplace(x.clip(a, b).sum(), f * scale).cdf).pvalue for f in (1, 0.7, 1.3)]
    assert fit[0] > 1e-3 > 1e-9 > max(fit[1:])


def test_with_outliers_kept_a_mean_has_two_rungs_with_laplace_noise():
    aggregate = Call.of("mean", eps=0.5, a=10, b=20, keep_outliers=True).aggregate
    summary = aggregate.scheme.of_runs(np.array([12, 99, 0, 0.0])).take(np.zeros(8000, int))
    noisy = aggregate.measure(summary, np.random.default_rng(0).bytes)
    for weights, rows in ((noisy.lower, 2.8), (noisy.upper, 1.2)):
        fit = [stats.kstest(weights / 0.5, stats.laplace(rows, f / 0.5).cdf).pvalue for f in (1, 0.7, 1.3)]
        assert fit[0] > 1e-3 > 1e-9 > max(fit[1:])
    assert abs(np.corrcoef(noisy.lower, noisy.upper)[0, 1]) < 0.04
