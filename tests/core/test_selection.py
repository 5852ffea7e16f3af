from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

from dpagg.core.selection import Selection


@pytest.mark.parametrize("parts", [1, 3])
def test_one_more_person_raises_a_groups_chance_by_exactly_its_share_of_eps(parts):
    selection, size, source = (
        Selection.build(Fraction(1), Fraction(1, 10**6), parts),
        200_000,
        np.random.default_rng(0).bytes,
    )
    fewer, more = (len(selection.choose(np.full(size, selection.threshold - short), source)) for short in (2, 1))
    assert np.log(more / fewer) == pytest.approx(1 / parts, rel=0.05)


@pytest.mark.parametrize(("eps", "delta"), [("0.1", "1e-9"), ("0.5", "1e-7"), ("3", "0.01")])
@pytest.mark.parametrize(("parts", "most_in_one"), [(1, 1), (4, 1), (4, 3)])
def test_the_threshold_is_the_lowest_that_keeps_to_delta(eps, delta, parts, most_in_one):
    threshold = Selection.build(Fraction(eps), Fraction(delta), parts, most_in_one).threshold
    noise, needed = stats.dlaplace(float(eps) / parts), threshold - most_in_one
    assert noise.cdf(-needed) <= float(delta) / parts < noise.cdf(-needed + 1)
