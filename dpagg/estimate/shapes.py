"""The shape of a whole table, from its groups' noisy weights, and the shapes that a group in it might have."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.estimate.alone import Belief, believe

TILTS = np.array([0, -0.25, 0.25, -0.5, 0.5, -0.8, 0.8, -1.2, 1.2, -1.8, 1.8])  # in the table's own deviations
WIDTHS = (0.4, 0.9, 2.0)  # of a group that is narrower than the table, in doublings
INWARD, MAX_RUNGS = 4, 64


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each row of `shares` adds up to 1 over the rungs in `focus`. The first is the table's own.

    `hidden` has, for every rung, the share of the table that noise could be hiding there. Without `has_scale`, the
    table seems to be all zeros, and other values could be of any size.
    """

    focus: Ints
    shares: Floats
    prior: Floats
    hidden: Floats
    has_scale: bool


def shapes_of(noisy: Floats, alone: Belief, rungs: Rungs) -> Shapes | None:
    """None if the table shows no shape, or is all over the ladder."""
    spread = len(noisy) ** 0.5  # of a total's noise, in units of one group's
    raw = noisy.sum(axis=0)
    alike = _as_one_noise(raw, len(noisy))
    table = believe(alike[None], rungs)
    total = table.known[0] * table.weights[0] * np.where(alike > 1, raw / alike.clip(min=1), spread)
    plain = alone.weights * np.where(rungs.offsets, alone.has_scale[:, None], alone.known[:, None])
    # Groups that are clear by themselves may be too few to show in the total.
    total = np.maximum(total, plain.sum(axis=0) * (plain > 5).any(axis=0))
    total[total < 1] = 0
    allowance = min(spread, 3) if table.has_scale[0] else 2 * spread
    hidden = table.open[0] * (np.maximum(raw - spread / 2, 0) + allowance - total).clip(min=0) * (total < 4 * spread)
    away = rungs.offsets != 0
    beside = np.pad(total * away, 1)
    total = np.maximum(total, away * np.minimum(0.01 * np.maximum(beside[2:], beside[:-2]), 0.15 * spread))
    for side in (np.flatnonzero(rungs.offsets > 0), np.flatnonzero(rungs.offsets < 0)[::-1]):
        for inward in range(1, INWARD + 1):  # a lone group may lie there, and a mistake there costs little
            total[side[:-inward]] = np.maximum(total[side[:-inward]], 0.02 * (total[side[inward:]] >= 1))
    focus = np.flatnonzero(total)
    if not 0 < len(focus) <= MAX_RUNGS:
        return None
    shares = total[focus] / total.sum()
    places = _places(rungs.offsets[focus], shares)

    centred = places - shares @ places
    standard = (centred / max((shares @ centred**2) ** 0.5, 0.3)).clip(-3, 3)
    exponents = [TILTS[:, None] * standard]
    near = (
        places[abs(rungs.offsets[focus]) <= abs(rungs.offsets[total >= 1]).max(), None] + [-1 / 3, 0, 1 / 3]
    ).ravel()
    for width in WIDTHS:
        centres = np.unique(np.rint(near / (0.8 * width))) * 0.8 * width
        distance = abs(places - centres[:, None]) / width
        exponents.append(np.where(distance < 3.5, -(distance**2) / 2, -np.inf))
    exponents[1] -= 0.75 * np.log(shares)  # the narrowest groups owe least to the table
    every = np.vstack((shares * np.exp(np.vstack(exponents)), np.eye(len(focus))[total[focus] >= 1]))
    usual = np.exp(-(TILTS**2))
    prior = np.full(len(every), 0.1 / len(every))
    prior[: len(TILTS)] += 0.9 * usual / usual.sum()
    return Shapes(
        focus,
        every / every.sum(axis=1, keepdims=True),
        prior,
        hidden / total.sum(),
        bool(table.has_scale[0] or rungs.bounds or rungs.counts),
    )


def _as_one_noise(totals: Floats, count: int) -> Floats:
    """What one noise exceeds as rarely as a total of `count` noises exceeds each of these, by the saddle point."""
    tilt = abs(totals) / (np.hypot(count, totals) + count)
    rate = tilt * abs(totals) + count * np.log(2 * count / (np.hypot(count, totals) + count))
    alike: Floats = -np.sign(totals) * (special.log_ndtr(-np.sqrt(2 * rate.clip(min=0))) + np.log(2))
    return alike


def _places(offsets: Floats, shares: Floats) -> Floats:
    """In doublings, on a scale that runs smoothly through the anchor where the table has little weight."""
    order = np.argsort(abs(offsets))
    order = order[offsets[order] != 0]
    running = np.cumsum(shares[order])
    small = abs(offsets[order[np.searchsorted(running, 0.03 * running[-1])]]) if len(order) else 1
    places: Floats = np.arcsinh(offsets / small) / np.log(2)
    return places
