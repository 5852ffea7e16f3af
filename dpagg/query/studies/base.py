"""What the pipeline knows of a study: the measurements behind one or more results."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpagg.core.cost import Cost
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.estimates import Estimates
from dpagg.query.ordinary import Output
from dpagg.query.reading import Tap


@dataclass(frozen=True)
class Study(ABC):
    """It measures each of its summaries once, and all that together has the guarantee `cost`.

    Some need a rough look at the rows first. What they `settle` from it is noisy, so the second reading may use it.
    Summaries come with one entry for each group of the result, and `ranks` has each group's rank in each key.
    """

    outputs: tuple[Output, ...]
    column: int
    cost: Cost

    def rough_taps(self) -> list[Tap]:
        return []

    def settle(self, summaries: Sequence[Summary], ranks: Sequence[Ints]) -> Any:
        return None

    @abstractmethod
    def taps(self, settled: Any) -> list[Tap]: ...

    @abstractmethod
    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        """For each output."""

    @abstractmethod
    def forecast(self, *, is_table: bool, who: str) -> str:
        """What can be said of its error beforehand."""

    @property
    def confidence(self) -> float | None:
        return next((each.confidence for each in self.outputs if each.confidence), None)

    def __str__(self) -> str:
        return ", ".join(dict.fromkeys(map(str, self.outputs)))
