"""The exponential mechanism, sampled exactly, over runs of candidates that share a penalty."""

import numpy as np

from dpagg.core.exact.interval import Interval
from dpagg.core.exact.sampling import Source, exact_floor, words
from dpagg.core.grid import Ints

BEST = 2.0**30  # the weight of a candidate with no penalty


def choose(starts: Ints, sizes: Ints, penalties: Ints, rate: float, source: Source) -> Ints:
    """For each group, a candidate's place within it, with probability proportional to exp(-rate * penalty).

    Group g has the runs from `starts[g]` up to `starts[g + 1]`, with under 2**19 candidates in all, of which one has
    no penalty. A candidate is proposed by a whole-number weight that is a little too large, and accepted with the
    true weight's share of that. So every candidate has exactly its chance, however small.
    """
    weights = np.ceil(BEST * (1 + 2.0**-30) * np.exp(-rate * penalties)).clip(min=1).astype(np.int64)
    running, places = (np.append(0, np.cumsum(each)) for each in (weights * sizes, sizes))
    chosen, left = np.zeros(len(starts) - 1, np.int64), np.arange(len(starts) - 1)
    while len(left):
        first = running[starts[left]]
        total, word = running[starts[left + 1]] - first, (words(source, len(left)) >> 1).astype(np.int64)
        point = first + word % total
        run = np.searchsorted(running, point, "right") - 1
        is_even = word // total < (2**63 - 1) // total  # else small remainders would be a little likelier
        done = is_even & _accepted(penalties[run], weights[run], rate, source)
        chosen[left[done]] = (places[run] - places[starts[left]] + (point - running[run]) // weights[run])[done]
        left = left[~done]
    return chosen


def _accepted(penalties: Ints, weights: Ints, rate: float, source: Source) -> np.ndarray:
    def slack(rows: Ints, u: Interval) -> Interval:
        needed = (u * weights[rows] / BEST).log() + u.precision.exactly(penalties[rows]) * rate
        return (-needed).at_least(-1).at_most(0)

    return np.asarray(exact_floor(slack, words(source, 1, len(weights)), source) == 0)
