"""How often 95% intervals hold the plain value. With 4,000 draws, a true 90% fails each test by 8 standard errors."""

import numpy as np
import pytest
from reference import releases
from scipy import stats

from dpagg.core.aggregates import Call
from dpagg.query.answers import answers, table_answers

SIZES = [1, 2, 5, 20, 70, 141, 200, 1000]
ODD = {
    "constant": lambda n: np.full(n, 37.0),
    "at a bound": lambda n: np.full(n, 100.0),
    "two ends": lambda n: np.resize([0.0, 100.0], n),
    "spread": lambda n: np.geomspace(1e-3, 100, n),
}
USUAL = {
    "normal": (lambda rng, size: rng.normal(50, 10, size), (0, 100)),
    "across zero": (lambda rng, size: rng.normal(1, 1, size), (-5, 10)),
    "uniform": (lambda rng, size: rng.random(size), (0, 1)),
    "zeros and ones": (lambda rng, size: 1.0 * (rng.random(size) < 0.3), (0, 1)),
}


def coverage(estimates, truth):
    """Among those that are not NULL."""
    assert not ((estimates.value < estimates.low) | (estimates.value > estimates.high)).any()
    return 1 - np.sum((truth < estimates.low) | (truth > estimates.high)) / max(np.sum(~np.isnan(estimates.value)), 400)


