"""Whole-number weights by group and bin. Only the bins in use take room."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Scheme, ranges

SMALL, MAX_DENSE = 2**16, 2**22  # cells
_UNSEEN = -(2**62)


@dataclass(frozen=True, eq=False, repr=False)
class Histogram:
    """Group g has `weights[starts[g] : starts[g + 1]]` in those `bins`, which ascend. No weight is 0."""

    starts: Ints
    bins: Ints
    weights: Ints

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def groups(self) -> Ints:
        """The group of each weight."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    def take(self, groups: Ints) -> "Histogram":
        begin = self.starts[groups]
        lengths = np.where(groups < 0, 0, self.starts[groups + 1] - begin)
        places = ranges(begin, lengths)
        return Histogram(np.append(0, np.cumsum(lengths)), self.bins[places], self.weights[places])

    def slice(self, begin: int, end: int) -> "Histogram":
        starts = self.starts[begin : end + 1]
        return Histogram(starts - starts[0], self.bins[starts[0] : starts[-1]], self.weights[starts[0] : starts[-1]])

    def merged(self) -> "Histogram":
        """All its groups as one."""
        totals = np.zeros(self.bins.max(initial=0) + 1, np.int64)
        np.add.at(totals, self.bins, self.weights)
        bins = np.flatnonzero(totals)
        return Histogram(np.array([0, len(bins)]), bins, totals[bins])

    def pack(self) -> tuple[Ints, Ints]:
        return np.column_stack((self.bins, self.weights)).ravel(), 2 * np.diff(self.starts)

    def filled(self) -> NDArray[np.bool_]:
        return np.diff(self.starts) > 0

    def digest(self) -> Ints:
        return np.diff(np.append(0, np.cumsum(self.weights * (self.bins + 1)))[self.starts])


class HistogramScheme(Scheme):
    def unpack(self, words: Ints, lengths: Ints) -> Histogram:
        return Histogram(np.append(0, np.cumsum(lengths // 2)), words[::2], words[1::2])


class Counter:
    """Adds up weights: in a table over the bins seen so far while that is small, and by sorting beyond.

    A cell is a group and a bin in one word, so that cells sort by group and then by bin.
    """

    def __init__(self, bins: int) -> None:
        self._bits = bins.bit_length()
        self._seen: Ints = np.zeros(0, np.int64)
        self._offsets: Ints = np.full(bins, _UNSEEN)
        self._table: Ints | None = np.zeros((0, 1), np.int64)  # a row for each bin seen
        self._waiting: list[tuple[Ints, Ints]] = []
        self._held, self._in_order = 0, False
        self._cells: Ints = np.zeros(0, np.int64)
        self._weights: Ints = np.zeros(0, np.int64)

    def count(self, groups: Ints | None, bins: Ints, weights: Ints, size: int) -> None:
        """It may overwrite `bins`."""
        if (places := self._places(bins, size)) is not None and self._table is not None:
            np.add.at(self._table.ravel(), places if groups is None else np.add(places, groups, out=places), weights)
            return
        self._waiting.append((bins if groups is None else groups << self._bits | bins, weights))
        self._held += len(bins)
        if self._held > max(
            2 * len(self._cells), 2 * MAX_DENSE
        ):  # so the work is linear, and the room follows the result
            self._fold()

    def merge(self, groups: Ints, other: Histogram, size: int) -> None:
        self.count(groups[other.groups], other.bins.copy(), other.weights, size)

    def summary(self, size: int) -> Histogram:
        self._leave_table()
        self._fold()
        starts = np.append(0, np.cumsum(np.bincount(self._cells >> self._bits, minlength=size)))
        return Histogram(starts, self._cells & (1 << self._bits) - 1, self._weights)

    def _places(self, bins: Ints, size: int) -> Ints | None:
        """Where each bin's row starts in the table, which grows to hold them; None once it would be too large."""
        if self._table is None:
            return None
        rows, columns = self._table.shape
        if not rows and len(self._offsets) * size <= SMALL:  # every bin gets a row, and none has to be looked up
            rows, columns = len(self._offsets), max(size, 1)
            self._table, self._seen = np.zeros((rows, columns), np.int64), np.arange(rows)
            self._offsets, self._in_order = self._seen * columns, True
        if self._in_order and size <= columns:
            return bins if columns == 1 else np.multiply(bins, columns, out=bins)
        places = self._offsets.take(bins)
        if size <= columns and places.min(initial=0) >= 0:
            return places
        seen = np.append(self._seen, np.unique(bins[places < 0]))
        wider = columns if size <= columns else max(size, 2 * columns)
        if len(seen) * wider > MAX_DENSE:
            self._leave_table()
            return None
        if len(seen) > rows or wider > columns:
            taller = max(rows, min(2 * len(seen), MAX_DENSE // wider)) if wider == columns else len(seen)
            table, self._table = self._table[: len(self._seen)], np.zeros((taller, wider), np.int64)
            self._table[: len(table), :columns] = table
        self._seen, self._offsets[seen] = seen, np.arange(len(seen)) * wider
        return self._offsets.take(bins)

    def _leave_table(self) -> None:
        if self._table is not None:
            order = np.argsort(self._seen)
            groups, rows = np.nonzero(by_group := self._table[order].T)
            self._cells, self._weights = groups << self._bits | self._seen[order][rows], by_group[groups, rows]
            self._table = None

    def _fold(self) -> None:
        if self._held:
            parts = zip((self._cells, self._weights), *self._waiting, strict=True)
            cells, weights = (np.concatenate(each) for each in parts)
            self._waiting, self._held = [], 0
            self._cells, self._weights = _totals(*_sorted(cells, weights))


def _sorted(cells: Ints, weights: Ints) -> tuple[Ints, Ints]:
    """Sorting words is far faster than finding their order, so each carries its weight, or else its place. In place."""
    room = 63 - int(cells.max()).bit_length()
    if int(weights.max()).bit_length() <= room:
        cells <<= room
        cells |= weights
        cells.sort()
        np.bitwise_and(cells, (1 << room) - 1, out=weights)
        return np.right_shift(cells, room, out=cells), weights
    if len(cells).bit_length() <= room:
        words = np.sort(cells << room | np.arange(len(cells)))
        return words >> room, weights[words & (1 << room) - 1]
    order = np.argsort(cells)
    return cells[order], weights[order]


def _totals(cells: Ints, weights: Ints) -> tuple[Ints, Ints]:
    """Of sorted cells. It overwrites `weights`. The running sum may wrap; its differences are exact."""
    last = np.flatnonzero(np.append(cells[1:] != cells[:-1], bool(len(cells))))
    totals = np.cumsum(weights, out=weights).take(last)
    totals[1:] -= totals[:-1].copy()
    return (cells.take(last), totals) if totals.all() else (cells[last[totals != 0]], totals[totals != 0])
