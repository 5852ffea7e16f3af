"""The dp_ functions by name, and one call of one of them."""

from dataclasses import dataclass

from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.aggregates.count import COUNT
from dpagg.core.aggregates.mean import MEAN
from dpagg.core.aggregates.sum import SUM
from dpagg.core.aggregates.trimmed_mean import TRIMMED_MEAN
from dpagg.core.arguments import real
from dpagg.core.cost import figure

FUNCTIONS = {function.name: function for function in (TRIMMED_MEAN, MEAN, SUM, COUNT)}


@dataclass(frozen=True)
class Call:
    """A function with the arguments that the user gave it. Making one checks them."""

    function: Function
    given: tuple[tuple[str, object], ...]
    aggregate: Aggregate

    @staticmethod
    def of(name: str, **arguments: object) -> "Call":
        """An option that is None takes its default."""
        function = FUNCTIONS[name]
        wanted = (key for key in function.parameters if key in function.required or arguments.get(key) is not None)
        given = {key: arguments.get(key) for key in wanted}
        aggregate = function.build(1, **given)
        if "keep_outliers" in given and given.pop("keep_outliers") in (True, "true"):  # however it was spelt
            given["keep_outliers"] = "true"
        return Call(function, tuple(given.items()), aggregate)

    def split(self, parts: int) -> Aggregate:
        """The same call at the same cost, for persons who are each in up to `parts` groups."""
        return self.aggregate if parts == 1 else self.function.build(parts, **dict(self.given))

    def __str__(self) -> str:
        return f"dp_{self.function.name}({', '.join(f'{key}={_shown(value)}' for key, value in self.given)})"


def _shown(value: object) -> str:
    return value if isinstance(value, str) else figure(real("argument", value))
