"""The dp_ functions by name, and one call of one of them."""

from dataclasses import dataclass, replace

from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.aggregates.count import COUNT
from dpagg.core.aggregates.mean import MEAN
from dpagg.core.aggregates.quantile import MEDIAN, QUANTILE
from dpagg.core.aggregates.sum import SUM
from dpagg.core.aggregates.trimmed_mean import TRIMMED_MEAN
from dpagg.core.aggregates.variance import STDDEV, VAR
from dpagg.core.arguments import checked_confidence, real
from dpagg.core.cost import figure
from dpagg.core.grid import Bounds

FUNCTIONS = {function.name: function for function in (TRIMMED_MEAN, MEAN, SUM, COUNT, MEDIAN, QUANTILE, VAR, STDDEV)}


@dataclass(frozen=True)
class Call:
    """A function with the arguments that the user gave it. Making one checks them.

    With a confidence it gives a struct, or else three columns if it `is_flat`.
    """

    function: Function
    given: tuple[tuple[str, object], ...]
    aggregate: Aggregate
    is_flat: bool = False

    @staticmethod
    def of(name: str, **arguments: object) -> "Call":
        """An option that is None takes its default."""
        function = FUNCTIONS[name]
        arguments["confidence"] = checked_confidence(arguments.get("confidence"))
        wanted = (key for key in function.parameters if key in function.required or arguments.get(key) is not None)
        given = {key: arguments.get(key) for key in wanted}
        aggregate = _built(function, 1, given)
        if "keep_outliers" in given and given.pop("keep_outliers") in (True, "true"):  # however it was spelt
            given["keep_outliers"] = "true"
        return Call(
            function, tuple(sorted(given.items(), key=lambda item: function.parameters.index(item[0]))), aggregate
        )

    @property
    def confidence(self) -> float | None:
        return checked_confidence(dict(self.given).get("confidence"))

    @property
    def counts(self) -> bool:
        return self.function.counts

    @property
    def name(self) -> str:
        return f"dp_{self.function.name}"

    @property
    def bounds(self) -> Bounds:
        given = dict(self.given)
        return (real("a", given["a"]), real("b", given["b"])) if "a" in given else None

    def flat(self, confidence: float) -> "Call":
        return replace(Call.of(self.function.name, **dict(self.given), confidence=confidence), is_flat=True)

    def split(self, parts: int) -> Aggregate:
        """The same call at the same cost, for persons who are each in up to `parts` groups."""
        return self.aggregate if parts == 1 else _built(self.function, parts, dict(self.given))

    def __str__(self) -> str:
        return f"dp_{self.function.name}({', '.join(f'{key}={_shown(value)}' for key, value in self.given)})"


def _built(function: Function, parts: int, given: dict[str, object]) -> Aggregate:
    return function.build(parts, **{k: v for k, v in given.items() if k != "confidence" or function.measures_interval})


def _shown(value: object) -> str:
    return value if isinstance(value, str) else figure(real("argument", value))
