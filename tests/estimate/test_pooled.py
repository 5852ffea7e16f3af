"""Small groups borrow from the table, and groups that are unlike it do not."""

import numpy as np
import pytest

from dpagg.core.aggregates import Call
from dpagg.core.aggregates.base import Aggregate
from dpagg.query import answers


def released(groups, name="mean", keys=None, seed=0, **arguments):
    aggregate = Call.of(name, **{"eps": 1} | arguments).aggregate
    summary = aggregate.scheme.of_runs(np.concatenate(groups), np.array([len(each) for each in groups]))
    source = np.random.default_rng(seed).bytes
    if keys == "alone":
        return answers.answers(aggregate, summary, source).value
    return answers.table_answers(aggregate, summary, [np.arange(len(groups))] if keys is None else keys, source).value


def error(groups, **options):
    return np.nanmean(abs(released(groups, **options) - [each.mean() for each in groups]))


def incomes(rng, count=300):
    return [rng.lognormal(rng.normal(10, 0.3), 0.7, size) for size in rng.integers(5, 60, count)]


@pytest.mark.parametrize("count", [300, 3000])
@pytest.mark.parametrize("bounds", [{"a": 0, "b": 1e6}, {"a": 0, "b": 1e10}, {}])
def test_small_cells_are_as_good_with_any_bounds_and_far_better_than_alone(count, bounds):
    groups = incomes(np.random.default_rng(0), count)
    assert error(groups, **bounds) < 0.6 * error(groups, keys="alone", a=0, b=1e6)
    assert not np.isnan(released(groups, **bounds)[[len(each) >= 30 for each in groups]]).any()


def test_totals_are_not_negative_and_add_up():
    groups = incomes(np.random.default_rng(1))
    sums = released(groups, "sum", a=0, b=1e6)
    assert sums.min() >= 0
    assert sums.sum() == pytest.approx(sum(map(sum, groups)), rel=0.03)


def test_cells_borrow_along_their_keys():
    rng, keys = np.random.default_rng(2), np.divmod(np.arange(200), 4)
    groups = [rng.normal([1.6, 1.8, 1.65, 1.75][kind], 0.07, 40) for kind in keys[1]]
    assert error(groups, keys=keys) < 0.75 * error(groups, keys=[])


@pytest.mark.parametrize("count", [300, 3000])
@pytest.mark.parametrize("value", [0, 3, 9e5, 1e12, -2e4])
@pytest.mark.parametrize("size", [100, 5000])
def test_a_group_that_is_unlike_the_table_keeps_its_own_mean(count, value, size):
    groups = [*incomes(np.random.default_rng(3), count), *[np.full(size, value)] * 3]
    assert released(groups)[-3:] == pytest.approx([value] * 3, rel=0.25, abs=0 if value else 1000)


def test_a_small_group_on_a_scale_of_its_own_is_null_and_not_the_tables_mean():
    groups = [*incomes(np.random.default_rng(4)), *[np.full(8, 1e12)] * 50, *[np.zeros(0)] * 50]
    assert np.isnan(released(groups)[-100:]).all()


def test_groups_of_very_different_orders_do_not_bleed_into_each_other():
    rng = np.random.default_rng(5)
    scales = rng.choice([1e-9, 1, 1e15], 2000)
    ratios = released([scale * rng.lognormal(0, 0.5, rng.integers(0, 80)) for scale in scales]) / scales
    assert 0.2 < np.nanmin(ratios) < np.nanmax(ratios) < 9
    assert np.isnan(ratios).mean() < 0.5


def test_a_large_eps_gives_the_plain_means():
    groups = [np.random.default_rng(size).lognormal(0, 1, size) for size in range(1, 40)]
    assert released(groups, eps=1000) == pytest.approx([each.mean() for each in groups], rel=0.02)


@pytest.mark.parametrize("groups", [[[]], [[]] * 50, [[0.0] * 99] * 9, [[7.0] * 99, []], [[1e300] * 99] * 9], ids=repr)
@pytest.mark.parametrize("eps", [0.001, 1, 1000])
def test_degenerate_tables_get_numbers_within_their_bounds(groups, eps):
    means = released([np.array(each) for each in groups], eps=eps, a=-1, b=9)
    assert ((means >= -1) & (means <= 9)).all()


@pytest.mark.parametrize("size", [0, 20])
def test_each_group_is_measured_once(monkeypatch, size):
    seen, measure = [], Aggregate.measure
    monkeypatch.setattr(Aggregate, "measure", lambda *given: seen.extend(given[1].digest()) or measure(*given))
    monkeypatch.setattr(answers, "BLOCK", 500)
    released([np.append(np.ones(size), 1 + place / 3000) for place in range(3000)], eps=0.5 if size else 0.001)
    assert len(seen) == len(set(seen)) == 3000


@pytest.mark.parametrize(("count", "size", "share"), [(40, 5, 0.5), (600, 12, 0.05), (600, 12, 0.95)])
def test_a_table_of_tiny_groups_of_zeros_and_ones_is_not_biased(count, size, share):
    groups = list(1.0 * (np.random.default_rng(6).random((count, size)) < share))
    means = [released(groups, a=0, b=1, seed=seed).mean() for seed in range(5)]
    assert np.mean(means) == pytest.approx(np.mean(groups), abs=0.1 * min(share, 1 - share) + 0.01)


def test_a_group_that_the_table_dwarfs_keeps_its_own_mean():
    groups = [np.full(2000, -3e9), np.full(2000, 0.25), np.zeros(0)]
    assert [released(groups, seed=seed)[1] for seed in range(40)] == pytest.approx([0.25] * 40, rel=0.02)
