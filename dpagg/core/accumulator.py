"""Builds a summary from rows that arrive in batches, or by merging other summaries.

How much work that takes depends on the data. The summary does not: it is the one that sorting would give.
"""

import numpy as np

from dpagg.core.grid import BITS, Floats, Grid, Ints
from dpagg.core.summary import Summary, exact, ranges

CHUNK = 2**16  # rows at a time, so that temporaries stay in cache
LIMB = 32
PACKED_GROUPS = 2 ** (62 - BITS)


class Accumulator:
    """Running counts and sums, and the rows that may yet turn out to be in a tail.

    Once a group holds `depth` cells at or below `low_cut` and as many at or above `high_cut`, a row between
    the two cuts cannot change either tail. Most rows are only counted and summed.
    """

    def __init__(self, grid: Grid, depth: int) -> None:
        self._grid, self._depth = grid, depth
        self._count, self._at_anchor, self._low_sum, self._high_sum, self._low_cut, self._high_cut = (
            np.zeros(0, np.int64) for _ in range(6)
        )
        self._uncarried = 0
        self._groups: list[Ints] = [np.zeros(0, np.int64)]
        self._cells: list[Ints] = [np.zeros(0, np.int64)]
        self._held = 0
        self._review_at = 0

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        """Add rows to groups numbered below `size`; None puts all in group 0. NaN is skipped."""
        self._grow(size)
        for begin in range(0, len(values), CHUNK):
            chunk = values[begin : begin + CHUNK]
            group = None if groups is None else groups[begin : begin + CHUNK]
            missing = np.isnan(chunk)
            if missing.any():
                chunk, group = chunk[~missing], None if group is None else group[~missing]
            if self._uncarried >= 2**21:
                self._carry()
            self._uncarried += len(chunk)
            if group is None:
                self._add_to_one(0, self._grid.cells(chunk))
            else:
                self._add_to_many(group, self._grid.cells(chunk))

    def merge(self, groups: Ints, summary: Summary, size: int) -> None:
        """Add a summary of other rows. The tails of a union lie within the tails of its parts."""
        self._grow(size)
        np.add.at(self._count, groups, summary.count)
        np.add.at(self._at_anchor, groups, summary.at_anchor)
        np.add.at(self._low_sum, groups, (summary.total & (2**LIMB - 1)).astype(np.int64))
        np.add.at(self._high_sum, groups, (summary.total >> LIMB).astype(np.int64))
        self._carry()
        self._hold(np.repeat(groups, summary.held), summary.ends)

    def summary(self, size: int) -> Summary:
        self._grow(size)
        self._compact()
        total = (exact(self._high_sum, self._count) << LIMB) + self._low_sum
        return Summary(self._depth, self._count.copy(), total, self._at_anchor.copy(), self._cells[0])

    def _add_to_one(self, group: int, cells: Ints) -> None:
        self._count[group] += len(cells)
        self._low_sum[group] += cells.sum()
        self._at_anchor[group] += np.count_nonzero(cells == self._grid.anchor)
        if self._depth:
            cells = cells[(cells < self._low_cut[group]) | (cells > self._high_cut[group])]
            self._hold(np.full(len(cells), group), cells)

    def _add_to_many(self, groups: Ints, cells: Ints) -> None:
        np.add.at(self._count, groups, 1)
        np.add.at(self._low_sum, groups, cells)
        np.add.at(self._at_anchor, groups[cells == self._grid.anchor], 1)
        if self._depth:
            keep = np.flatnonzero((cells < self._low_cut.take(groups)) | (cells > self._high_cut.take(groups)))
            self._hold(groups.take(keep), cells.take(keep))

    def _hold(self, groups: Ints, cells: Ints) -> None:
        self._groups.append(groups)
        self._cells.append(cells)
        self._held += len(cells)
        if self._held > self._review_at:
            # Sort only when that frees half of what is held, which keeps the total work linear.
            needed = int(np.minimum(self._count, 2 * self._depth).sum())
            if self._held > 2 * needed:
                self._compact()
            self._review_at = max(2 * needed, self._held + len(self._count))

    def _compact(self) -> None:
        """Cut what is held down to the tails, and tighten the cuts."""
        depth, size = self._depth, len(self._count)
        groups, cells = np.concatenate(self._groups), np.concatenate(self._cells)
        held = np.bincount(groups, minlength=size)
        if size <= PACKED_GROUPS:
            groups <<= BITS + 1
            cells |= groups
            cells.sort()
            cells &= 2 ** (BITS + 1) - 1
        else:
            cells = cells[np.lexsort((cells, groups))]
        start = np.cumsum(held) - held
        full = np.flatnonzero(held >= max(2 * depth, 1))
        self._low_cut[full] = cells[start[full] + depth - 1]
        self._high_cut[full] = cells[start[full] + held[full] - depth]
        kept = np.minimum(held, 2 * depth)
        if (kept < held).any():
            low = np.minimum(held, depth)
            high = kept - low
            begins = np.column_stack((start, start + held - high)).ravel()
            cells = cells[ranges(begins, np.column_stack((low, high)).ravel())]
        self._groups, self._cells, self._held = [np.repeat(np.arange(size), kept)], [cells], len(cells)

    def _carry(self) -> None:
        """Move the sums' high bits to their own word, well before 2**23 cells could overflow the low one."""
        self._high_sum += self._low_sum >> LIMB
        self._low_sum &= 2**LIMB - 1
        self._uncarried = 0

    def _grow(self, size: int) -> None:
        if more := size - len(self._count):
            self._count, self._at_anchor, self._low_sum, self._high_sum, self._high_cut = (
                np.concatenate((column, np.zeros(more, np.int64)))
                for column in (self._count, self._at_anchor, self._low_sum, self._high_sum, self._high_cut)
            )
            self._low_cut = np.concatenate((self._low_cut, np.full(more, self._grid.width + 1)))


def summarise(grid: Grid, depth: int, values: Floats, lengths: Ints | None = None) -> Summary:
    """Summarise groups that lie one after another in `values`. Without `lengths` there is one group."""
    size = 1 if lengths is None else len(lengths)
    accumulator = Accumulator(grid, depth)
    accumulator.add(None if lengths is None or size == 1 else np.repeat(np.arange(size), lengths), values, size)
    return accumulator.summary(size)
