"""Exact samplers for counts and choices."""

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.core.interval import Interval
from dpagg.core.sampling import Source, exact_floor, signs

# In half-units in the last place. It covers exponents up to 1,000 in size, and sums of up to 1,000 weights.
CHOICE_ERROR = 8192


def discrete_laplace(eps: float, size: int, source: Source) -> Ints:
    """P(k) is proportional to exp(-eps |k|), so adding it to a count is eps-DP."""

    def magnitude(rows: Ints, u: Interval) -> Interval:
        # With q = exp(-eps), P(|k| >= j) is 2 q^j / (1 + q).
        return -(u * ((u.precision.exactly(-eps).exp() + 1) / 2)).log().at_most(0) / eps

    return signs(source, size) * exact_floor(magnitude, 1, size, source).astype(np.int64)


def choose(prior: Floats, eps: float, penalty: Ints, source: Source) -> Ints:
    """For each row, a column with probability proportional to exp(prior - eps * penalty).

    It is eps-DP if a new row of data can only raise the penalties, each by at most 1: every weight and
    their total then fall by a factor between 1 and exp(eps). A prior of -inf rules a column out.
    """

    def column(rows: Ints, u: Interval) -> Interval:
        precision = u.precision
        exponent = precision.convert(prior[rows]) - precision.convert(penalty[rows]) * precision.convert(eps)
        running = np.cumsum(precision.function("exp")(exponent), axis=1)
        # Both the running sum and the total are uncertain, and the point is widened for the two.
        point = u * precision.around(running[:, -1], running[:, -1], 2 * CHOICE_ERROR)
        low, high = (np.count_nonzero(running <= end[:, None], axis=1) for end in (point.lo, point.hi))
        return Interval(precision.convert(low), precision.convert(high), precision)

    return exact_floor(column, 1, len(prior), source).astype(np.int64)
