"""The count."""

from dataclasses import dataclass

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.cost import Cost
from dpagg.core.grid import Grid, Ints
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.sampling import Source
from dpagg.core.summary import Summary


@dataclass(frozen=True)
class Count(Aggregate):
    """A row changes one count by 1, so discrete Laplace noise gives ε-DP."""

    eps: float

    name = "count"
    parameters = ("eps",)
    counts = True

    @classmethod
    def build(cls, parts: int = 1, **given: object) -> "Count":
        eps = arguments.epsilon(given["eps"])
        return cls(Cost.of_epsilon(eps), Grid.between(0, 1), 0, rounded_down(eps / parts))

    def _release(self, summary: Summary, source: Source) -> Ints:
        noisy: Ints = summary.count + discrete_laplace(self.eps, len(summary), source)
        return noisy.clip(min=0)
