"""What every estimator returns."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dpagg.core.grid import Bounds, Floats, Ints

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Columns:
    """Arrays with one entry for each group."""

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def take(self, groups: Ints) -> Self:
        return type(self)(*(getattr(self, each.name)[groups] for each in fields(self)))

    def put(self, groups: Ints, other: "Columns") -> None:
        for each in fields(other):
            getattr(self, each.name)[groups] = getattr(other, each.name)


@dataclass(frozen=True, eq=False)
class Estimates(Columns):
    """A value and its interval, all NaN where nothing can be told, and whether it is mostly noise.

    `signal` speaks for the group's having rows. For an empty one it is Laplace noise of scale 1, or smaller than
    that. It is NaN if the mechanism measures nothing of the kind.
    """

    value: NDArray[Any]
    low: NDArray[Any]
    high: NDArray[Any]
    noisy: Flags
    signal: Floats

    def whole(self) -> "Estimates":
        """As a count: in whole numbers, from 0 up."""
        value, low, high = (
            np.rint(each.clip(0, 2.0**62)).astype(np.int64) for each in (self.value, self.low, self.high)
        )
        return Estimates(value, low, high, self.noisy, self.signal)

    def times(self, factor: float) -> "Estimates":
        with np.errstate(over="ignore"):
            value = (self.value * factor).clip(-sys.float_info.max, sys.float_info.max)
            return replace(self, value=value, low=self.low * factor, high=self.high * factor)

    def within(self, bounds: Bounds) -> "Estimates":
        low, high = bounds or (-np.inf, np.inf)
        return replace(
            self, value=self.value.clip(low, high), low=self.low.clip(low, high), high=self.high.clip(low, high)
        )

    def only(self, known: Flags) -> "Estimates":
        """NaN for the others."""
        value, low, high = (np.where(known, each, np.nan) for each in (self.value, self.low, self.high))
        return Estimates(value, low, high, self.noisy | ~known, self.signal)

    @property
    def seem_empty(self) -> bool | None:
        """Whether neither any group nor their total stands out, as fails for 1 empty table in 1,000."""
        size = len(self.signal)
        if np.isnan(self.signal).any():
            return None
        return not size or bool(self.signal.max() < math.log(1000 * size) and self.signal.sum() < 4 + 5 * size**0.5)


def deviations(confidence: float) -> float:
    """How many standard deviations hold a weighted sum of Laplace noises, whose law lies between these two."""
    return max(-math.log1p(-confidence) / 2**0.5, float(special.ndtri((1 + confidence) / 2)))
