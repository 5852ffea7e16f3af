"""What every kind of summary provides. The same rows give the same summary, in any order and any batches."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints

CHUNK = 2**16  # rows at a time, so that temporaries stay in cache


class Summary(Protocol):
    """Exact integers for each of several groups."""

    def __len__(self) -> int: ...

    def take(self, groups: Ints) -> Self:
        """The given groups, in that order. Group -1 is an empty one."""

    def slice(self, begin: int, end: int) -> Self:
        """A non-empty run of groups."""

    def pack(self) -> tuple[Ints, Ints]:
        """Each group's words, one group after another, and how many each has."""

    def filled(self) -> NDArray[np.bool_]:
        """Whether each group has any values."""

    def digest(self) -> Ints:
        """One word for each group."""


class Builder(Protocol):
    """Groups are numbered below `size`, which may grow from one call to the next."""

    def add(self, groups: Ints | None, values: Floats, size: int) -> None:
        """None puts all the rows in group 0. NaN is skipped."""

    def merge(self, groups: Ints, summary: Any, size: int) -> None:
        """Add a summary of other rows."""

    def summary(self, size: int) -> Summary: ...


class Scheme(ABC):
    """A way to summarise, fixed by public values."""

    @abstractmethod
    def builder(self) -> Builder: ...

    @abstractmethod
    def unpack(self, words: Ints, lengths: Ints) -> Summary: ...

    def of_runs(self, values: Floats, lengths: Ints | None = None) -> Summary:
        """Groups that lie one after another in `values`. Without `lengths` there is one group."""
        builder, size = self.builder(), 1 if lengths is None else len(lengths)
        builder.add(None if lengths is None or size == 1 else np.repeat(np.arange(size), lengths), values, size)
        return builder.summary(size)


def ranges(start: Ints, length: Ints) -> Ints:
    """start[0], start[0] + 1, ... for length[0] places, then the same for each later pair."""
    index = np.repeat(start - (np.cumsum(length) - length), length)
    index += np.arange(len(index))
    return index