def exact_trimmed_mean(x, m):
    n = len(x)
    return np.sort(x)[min(m, (n - 1) // 2) : n - min(m, n // 2)].mean()


@pytest.mark.parametrize("shape", ODD)
@pytest.mark.parametrize("n", SIZES)
def test_exact_intervals_cover_on_any_data_at_any_size(shape, n):
    x, options = ODD[shape](n), {"confidence": 0.95, "draws": 4000}
    assert coverage(releases("count", x, **options), n) > 0.938
    assert coverage(releases("sum", x, 0, 100, keep_outliers=True, **options), x.sum()) > 0.938
    assert coverage(releases("mean", x, 0, 100, keep_outliers=True, **options), x.mean().clip(0, 100)) > 0.938
    assert coverage(releases("trimmed_mean", x, 0, 100, **options), exact_trimmed_mean(x, 70)) > 0.938
    options["draws"] = 1000
    assert coverage(releases("median", x, 0, 100, **options), np.median(x)) > 0.93
    assert (
        coverage(releases("quantile", x - 50, q=0.9, **options), np.quantile(x - 50, 0.9, method="inverted_cdf")) > 0.93
    )


@pytest.mark.parametrize("confidence", [0.5, 0.9, 0.95, 0.999])
def test_exact_intervals_are_no_wider_than_they_have_to_be(confidence):
    x, options = np.linspace(40, 60, 2000), {"confidence": confidence, "draws": 20_000}
    for found in (
        coverage(releases("count", x, eps=0.02, **options), 2000),
        coverage(releases("sum", x, 0, 100, keep_outliers=True, **options), x.sum()),
        coverage(releases("trimmed_mean", x, -1e3, 1e3, **options), 50),
    ):
        assert -4 < (found - confidence) / stats.binom(20_000, confidence).std() * 20_000 < 7


@pytest.mark.parametrize("shape", USUAL)
@pytest.mark.parametrize("n", [5, 30, 60, 300, 5000])
@pytest.mark.parametrize("has_bounds", [True, False])
def test_ladders_cover_on_usual_data(shape, n, has_bounds):
    rng, (draw, bounds) = np.random.default_rng(n), USUAL[shape]
    x = draw(rng, (1000, n))
    for name, least in (("mean", 0.94), ("sum", 0.94), ("var", 0.92)):
        aggregate = Call.of(name, eps=1, **dict(zip("ab", bounds * has_bounds, strict=False))).aggregate
        summary, truth = aggregate.scheme.of_runs(x.ravel(), np.full(len(x), n)), getattr(x, name)(axis=1)
        assert coverage(answers(aggregate, summary, rng.bytes), truth) > least
        assert coverage(table_answers(aggregate, summary, [np.arange(len(x))], rng.bytes), truth) > least


@pytest.mark.parametrize("name", ["mean", "sum"])
def test_a_tables_intervals_cover_and_are_narrow_enough_to_be_of_use(name):
    rng, aggregate = np.random.default_rng(0), Call.of(name, eps=1, a=0, b=1e7).aggregate
    groups = [rng.lognormal(rng.normal(10, 0.3), 0.7, size) for size in rng.integers(1, 200, 400)]
    summary = aggregate.scheme.of_runs(np.concatenate(groups), np.array([len(each) for each in groups]))
    found, truth = table_answers(aggregate, summary, [np.arange(400)], rng.bytes), [getattr(x, name)() for x in groups]
    assert coverage(found, np.array(truth)) > 0.93
    assert np.median(found.high - found.low) / 2 < 8 * np.median(abs(found.value - truth))


def test_zeros_alone_say_nothing_of_the_size_of_a_few_other_rows():
    found = releases("mean", [0] * 500 + [7] * 3, confidence=0.95)
    assert (set(found.value), set(found.high)) == ({0}, {np.inf})


@pytest.mark.parametrize("x", [np.random.default_rng(1).normal(-5, 20, 5000), np.random.default_rng(2).random(5000)])
def test_a_standard_deviation_is_close(x):
    assert np.median(abs(releases("stddev", x) / x.std() - 1)) < 0.01
    assert np.median(abs(releases("var", x, -1e4, 1e4) / x.var() - 1)) < 0.02


def test_a_spread_far_from_zero_is_flagged_and_not_confidently_wrong():
    x = np.random.default_rng(3).normal(1e6, 10, 5000)
    found = releases("stddev", x, confidence=0.95)
    assert (coverage(found, x.std()) > 0.95, found.noisy.mean() > 0.9) == (True, True)
    assert np.median(releases("stddev", x, 1e6 - 100, 1e6 + 100)) == pytest.approx(10, rel=0.05)


def test_the_trimmed_means_scale_is_released_with_the_noise_that_is_charged():
    aggregate = Call.of("trimmed_mean", eps=1, a=0, b=100, confidence=0.95).split(2)
    summary = aggregate.scheme.of_runs(np.arange(99.0)).take(np.zeros(20_000, int))
    logs = aggregate.measure(summary, np.random.default_rng(0).bytes).spread.log_scales
    assert (aggregate.trim, aggregate.noise.t) == (140, 0.1)
    assert aggregate.noise.eps + aggregate.scale_eps == pytest.approx(0.5) == 4 * aggregate.scale_eps
    assert 1 < logs.std() / (2**0.5 * aggregate.noise.t / aggregate.scale_eps) * 1.03 < 1.07


@pytest.mark.parametrize(("deviation", "n", "least"), [(1, 60, 0.92), (1, 300, 0.92), (1, 1000, 0.92), (1.5, 300, 0.8)])
def test_an_interval_allows_for_a_tail_that_fades_into_the_noise(deviation, n, least):
    rng = np.random.default_rng(n)
    x = rng.lognormal(np.log(5000), deviation, (1000, n))
    for name in ("mean", "sum"):
        aggregate = Call.of(name, eps=1).aggregate
        summary = aggregate.scheme.of_runs(x.ravel(), np.full(len(x), n))
        assert coverage(answers(aggregate, summary, rng.bytes), getattr(x, name)(axis=1)) > least


@pytest.mark.parametrize(("name", "size", "deviation"), [("mean", 5, 0.5), ("mean", 40, 1.5), ("sum", 27, 0.3)])
def test_a_small_group_on_a_scale_of_its_own_does_not_get_the_tables_interval(name, size, deviation):
    rng, aggregate, hits = np.random.default_rng(0), Call.of(name, eps=1, a=0, b=1e6).aggregate, 0
    for _ in range(10):
        groups = [rng.lognormal(np.log(5000), deviation, size), *rng.lognormal(np.log(50), 0.5, (40, 100))]
        summary = aggregate.scheme.of_runs(np.concatenate(groups), np.array([len(each) for each in groups]))
        hits += table_answers(aggregate, summary, [np.arange(41)], rng.bytes).high[0] > getattr(groups[0], name)() / 2
    assert hits >= 8


@pytest.mark.parametrize("name", ["mean", "sum", "stddev"])
@pytest.mark.parametrize("huge", [1e30, -np.inf])
def test_without_bounds_rows_beyond_the_ladder_give_null(name, huge):
    rng, aggregate = np.random.default_rng(0), Call.of(name, eps=1).aggregate
    summary = aggregate.scheme.of_runs(np.tile([huge] * 100 + [1.0] * 400, 3), np.full(3, 500))
    assert np.isnan(table_answers(aggregate, summary, [np.arange(3)], rng.bytes).value).all()


def test_an_interval_allows_for_rounding():
    assert coverage(releases("mean", np.full(10**6, 0.1), eps=1000, confidence=0.95, draws=400), 0.1) > 0.95
    at_bound = releases("mean", [0.1] * 999, 0.1, 0.9, keep_outliers=True, confidence=0.95)
    assert coverage(at_bound, 0.1) > 0.95
