"""The ladder: each value shares a weight of exactly UNIT between the two public rungs on either side of it.

The shares are in proportion to nearness, so the weights add up to the count, and times their rungs to the sum.
Rungs are a factor of two apart, so a float's exponent is the rung below it, and its mantissa the upper share.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.core.summaries.base import CHUNK, Scheme
from dpagg.core.summaries.histogram import Counter, Histogram

MANTISSA = 23
UNIT = 2**MANTISSA
HALVINGS = 40  # from the farther bound towards the anchor
SMALLEST, LARGEST = -40, 64  # without bounds, the powers of two
_SLOTS, _NEGATIVE, _NAN = 512, 256, 255  # of a float32's sign and exponent
# A row's bits plus _TALLY make one word. This many words fit in an int64, and their shares add up to less than _TALLY.
_TALLY, _MOST_TALLIED = 2**43, 15 * 2**16
_MANY_GROUPS = 2**16  # so many that few rows would share a tally


@dataclass(frozen=True)
class Ladder(Scheme):
    bounds: tuple[float, float] | None

    @cached_property
    def rungs(self) -> Rungs:
        slots, shares = np.divmod(self._ends.view(np.int32) & 2**31 - 1, UNIT)
        below, above = slots + (shares > 0)
        side = 2.0 ** np.arange(1 - self._depth, 1)
        return Rungs(self._anchor, self._reach, np.concatenate((-side[:below][::-1], [0], side[:above])), self.bounds)

    def builder(self) -> "LadderBuilder":
        return LadderBuilder(self)

    def unpack(self, words: Ints, lengths: Ints) -> Histogram:
        return Histogram.unpack(words, lengths)

    def bits(self, values: Floats) -> NDArray[np.uint32]:
        """Each value, clamped, as its slot and then its share of UNIT for the rung beyond. No row affects another."""
        scaled = self._scaled(values)
        return scaled.clip(*self._ends, out=scaled).view(np.uint32)

    def rungs_of(self, slots: Ints) -> tuple[Ints, Ints]:
        """The rung on the anchor's side of each slot, and the one beyond it. At the ends, that one has no share."""
        outward = 1 - 2 * (slots >= _NEGATIVE)
        inner = int(np.searchsorted(self.rungs.offsets, 0)) + outward * (slots % _NEGATIVE)
        last = len(self.rungs.offsets) - 1
        return inner.clip(0, last), (inner + outward).clip(0, last)

    @property
    def _depth(self) -> int:
        return 1 + (HALVINGS if self.bounds else LARGEST - SMALLEST)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return self.bounds or (-(2.0**LARGEST), 2.0**LARGEST)

    @cached_property
    def _anchor(self) -> float:
        return min(max(self._range[0], 0.0), self._range[1])

    @cached_property
    def _reach(self) -> float:
        return max(abs(end - self._anchor) for end in self._range)

    @cached_property
    def _ends(self) -> NDArray[np.float32]:
        return self._scaled(np.array(self._range))

    def _scaled(self, values: Floats) -> NDArray[np.float32]:
        """So that the first rung is the least normal float32. Below it the mantissa runs evenly down to the anchor."""
        mantissa, exponent = math.frexp(self._reach)
        shift, scaled = self._depth - 127 - exponent, np.empty(len(values), np.float32)
        with np.errstate(all="ignore"):  # a warning would depend on the data
            values = values - self._anchor if self._anchor else values
            if abs(shift) > 900:
                values, shift = np.ldexp(values, shift), 0
            return np.multiply(values, math.ldexp(1 / mantissa, shift), out=scaled, casting="unsafe")


class LadderBuilder:
    """Adds one word for each row, which both counts it and sums its share, and spreads those over the rungs later."""

    def __init__(self, ladder: Ladder) -> None:
        self._ladder, self._weights = ladder, Counter(len(ladder.rungs.offsets))
        self._tallies, self._tallied = Counter(_SLOTS), 0
        self._rungs_of_slots = ladder.rungs_of(np.arange(_SLOTS))

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        if groups is not None and size > _MANY_GROUPS:
            return self._add_each(groups, values, size)
        for begin in range(0, len(values), CHUNK):
            words = self._ladder.bits(values[begin : begin + CHUNK]).astype(np.int64)
            if self._tallied + len(words) > _MOST_TALLIED:
                self._spread(size)
            slots = words >> MANTISSA
            words += _TALLY
            self._tallies.add(None if groups is None else groups[begin : begin + CHUNK], slots, words, size)
            self._tallied += len(words)

    def merge(self, groups: Ints, summary: Histogram, size: int) -> None:
        self._weights.merge(groups, summary, size)

    def summary(self, size: int) -> Histogram:
        self._spread(size)
        return self._weights.summary(size)

    def _add_each(self, groups: Ints, values: Floats, size: int) -> None:
        for begin in range(0, len(values), CHUNK):
            bits = self._ladder.bits(values[begin : begin + CHUNK]).astype(np.int64)
            self._add_slots(groups[begin : begin + CHUNK], bits >> MANTISSA, 1, bits & UNIT - 1, size)

    def _spread(self, size: int) -> None:
        tallies = self._tallies.summary(size)
        self._tallies, self._tallied = Counter(_SLOTS), 0
        counts, shares = np.divmod(tallies.weights, _TALLY + (tallies.bins << MANTISSA))
        self._add_slots(tallies.groups, tallies.bins, counts, shares, size)

    def _add_slots(self, groups: Ints, slots: Ints, counts: Ints | int, shares: Ints, size: int) -> None:
        real = (slots & _NAN) != _NAN
        for rungs, weights in zip(self._rungs_of_slots, (counts * UNIT - shares, shares), strict=True):
            self._weights.add(groups, rungs.take(slots), weights * real, size)
