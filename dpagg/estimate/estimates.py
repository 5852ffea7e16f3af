"""What every estimator returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy import special

from dpagg.core.grid import Floats, Ints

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
