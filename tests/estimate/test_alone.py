"""One group's mean and sum, on made-up columns of awkward shapes."""

from dataclasses import replace

import numpy as np
import pytest
from reference import releases
from scipy import stats

from dpagg.core.aggregates import Call
from dpagg.estimate.alone import believe
from dpagg.estimate.estimator import estimate
from dpagg.query.answers import answers, table_answers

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


def rmse(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize("bounds", [(-1e3, 1e3), (-1e7, 1e7), ()])
def test_the_error_is_near_the_sampling_error_at_any_bounds(column, bounds):
    x = COLUMNS[column]
    for name, truth, scale in (("mean", x.mean(), 1), ("sum", x.sum(), len(x))):
        assert rmse((releases(name, x, *bounds) - truth) / scale / stats.sem(x)) < 1.5


@pytest.mark.parametrize("large", [12, 1e4, 3e9, -1e6])
@pytest.mark.parametrize("bounds", [(-1e10, 1e10), ()])
def test_forty_large_rows_count_at_any_distance(large, bounds):
    x = np.append(RNG.normal(4, 1, 960), large * RNG.lognormal(0, 0.1, 40))
    assert np.mean(abs(releases("sum", x, *bounds) / x.sum() - 1) < 0.25) > 0.95


@pytest.mark.parametrize("large", [1e4, -1e6])
@pytest.mark.parametrize("is_table", [False, True])
def test_far_rows_that_are_too_few_for_the_estimate_widen_the_interval_and_warn(large, is_table):
    aggregate, rng = Call.of("sum", eps=1).aggregate, np.random.default_rng(1)
    x = np.append(rng.normal(4, 1, 1000), np.full(24, large))
    summary = aggregate.scheme.of_runs(np.append(x, rng.normal(4, 1, 2000)), np.array([len(x), *[50] * 40]))
    for _ in range(5):
        found = (
            table_answers(aggregate, summary, [], rng.bytes, 0.999)
            if is_table
            else answers(aggregate, summary, rng.bytes, 0.999)
        )
        assert found.low[0] < x.sum() < found.high[0]
        assert found.noisy[0] or abs(found.value[0] / x.sum() - 1) < 0.25
        assert found.noisy[1:].sum() < 4


def test_a_small_sum_does_not_collapse():
    assert rmse(releases("sum", np.ones(300), 0, 3, eps=0.1, draws=4000) - 300) < 40


@pytest.mark.parametrize("bounds", [(0, 100), ()])
def test_a_dozen_zeros_have_their_true_effect(bounds):
    x = np.append(RNG.normal(50, 5, 1988), np.zeros(12))
    assert releases("mean", x, *bounds).mean() == pytest.approx(x.mean(), abs=0.05)


@pytest.mark.parametrize("scale", [1e-9, -50, 1e15])
def test_without_bounds_no_group_is_far_off(scale):
    sizes, aggregate = RNG.choice([0, 1, 10, 30, 50, 100], 30_000), Call.of("mean", eps=1).aggregate
    zero = np.arange(len(sizes)) % 10 == 0
    x = scale * RNG.lognormal(0, 1, sizes.sum()) * ~zero.repeat(sizes)
    means = answers(aggregate, aggregate.scheme.of_runs(x, sizes), np.random.default_rng(0).bytes).value / scale
    assert np.isnan(means[sizes <= 1]).all()
    assert not np.isnan(means[sizes == 100]).any()
    assert (means[zero & (sizes >= 50)] == 0).all()
    assert 0.1 < np.nanmin(means[~zero]) < np.nanmax(means) < 30


def test_noise_alone_is_believed_as_rarely_as_is_claimed(monkeypatch):
    """The chance falls by e for each unit of evidence, so this makes it under 3e-9 at 26.5."""
    monkeypatch.setattr("dpagg.estimate.alone.CERTAIN", 11.5)
    rungs = Call.of("mean", eps=1).aggregate.scheme.rungs
    known = believe(np.random.default_rng(0).laplace(size=(20_000, len(rungs.offsets))), rungs).known
    assert 0 < known.mean() < 3e-9 * np.exp(15)


def test_values_beyond_the_ladder_give_no_number():
    assert np.isnan(releases("mean", np.full(500, 1e30))).all()


@pytest.mark.parametrize("n", [0, 1, 2, 5, 20])
@pytest.mark.parametrize(("a", "b"), [(-5, 100), (10, 20), (-9, -3), (0, 5e-324), (1e15, 1e15 + 8), (0, 1.7e308)])
@pytest.mark.parametrize("keep_outliers", [False, True])
def test_with_bounds_tiny_groups_get_a_number(n, a, b, keep_outliers):
    means, sums = (releases(name, [b] * n, a, b, keep_outliers=keep_outliers) for name in ("mean", "sum"))
    assert ((a <= means) & (means <= b)).all()
    assert np.isfinite(sums).all()
    assert len(set(sums)) > 1 or b > 1e300


def test_a_sum_far_from_zero_does_not_overflow():
    assert np.median(releases("sum", [1e15 + 4] * 10_000, 1e15, 1e15 + 8)) == pytest.approx(1e19, rel=1e-4)


@pytest.mark.parametrize("name", ["mean", "sum", "var"])
@pytest.mark.parametrize("bounds", [None, (-5, 1000)])
def test_a_groups_estimate_does_not_depend_on_the_groups_that_come_with_it(name, bounds):
    """The plug-in's privacy needs this: there, which groups come together depends on the data."""
    aggregate = Call.of(name, eps=1, **dict(zip("ab", bounds or (), strict=False))).aggregate
    sizes = RNG.choice([0, 5, 30, 300], 60)
    noisy = aggregate.measure(aggregate.scheme.of_runs(RNG.lognormal(2, 2, sizes.sum()) - 2, sizes), RNG.bytes)
    together = estimate(noisy, 0.95)
    apart = together.joined([estimate(replace(noisy, weights=row[None]), 0.95) for row in noisy.weights])
    for field, column in vars(together).items():
        np.testing.assert_array_equal(column, getattr(apart, field))
