"""What the rest of dpagg knows about an aggregate."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.cost import Cost
from dpagg.core.grid import Grid
from dpagg.core.sampling import SYSTEM, Source
from dpagg.core.summary import Summary

BLOCK = 2**13  # groups at a time, so that temporaries stay in cache


@dataclass(frozen=True)
class Aggregate(ABC):
    """A mechanism with checked, public parameters.

    `release` has the guarantee `cost` for adding or removing one value in each of up to `parts` groups,
    where `parts` is the number given to `build`.
    """

    cost: Cost
    grid: Grid
    depth: int

    name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]] = ("eps", "a", "b")
    options: ClassVar[tuple[str, ...]] = ()
    per_person: ClassVar[Literal["mean", "sum"]] = "mean"  # how a person's rows become one value
    counts: ClassVar[bool] = False  # if true it takes any type, and returns integers

    @classmethod
    @abstractmethod
    def build(cls, parts: int = 1, **given: object) -> "Aggregate":
        """Check the user's parameters and options."""

    @abstractmethod
    def _release(self, summary: Summary, source: Source) -> NDArray[Any]: ...

    def release(self, summary: Summary, source: Source = SYSTEM) -> NDArray[Any]:
        """One noisy value for each group."""
        result = np.zeros(len(summary), np.int64 if self.counts else np.float64)
        with np.errstate(all="ignore"):  # a warning would depend on the data
            for begin in range(0, len(summary), BLOCK):
                result[begin : begin + BLOCK] = self._release(summary.slice(begin, begin + BLOCK), source)
        return result
