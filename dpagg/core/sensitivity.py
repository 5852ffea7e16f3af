"""The trimmed mean of each group and a smooth bound on its sensitivity, both in cells.

S is a t-smooth bound for f if |f(x) - f(x')| <= S(x) and S(x) <= exp(t) S(x') for all neighbours x and x'.
S depends on the data: it scales the noise and goes nowhere else.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpagg.core.grid import Exact, Floats, Ints
from dpagg.core.summaries.tails import Tails

# A bound is computed to a relative error under 2**-44, since a term with t k > 100 is below the floor.
# Decaying this much more slowly than t, and padding by as much, keeps both properties true of the doubles.
SLACK = 2.0**-40


@dataclass(frozen=True, eq=False, repr=False)
class Statistic:
    """Exactly whole + remainder / divisor, with its smooth bound. Private until noise is added."""

    whole: Exact
    remainder: Ints
    divisor: Ints
    bound: Floats


def decay(t: float, k: Ints) -> Floats:
    return np.exp((SLACK - t) * k.astype(np.float64))


def padded(bound: Floats) -> Floats:
    """Cover rounding, and floor at one cell so that constant data cannot make the noise vanish."""
    return np.maximum(bound * (1 + SLACK), 1.0)


def trimmed_mean(summary: Tails, width: int, m: int, t: float, *, replace: bool = False) -> Statistic:
    """Cut m rows from each end, or take the lower median of a small group. Needs tails of m + 1.

    The bound is t-smooth for adding or removing a row. With N rows kept, U[j] the j-th value above the
    largest kept and L[i] the i-th below the smallest, running on into the bounds, it is the largest
    exp(-t k) (U[j] - L[i]) / max(1, N - k) with k = i + j - 1 >= 0.

    With `replace` it is the paper's bound for a public count above 2 m, whose divisor is N throughout.
    """
    n, start, stop = summary.count, summary.start, summary.stop
    lo, hi = np.clip((n - 1) // 2, 0, m), np.minimum(n // 2, m)
    kept = np.maximum(n - lo - hi, 1)
    total = summary.total - summary.sum_ends(start, start + lo) - summary.sum_ends(stop - hi, stop)
    total[n == 0] = width // 2

    def weight(group: Ints, k: Ints) -> Floats:
        divisor: Ints = kept[group] if replace else np.maximum(kept[group] - k, 1)
        return decay(t, k) / divisor

    def heaviest(group: Ints, k_min: Ints, k_max: Ints) -> Floats:
        # The weight is log-convex up to k = N - 1, and falls from there.
        return np.maximum(weight(group, k_min), weight(group, np.clip(kept[group] - 1, k_min, k_max)))

    # Each group's tails between two walls: 0, its cells, width.
    walled: Floats = np.zeros(len(summary.ends) + 2 * len(n))
    shift = 2 * np.arange(len(n)) + 1
    walled[np.arange(len(summary.ends)) + np.repeat(shift, summary.held)] = summary.ends
    walled[stop + shift] = width
    smallest, largest = start + shift + lo, stop + shift - 1 - hi

    def spread(group: Ints, i: Ints, j: Ints) -> Floats:
        upper: Floats = walled[largest[group] + j]
        lower: Floats = walled[smallest[group] - i]
        return upper - lower

    # Past both walls the spread stays at `width`, so only the heaviest such term counts.
    every, past = np.arange(len(n)), lo + hi + 1
    best = np.where(n == 0, width, width * heaviest(every, past, np.maximum(past, kept)))
    bound = largest_term(best, lo + 1, hi + 1, spread, weight, heaviest)
    return Statistic(total // kept, (total % kept).astype(np.int64), kept, padded(bound))


def largest_term(
    best: Floats,
    i_max: Ints,
    j_max: Ints,
    spread: Callable[[Ints, Ints, Ints], Floats],
    weight: Callable[[Ints, Ints], Floats],
    heaviest: Callable[[Ints, Ints, Ints], Floats],
) -> Floats:
    """Raise each group's `best` to its largest spread(i, j) * weight(i + j - 1), over i + j >= 1.

    Branch and bound, for all groups at once. The spread grows with i and j, so no term in a box of pairs
    exceeds the spread at its far corner times its heaviest weight. Boxes that cannot beat the best so far
    are dropped and the rest are halved, which leaves far fewer than m² terms to look at.
    """
    every, zero, one = np.arange(len(best)), np.zeros_like(i_max), np.ones_like(i_max)
    for i, j in ((zero, one), (one, zero), (zero, j_max), (i_max, zero), (i_max, j_max)):
        best = np.maximum(best, spread(every, i, j) * weight(every, i + j - 1))
    # The last i and the last j stand for the bounds, where the spread jumps, so each starts as a box of its own.
    inner, top, bottom = (
        (zero, i_max - 1, zero, j_max - 1),
        (one, i_max, j_max, j_max),
        (i_max, i_max, one, np.maximum(j_max - 1, 1)),
    )
    group, (i0, i1, j0, j1) = np.tile(every, 3), map(np.concatenate, zip(inner, top, bottom, strict=True))
    while len(group):
        far = spread(group, i1, j1)
        k_min, k_max = np.maximum(i0 + j0 - 1, 0), np.maximum(i1 + j1 - 1, 0)
        np.maximum.at(best, group, far * weight(group, k_max))
        live = np.flatnonzero((far * heaviest(group, k_min, k_max) > best[group]) & ((i0 < i1) | (j0 < j1)))
        group, i0, i1, j0, j1 = group[live], i0[live], i1[live], j0[live], j1[live]
        tall = i1 - i0 >= j1 - j0
        i_cut, j_cut = np.where(tall, (i0 + i1) >> 1, i1), np.where(tall, j1, (j0 + j1) >> 1)
        group = np.concatenate((group, group))
        i0, i1 = np.concatenate((i0, np.where(tall, i_cut + 1, i0))), np.concatenate((i_cut, i1))
        j0, j1 = np.concatenate((j0, np.where(tall, j0, j_cut + 1))), np.concatenate((j_cut, j1))
    return best
