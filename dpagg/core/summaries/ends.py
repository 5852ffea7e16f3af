"""Finds each group's smallest and largest cells without sorting everything. The result is what sorting gives."""

import math

import numpy as np
from scipy import sparse

from dpagg.core import threads
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import CHUNK, ranges

LARGE = 2048  # a group beyond this size is worth a call of its own
# Groups of similar size are padded to the rows of one matrix: numpy sorts short rows very fast.
WIDTHS = np.array([1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 320, 384, 512, 768, 1024, 1280, LARGE])


def by_group(groups: Ints, cells: Ints, size: int) -> tuple[Ints, Ints]:
    """The cells, one group after another, and each group's length. Changing a matrix's layout is a counting sort."""
    rows = sparse.csc_array((cells, groups, np.array([0, len(cells)])), shape=(max(size, 1), 1)).tocsr()
    return rows.data, np.diff(rows.indptr).astype(np.int64)[:size]


def ends(cells: Ints, lengths: Ints, depth: int) -> Ints:
    """Tails.ends, for groups that lie one after another."""
    held = np.minimum(lengths, 2 * depth)
    start, out = np.cumsum(lengths) - lengths, np.cumsum(held) - held
    result = np.empty(held.sum(), np.int64)
    kinds = np.where(held > 0, np.searchsorted(WIDTHS, lengths), -1)
    for group in np.flatnonzero(kinds == len(WIDTHS)):
        result[out[group] : out[group] + held[group]] = _of_large(cells[start[group] :][: lengths[group]], depth)

    def fill(piece: tuple[Ints, int]) -> None:
        some, width = piece
        length, column = lengths[some, None], np.arange(width)
        rows = cells.take(start[some, None] + column, mode="clip")
        np.putmask(rows, column >= length, np.iinfo(np.int64).max)
        rows.sort(axis=1)
        wanted = (column < length) & ((column < depth) | (column >= length - depth))
        result[ranges(out[some], held[some])] = rows[wanted]

    pieces = []
    for kind in np.flatnonzero(np.bincount(kinds + 1)[1 : len(WIDTHS) + 1]):
        members, width = np.flatnonzero(kinds == kind), int(WIDTHS[kind])
        pieces += [(members[begin : begin + CHUNK // width], width) for begin in range(0, len(members), CHUNK // width)]
    threads.each(fill, pieces, len(cells))
    return result


def _of_large(cells: Ints, depth: int) -> Ints:
    if len(cells) <= 3 * depth:
        ordered = np.sort(cells)
        return ordered if len(cells) <= 2 * depth else np.concatenate((ordered[:depth], ordered[-depth:]))
    # A sample suggests where each tail ends. It only steers: a bad guess is noticed, and costs time.
    stride = max(math.isqrt(len(cells)) // 4, 1)
    sample = np.sort(cells[::stride])
    rank = min(int(depth / stride + 3 * math.sqrt(depth / stride)) + 2, len(sample) - 1)
    low, high = sample[rank], sample[-1 - rank]
    smallest = np.sort(_enough(cells, cells.compress(cells < low), low, depth))[:depth]
    largest = np.sort(_enough(cells, cells.compress(cells > high), high, depth))[-depth:]
    return np.concatenate((smallest, largest))


def _enough(cells: Ints, beyond: Ints, cut: int, depth: int) -> Ints:
    """Cells that include a whole tail: those beyond the cut, with ties at the cut if need be, or else all."""
    missing = depth - len(beyond)
    if missing <= 0:
        return beyond
    return np.append(beyond, np.full(missing, cut)) if np.count_nonzero(cells == cut) >= missing else cells
