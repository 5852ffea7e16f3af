"""A ladder with one more rung between each two, which keeps the sum of squares as well.

A value that is a fraction u of the way from one rung to the next puts (1 - u)² of UNIT on the first, u² on the
second, and the rest between them. If the middle one counts as their product when squared, all three sums are right.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Rungs
from dpagg.core.summaries.base import CHUNK
from dpagg.core.summaries.histogram import Counter, HistogramScheme
from dpagg.core.summaries.ladder import UNIT, Ladder, is_number
from dpagg.core.summaries.scale import MANTISSA


@dataclass(frozen=True)
class Squares(HistogramScheme):
    ladder: Ladder

    @cached_property
    def rungs(self) -> Rungs:
        offsets = self.ladder.rungs.offsets
        places = np.arange(2 * len(offsets) - 1)
        return replace(self.ladder.rungs, offsets=(offsets[places // 2] + offsets[(places + 1) // 2]) / 2)

    def builder(self) -> "SquaresBuilder":
        return SquaresBuilder(self)


class SquaresBuilder(Counter):
    def __init__(self, squares: Squares) -> None:
        super().__init__(len(squares.rungs.offsets))
        self._ladder = squares.ladder

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        for begin in range(0, len(values), CHUNK):
            bits = self._ladder.scale.bits(values[begin : begin + CHUNK]).astype(np.int64)
            slots, share = bits >> MANTISSA, bits & UNIT - 1
            inner, outer = (each.take(slots) for each in self._ladder.rungs_of_slots)
            near, far, real = (UNIT - share) ** 2 >> MANTISSA, share**2 >> MANTISSA, is_number(slots)
            for rungs, weights in ((2 * inner, near), (inner + outer, UNIT - near - far), (2 * outer, far)):
                self.count(None if groups is None else groups[begin : begin + CHUNK], rungs, weights * real, size)
