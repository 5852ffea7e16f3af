"""Builds tails from rows, all at once or in batches, or by merging other summaries.

How much work that takes depends on the data. The summary does not: it is the one that sorting would give.
"""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core import threads
from dpagg.core.grid import Floats, Grid, Ints
from dpagg.core.summaries import ends
from dpagg.core.summaries.base import CHUNK, Scheme
from dpagg.core.summaries.tails import INT64_ROWS, LIMB, Tails, from_limbs, to_limbs


class TailsBuilder:
    """Running counts and sums, and the rows that may yet turn out to be in a tail.

    Once a group holds `depth` cells at or below `low_cut` and as many at or above `high_cut`, a row between
    the two cuts cannot change either tail. Most rows are only counted and summed.
    """

    def __init__(self, grid: Grid, depth: int) -> None:
        self._grid, self._depth = grid, depth
        self._count, self._low_sum, self._high_sum, self._low_cut, self._high_cut = (
            np.zeros(0, np.int64) for _ in range(5)
        )
        self._groups: list[Ints] = [np.zeros(0, np.int64)]
        self._cells: list[Ints] = [np.zeros(0, np.int64)]
        self._uncarried = self._held = self._review_at = 0
        self._has_cuts, self._lot = False, CHUNK // 2

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        """Add rows to groups numbered below `size`; None puts all in group 0. NaN is skipped."""
        self._grow(size)
        for begin in range(0, len(values), CHUNK):
            chunk = values[begin : begin + CHUNK]
            group = None if groups is None else groups[begin : begin + CHUNK]
            if np.isnan(chunk.min()):
                present = ~np.isnan(chunk)
                chunk, group = chunk[present], None if group is None else group[present]
            if self._uncarried >= 2**21:
                self._carry()
            self._uncarried += len(chunk)
            if group is None:
                self._add_to_first(self._grid.cells(chunk))
            else:
                self._add_to_many(group, self._grid.cells(chunk))

    def merge(self, groups: Ints, summary: Tails, size: int) -> None:
        """Add a summary of other rows. The tails of a union lie within the tails of its parts."""
        self._grow(size)
        np.add.at(self._count, groups, summary.count)
        high, low = to_limbs(summary.total)
        np.add.at(self._high_sum, groups, high)
        np.add.at(self._low_sum, groups, low)
        self._carry()
        self._hold(np.repeat(groups, summary.held), summary.ends)

    def summary(self, size: int) -> Tails:
        self._grow(size)
        total = from_limbs(self._high_sum, self._low_sum, self._count)
        return Tails(self._depth, self._count.copy(), total, self._ends())

    def _add_to_first(self, cells: Ints) -> None:
        depth = self._depth
        self._count[0] += len(cells)
        self._low_sum[0] += cells.sum()
        if depth:
            beyond = cells < self._low_cut[0]
            beyond |= cells > self._high_cut[0]
            cells = cells.take(np.flatnonzero(beyond))
            if len(cells) > 8 * depth + ends.LARGE:  # at first, and on sorted input, where each row is a new extreme
                cells = ends.ends(cells, np.array([len(cells)]), depth)
                self._low_cut[0] = min(self._low_cut[0], cells[depth - 1])
                self._high_cut[0] = max(self._high_cut[0], cells[depth])
            self._hold(np.zeros(len(cells), np.int64), cells)

    def _add_to_many(self, groups: Ints, cells: Ints) -> None:
        np.add.at(self._count, groups, 1)
        np.add.at(self._low_sum, groups, cells)
        if self._has_cuts:
            keep = np.flatnonzero((cells < self._low_cut.take(groups)) | (cells > self._high_cut.take(groups)))
            if len(keep) < len(cells):
                groups, cells = groups.take(keep), cells.take(keep)
        if self._depth:
            self._hold(groups, cells)

    def _hold(self, groups: Ints, cells: Ints) -> None:
        self._groups.append(groups)
        self._cells.append(cells)
        self._held += len(cells)
        if self._held > self._review_at:
            # Cut down only when that frees most of what is held, which keeps the total work linear. Input that
            # keeps bringing new extremes, as sorted input does, is cut down in ever larger lots.
            needed = np.minimum(self._count, 2 * self._depth)
            worthwhile = max(3 * int(needed.sum()), self._lot)
            if self._held > worthwhile:
                self._compact(needed)
                self._lot = min(2 * self._lot, 16 * CHUNK)
            self._review_at = max(worthwhile, self._held + len(needed))

    def _compact(self, held: Ints) -> None:
        depth, cells = self._depth, self._ends()
        full = np.flatnonzero(held == 2 * depth)
        middle = np.cumsum(held)[full] - depth
        self._low_cut[full], self._high_cut[full], self._has_cuts = cells[middle - 1], cells[middle], True
        self._groups, self._cells, self._held = [np.repeat(np.arange(len(held)), held)], [cells], len(cells)

    def _ends(self) -> Ints:
        groups, cells = np.concatenate(self._groups), np.concatenate(self._cells)
        return ends.ends(*ends.by_group(groups, cells, len(self._count)), self._depth)

    def _carry(self) -> None:
        """Move the sums' high bits to their own word, well before 2**23 cells could overflow the low one."""
        self._high_sum += self._low_sum >> LIMB
        self._low_sum &= 2**LIMB - 1
        self._uncarried = 0

    def _grow(self, size: int) -> None:
        if more := size - len(self._count):
            self._count, self._low_sum, self._high_sum, self._high_cut = (
                np.concatenate((column, np.zeros(more, np.int64)))
                for column in (self._count, self._low_sum, self._high_sum, self._high_cut)
            )
            self._low_cut = np.concatenate((self._low_cut, np.full(more, self._grid.width + 1)))


