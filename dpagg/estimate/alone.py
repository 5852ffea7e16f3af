"""Which rungs of one group hold rows, and how many. A group's estimate depends on its own noisy weights alone.

Weights are in units of the noise's scale. Two steps: clusters of rungs are believed when noise could hardly have
made them, and then each rung in or beside a cluster gets its posterior mean. The rest count as empty.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.estimate.estimates import Flags

# Evidence is about -ln of the chance that noise alone gives so large a total on neighbouring rungs. For each
# number of rungs, that is near a line in the total. Wider windows pay 1.5 more, since there are more ways to be one.
WINDOWS = {1: (1.0, 0.7), 2: (0.95, -2.1), 4: (0.876, -3.6), 8: (0.805, -6.1)}
# Enough anywhere: on 210 rungs, noise gets there in about one group in a billion.
CERTAIN = 26.5
# Enough for the rung beyond the last believed one, and how much more for each further doubling. A false rung's
# squared error grows fourfold with each, and the chance of believing it falls eightfold.
BESIDE, PER_DOUBLING = 8.0, float(np.log(8))
INSIDE = 13.0  # enough nearer the anchor than what is believed, where a mistake moves only the count
OTHER_SIGN = 20.0  # enough to believe in values of both signs, when no bounds suggest them
HINT = 4.0  # enough for an interval to allow for a cluster that the estimate leaves out
STRAY = 15.0  # the same at any distance, and for a warning. Noise gets there in about one group in 10,000.
ODDS, ANCHOR_ODDS = 0.15, 0.02  # that a rung holds rows: beside a full one, and at the anchor
_STEPS, _PLAIN = 8, 40  # the tables' entries for each unit of weight, and the weight that is taken as it is


@dataclass(frozen=True, eq=False)
class Belief:
    """Each rung's noisy weight, its posterior mean and variance, and whether it is `open`: it may hold rows.

    `known` marks the groups that are certain to have rows, and `has_scale` those that have some away from the anchor.
    A `stray` rung lies beyond the believed ones and probably holds rows, but is too uncertain for the estimate.
    `hidden` is the weight that a tail may have beyond the open rungs, if it goes on as it was last seen.
    """

    noisy: Floats
    weights: Floats
    variances: Floats
    open: Flags
    stray: Flags
    hidden: Floats
    known: Flags
    has_scale: Flags
    signal: Floats


def believe(noisy: Floats, rungs: Rungs, per_doubling: int = 1) -> Belief:
    """`per_doubling` is how many rungs there are from one power of two to the next."""
    anchor = int(np.searchsorted(rungs.offsets, 0))
    # Each side runs outward from the anchor, rung by rung, with the groups along its rows.
    sides = [side for side in (np.arange(anchor + 1, noisy.shape[1]), np.arange(anchor)[::-1]) if len(side)]
    by_rung: NDArray[Any] = np.ascontiguousarray(noisy.T, np.float32)
    evidence = [_evidence(by_rung[side]) for side in sides]
    hints = [each.max(axis=0) > HINT for each in evidence]
    striking = [each > STRAY for each in evidence]
    if len(sides) > 1:
        best = [each.max(axis=(0, 1)) for each in evidence]
        for each, own, other in zip(evidence, best, best[::-1], strict=True):
            each[:, :, (own < other) & (own < (INSIDE if rungs.bounds else OTHER_SIGN))] = -np.inf
    either = max(evidence, key=lambda each: each.shape[1]).copy()
    for each in evidence:
        np.maximum(either[:, : each.shape[1]], each, out=either[:, : each.shape[1]])
    np.maximum.accumulate(either, axis=0, out=either)  # so that entry i covers all windows up to the i-th

    at_anchor = noisy[:, anchor] > (BESIDE if rungs.bounds else 20)
    first, needed = _first(either[-1], at_anchor, rungs)
    reach = _reach(either, first)
    weights, variances = np.zeros_like(noisy), np.zeros_like(noisy)
    strength, open_ = either[-1].max(axis=0), np.ones(noisy.shape, bool)
    unsure = (strength <= CERTAIN) & (not rungs.counts)
    by_side = [_odds(by_rung[side], each, reach, needed) for side, each in zip(sides, evidence, strict=True)]
    is_wide = np.max([(odds > 0).sum(axis=0) for odds in by_side], axis=0) >= 4 + per_doubling
    stray, hidden = np.zeros(noisy.shape, bool), np.zeros_like(noisy)
    for side, odds, hinted, windows in zip(sides, by_side, hints, striking, strict=True):
        group, place = _beyond(windows, reach)
        stray[group, side[place]] = noisy[group, side[place]] > 3
        open_[:, side] = (_open(odds > 0, hinted, is_wide, reach, per_doubling) | unsure).T
        group, place, weight = _tail(by_rung[side], np.where((odds > 0).any(axis=0), reach, -1), per_doubling)
        hidden[group, side[place]] = weight
        place, group = np.nonzero(odds)
        cells = group, side[place]
        weights[cells], variances[cells] = _posterior(noisy[cells], odds[place, group])
    group, place = np.nonzero(stray)
    open_[group[:, None], (place[:, None] + np.arange(-per_doubling, per_doubling + 1)).clip(0, noisy.shape[1] - 1)] = (
        True
    )
    weights[:, anchor], variances[:, anchor] = _posterior(noisy[:, anchor], np.full(len(noisy), ANCHOR_ODDS))
    signal = np.maximum(strength - np.log(noisy.shape[1]) - 2, noisy[:, anchor] - 2).astype(np.float64)
    has_scale = strength > CERTAIN
    return Belief(noisy, weights, variances, open_, stray, hidden, at_anchor | has_scale, has_scale, signal)


def has_cluster(noisy: Floats) -> Flags:
    """Whether some neighbouring rungs of each group probably hold rows."""
    return np.asarray(_evidence(noisy.T).max(axis=(0, 1)) > STRAY)


def _evidence(side: Floats) -> Floats:
    """For each window, of those that end at each rung."""
    evidence, total = np.empty((len(WINDOWS), *side.shape), side.dtype), side.copy()
    for place, (width, (slope, offset)) in enumerate(WINDOWS.items()):
        np.multiply(total, slope, out=evidence[place])
        evidence[place] += offset
        total[width:] = total[width:] + total[:-width]
    return evidence


def _first(evidence: Floats, at_anchor: Flags, rungs: Rungs) -> tuple[Ints, Floats]:
    """The innermost rung that is certain, or -1; and the evidence that a cluster within the reach needs.

    With bounds every group needs an answer, so the likeliest cluster will do, and those near the bounds are likelier.
    A count needs one too, and there the low rungs are.
    """
    certain = evidence > CERTAIN
    first, needed = np.where(certain.any(axis=0), certain.argmax(axis=0), -1), np.full(len(at_anchor), INSIDE)
    if rungs.bounds or rungs.counts:
        places = np.arange(len(evidence))[:, None]
        score = evidence - (PER_DOUBLING * places if rungs.counts else 0.35 * np.minimum(places[::-1], 14))
        guessed = np.flatnonzero((first < 0) & ~(at_anchor & (score.max(axis=0) < 3)))
        first[guessed] = score[:, guessed].argmax(axis=0)
        needed[guessed] = np.minimum(evidence[first[guessed], guessed], INSIDE)
    return first, needed


def _reach(evidence: Floats, first: Ints) -> Ints:
    """The outermost believed rung. Only windows that lie wholly beyond the last one speak for the next."""
    reach = first.copy()
    places, groups = np.nonzero((evidence[-1] > BESIDE) & (first >= 0))
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    for place, group in zip(places[starts], np.split(groups, starts[1:]), strict=False):
        gap = place - reach[group]
        window = np.log2(gap.clip(1, max(WINDOWS))).astype(np.int64)
        enough = evidence[window, place, group] > np.minimum(BESIDE + PER_DOUBLING * (gap - 1), CERTAIN)
        reach[group[enough & (gap > 0)]] = place
    return reach


def _beyond(windows: Flags, reach: Ints) -> tuple[Ints, Ints]:
    """The group and place of each rung in a marked window that lies wholly beyond the reach and its neighbour."""
    groups, places = [], []
    for width, marked in zip(WINDOWS, windows, strict=True):
        end, group = np.nonzero(marked & (np.arange(len(marked))[:, None] - width > reach))
        groups.append(np.repeat(group, width))
        places.append((end[:, None] - np.arange(width)).ravel())
    return np.concatenate(groups), np.concatenate(places)


def _odds(side: Floats, evidence: Floats, reach: Ints, needed: Floats) -> Floats:
    """The prior odds that each rung holds rows. They are 0 from the second rung beyond the reach on."""
    within, bar = np.arange(len(side))[:, None] <= reach, np.float32(INSIDE)
    believed, at_reach = np.zeros(side.shape, bool), (reach.clip(0, len(side) - 1), np.arange(len(reach)))
    for width, each in zip(WINDOWS, evidence, strict=True):
        covered = each > bar
        covered[at_reach] |= each[at_reach] >= np.minimum(needed, BESIDE)
        covered &= within
        for shift in (shift for shift in WINDOWS if shift < width):
            covered[:-shift] |= covered[shift:].copy()
        believed |= covered
    believed &= (side > 3) | ((needed < INSIDE) & (side >= (side * believed).max(axis=0)))
    fullness = np.where(believed, abs(side) / (abs(side) + 10), 0)
    odds = 2 * believed.astype(side.dtype)
    odds[1:] += fullness[:-1]
    odds[:-1] += fullness[1:]
    return ODDS * odds


def _open(counted: Flags, hinted: Flags, is_wide: Flags, reach: Ints, per_doubling: int) -> Flags:
    """The counted rungs, the next beyond the reach, two doublings inward, and faint clusters of similar size.

    Values that are spread over many rungs may well go on past the anchor, so there the other side is open too.
    """
    distance = np.arange(len(counted))[:, None] - reach
    open_ = counted | ((hinted & (distance <= per_doubling)) | (is_wide & (distance < -per_doubling))) & (
        distance > -5 * per_doubling
    )
    for _ in range(2 * per_doubling):
        open_[:-1] |= open_[1:].copy()
    for _ in range(2 * per_doubling - 1):
        open_[1:] |= open_[:-1] & (distance[1:] < 2 * per_doubling)
    return open_


def _tail(side: Floats, reach: Ints, per_doubling: int) -> tuple[Ints, Ints, Floats]:
    """The group, place and weight of the rows that a slowly falling tail may have, two to four doublings further out.

    It falls a little faster than over its last two doublings, and at once if it ends high above the noise.
    """
    group = np.flatnonzero((reach >= 2 * per_doubling) & (reach < len(side)))
    last, inner = (side[reach[group] - back, group].clip(min=0.1) for back in (0, 2 * per_doubling))
    fall = np.minimum(0.85 * (last / inner) ** 0.5, np.minimum(BESIDE / last, 0.5)) * (inner > 3)
    steps = np.arange(2, 5)
    places = reach[group, None] + per_doubling * steps
    weights = per_doubling * np.minimum(last, 12)[:, None] * fall[:, None] ** steps
    kept, step = np.nonzero((places < len(side)) & (weights > 0))
    return group[kept], places[kept, step], weights[kept, step]


def _posterior(noisy: Floats, odds: Floats) -> tuple[Floats, Floats]:
    ratio, mean, variance = (table[(noisy * _STEPS).clip(0, _PLAIN * _STEPS).astype(np.int64)] for table in _tables())
    mean = np.where(noisy > _PLAIN, noisy, mean)
    chance = 1 - 1 / (1 + odds * ratio)
    return chance * mean, chance * (variance + (1 - chance) * mean**2)


@cache
def _tables() -> tuple[Floats, Floats, Floats]:
    """By noisy weight: the likelihood ratio for holding rows, and the mean and variance of the weight if so.

    The prior of a weight is a power law, with no scale of its own.
    """
    weight = np.arange(0.025, 2 * _PLAIN, 0.05)
    noisy = np.append(0, np.arange(1.5, _PLAIN * _STEPS + 1)) / _STEPS
    joint = np.exp(noisy[:, None] - abs(noisy[:, None] - weight)) * 0.04 * (weight + 0.3) ** -1.2
    ratio = joint.sum(axis=1)
    mean = joint @ weight / ratio
    return ratio, mean, joint @ weight**2 / ratio - mean**2
