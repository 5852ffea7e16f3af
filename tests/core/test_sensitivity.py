import numpy as np
import pytest
from reference import assert_smooth_bound, exact_values, small_data_sets, summary_of, trimmed_mean_and_bound

from dpagg.core import sensitivity
from dpagg.core.grid import Grid
from dpagg.core.summaries.tails_builder import TailsScheme

WIDTH = 10**9


@pytest.mark.parametrize(
    ("x", "m", "t", "f", "bound"),
    [
        ([1, 2, 3, 4, 5, 6, 7, 8, 9, 50], 2, 0.5, 5.5, 8.921076448),
        ([10, 20, 30, 40], 3, 1, 20, 10.826822659),
        ([7] * 12, 2, 1, 7, 2.097696890),
        ([40], 2, 0.5, 40, 60.653065971),
        ([], 2, 0.5, 50, 100),
    ],
)
def test_worked_values(x, m, t, f, bound):
    grid = Grid.of(0, 100)
    statistic = sensitivity.trimmed_mean(TailsScheme(grid, m + 1).of_runs(np.array(x, float)), grid.width, m, t)
    assert exact_values(statistic)[0] * grid.step == f
    assert statistic.bound[0] * grid.step == pytest.approx(bound, abs=1e-9)


@pytest.mark.parametrize("m", [0, 1, 2, 3, 6])
@pytest.mark.parametrize("t", [0.01, 0.3, 1, 9])
def test_the_bound_is_a_smooth_bound_on_every_neighbouring_pair(m, t):
    sets, pairs = small_data_sets([0, 1000, WIDTH // 3, WIDTH // 3 + 7, WIDTH], 9)
    assert_smooth_bound(sensitivity.trimmed_mean(summary_of(sets, m + 1), WIDTH, m, t), pairs, t)


@pytest.mark.parametrize("seed", range(12))
def test_pruning_finds_the_largest_term(seed):
    rng = np.random.default_rng(seed)
    m, t = int(rng.integers(0, 30)), float(10 ** rng.uniform(-3, 0.5))
    shapes = [rng.random, lambda n: rng.lognormal(-9, 2, n), lambda n: 0.5 + rng.integers(0, 3, n) / 1e4]
    groups = [(np.clip(shapes[i % 3](rng.integers(0, 90)), 0, 1) * WIDTH).astype(int).tolist() for i in range(24)]
    statistic = sensitivity.trimmed_mean(summary_of(groups, m + 1), WIDTH, m, t)
    f, bounds = zip(*(trimmed_mean_and_bound(cells, WIDTH, m, t) for cells in groups), strict=True)
    assert exact_values(statistic) == list(f)
    assert statistic.bound == pytest.approx(bounds, rel=1e-9)


def test_constant_data_keep_one_cell_of_noise():
    statistic = sensitivity.trimmed_mean(summary_of([[5] * 5000], 1001), WIDTH, 1000, 1.0)
    assert statistic.bound[0] == 1
