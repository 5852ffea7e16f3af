"""The shape of a whole table, from its groups' noisy weights, and the shapes that a group in it might have."""

from dataclasses import dataclass, replace

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.estimate.alone import Belief, believe

TILTS = np.array([0, -0.25, 0.25, -0.5, 0.5, -0.8, 0.8, -1.2, 1.2, -1.8, 1.8])  # in the table's own deviations
WIDTHS = (0.4, 0.9, 2.0)  # of a group that is narrower than the table, in doublings
INWARD, MAX_RUNGS = 4, 64


@dataclass(frozen=True, eq=False)
class Shapes:
    """Each row of `shares` adds up to 1 over the rungs in `focus`. The first is the table's own."""

    focus: Ints
    shares: Floats
    prior: Floats


def shapes_of(noisy: Floats, alone: Belief, rungs: Rungs) -> Shapes | None:
    """None if the table shows no shape, or is all over the ladder."""
    spread = len(noisy) ** 0.5  # of a total's noise, in units of one group's
    total = spread * believe(noisy.sum(axis=0, keepdims=True) / spread, replace(rungs, bounds=None)).weights[0]
    plain = alone.weights[alone.known]  # groups that are clear by themselves may be too few to show in the total
    total = np.maximum(total, plain.sum(axis=0) * (plain > 5).any(axis=0))
    total[total < 1] = 0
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
    return Shapes(focus, every / every.sum(axis=1, keepdims=True), prior)


def _places(offsets: Floats, shares: Floats) -> Floats:
    """In doublings, on a scale that runs smoothly through the anchor where the table has little weight."""
    order = np.argsort(abs(offsets))
    order = order[offsets[order] != 0]
    running = np.cumsum(shares[order])
    small = abs(offsets[order[np.searchsorted(running, 0.03 * running[-1])]]) if len(order) else 1
    places: Floats = np.arcsinh(offsets / small) / np.log(2)
    return places
