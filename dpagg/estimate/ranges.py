"""Intervals for one group on a ladder, from its raw noisy weights on every rung that may hold rows.

On those rungs, a weighted total of the raw weights is the true one plus noise of a known size, whatever the data.
"""

import numpy as np

from dpagg.core.grid import Floats
from dpagg.core.measurements import Rungs
from dpagg.estimate.alone import Belief
from dpagg.estimate.estimates import Flags, deviations
from dpagg.estimate.moments import Moments

SPARE = 1.08  # for the open rungs' being chosen from the same noise, and for the odd row beyond them
ROUNDING = 2.0**-22  # of a value's offset, by the weights' whole units


def moments_of(belief: Belief, rungs: Rungs, confidence: float) -> Moments:
    offsets, count = rungs.offsets, belief.weights.sum(axis=1)
    values, divisor = offsets + rungs.anchor / rungs.unit, np.maximum(count, 1e-9)
    mean = total(belief.weights, offsets) / divisor
    variance = total(belief.variances, (offsets - mean[:, None]) ** 2) / divisor**2
    noisy, z = belief.noisy * belief.open, SPARE * deviations(confidence)
    mean_range = ratio_range(noisy, belief.open, offsets, mean, z)
    sum_range = total(noisy, values)[:, None] + z * (2 * total(belief.open, values**2))[:, None] ** 0.5 * [-1, 1]
    count_range = noisy.sum(axis=1)[:, None] + z * (2 * belief.open.sum(axis=1))[:, None] ** 0.5 * [-1, 1]
    unseen = np.column_stack([total(belief.hidden[:, side], offsets[side]) for side in (offsets < 0, offsets > 0)])
    unseen += ROUNDING * total(belief.weights, abs(offsets))[:, None] * [-1, 1]
    mean_range += unseen / np.maximum(count, 1)[:, None]
    sum_range += unseen
    size, known = total(belief.weights, abs(values)) / divisor, belief.known
    if not (rungs.bounds or rungs.counts):
        # With only zeros in sight, a few other rows may be of any size. So may those at an end of the ladder.
        mean_range[~belief.has_scale] = sum_range[~belief.has_scale] = -np.inf, np.inf
        known = known & (belief.weights[:, rungs.open_ends].max(axis=1) < 3)
    has_stray = np.asarray(belief.stray.any(axis=1))
    return Moments(count, mean, variance, mean_range, sum_range, count_range, size, known, has_stray, belief.signal)


def ratio_range(noisy: Floats, open_: Flags, terms: Floats, centre: Floats, z: float) -> Floats:
    """The means m of the terms for which the total of noisy * (terms - m) is within z deviations of 0 (Fieller)."""
    terms, spread = terms - centre[:, None], 2 * z * z
    count, sum_ = noisy.sum(axis=1), total(noisy, terms)
    a, b = count**2 - spread * open_.sum(axis=1), count * sum_ - spread * total(open_, terms)
    closed = (a > 0) & (count > 0)
    a, root = np.where(closed, a, 1), (b * b - a * (sum_**2 - spread * total(open_, terms**2))).clip(min=0) ** 0.5
    ends = np.column_stack((b - root, b + root)) / a[:, None]
    return centre[:, None] + np.where(closed[:, None], ends, [-np.inf, np.inf])


def total(weights: Floats | Flags, terms: Floats) -> Floats:
    """Not a matrix product, whose last digits could depend on the other groups."""
    totals: Floats = (weights * terms).sum(axis=1)
    return totals
