"""Values as the bits of a float32, which place them on a public log scale around the anchor.

The anchor is the point of the bounds that is nearest to zero. The scale's first step is the least normal float32,
and below that the mantissa runs evenly down to the anchor.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats

MANTISSA = 23
HALVINGS = 40  # from the farther bound towards the anchor
SMALLEST, LARGEST = -40, 64  # without bounds, the powers of two


@dataclass(frozen=True)
class Scale:
    """The farther bound is a step, unless `binary`: then the steps are powers of two, so whole numbers stay exact."""

    bounds: tuple[float, float] | None
    binary: bool = False

    @property
    def steps(self) -> int:
        return 1 + (HALVINGS if self.bounds else LARGEST - SMALLEST)

    @cached_property
    def range(self) -> tuple[float, float]:
        return self.bounds or (-(2.0**LARGEST), 2.0**LARGEST)

    @cached_property
    def anchor(self) -> float:
        return min(max(self.range[0], 0.0), self.range[1])

    @cached_property
    def reach(self) -> float:
        return max(abs(end - self.anchor) for end in self.range)

    @cached_property
    def ends(self) -> NDArray[np.int32]:
        """The bits of the two bounds' distances from the anchor."""
        return self._ends.view(np.int32) & 2**31 - 1

    def bits(self, values: Floats) -> NDArray[np.uint32]:
        """Of each value, clamped. NaN stays NaN, and no value affects another."""
        scaled = self._scaled(values)
        return scaled.clip(*self._ends, out=scaled).view(np.uint32)

    def distances(self, bits: NDArray[np.uint32]) -> Floats:
        mantissa, shift = self._factor
        with np.errstate(over="ignore"):
            return np.ldexp(bits.view(np.float32).astype(np.float64) * mantissa, -shift)

    @cached_property
    def _factor(self) -> tuple[float, int]:
        mantissa, exponent = math.frexp(self.reach)
        return 1.0 if self.binary and mantissa > 0.5 else mantissa, self.steps - 127 - exponent

    @cached_property
    def _ends(self) -> NDArray[np.float32]:
        return self._scaled(np.array(self.range))

    def _scaled(self, values: Floats) -> NDArray[np.float32]:
        (mantissa, shift), scaled = self._factor, np.empty(len(values), np.float32)
        with np.errstate(all="ignore"):  # a warning would depend on the data
            values = values - self.anchor if self.anchor else values
            if abs(shift) > 900:
                values, shift = np.ldexp(values, shift), 0
            return np.multiply(values, math.ldexp(1 / mantissa, shift), out=scaled, casting="unsafe")
