"""The exponential mechanism over ranks: its penalties, its sampler, and what it gives."""

import math
from fractions import Fraction

import numpy as np
import pytest
from reference import releases, small_data_sets
from scipy import special, stats

from dpagg.core.aggregates import Call, quantile
from dpagg.core.noise import choice
from dpagg.core.summaries.ranks import Ranks

RNG = np.random.default_rng(0)


def draws_of(aggregate, sets, monkeypatch):
    """For each draw that the mechanism makes, the exact log probability of every bin for every data set."""
    found = []

    def record(starts, sizes, penalties, rate, source):
        assert (np.minimum.reduceat(np.where(sizes, penalties, 1), starts[:-1]) == 0).all()
        found.append(special.log_softmax(-rate * np.repeat(penalties, sizes).reshape(len(sets), -1), axis=1))
        return np.full(len(sets), aggregate.scheme.bins // 2 if len(found) == 1 else 0)

    monkeypatch.setattr(quantile, "choose", record)
    values = np.array([x for each in sets for x in each], float)
    return aggregate.measure(aggregate.scheme.of_runs(values, np.array([len(each) for each in sets]))), found


@pytest.mark.parametrize("q", [0.5, 0.9, 0.001, 1 / 3])
@pytest.mark.parametrize("confidence", [None, 0.95])
@pytest.mark.parametrize("parts", [1, 2])
def test_the_steps_together_keep_to_eps_on_every_neighbouring_pair(q, confidence, parts, monkeypatch):
    monkeypatch.setattr("dpagg.core.summaries.scale.HALVINGS", 1)
    eps, (sets, pairs) = 60 if confidence else 2, small_data_sets([-math.inf, 0.3, 1, math.inf], 7)
    aggregate = Call.of("quantile", q=q, eps=eps, a=-1, b=2, confidence=confidence).split(parts)
    noisy, found = draws_of(aggregate, sets, monkeypatch)
    smaller, larger = np.array(pairs).T
    losses = [abs(each[smaller] - each[larger]).max() for each in found]
    assert len(losses) == (3 if confidence else 1)
    assert 0.55 * eps / parts < sum(losses) + 1 / noisy.count_scale <= eps / parts
    assert sum(map(Fraction, quantile.SHARES[bool(confidence)])) + Fraction(quantile.SHARES[bool(confidence)][2]) == 1


@pytest.mark.parametrize("best", [2.0**30, 2.0])
def test_choose_follows_its_weights_and_not_those_of_a_rate_30_percent_off(best, monkeypatch):
    """With a best weight of 2, the proposals are far off, and only the second step puts that right."""
    monkeypatch.setattr(choice, "BEST", best)
    sizes, penalties, size = np.array([2, 0, 1, 3]), np.array([1, 0, 0, 4]), 50_000
    drawn = choice.choose(np.arange(size + 1) * 4, np.tile(sizes, size), np.tile(penalties, size), 0.6, RNG.bytes)
    expected = [size * special.softmax(-rate * np.repeat(penalties, sizes)) for rate in (0.6, 0.42, 0.78)]
    fit = [stats.chisquare(np.bincount(drawn), each).pvalue for each in expected]
    assert fit[0] > 1e-3 > 1e-9 > max(fit[1:])


def test_the_counts_noise_has_its_full_scale():
    aggregate = Call.of("median", eps=1).aggregate
    noisy = aggregate.measure(aggregate.scheme.of_runs(np.ones(9)).take(np.zeros(20_000, int)), RNG.bytes)
    assert noisy.counts.std() == pytest.approx(stats.dlaplace(0.25).std(), rel=0.04)


@pytest.mark.parametrize("bounds", [None, (0, 1e4), (-120, 1440), (1900, 2100), (-9, -3), (-8e307, 8e307), (0, 5e-324)])
def test_bins_ascend_and_their_edges_hold_the_value(bounds):
    ranks = Ranks(bounds)
    scale = ranks.scale
    x = np.sort(scale.anchor + RNG.choice([-1, 1], 5000) * scale.reach * 2.0 ** RNG.uniform(-45, 1, 5000))
    bins, weights = ranks.bins_of(np.append(x, np.nan))
    bins, x = bins[:-1], x.clip(*scale.range)
    assert (weights.tolist(), np.diff(bins).min() >= 0) == ([1] * 5000 + [0], True)
    assert 0 < bins.min() <= bins.max() < ranks.bins - 1 < 2**19
    assert ((ranks.values(bins, -1) <= x) & (x <= ranks.values(bins, 1))).all()
    assert ranks.values(bins) - scale.anchor == pytest.approx(x - scale.anchor, rel=5e-4, abs=scale.reach * 2.0**-49)


@pytest.mark.parametrize("bounds", [(), (-1e4, 1e4)])
@pytest.mark.parametrize("q", [0.5, 0.9])
def test_a_quantile_is_off_by_a_few_ranks(bounds, q):
    x = np.sort(RNG.normal(-3, 20, 1000))
    assert abs(np.searchsorted(x, releases("quantile", x, *bounds, q=q)) - 1000 * q).mean() < 3.5


@pytest.mark.parametrize("bounds", [(), (0, 1e4), (-7, 1000)])
@pytest.mark.parametrize("value", [0, 40, 999])
def test_a_whole_number_that_holds_the_rank_comes_back_exactly(bounds, value):
    x = np.concatenate((RNG.uniform(-7, value - 0.9, 300), np.full(82, value), RNG.uniform(value + 0.9, 1000, 300)))
    assert np.mean(releases("median", x, *bounds) == value) > 0.99


@pytest.mark.parametrize("n", [0, 1, 5, 20])
def test_without_bounds_a_tiny_group_is_null(n):
    assert np.isnan(releases("median", np.arange(n), draws=500)).mean() > 0.995
