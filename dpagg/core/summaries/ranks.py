"""How many values round to each number of 11 significant bits. That keeps whole numbers up to 2,048 exact."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpagg.core.grid import Floats, Ints
from dpagg.core.summaries.base import CHUNK
from dpagg.core.summaries.histogram import Counter, HistogramScheme
from dpagg.core.summaries.scale import MANTISSA, Scale

DROPPED = MANTISSA - 10
_INFINITY = 255 << MANTISSA


@dataclass(frozen=True)
class Ranks(HistogramScheme):
    """Bins ascend with the value. The first and the last stand for "beyond all values", and stay empty."""

    bounds: tuple[float, float] | None

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.bounds, binary=True)

    @cached_property
    def bins(self) -> int:
        return self._anchor + int(_rounded(self.scale.ends)[1]) + 2

    def builder(self) -> "RanksBuilder":
        return RanksBuilder(self)

    def bins_of(self, values: Floats) -> tuple[Ints, Ints]:
        """Each value's bin, and its weight: 1, or 0 for NaN."""
        bits = self.scale.bits(values).view(np.int32)
        sign, size = bits >> 31, bits & 2**31 - 1
        weights = (size <= _INFINITY).astype(np.int64)
        return ((_rounded(size) ^ sign) - sign) * weights + self._anchor, weights

    def values(self, bins: Ints, edge: int = 0) -> Floats:
        """Each bin's own value, or its lower edge for -1, or its upper edge for 1. Beyond all values is a bound."""
        halves = 2 * (bins - self._anchor) + edge
        sizes = (abs(halves) << DROPPED - 1) + 2 * edge * np.sign(halves)  # and a float32's own rounding
        values = self.scale.anchor + np.sign(halves) * self.scale.distances(sizes.astype(np.uint32))
        if edge and not self.bounds:
            values[(bins <= 1) if edge < 0 else (bins >= self.bins - 2)] = edge * np.inf
            return values
        return values.clip(*self.scale.range)

    @cached_property
    def _anchor(self) -> int:
        return 1 + int(_rounded(self.scale.ends)[0])


class RanksBuilder(Counter):
    def __init__(self, ranks: Ranks) -> None:
        super().__init__(ranks.bins)
        self._ranks = ranks

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        for begin in range(0, len(values), CHUNK):
            part = slice(begin, begin + CHUNK)
            self.count(None if groups is None else groups[part], *self._ranks.bins_of(values[part]), size)

    def add_shares(self, groups: Ints, values: Floats, weights: Ints, size: int) -> None:
        """Each value counts as that many rows."""
        bins, is_real = self._ranks.bins_of(values)
        self.count(groups, bins, weights * is_real, size)


def _rounded(sizes: np.ndarray) -> np.ndarray:
    return np.asarray((sizes + (1 << DROPPED - 1)) >> DROPPED)
