"""The mean."""

from dataclasses import dataclass

import numpy as np

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Grid, Ints
from dpagg.core.measurements import NoisyPair
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.summaries.ladder import Ladder
from dpagg.core.summaries.tails import Tails
from dpagg.core.summaries.tails_builder import TailsScheme


@dataclass(frozen=True)
class ClampedMean(Aggregate):
    """A ladder of the two bounds alone (Kulesza, Suresh and Wang 2023).

    A row in cell q adds q to the upper one and width - q to the lower, so noise at eps / width on each is eps-DP.
    """

    scheme: TailsScheme
    eps: float

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisyPair:
        grid = self.scheme.grid
        rate, rows = self.eps / grid.width, summary.count.astype(summary.total.dtype)
        lower, upper = (
            np.asarray((weight + discrete_laplace(rate, len(summary), source)) * rate, np.float64)
            for weight in (rows * grid.width - summary.total, summary.total)
        )
        low, high = grid.values(np.array([0, grid.width]))
        return NoisyPair((low, high), grid.step, lower, upper, self.eps)


def build(parts: int, eps: object, a: object = None, b: object = None, keep_outliers: object = False) -> Aggregate:
    epsilon, bounds = arguments.epsilon(eps), arguments.optional_bounds(a, b)
    if clamped := arguments.outliers_kept(keep_outliers, bounds):
        return ClampedMean(Cost.of_epsilon(epsilon), TailsScheme(Grid.of(*clamped), 0), rounded_down(epsilon / parts))
    return OnLadder.of("mean", epsilon, Ladder(bounds), parts)


MEAN = Function("mean", build, optional=("a", "b"), options=("keep_outliers",))
