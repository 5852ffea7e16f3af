"""A person weighs at most one row in all, whatever their rows, and changes no other person's weights."""

import math

import numpy as np
import pytest

from dpagg.core.summaries import shares
from dpagg.core.summaries.ladder import UNIT, CountLadder, Ladder
from dpagg.core.summaries.persons import Persons
from dpagg.core.summaries.ranks import Ranks

GROUPS = 7
ODD = [0, -0.0, 1, -1, 3, 0.1, 1e-300, 5e-324, 1e308, -1e308, 2.0**64, math.inf, -math.inf, math.nan]
WAYS = {
    "totals": (Ladder(None), shares.of_totals, UNIT),
    "counts": (CountLadder(), lambda persons, x: shares.of_totals(persons, x * 0 + 1), UNIT),
    "means": (Ladder(None), shares.of_means, UNIT),
    "ranks": (Ranks(None), lambda persons, x: shares.of_rows(persons, x, 4), shares.RANK_UNIT),
}


def weights(way, people, groups, values):
    (scheme, share, _), persons = WAYS[way], Persons.of(people, groups, GROUPS)
    builder = scheme.builder()
    with np.errstate(invalid="ignore"):
        builder.add_shares(*share(persons, values[persons.order]), GROUPS)
    summary = builder.summary(GROUPS)
    return dict(zip(zip(summary.groups, summary.bins, strict=True), summary.weights, strict=True))


def person(rng):
    size = rng.choice([1, 2, 5, 40, 3000])
    values = rng.choice(ODD, size) if rng.random() < 0.5 else rng.normal(size=size) * 10.0 ** rng.integers(-9, 9)
    return rng.integers(0, rng.integers(1, GROUPS + 1), size), values


@pytest.mark.parametrize("way", WAYS)
def test_a_person_adds_at_most_one_rows_weight_and_only_their_own(way):
    rng, fullest = np.random.default_rng(0), 0
    for _ in range(150):
        people = [person(rng) for _ in range(3)]

        def of(chosen):
            shuffles = [rng.permutation(len(groups)) for groups, _ in chosen]
            columns = (np.concatenate([p[c][s] for p, s in zip(chosen, shuffles, strict=True)]) for c in (0, 1))
            return weights(way, np.repeat(np.arange(len(chosen)), list(map(len, shuffles))), *columns)

        whole, others, own = of(people), of(people[::2]), of(people[1:2])
        assert whole == {cell: others.get(cell, 0) + own.get(cell, 0) for cell in others | own}
        assert min(own.values(), default=0) >= 0
        assert sum(own.values()) <= WAYS[way][2]
        fullest = max(fullest, sum(own.values()))
    assert fullest == WAYS[way][2]


def test_weights_times_rungs_give_each_groups_sum():
    rng = np.random.default_rng(1)
    people, groups, x = np.sort(rng.integers(0, 300, 5000)), rng.integers(0, GROUPS, 5000), rng.integers(-3, 9, 5000)
    rungs, sums = Ladder(None).rungs, np.zeros(GROUPS)
    for (group, rung), weight in weights("totals", people, groups, 1.0 * x).items():
        sums[group] += weight / UNIT * rungs.offsets[rung] * rungs.unit
    assert sums == pytest.approx(np.bincount(groups, x), rel=1e-5)
