"""The parameters that dp_mean and dp_sum share."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar, Self

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.cost import Cost
from dpagg.core.grid import Grid
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.polyplace import PolyPlace

# Tails hold TAIL / eps values. The penalty for excluding that many, 120 at a share of 0.3, must be far above
# the largest prior, 86, or the interval would now and then collapse to nothing.
TAIL = 400
# t / eps. The bounds then weigh exp(-18) in the sum's noise.
SMOOTHING = 0.045


@dataclass(frozen=True)
class Clipped(Aggregate):
    """Three pure-DP steps in sequence: count, choose an interval, and sum. `shares` splits eps among them."""

    count_eps: float
    interval_eps: float
    noise: PolyPlace

    shares: ClassVar[tuple[Fraction, Fraction, Fraction]]

    @classmethod
    def build(cls, parts: int = 1, **given: object) -> Self:
        eps, grid = arguments.epsilon(given["eps"]), Grid.between(given["a"], given["b"])
        each = eps / parts
        depth = arguments.tail(math.ceil(TAIL / each), "Raise eps, or lower max_groups.")
        count, interval, total = (rounded_down(share * each) for share in cls.shares)
        return cls(Cost.of_epsilon(eps), grid, depth, count, interval, PolyPlace(total, SMOOTHING * float(each)))
