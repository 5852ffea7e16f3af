"""Finding an interval that holds nearly all of a group, and summing within it. dp_mean and dp_sum share both."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dpagg.core.grid import Floats, Grid, Ints
from dpagg.core.noise.discrete import choose
from dpagg.core.sampling import Source
from dpagg.core.sensitivity import Statistic, decay, padded
from dpagg.core.summary import Exact, Summary, ranges

STEPS, OCTAVES = 4, 30  # radii per halving, and halvings
# The prior favours an interval half as wide by a factor of 2**slope. A steeper one clips more rows, and
# leaves too wide an interval less often. It is made gentler, for small groups, until it can span REACH.
MIN_SLOPE, MAX_SLOPE, REACH = 2, 4, math.log(2**20)
# No candidate's prior may exceed this share of the penalty for excluding every row.
GATE = 0.7


@dataclass(frozen=True, eq=False)
class Candidates:
    """Public intervals of cells. `level` is the log of how many times narrower than the bounds; it ascends."""

    lo: Ints
    hi: Ints
    level: Floats


@lru_cache(maxsize=32)
def candidates(grid: Grid) -> Candidates:
    """For each radius c around the anchor z: [z - c, z + c], and the outer half of either side.

    The halves suit values that keep well away from zero, such as heights.
    """
    z, found = grid.anchor, []
    for i in range(STEPS * OCTAVES + 1):
        c = math.ceil(max(z, grid.width - z) * 2 ** (-i / STEPS))
        found.append((i, max(z - c, 0), min(z + c, grid.width)))
        if z + c // 2 < grid.width:
            found.append((i + STEPS, z + c // 2, min(z + c, grid.width)))
        if z - c // 2 > 0:
            found.append((i + STEPS, max(z - c, 0), z - c // 2))
    steps, lo, hi = np.array(sorted(found), np.int64).T
    return Candidates(lo, hi, steps * (math.log(2) / STEPS))


def outside(summary: Summary, groups: Ints, lo: Ints, hi: Ints) -> Ints:
    """For each of these groups and each interval: the number of rows outside it, capped at the tails' depth.

    A new row raises each by 0 or 1.
    """
    edges, index = np.unique(np.concatenate((lo, hi + 1)), return_inverse=True)
    ranks = summary.rank(groups[:, None], edges)
    inside = ranks[:, index[len(lo) :]] - ranks[:, index[: len(lo)]]
    capped: Ints = np.minimum(summary.held[groups, None] - inside, summary.depth)
    return capped


def choose_interval(summary: Summary, grid: Grid, eps: float, noisy_away: Ints, source: Source) -> tuple[Ints, Ints]:
    """An eps-DP choice of (lo, hi) for each group, by the exponential mechanism.

    The prior sees the data only through `noisy_away`, the count of rows away from the anchor, which has
    already been released. Without the gate, a small group would be given an interval that holds none of it.
    """
    options = candidates(grid)
    room = np.maximum(GATE * eps * noisy_away, 0)
    slope = np.clip(room / REACH, MIN_SLOPE, MAX_SLOPE)
    allowed = np.searchsorted(options.level, room / slope, "right")
    chosen = np.zeros(len(summary), np.int64)
    # Groups with similar numbers of candidates go together, so that small groups stay cheap.
    batch = np.ceil(np.log2(allowed))
    for number in np.unique(batch[allowed > 1]):
        groups = np.flatnonzero(batch == number)
        size = allowed[groups].max()
        prior = np.where(np.arange(size) < allowed[groups, None], slope[groups, None] * options.level[:size], -np.inf)
        chosen[groups] = choose(prior, eps, outside(summary, groups, options.lo[:size], options.hi[:size]), source)
    return options.lo[chosen], options.hi[chosen]


def clipped_sum(summary: Summary, width: int, lo: Ints, hi: Ints, centre: Exact, t: float) -> Statistic:
    """The sum of x - centre, with the M largest values lowered to hi and the M smallest raised to lo.

    M is the tails' depth. One row moves the sum by at most the larger of |lo - centre| and |hi - centre|, plus
    E[0], where E[k] is how far the (M - k)-th value from either end lies outside [lo, hi]. A neighbour's E[k]
    is at most our E[k + 1], so adding the largest exp(-t k) E[k] gives a t-smooth bound.
    """
    depth, every, start, stop = summary.depth, np.arange(len(summary)), summary.start, summary.stop
    below = np.minimum(summary.rank(every, lo), depth)
    above = np.minimum(summary.held - summary.rank(every, hi + 1), depth)
    raised = below * lo - summary.sum_ends(start, start + below)
    lowered = summary.sum_ends(stop - above, stop) - above * hi
    total = summary.total + (raised - lowered) - summary.count.astype(summary.total.dtype) * centre

    overshoot = np.maximum(lo, width - hi) * decay(t, np.array([depth]))
    for many, end, inward, edge in ((below, start, 1, lo), (above, stop - 1, -1, hi)):
        group, rank = np.repeat(every, many), ranges(np.zeros_like(many), many)
        distance = abs(summary.ends[end[group] + inward * rank] - edge[group])
        np.maximum.at(overshoot, group, distance * decay(t, depth - 1 - rank))
    bound = np.maximum(abs(lo - centre), abs(hi - centre)).astype(np.float64) + overshoot
    return Statistic(total, np.zeros_like(every), np.ones_like(every), padded(bound))
