"""Each group's count, exact sum and most extreme values, on a grid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Exact, Ints
from dpagg.core.summaries.base import ranges

INT64_ROWS = 2**20
LIMB = 32


@dataclass(frozen=True, eq=False, repr=False)
class Tails:
    """Per group: the count, the exact sum of cells, and both tails.

    `ends` holds, group after group and ascending within each, the `depth` smallest and `depth` largest
    cells. A group of at most 2 * depth rows is there whole, so small groups take little room.
    """

    depth: int
    count: Ints
    total: Exact
    ends: Ints

    @staticmethod
    def of_counts(count: Ints) -> "Tails":
        """Groups whose every value is cell 0, which is all that a count needs."""
        return Tails(0, count, np.zeros_like(count), np.zeros(0, np.int64))

    def __len__(self) -> int:
        return len(self.count)

    @cached_property
    def held(self) -> Ints:
        """How many cells of each group are in `ends`."""
        return np.minimum(self.count, 2 * self.depth)

    @cached_property
    def stop(self) -> Ints:
        return np.cumsum(self.held)

    @cached_property
    def start(self) -> Ints:
        return self.stop - self.held

    def sum_ends(self, begin: Ints, end: Ints) -> Ints:
        """The sum of ends[begin:end] for each pair. The running sum may wrap; the differences are exact."""
        return self._running[end] - self._running[begin]

    @cached_property
    def _running(self) -> Ints:
        running = np.zeros(len(self.ends) + 1, np.int64)
        np.cumsum(self.ends, out=running[1:])
        return running

    def slice(self, begin: int, end: int) -> "Tails":
        count = self.count[begin:end]
        ends = self.ends[self.start[begin] : self.stop[begin + len(count) - 1]]
        return Tails(self.depth, count, exact(self.total[begin:end], count), ends)

    def take(self, groups: Ints) -> "Tails":
        def column(numbers: Exact) -> Exact:
            return np.where(groups < 0, 0, numbers[groups]) if len(numbers) else np.zeros_like(groups)

        count = column(self.count)
        ends = self.ends[ranges(column(self.start), column(self.held))]
        return Tails(self.depth, count, exact(column(self.total), count), ends)

    def pack(self) -> tuple[Ints, Ints]:
        heads = np.column_stack((self.count, *to_limbs(self.total))).ravel()
        return np.insert(self.ends, np.repeat(self.start, 3), heads), self.held + 3

    @staticmethod
    def unpack(depth: int, words: Ints, lengths: Ints) -> "Tails":
        heads = np.cumsum(lengths) - lengths + np.arange(3)[:, None]
        count, high, low = words[heads]
        return Tails(depth, count, from_limbs(high, low, count), np.delete(words, heads.ravel()))

    def filled(self) -> NDArray[np.bool_]:
        return self.count > 0

    def digest(self) -> Ints:
        return self.count ^ (self.total & (2**54 - 1)).astype(np.int64) << 8


def exact(numbers: Exact, count: Ints) -> Exact:
    """The numbers, in a type that cannot overflow on sums of `count` cells."""
    return numbers.astype(np.int64 if count.max(initial=0) < INT64_ROWS else object, copy=False)


def to_limbs(total: Exact) -> tuple[Ints, Ints]:
    """Exact sums as a high and a low word, each of which can be added up in 64 bits."""
    return (total >> LIMB).astype(np.int64), (total & (2**LIMB - 1)).astype(np.int64)


def from_limbs(high: Ints, low: Ints, count: Ints) -> Exact:
    total: Exact = (exact(high, count) << LIMB) + low
    return total
