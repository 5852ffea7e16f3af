"""The ladder: each value shares a weight of exactly UNIT between the two public rungs on either side of it.

The shares are in proportion to nearness, so the weights add up to the count, and times their rungs to the sum.
Rungs are a factor of two apart, so a float's exponent is the rung below it, and its mantissa the upper share.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.core.summaries.base import CHUNK
from dpagg.core.summaries.histogram import Counter, Histogram, HistogramScheme
from dpagg.core.summaries.scale import HALVINGS, MANTISSA, Scale

UNIT = 2**MANTISSA
_SLOTS, _NEGATIVE, _NAN = 512, 256, 255  # a slot is a float32's sign and exponent
# A row's bits plus _TALLY make one word. This many words fit in an int64, and their shares add up to less than _TALLY.
_TALLY, _MOST_TALLIED = 2**43, 15 * 2**16
_MANY_GROUPS = 2**16  # so many that few rows would share a tally


@dataclass(frozen=True)
class Ladder(HistogramScheme):
    bounds: tuple[float, float] | None

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.bounds)

    @cached_property
    def rungs(self) -> Rungs:
        below, above = -(-self.scale.ends // UNIT)
        side = 2.0 ** np.arange(1 - self.scale.steps, 1)
        offsets = np.concatenate((-side[:below][::-1], [0], side[:above]))
        return Rungs(self.scale.anchor, self.scale.reach, offsets, self.bounds)

    @cached_property
    def rungs_of_slots(self) -> tuple[Ints, Ints]:
        """The rung on the anchor's side of each slot, and the one beyond it. At the ends, that one has no share."""
        slots, last = np.arange(_SLOTS), len(self.rungs.offsets) - 1
        outward = 1 - 2 * (slots >= _NEGATIVE)
        inner = int(np.searchsorted(self.rungs.offsets, 0)) + outward * (slots % _NEGATIVE)
        return inner.clip(0, last), (inner + outward).clip(0, last)

    def builder(self) -> "LadderBuilder":
        return LadderBuilder(self)


@dataclass(frozen=True)
class CountLadder(Ladder):
    """For a number of rows. Its rungs are 0, 1, 2, 4 and so on, and the last is no hint of where the values lie."""

    bounds: tuple[float, float] | None = (0.0, 2.0**HALVINGS)

    @cached_property
    def rungs(self) -> Rungs:
        return replace(Ladder(self.bounds).rungs, bounds=None, counts=True)


def is_number(slots: Ints) -> NDArray[np.bool_]:
    return np.asarray((slots & _NAN) != _NAN)


class LadderBuilder:
    """Adds one word for each row, which both counts it and sums its share, and spreads those over the rungs later."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._weights = ladder, Counter(len(ladder.rungs.offsets))
        self._tallies, self._tallied = Counter(_SLOTS), 0

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        if groups is not None and size > _MANY_GROUPS:
            return self._add_each(groups, values, size)
        for begin in range(0, len(values), CHUNK):
            words = self._ladder.scale.bits(values[begin : begin + CHUNK]).astype(np.int64)
            if self._tallied + len(words) > _MOST_TALLIED:
                self._spread(size)
            slots = words >> MANTISSA
            words += _TALLY
            self._tallies.count(None if groups is None else groups[begin : begin + CHUNK], slots, words, size)
            self._tallied += len(words)

    def add_shares(self, groups: Ints, values: Floats, weights: Ints, size: int) -> None:
        """Each value has its own weight, of at most UNIT, to share between its two rungs."""
        for begin in range(0, len(values), CHUNK):
            part = slice(begin, begin + CHUNK)
            bits = self._ladder.scale.bits(values[part]).astype(np.int64)
            outer = (bits & UNIT - 1) * weights[part] >> MANTISSA
            self._add_slots(groups[part], bits >> MANTISSA, weights[part], outer, size)

    def merge(self, groups: Ints, summary: Histogram, size: int) -> None:
        self._weights.merge(groups, summary, size)

    def summary(self, size: int) -> Histogram:
        self._spread(size)
        return self._weights.summary(size)

    def _add_each(self, groups: Ints, values: Floats, size: int) -> None:
        for begin in range(0, len(values), CHUNK):
            bits = self._ladder.scale.bits(values[begin : begin + CHUNK]).astype(np.int64)
            self._add_slots(groups[begin : begin + CHUNK], bits >> MANTISSA, UNIT, bits & UNIT - 1, size)

    def _spread(self, size: int) -> None:
        tallies = self._tallies.summary(size)
        self._tallies, self._tallied = Counter(_SLOTS), 0
        counts, shares = np.divmod(tallies.weights, _TALLY + (tallies.bins << MANTISSA))
        self._add_slots(tallies.groups, tallies.bins, counts * UNIT, shares, size)

    def _add_slots(self, groups: Ints, slots: Ints, whole: Ints | int, outer: Ints, size: int) -> None:
        real = is_number(slots)
        for rungs, weights in zip(self._ladder.rungs_of_slots, (whole - outer, outer), strict=True):
            self._weights.count(groups, rungs.take(slots), weights * real, size)
