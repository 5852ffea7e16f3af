"""The aggregates by name, and one call of one of them."""

from dataclasses import dataclass

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.aggregates.count import Count
from dpagg.core.aggregates.mean import Mean
from dpagg.core.aggregates.sum import Sum
from dpagg.core.aggregates.trimmed_mean import TrimmedMean
from dpagg.core.arguments import real
from dpagg.core.cost import figure

AGGREGATES: dict[str, type[Aggregate]] = {kind.name: kind for kind in (TrimmedMean, Mean, Sum, Count)}


@dataclass(frozen=True)
class Call:
    """An aggregate with the arguments that the user gave it. Making one checks them."""

    given: tuple[tuple[str, object], ...]
    aggregate: Aggregate

    @staticmethod
    def of(name: str, **arguments: object) -> "Call":
        """An option that is None takes its default."""
        kind = AGGREGATES[name]
        given = {key: value for key, value in arguments.items() if value is not None or key in kind.parameters}
        return Call(
            tuple((key, given[key]) for key in (*kind.parameters, *kind.options) if key in given),
            kind.build(1, **given),
        )

    def split(self, parts: int) -> Aggregate:
        """The same call at the same cost, for persons who are each in up to `parts` groups."""
        return self.aggregate if parts == 1 else self.aggregate.build(parts, **dict(self.given))

    def __str__(self) -> str:
        return f"dp_{self.aggregate.name}({', '.join(f'{key}={_shown(value)}' for key, value in self.given)})"


def _shown(value: object) -> str:
    return value if isinstance(value, str) else figure(real("argument", value))
