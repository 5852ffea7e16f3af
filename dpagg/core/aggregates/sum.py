"""The sum."""

import sys
from dataclasses import dataclass

import numpy as np

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import BITS, Grid, Ints
from dpagg.core.measurements import NoisySum
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.summaries.ladder import Ladder
from dpagg.core.summaries.tails import Tails
from dpagg.core.summaries.tails_builder import TailsScheme


@dataclass(frozen=True)
class ClampedSum(Aggregate):
    """A row moves the sum by at most the larger bound, so Laplace noise with that scale over eps is eps-DP."""

    scheme: TailsScheme
    eps: float

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisySum:
        grid = self.scheme.grid
        largest = max(abs(grid.first), abs(grid.first + grid.width))
        rows = summary.count.astype(summary.total.dtype if largest <= 2**BITS else object)
        noisy = summary.total + rows * grid.first + discrete_laplace(self.eps / largest, len(summary), source)
        sums = (noisy.astype(np.float64) * grid.step).clip(-sys.float_info.max, sys.float_info.max)
        return NoisySum(sums, largest * grid.step / self.eps, self.eps)


def build(parts: int, eps: object, a: object = None, b: object = None, keep_outliers: object = False) -> Aggregate:
    epsilon, bounds = arguments.epsilon(eps), arguments.optional_bounds(a, b)
    if clamped := arguments.outliers_kept(keep_outliers, bounds):
        return ClampedSum(Cost.of_epsilon(epsilon), TailsScheme(Grid.of(*clamped), 0), rounded_down(epsilon / parts))
    return OnLadder.of("sum", epsilon, Ladder(bounds), parts)


SUM = Function("sum", build, optional=("a", "b"), options=("keep_outliers",), per_person="sum")
