"""Makes each person count once in a group, and in only so many groups. Neither step looks at other persons."""

from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Grid, Ints

LIMB = 31
FAR = 2.0**62  # in cells. A row may lie far outside [a, b]: the bounds apply to the person's value.


class PersonValues:
    """The mean or sum of the rows of each pair of a person and a group.

    Rows are added as integers, in two words, so their order cannot change the result.
    """

    def __init__(self, grid: Grid, combine: Literal["mean", "sum"]) -> None:
        self._step, self._combine = grid.step, combine
        self._sums = np.zeros((3, 0), np.int64)  # count, high word, low word

    def add(self, pairs: Ints, values: Floats, size: int) -> None:
        self._sums = np.pad(self._sums, ((0, 0), (0, size - self._sums.shape[1])))
        present = ~np.isnan(values)
        with np.errstate(all="ignore"):  # a warning would depend on the data
            cells = np.rint(np.clip(values[present] / self._step, -FAR, FAR)).astype(np.int64)
        count, high, low = self._sums
        pairs = pairs[present]
        np.add.at(count, pairs, 1)
        np.add.at(high, pairs, cells >> LIMB)
        np.add.at(low, pairs, cells & (2**LIMB - 1))

    def values(self) -> Floats:
        """NaN for a pair with no value."""
        count, high, low = self._sums
        with np.errstate(all="ignore"):
            total = high * 2.0**LIMB + low
            value = (total / count if self._combine == "mean" else total) * self._step
        return np.where(count > 0, value, np.nan)


def keep_at_most(persons: Ints, limit: int, missing: Ints, draws: NDArray[Any]) -> NDArray[np.bool_]:
    """Marks up to `limit` of each person's entries: those with the fewest values missing, then the lowest draws."""
    entries = np.bincount(persons)
    keep: NDArray[np.bool_] = entries[persons] <= limit
    over = np.flatnonzero(~keep)
    over = over[np.lexsort((draws[over], missing[over], persons[over]))]
    crowded = entries[entries > limit]
    place = np.arange(len(over)) - np.repeat(np.cumsum(crowded) - crowded, crowded)
    keep[over[place < limit]] = True
    return keep
