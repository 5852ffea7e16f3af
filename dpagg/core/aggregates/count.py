"""The count."""

from dataclasses import dataclass
from fractions import Fraction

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

    @staticmethod
    def of(eps: Fraction, parts: int = 1) -> "Count":
        return Count(Cost.of_epsilon(eps), TailsScheme(Grid.of(0, 1), 0), rounded_down(eps / parts))

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisyCount:
        return NoisyCount(summary.count + discrete_laplace(self.eps, len(summary), source), self.eps)


def build(parts: int, eps: object) -> Count:
    return Count.of(arguments.epsilon(eps), parts)


COUNT = Function("count", build, counts=True)
