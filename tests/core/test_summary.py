import math
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from reference import as_lists, summary_of

from dpagg.core import threads
from dpagg.core.grid import Grid
from dpagg.core.summaries import ends, tails_builder
from dpagg.core.summaries.tails_builder import TailsBuilder, TailsScheme

GRID = Grid.of(-10, 100)


@pytest.mark.parametrize(
    ("a", "b"),
    [(0, 1), (0.1, 0.3), (-1e6, 7), (1e15, 1e15 + 1), (0, 1e19), (0, 5e-324), (-8e307, 8e307), (1e-300, 1e300)],
)
def test_the_grid_lies_within_the_bounds_and_passes_through_zero(a, b):
    grid = Grid.of(a, b)
    low, high = grid.values(grid.cells(np.array([-math.inf, math.inf])))
    assert a <= low <= a + grid.step
    assert b - grid.step <= high <= b
    assert low % grid.step == 0
    assert math.frexp(grid.step)[0] == 0.5
    assert 0 < grid.width <= 2**40


@pytest.mark.parametrize(("a", "b"), [(-3, 7), (0, 1e-310), (1e3, 1e3 + 1), (-1e9, -1e9 + 1), (-1e300, 1e300)])
def test_values_round_to_the_nearest_cell_and_ties_to_even(a, b):
    grid = Grid.of(a, b)
    values = np.append(np.random.default_rng(0).uniform(a, b, 200), (grid.first + np.arange(9) / 2) * grid.step)
    assert grid.cells(values).tolist() == [round(Fraction(v) / Fraction(grid.step)) - grid.first for v in values]


def random_rows(rng):
    n, size = int(rng.integers(0, 6000)), int(rng.choice([1, 2, 7, 300]))
    values = [rng.normal(20, 40, n), rng.integers(0, 4, n) * 1.0, np.full(n, 3.0), rng.lognormal(0, 2, n)][
        rng.integers(4)
    ]
    values[rng.random(n) < rng.choice([0, 0.2])] = np.nan
    groups = np.minimum(rng.zipf(1.5, n), size) - 1 if rng.random() < 0.5 else rng.integers(0, size, n)
    outward = np.argsort(abs(values - 20))
    orders = [np.arange(n), np.argsort(values), np.argsort(-values), outward, np.lexsort((values, groups))]
    order = orders[rng.integers(5)]
    return groups[order], values[order], size


def by_sorting(groups, values, size, depth):
    cells = [GRID.cells(values[(groups == group) & ~np.isnan(values)]) for group in range(size)]
    return as_lists(summary_of(cells, depth))


@pytest.mark.parametrize("seed", range(120))
def test_every_way_of_summarising_gives_what_sorting_gives(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(tails_builder, "CHUNK", int(rng.choice([50, 700, 2**16])))
    monkeypatch.setattr(tails_builder, "INT64_ROWS", int(rng.choice([500, 2**20])))
    monkeypatch.setattr(ends, "WIDTHS", ends.WIDTHS[: rng.choice([3, 99])])
    monkeypatch.setattr(ends, "LARGE", int(rng.choice([0, 2048])))
    monkeypatch.setattr(threads, "MIN_ROWS", int(rng.choice([0, 2**21])))
    groups, values, size = random_rows(rng)
    depth = int(rng.choice([0, 1, 5, 71]))
    expected = by_sorting(groups, values, size, depth)

    streamed, merged = TailsBuilder(GRID, depth), TailsBuilder(GRID, depth)
    seen = 0
    for part in np.array_split(np.arange(len(values)), rng.integers(1, 9)):
        seen = max(seen, groups[part].max(initial=0) + 1)
        streamed.add(groups[part] if size > 1 else None, values[part], seen)
        partial = TailsBuilder(GRID, depth)
        partial.add(groups[part], values[part], size)
        merged.merge(np.arange(size), TailsScheme(GRID, depth).unpack(*partial.summary(size).pack()), size)
    in_runs = TailsScheme(GRID, depth).of_runs(
        values[np.argsort(groups, kind="stable")], np.bincount(groups, minlength=size)
    )

    assert as_lists(streamed.summary(size)) == expected
    assert as_lists(merged.summary(size)) == expected
    assert as_lists(in_runs) == expected


def test_a_sample_that_misleads_costs_only_time():
    cells = np.arange(10_000) + 10**6
    cells[::25] = np.arange(400) * 10_000  # just the rows that are sampled
    assert ends.ends(cells, np.array([10_000]), 150).tolist() == summary_of([cells], 150).ends.tolist()


def test_small_groups_take_no_room_for_their_tails():
    tracemalloc.start()
    total = TailsBuilder(GRID, 70_001)
    total.add(np.arange(50_000), np.ones(50_000), 50_000)
    total.summary(50_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50_000 * 500


def test_a_sum_beyond_64_bits_is_exact():
    rows = 20_000_000
    total = TailsBuilder(GRID, 2)
    for _ in range(20):
        total.add(None, np.full(rows // 20, 100.0), 1)
    assert total.summary(1).total[0] == rows * GRID.width > 2**63


def test_take_reorders_and_adds_empty_groups():
    groups = [[1, 2, 3, 4, 5], [], [0, 9]]
    taken = summary_of(groups, 2).take(np.array([2, -1, 0]))
    assert as_lists(taken) == as_lists(summary_of([groups[2], [], groups[0]], 2))
