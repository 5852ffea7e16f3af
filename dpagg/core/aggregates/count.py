"""The count."""

from dataclasses import dataclass

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Grid, Ints
from dpagg.core.measurements import NoisyCount
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.summaries.tails import Tails
from dpagg.core.summaries.tails_builder import TailsScheme


@dataclass(frozen=True)
class Count(Aggregate):
    """A row changes one count by 1, so discrete Laplace noise gives ε-DP."""

    eps: float

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisyCount:
        return NoisyCount(summary.count + discrete_laplace(self.eps, len(summary), source), self.eps)


def build(parts: int, eps: object) -> Count:
    epsilon = arguments.epsilon(eps)
    return Count(Cost.of_epsilon(epsilon), TailsScheme(Grid.of(0, 1), 0), rounded_down(epsilon / parts))


COUNT = Function("count", build, counts=True)
