import numpy as np
import pytest

from dpagg.core.aggregates import Call


def excess_variance(aggregate, n, repeats):
    """n MSE - 1 on standard normal data, whose sample mean is independent of the release's distance from it."""
    rng = np.random.default_rng(n)
    x = rng.normal(size=(repeats, n))
    summary = aggregate.scheme.of_runs(x.ravel(), np.full(repeats, n))
    return n * np.mean([(aggregate.measure(summary, rng.bytes).values - x.mean(axis=1)) ** 2 for _ in range(5)])


@pytest.mark.parametrize(("n", "low", "high"), [(201, 0.40, 0.58), (1001, 0.08, 0.105)])
def test_the_defaults_beat_the_papers_tuned_method(n, low, high):
    assert low < excess_variance(Call.of("trimmed_mean", eps=1, a=-50, b=1050).aggregate, n, 6000) < high


@pytest.mark.parametrize(("eps", "trim"), [(1, 70), (0.1, 700), (0.001, 70_000), (1000, 1)])
def test_default_trim_and_smoothing(eps, trim):
    aggregate = Call.of("trimmed_mean", eps=eps, a=0, b=1).aggregate
    assert (aggregate.trim, aggregate.noise.t) == (trim, pytest.approx(0.2 * eps))
