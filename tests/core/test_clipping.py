"""Each step of dp_mean and dp_sum has its share of eps, and the whole holds up on awkward columns."""

import sys
from fractions import Fraction

import numpy as np
import pytest
from reference import assert_smooth_bound, small_data_sets, summary_of
from scipy import special, stats

from dpagg.core import clipping, sampling
from dpagg.core.accumulator import summarise
from dpagg.core.aggregates import AGGREGATES, Call
from dpagg.core.grid import Grid
from dpagg.core.noise.discrete import choose, discrete_laplace
from dpagg.core.summary import Summary

WIDTH = 10**6
SETS, PAIRS = small_data_sets([0, 1000, 300_000, 600_000, WIDTH], 8)


@pytest.mark.parametrize(("lo", "hi"), [(0, WIDTH), (0, 500), (2000, 400_000), (700_000, 800_000), (1000, 1000)])
@pytest.mark.parametrize(("depth", "t"), [(1, 0.5), (2, 3), (3, 0.05), (5, 1)])
@pytest.mark.parametrize("centre", ["middle", 0, -5 * WIDTH])
def test_the_clipped_sum_has_a_smooth_bound_on_every_neighbouring_pair(lo, hi, depth, t, centre):
    centre = (lo + hi) // 2 if centre == "middle" else centre
    each = [np.full(len(SETS), value) for value in (lo, hi, centre)]
    statistic = clipping.clipped_sum(summary_of(SETS, depth), WIDTH, *each, t)
    assert_smooth_bound(statistic, PAIRS, t)
    for cells, total in zip(SETS, statistic.whole, strict=True):
        if len(cells) <= depth:
            assert total == sum(min(max(cell, lo), hi) - centre for cell in cells)


@pytest.mark.parametrize("depth", [1, 3, 20])
@pytest.mark.parametrize("first", [0, -300_000, -WIDTH])
def test_the_choice_of_interval_is_private_on_every_neighbouring_pair(depth, first):
    options, eps = clipping.candidates(Grid(1.0, first, WIDTH)), 0.3
    penalty = clipping.outside(summary_of(SETS, depth), np.arange(len(SETS)), options.lo, options.hi)
    for cells, row in list(zip(SETS, penalty, strict=True))[::50]:
        column = np.array(cells)[:, None]
        assert (row == np.minimum(((column < options.lo) | (column > options.hi)).sum(axis=0), depth)).all()
    log_probability = special.log_softmax(0.1 * options.level - eps * penalty, axis=1)
    smaller, larger = np.array(PAIRS).T
    assert abs(log_probability[smaller] - log_probability[larger]).max() <= eps


def test_choose_follows_its_weights_and_not_those_of_an_eps_30_percent_off():
    prior, penalty, size = np.array([0, 1, 0.5, 2, -np.inf]), np.array([0, 1, 3, 4, 0]), 50_000
    drawn = choose(np.tile(prior, (size, 1)), 0.6, np.tile(penalty, (size, 1)), np.random.default_rng(0).bytes)
    fit = [
        stats.chisquare(np.bincount(drawn), size * special.softmax(prior - e * penalty)[:4]) for e in (0.6, 0.42, 0.78)
    ]
    assert fit[0].pvalue > 1e-3
    assert max(fit[1].pvalue, fit[2].pvalue) < 1e-9


@pytest.mark.parametrize("eps", [0.1, 1])
def test_discrete_laplace_fits_and_an_eps_30_percent_off_does_not(eps):
    edges, size = np.arange(-4, 4) / eps, 50_000
    seen = np.bincount(np.searchsorted(edges, discrete_laplace(eps, size, np.random.default_rng(0).bytes)))
    fit = [stats.chisquare(seen, size * np.diff([0, *stats.dlaplace(eps * f).cdf(edges), 1])) for f in (1, 0.7, 1.3)]
    assert fit[0].pvalue > 1e-3
    assert max(fit[1].pvalue, fit[2].pvalue) < 1e-9


def test_the_discrete_samplers_agree_with_the_precise_path(monkeypatch):
    prior, penalty = np.tile([0, 80, 3.5, -np.inf], (100, 1)), np.tile([0, 265, 9, 0], (100, 1))

    def draw():
        sources = np.random.default_rng(1).bytes, np.random.default_rng(2).bytes
        return choose(prior, 0.3, penalty, sources[0]).tolist(), discrete_laplace(0.01, 100, sources[1]).tolist()

    fast = draw()
    monkeypatch.setattr(sampling, "NATIVE", [])
    assert draw() == fast


