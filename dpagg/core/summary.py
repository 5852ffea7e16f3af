"""What every aggregate needs to know about each group. A summary is as private as the rows it came from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import BITS, Ints

# Exact integers: int64 where that leaves room for a few more additions, and Python's own otherwise.
Exact = NDArray[Any]
INT64_ROWS = 2**20
LIMB = 32


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """Per group: the count, the exact sum of cells, the count at the grid's anchor, and both tails.

    `ends` holds, group after group and ascending within each, the `depth` smallest and `depth` largest
    cells. A group of at most 2 * depth rows is there whole, so small groups take little room.
    """

    depth: int
    count: Ints
    total: Exact
    at_anchor: Ints
    ends: Ints

    @staticmethod
    def of_counts(count: Ints) -> "Summary":
        """Groups whose every value is cell 0, which is all that a count needs."""
        return Summary(0, count, np.zeros_like(count), count, np.zeros(0, np.int64))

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

    def rank(self, groups: Ints, cells: Ints) -> Ints:
        """How many of a group's ends are below a cell. For summaries of up to 2**22 groups."""
        least, most = self._extremes
        above = cells > most[groups]
        found: Ints = np.where(above, self.held[groups], 0)
        within = (cells > least[groups]) & ~above  # often few, and only these need a search
        groups, cells = (each[within] for each in np.broadcast_arrays(groups, cells))
        found[within] = np.searchsorted(self._packed, (groups << BITS + 1) + cells) - self.start[groups]
        return found

    @cached_property
    def _extremes(self) -> tuple[Ints, Ints]:
        """An empty group gets any values: its ranks are 0 whatever they are."""
        ends = self.ends if len(self.ends) else np.zeros(1, np.int64)
        return ends.take(self.start, mode="clip"), ends.take(self.stop - 1, mode="clip")

    @cached_property
    def _packed(self) -> Ints:
        return np.repeat(np.arange(len(self)) << BITS + 1, self.held) + self.ends

    def slice(self, begin: int, end: int) -> "Summary":
        """A non-empty run of groups."""
        count = self.count[begin:end]
        ends = self.ends[self.start[begin] : self.stop[begin + len(count) - 1]]
        return Summary(self.depth, count, exact(self.total[begin:end], count), self.at_anchor[begin:end], ends)

    def take(self, groups: Ints) -> "Summary":
        """The given groups, in that order. Group -1 is an empty one."""
        count, total, at_anchor, start, held = (
            np.append(column, 0)[groups] for column in (self.count, self.total, self.at_anchor, self.start, self.held)
        )
        return Summary(self.depth, count, total, at_anchor, self.ends[ranges(start, held)])


def exact(numbers: Exact, count: Ints) -> Exact:
    """The numbers, in a type that cannot overflow on sums of `count` cells."""
    return numbers.astype(np.int64 if count.max(initial=0) < INT64_ROWS else object, copy=False)


def to_limbs(total: Exact) -> tuple[Ints, Ints]:
    """Exact sums as a high and a low word, each of which can be added up in 64 bits."""
    return (total >> LIMB).astype(np.int64), (total & (2**LIMB - 1)).astype(np.int64)


def from_limbs(high: Ints, low: Ints, count: Ints) -> Exact:
    total: Exact = (exact(high, count) << LIMB) + low
    return total


def ranges(start: Ints, length: Ints) -> Ints:
    """start[0], start[0] + 1, ... for length[0] places, then the same for each later pair."""
    index = np.repeat(start - (np.cumsum(length) - length), length)
    index += np.arange(len(index))
    return index