@dataclass(frozen=True)
class TailsScheme(Scheme):
    grid: Grid
    depth: int

    def builder(self) -> TailsBuilder:
        return TailsBuilder(self.grid, self.depth)

    def unpack(self, words: Ints, lengths: Ints) -> Tails:
        return Tails.unpack(self.depth, words, lengths)

    def of_runs(self, values: Floats, lengths: Ints | None = None) -> Tails:
        grid, depth = self.grid, self.depth
        lengths = np.array([len(values)]) if lengths is None else lengths
        stop = np.cumsum(lengths)
        # Runs of groups with a few chunks' worth of rows. A huge group is a run of its own.
        huge = np.flatnonzero(lengths >= INT64_ROWS)
        marks = np.searchsorted(stop, np.arange(0, len(values), 4 * CHUNK))
        edges = np.unique(np.concatenate(([0, len(lengths)], marks, huge, huge + 1)))
        runs = [(values[stop[i] - lengths[i] : stop[j - 1]], lengths[i:j]) for i, j in itertools.pairwise(edges)]
        parts = threads.each(lambda run: _of_run(grid, depth, *run), runs, len(values)) or [Tails.of_counts(lengths)]
        count, total, cells = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("count", "total", "ends")
        )
        return Tails(depth, count, total, cells)


def _of_run(grid: Grid, depth: int, values: Floats, lengths: Ints) -> Tails:
    if lengths[0] >= INT64_ROWS:
        builder = TailsBuilder(grid, depth)
        builder.add(None, values, 1)
        return builder.summary(1)
    if (missing := np.isnan(values)).any():
        values, lengths = values[~missing], lengths - _sums(missing, lengths)
    cells = grid.cells(values)
    return Tails(depth, lengths, _sums(cells, lengths), ends.ends(cells, lengths, depth))


def _sums(numbers: NDArray[Any], lengths: Ints) -> Ints:
    sums, filled = np.zeros(len(lengths), np.int64), np.flatnonzero(lengths)
    if numbers.dtype != bool or numbers.any():
        sums[filled] = np.add.reduceat(numbers, (np.cumsum(lengths) - lengths)[filled], dtype=np.int64)
    return sums
