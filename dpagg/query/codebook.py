"""Numbers the distinct values of Arrow columns, as they stream past."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.grid import Ints

MAX_SPAN = 2**24  # integers within this range are looked up in a table and not hashed


def canonical(column: Any) -> Any:
    """Equal values get equal bits, so that a key cannot show one person's -0.0 or NaN payload."""
    if pa.types.is_floating(column.type):
        zero, nan = pa.scalar(0.0, column.type), pa.scalar(float("nan"), column.type)
        return pc.if_else(pc.is_nan(column), nan, pc.add(column, zero))
    return column


class Codebook:
    """A value's code is its place in `values`. A fixed codebook gives -1 for others; an open one adds them."""

    def __init__(self, kind: Any, fixed: Any = None) -> None:
        self._is_open = fixed is None
        self.values = pa.array([], kind) if fixed is None else fixed
        self._table: Ints = np.zeros(0, np.int64)
        self._first = 0
        self._is_count = False  # whether the table is 0, 1, 2 and so on
        self.has_missed = False  # whether it may have given -1

    def __len__(self) -> int:
        return len(self.values)

    def encode(self, column: Any) -> Ints:
        column = canonical(column if column.type == self.values.type else column.cast(self.values.type))
        if not len(column):
            return np.zeros(0, np.int64)
        if pa.types.is_signed_integer(column.type) or column.type in (pa.uint8(), pa.uint16(), pa.uint32()):
            numbers = None if column.null_count else np.asarray(column)
            if numbers is not None and self._cover(int(numbers.min()), int(numbers.max())):
                return self._look_up(numbers)
        if not self._is_open:
            codes = pc.index_in(column, self.values)
            self.has_missed |= codes.null_count > 0
            return np.asarray(codes.fill_null(-1), np.int64)
        # The known values go first, so they keep their codes.
        known, chunks = len(self), column.chunks if isinstance(column, pa.ChunkedArray) else [column]
        encoded = pc.dictionary_encode(pa.chunked_array([self.values, *chunks]), null_encoding="encode")
        self.values, self._table = encoded.chunks[-1].dictionary, self._table[:0]
        return np.concatenate([chunk.indices for chunk in encoded.chunks], dtype=np.int64)[known:]

    def _cover(self, low: int, high: int) -> bool:
        """Make the table span these integers, if it can."""
        if len(self._table):
            last = self._first + len(self._table) - 1
            if self._first <= low and high <= last:
                return True
            low, high = min(low, self._first), max(high, last)
        if high - low >= MAX_SPAN:
            return False
        codes = np.flatnonzero(np.asarray(self.values.is_valid()))
        numbers = np.asarray(self.values.drop_null(), np.int64)
        inside = (low <= numbers) & (numbers <= high)
        self._first, self._table = low, np.full(high - low + 1, -1)
        self._table[numbers[inside] - low] = codes[inside]
        self._is_count = np.array_equal(self._table, np.arange(len(self._table)))
        self.has_missed |= not self._is_open and self._table.min() < 0
        return True

    def _look_up(self, numbers: Any) -> Ints:
        places: Ints = numbers.astype(np.int64)
        if self._first:
            places -= self._first
        if self._is_count:
            return places
        codes: Ints = self._table.take(places)
        if self._is_open and codes.min() < 0:
            self._table[places[codes < 0]] = -2
            new = np.flatnonzero(self._table == -2)
            self._table[new] = np.arange(len(self), len(self) + len(new))
            self.values = pa.concat_arrays([self.values, pa.array(new + self._first, self.values.type)])
            codes = self._table.take(places)
        return codes


class PairCodebook:
    """Numbers the distinct pairs of two codes."""

    def __init__(self) -> None:
        self._book = Codebook(pa.int64())

    def __len__(self) -> int:
        return len(self._book)

    def encode(self, left: Ints, right: Ints) -> Ints:
        return self._book.encode(pa.array(left << 32 | right))

    def decode(self) -> tuple[Ints, Ints]:
        packed = np.asarray(self._book.values)
        return packed >> 32, packed & (2**32 - 1)


class Groups:
    """Numbers the combinations of several keys, each given by its type and its public values, if any.

    When all keys are public, every combination has a number from the start, in the order of the lists. With
    `only`, the key columns of some distinct combinations, just those have a number, in that order.
    """

    def __init__(self, keys: Sequence[tuple[Any, Any]], only: Sequence[Any] | None = None) -> None:
        self._books = [Codebook(kind, values) for kind, values in keys]
        self._all_public = all(values is not None for _, values in keys)
        self._pairs = [] if self._all_public else [PairCodebook() for _ in keys[1:]]
        self._only: Sequence[Any] | None = None
        if only is not None:
            codes, _ = self.encode(only, len(only[0]))
            self._places = np.full(len(self) + 1, -1)  # the last is for every later combination
            self._places[codes[::-1]], self._only = np.arange(len(codes))[::-1], only  # of equal ones, the first

    def __len__(self) -> int:
        if self._only is not None:
            return len(self._only[0])
        if self._all_public:
            return math.prod(map(len, self._books))
        return len(self._pairs[-1] if self._pairs else self._books[0])

    def encode(self, columns: Sequence[Any], rows: int) -> tuple[Ints, Any]:
        """The groups of the rows whose public keys are all listed, and which rows those are."""
        codes = [book.encode(column) for book, column in zip(self._books, columns, strict=True)]
        listed: Any = slice(None)
        if any(book.has_missed and each.min(initial=0) < 0 for book, each in zip(self._books, codes, strict=True)):
            listed = np.flatnonzero(np.minimum.reduce(codes) >= 0)
        groups, *others = [each[listed] for each in codes] or [np.zeros(rows, np.int64)]
        for place, code in enumerate(others):
            size = len(self._books[place + 1])
            groups = groups * size + code if self._all_public else self._pairs[place].encode(groups, code)
        if self._only is None:
            return groups, listed
        groups = self._places.take(groups, mode="clip")
        if groups.min(initial=0) >= 0:
            return groups, listed
        return groups[groups >= 0], np.arange(rows)[listed][groups >= 0]

    def decode(self, groups: Ints) -> list[Any]:
        """The key columns of these groups."""
        if self._only is not None:
            return [column.take(groups) for column in self._only]
        codes = []
        for place in range(len(self._books) - 1, 0, -1):
            if self._all_public:
                groups, code = np.divmod(groups, len(self._books[place]))
            else:
                groups, code = (side[groups] for side in self._pairs[place - 1].decode())
            codes.append(code)
        return [book.values.take(code) for book, code in zip(self._books, [groups, *codes[::-1]], strict=False)]
