"""The public grid on which values are summed and results are released.

Integer sums do not depend on row order and have exactly their nominal sensitivity. Float sums have neither
property (Casacuberta et al. 2022).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
# Exact integers: int64 where that leaves room for a few more additions, and Python's own otherwise.
Exact = NDArray[Any]
Bounds = tuple[float, float] | None

BITS = 40


@dataclass(frozen=True)
class Grid:
    """The multiples of `step` within [a, b]. Cell q, from 0 to `width`, stands for (first + q) * step.

    The grid depends on the bounds alone. It passes through zero, so a sum's low bits do not show its count.
    """

    step: float
    first: int
    width: int

    @staticmethod
    def of(low: float, high: float) -> "Grid":
        """For bounds that have been checked."""
        # No finer than the doubles near the bounds, so that every cell is itself a double.
        step = max(math.ldexp(1, math.frexp(high - low)[1] - BITS), math.ulp(max(-low, high)))
        # Snapped inward, in exact arithmetic: low / step can underflow.
        first, last = -int(-low // step), int(high // step)
        return Grid(step, first, last - first)

    def cells(self, values: Floats) -> Ints:
        """Clamp each value, which must not be NaN, and round it to a cell."""
        clamped = values.clip(self.first * self.step, (self.first + self.width) * self.step)
        if abs(self.first) > 2**50 or self.step > 2.0**900:
            cells: Ints = np.rint(clamped / self.step).astype(np.int64)
            return cells - self.first
        # The same, in place: doubles near this one are a step apart, so adding it rounds, and the bits count cells.
        pivot = np.float64(3 * 2**51 * self.step)
        clamped += pivot
        cells = clamped.view(np.int64)
        cells -= int(pivot.view(np.int64)) + self.first
        return cells

    def values(self, cells: Ints) -> Floats:
        return (cells + self.first).astype(np.float64) * self.step
