"""An ordinary aggregate in a protected query, which estimates what the plain one would return."""

from dataclasses import dataclass, field, replace
from fractions import Fraction

from dpagg.core import arguments
from dpagg.core.aggregates import Call
from dpagg.core.cost import figure
from dpagg.core.grid import Bounds
from dpagg.errors import UnsupportedQueryError

SPREADS = ("var_pop", "var_samp", "stddev_pop", "stddev_samp")
_INSTEAD = {"min": "0.01", "max": "0.99"}


@dataclass(frozen=True)
class Ordinary:
    """`statistic` is count, persons, sum, avg, quantile, or one of SPREADS. `of` names its argument, for messages."""

    statistic: str
    of: str
    q: Fraction | None = None
    bounds: Bounds = None
    confidence: float | None = None
    written: str = field(default="", compare=False)  # where the engine has another name for it

    @property
    def counts(self) -> bool:
        return self.statistic in ("count", "persons")

    @property
    def is_flat(self) -> bool:
        return self.confidence is not None

    @property
    def name(self) -> str:
        if self.q:
            return f"median({self.of})" if 2 * self.q == 1 else f"quantile({self.of}, {figure(self.q)})"
        return f"count(DISTINCT {self.of})" if self.statistic == "persons" else f"{self.statistic}({self.of})"

    def __str__(self) -> str:
        return self.name

    def flat(self, confidence: float) -> "Ordinary":
        return replace(self, confidence=confidence)


Output = Call | Ordinary


def statistic_of(output: Output) -> str:
    """For a dp_ call, the ordinary aggregate that it applies to persons' values."""
    if isinstance(output, Ordinary):
        return output.statistic
    return {"mean": "avg", "var": "var_pop", "stddev": "stddev_pop"}.get(output.function.name, output.function.name)


def checked_q(q: object, usage: str) -> Fraction:
    if not 0 < (share := arguments.exact("The quantile", q)) < 1:
        raise no_private_form(f"The quantile {q}", "max" if share >= 1 else "min", usage)
    return share


def no_private_form(what: str, name: str, usage: str) -> UnsupportedQueryError:
    """`usage` is how a quantile is written, with {} for its q."""
    if q := next((q for word, q in _INSTEAD.items() if word in name), None):
        fix = f"It is one row's own value. Use a quantile, such as {usage.format(q)}."
    else:
        fix = "A protected query can count, and take sums, means, quantiles, variances and standard deviations."
    return UnsupportedQueryError(f"{what} would come out without noise. {fix}")


def needs_eps(what: str, how: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"The aggregate {what} would come out without noise. Pass eps to make the query's ordinary aggregates "
        f"private, as in {how}."
    )