@pytest.mark.parametrize("name", ["mean", "sum"])
@pytest.mark.parametrize("parts", [1, 3])
def test_the_steps_spend_what_is_charged(name, parts, monkeypatch):
    aggregate, spent = Call.of(name, eps=0.7, a=0, b=1).split(parts), {}

    def record(step, function, position):
        return lambda *arguments: spent.setdefault(step, []).append(arguments[position]) or function(*arguments)

    module = sys.modules[type(aggregate).__module__]
    monkeypatch.setattr(module, "discrete_laplace", record("count", discrete_laplace, 0))
    monkeypatch.setattr(clipping, "choose", record("interval", choose, 1))
    monkeypatch.setattr(module, "clipped_sum", record("smoothing", clipping.clipped_sum, 5))
    aggregate.release(summarise(aggregate.grid, aggregate.depth, np.ones(9000)))

    assert sum(AGGREGATES[name].shares) == 1
    assert aggregate.cost.epsilon == Fraction("0.7")
    assert spent["smoothing"] == [aggregate.noise.t]
    (count,), (interval,) = set(spent["count"]), spent["interval"]  # the mean's two counts are disjoint
    assert 0.7 - 1e-9 < parts * (count + interval + aggregate.noise.eps) <= 0.7


def releases(name, x, a, b, draws=400, eps=1):
    aggregate = Call.of(name, eps=eps, a=a, b=b).aggregate
    summary = summarise(aggregate.grid, aggregate.depth, np.array(x, float)).take(np.zeros(draws, int))
    return aggregate.release(summary, np.random.default_rng(0).bytes)


RNG = np.random.default_rng(0)
COLUMNS = {
    "skewed": RNG.lognormal(3, 1, 5000),
    "negative": -RNG.lognormal(3, 1, 5000),
    "both signs": RNG.normal(5, 20, 5000),
    "mostly zero": RNG.exponential(50, 20_000) * (RNG.random(20_000) < 0.05),
    "ties": RNG.choice([1.0, 40, 40, 40, 60], 5000),
    "far from zero": RNG.normal(170, 10, 5000),
    "far below zero": RNG.normal(-170, 10, 5000),
}


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("b", [1e3, 1e7])
def test_the_error_is_near_the_sampling_error_at_any_bounds(column, b):
    x = COLUMNS[column]
    for name, truth, scale in (("mean", x.mean(), 1), ("sum", x.sum(), len(x))):
        error = (releases(name, x, -b, b) - truth) / scale / stats.sem(x)
        assert np.sqrt(np.mean(error**2)) < 1.3


def test_values_far_from_zero_get_an_interval_that_leaves_zero_out():
    x = COLUMNS["far from zero"][:300]
    assert np.sqrt(np.mean((releases("mean", x, 0, 250) - x.mean()) ** 2)) < 2 * stats.sem(x)


def test_the_interval_does_not_collapse():
    x, aggregate = COLUMNS["skewed"][:1000], Call.of("mean", eps=1, a=0, b=1e7).aggregate
    summary = summarise(aggregate.grid, aggregate.depth, x).take(np.zeros(20_000, int))
    lo, hi = clipping.choose_interval(summary, aggregate.grid, 0.3, summary.count, np.random.default_rng(0).bytes)
    assert aggregate.grid.values(hi).min() > np.quantile(x, 0.9)
    assert aggregate.grid.values(lo).max() < np.quantile(x, 0.1)
    # Excluding every row is so unlikely that no run of any length will see it.
    largest_prior = clipping.MAX_SLOPE * clipping.candidates(aggregate.grid).level.max()
    assert aggregate.interval_eps * aggregate.depth - largest_prior > 30


@pytest.mark.parametrize("n", [0, 1, 2, 5, 20])
@pytest.mark.parametrize(("a", "b"), [(-5, 100), (10, 20), (-9, -3), (0, 5e-324), (1e15, 1e15 + 8), (0, 1.7e308)])
def test_tiny_groups_and_odd_bounds(n, a, b):
    means, sums = (releases(name, [b] * n, a, b, draws=100) for name in ("mean", "sum"))
    assert ((a <= means) & (means <= b)).all()
    assert np.isfinite(sums).all()
    assert len(set(sums)) > 1


def test_a_sum_far_from_zero_does_not_overflow():
    assert np.median(releases("sum", [1e15 + 4] * 10_000, 1e15, 1e15 + 8)) == pytest.approx(1e19, rel=1e-4)


def test_the_noise_of_a_sum_has_its_full_scale():
    """At [99, 100] every interval gives S from 99 to 100, and PolyPlace at (0.6, 0.045) has deviation 2.68."""
    assert np.std(releases("sum", [100] * 5, 99, 100, draws=20_000)) == pytest.approx(268, rel=0.04)


def test_a_count_is_a_non_negative_integer_with_laplace_noise():
    aggregate = Call.of("count", eps=0.5).aggregate
    counts = aggregate.release(Summary.of_counts(np.repeat([0, 1000], 20_000)), np.random.default_rng(0).bytes)
    assert counts.min() == 0
    assert np.std(counts[20_000:]) == pytest.approx(stats.dlaplace(0.5).std(), rel=0.03)
