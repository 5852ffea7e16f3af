"""Studies of one aggregate, in which a row, or a person in a few groups, is one value."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.forecast import forecast
from dpagg.estimate.spread import Spread
from dpagg.query.answers import USUAL, answers, believed, table_answers
from dpagg.query.folds import Limited
from dpagg.query.ordinary import Output, statistic_of
from dpagg.query.reading import Tap
from dpagg.query.studies.base import Study


@dataclass(frozen=True)
class Single(Study):
    """Each output is the aggregate's own estimate."""

    aggregate: Aggregate
    fold: Limited | None = None

    def taps(self, settled: Any) -> list[Tap]:
        return [Tap(self.aggregate.scheme, self.column, all(each.counts for each in self.outputs), self.fold)]

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        return [table_answers(self.aggregate, summaries[0], ranks, confidence=self.confidence)] * len(self.outputs)

    def forecast(self, *, is_table: bool, who: str) -> str:
        nothing = self.aggregate.measure(self.aggregate.scheme.builder().summary(0))
        return forecast(nothing, self.confidence or USUAL, is_table=is_table, who=who)


@dataclass(frozen=True)
class RowTotals(Single):
    """A count, a sum and a mean from one ladder. The sum is the mean times the count as it is shown."""

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        assert isinstance(self.aggregate, OnLadder)
        found, wanted = believed(self.aggregate, summaries[0], ranks, confidence=self.confidence), self.outputs
        count = found.count()
        total = found.sum(count.value if any(each.counts for each in wanted) else None)
        return [{"count": count, "sum": total, "avg": found.mean()}[statistic_of(each)] for each in wanted]


@dataclass(frozen=True)
class RowSpread(Single):
    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        variance = answers(self.aggregate, summaries[0], confidence=self.confidence)
        assert isinstance(variance, Spread)
        return [spread_as(variance, each) for each in self.outputs]


def spread_as(variance: Spread, output: Output) -> Estimates:
    statistic = statistic_of(output)
    return variance.as_statistic(is_root=statistic.startswith("stddev"), is_sample=statistic.endswith("samp"))
