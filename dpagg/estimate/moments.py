"""What is believed of each group on a ladder, in the ladder's own units."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints

Flags = NDArray[np.bool_]


@dataclass(frozen=True, eq=False)
class Moments:
    """`count` is the total weight, and `mean` the mean offset. Their product is the sum.

    `known` is false for a group that cannot be told from an empty one.
    """

    count: Floats
    mean: Floats
    mean_variance: Floats
    sum_variance: Floats
    known: Flags

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def take(self, groups: Ints) -> Self:
        return type(self)(*(getattr(self, each.name)[groups] for each in fields(self)))

    def put(self, groups: Ints, other: "Moments") -> None:
        for each in fields(Moments):
            getattr(self, each.name)[groups] = getattr(other, each.name)
