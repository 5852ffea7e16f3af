"""Slow, plain versions of the core's definitions, and the small data sets that they are compared on."""

import itertools
import math
from fractions import Fraction

import numpy as np

from dpagg.core.aggregates import Call
from dpagg.core.summaries.tails import Tails
from dpagg.query.answers import answers


def summary_of(groups, depth):
    """By sorting. `groups` holds one list of cells for each group."""
    groups = [sorted(map(int, cells)) for cells in groups]
    ends = [cells if len(cells) <= 2 * depth else cells[:depth] + cells[len(cells) - depth :] for cells in groups]
    return Tails(
        depth,
        np.array([len(cells) for cells in groups], np.int64),
        np.array([sum(cells) for cells in groups], object),
        np.array([cell for cells in ends for cell in cells], np.int64),
    )


def as_lists(summary):
    return [column.tolist() for column in summary.pack()]


def releases(name, x, *bounds, eps=1, draws=400, **options):
    """Many independent, seeded releases of one group."""
    call = Call.of(name, eps=eps, **dict(zip("ab", bounds, strict=False)), **options)
    summary = call.aggregate.scheme.of_runs(np.array(x, float)).take(np.zeros(draws, int))
    estimates = answers(call.aggregate, summary, np.random.default_rng(0).bytes, call.confidence)
    return estimates if call.confidence else estimates.value


def exact_values(statistic):
    parts = zip(statistic.whole.tolist(), statistic.remainder.tolist(), statistic.divisor.tolist(), strict=True)
    return [whole + Fraction(remainder, divisor) for whole, remainder, divisor in parts]


def trimmed_mean_and_bound(cells, width, m, t, replace=False):
    x, n = sorted(cells), len(cells)
    if not n:
        return Fraction(width // 2), width
    lo, hi = min(m, (n - 1) // 2), min(m, n // 2)
    kept = n - lo - hi

    def at(rank):
        return 0 if rank < 1 else width if rank > n else x[rank - 1]

    bound = max(
        math.exp(-t * k)
        * max(at(n - hi + k + 1 - i) - at(lo + 1 - i) for i in range(k + 2))
        / (kept if replace else max(1, kept - k))
        for k in range(n + 3)
    )
    return Fraction(sum(x[lo : n - hi]), kept), max(bound, 1)


def small_data_sets(values, largest):
    """Every multiset of up to `largest` values, and the indices of every pair that differ by one row."""
    sets = [s for n in range(largest + 1) for s in itertools.combinations_with_replacement(values, n)]
    index = {s: i for i, s in enumerate(sets)}
    pairs = [(index[s], index[tuple(sorted((*s, v)))]) for s in sets if len(s) < largest for v in values]
    return sets, pairs


def assert_smooth_bound(statistic, pairs, t):
    f, bound = exact_values(statistic), statistic.bound.tolist()
    for one, other in pairs:
        low, high = sorted((bound[one], bound[other]))
        assert abs(f[one] - f[other]) <= low
        assert high <= math.exp(t) * low
