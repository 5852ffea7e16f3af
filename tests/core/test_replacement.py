import itertools
import math

import numpy as np
import pytest
from reference import assert_smooth_bound, summary_of, trimmed_mean_and_bound

import dpagg
from dpagg.core import sensitivity
from dpagg.core.grid import Grid
from dpagg.core.replacement import truncated_output
from dpagg.core.sensitivity import Statistic


def replacements(values, n):
    sets = list(itertools.combinations_with_replacement(values, n))
    index = {s: i for i, s in enumerate(sets)}
    return sets, {
        (index[s], index[tuple(sorted((*s[:i], *s[i + 1 :], v)))]) for s in sets for i in range(n) for v in values
    }


@pytest.mark.parametrize(("n", "m", "t"), [(1, 0, 0.5), (5, 2, 0.3), (6, 1, 2), (7, 2, 1), (7, 3, 0.05)])
def test_both_forms_have_a_smooth_bound_on_every_replacement(n, m, t):
    sets, pairs = replacements([0, 10**4, 10**5, 3 * 10**5, 10**6], n)
    statistic = sensitivity.trimmed_mean(summary_of(sets, m + 1), 10**6, m, t, replace=True)
    assert_smooth_bound(statistic, pairs, t)
    assert statistic.bound == pytest.approx([trimmed_mean_and_bound(s, 10**6, m, t, True)[1] for s in sets])

    sets, pairs = replacements([-math.inf, -7, 2.1, 2.2, 3.5, 1e30], n)
    each = [vars(truncated_output(Grid.of(2, 3), np.array(s), m, t)).values() for s in sets]
    assert_smooth_bound(Statistic(*map(np.concatenate, zip(*each, strict=True))), pairs, t)


def test_output_truncation_leaves_the_values_unclamped():
    x, options = [0] * 9000 + [50] * 1000, {"neighbours": "replace", "rng": 0}
    assert dpagg.trimmed_mean(x, 5, 0, 10, **options) == pytest.approx(1, abs=0.05)
    assert dpagg.trimmed_mean(x, 5, 0, 10, truncate="output", **options) == pytest.approx(5, abs=0.1)
    assert dpagg.trimmed_mean([50] * 999, 5, 0, 10, truncate="output", **options) == pytest.approx(10, abs=0.01)


def test_the_papers_tuned_method_has_its_excess_variance():
    rng = np.random.default_rng(0)
    options = {"noise": "laplace_lognormal", "neighbours": "replace", "trim": 81, "smoothing": 0.077, "rng": rng}
    errors = [dpagg.trimmed_mean(x, 1, -50, 1050, **options) - x.mean() for x in rng.normal(size=(2000, 1001))]
    assert 1001 * np.mean(np.square(errors)) == pytest.approx(0.11, abs=0.012)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truncate": "output"}, "Add neighbours='replace'"),
        ({"neighbours": "swap"}, "must be 'add/remove' or 'replace'"),
        ({"neighbours": "replace", "trim": 5}, "more than 2"),
        ({"neighbours": "replace", "ledger": dpagg.Ledger(), "table": "t"}, "cannot be combined with ledger="),
    ],
)
def test_refusals(options, message):
    with pytest.raises(dpagg.ArgumentError, match=message):
        dpagg.trimmed_mean(range(10), 1, 0, 10, **options)
