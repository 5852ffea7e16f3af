"""What the rest of dpagg knows about an aggregate."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.core.grid import Ints
from dpagg.core.measurements import Measurement
from dpagg.core.summaries.base import Scheme, Summary


@dataclass(frozen=True)
class Aggregate(ABC):
    """A mechanism with checked, public parameters: a summary in, a noisy measurement out.

    Measuring each group once has the guarantee `cost`, for adding or removing one value in each of up to `parts`
    groups, where `parts` is the number that it was built with.
    """

    cost: Cost
    scheme: Scheme

    @abstractmethod
    def _measure(self, summary: Any, source: Source, focus: Ints | None) -> Measurement: ...

    def measure(self, summary: Summary, source: Source = SYSTEM, focus: Ints | None = None) -> Measurement:
        """`focus` names the rungs of a ladder that are wanted in full. Whatever it is, the guarantee holds."""
        with np.errstate(all="ignore"):  # a warning would depend on the data
            return self._measure(summary, source, focus)


@dataclass(frozen=True)
class Function:
    """A dp_ function. `build` takes `parts` and the user's arguments by name, and checks them."""

    name: str
    build: Callable[..., Aggregate]
    required: tuple[str, ...] = ("eps",)
    optional: tuple[str, ...] = ()  # they may follow the required ones by place
    options: tuple[str, ...] = ()
    per_person: Literal["mean", "sum"] = "mean"  # how a person's rows become one value
    counts: bool = False  # if true it takes any type, and returns integers
    measures_interval: bool = False  # if true, `build` takes the confidence too, as the mechanism depends on it

    @property
    def parameters(self) -> tuple[str, ...]:
        return (*self.required, *self.optional, *self.options, "confidence")
