"""Studies in which a person's weight is shared among all their groups, so that those need no limit.

In each summary a person weighs at most what one row would. So each is measured with its whole share of eps.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.aggregates.quantile import Quantile
from dpagg.core.exact.sampling import SYSTEM
from dpagg.core.grid import Floats, Ints
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.histogram import Histogram
from dpagg.core.summaries.ladder import CountLadder, Ladder
from dpagg.core.summaries.ranks import Ranks
from dpagg.core.summaries.shares import RANK_UNIT
from dpagg.estimate.believed import Believed
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.forecast import shared_forecast
from dpagg.estimate.ratios import Around, centres_of, most_rows
from dpagg.query.answers import answers, believed
from dpagg.query.folds import Means, Ranked, Subject, Totals
from dpagg.query.ordinary import SPREADS, Output, statistic_of
from dpagg.query.reading import Tap
from dpagg.query.studies.base import Study
from dpagg.query.studies.single import spread_as

ROUGH = Fraction(1, 10)  # of eps, for the first look
_VALUES, _COUNTS = Ladder(None), CountLadder()


@dataclass(frozen=True)
class Shared(Study):
    subject: Subject

    @property
    def eps(self) -> Fraction:
        assert self.cost.epsilon is not None
        return self.cost.epsilon

    @property
    def unit(self) -> float:
        """What values are divided by, to bring any bounds within the ladder's range."""
        return float(_power_near(max(map(abs, self.subject.bounds)) / 1024)) if self.subject.bounds else 1.0

    def _believed(self, scheme: Ladder, share: Fraction, summary: Summary, ranks: Sequence[Ints]) -> Believed:
        ladder = OnLadder.of("sum", share * self.eps, scheme)
        return believed(ladder, summary, ranks, confidence=self.confidence).shared()

    def _counting(self) -> Tap:
        return Tap(_COUNTS, self.column, all(each.counts for each in self.outputs), Totals(self.subject, 0))


@dataclass(frozen=True)
class SharedCount(Shared):
    def taps(self, settled: Any) -> list[Tap]:
        return [self._counting()]

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        return [self._believed(_COUNTS, Fraction(1), summaries[0], ranks).rows()] * len(self.outputs)

    def forecast(self, *, is_table: bool, who: str) -> str:
        return shared_forecast(30 / self.eps, is_table=is_table)


@dataclass(frozen=True)
class SharedSum(Shared):
    def taps(self, settled: Any) -> list[Tap]:
        return [Tap(_VALUES, self.column, False, Totals(self.subject, 1, self.unit))]

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        found, bounds = self._believed(_VALUES, Fraction(1), summaries[0], ranks), self.subject.bounds
        total = (found.total() if bounds else found.sum()).times(self.unit)
        return [total.within(_signs(bounds))] * len(self.outputs)

    def forecast(self, *, is_table: bool, who: str) -> str:
        return shared_forecast(60 / self.eps, is_table=is_table)


@dataclass(frozen=True)
class SharedMoments(Shared):
    """A rough centre for each group; then a count, the total of x - centre, and for a spread that of its square."""

    @property
    def shares(self) -> list[Fraction]:
        """For those three, by power."""
        wanted = {statistic_of(each) for each in self.outputs}
        if wanted & set(SPREADS):
            tenths = (3, 2, 4) if wanted <= set(SPREADS) else (3, 3, 3)
            return [Fraction(each, 10) for each in tenths]
        return [Fraction(3, 10), Fraction(6, 10)] if wanted == {"avg"} else [Fraction(9, 20)] * 2

    def rough_taps(self) -> list[Tap]:
        return [Tap(_VALUES, self.column, False, Means(self.subject, self.unit))]

    def settle(self, summaries: Sequence[Summary], ranks: Sequence[Ints]) -> tuple[Floats, Floats]:
        centres, sizes = centres_of(believed(OnLadder.of("mean", ROUGH * self.eps, _VALUES), summaries[0], ranks))
        centres = (centres * self.unit).clip(*(self.subject.bounds or (-np.inf, np.inf)))
        return centres, np.where(sizes > 0, _power_near(sizes * self.unit), self.unit)

    def taps(self, settled: tuple[Floats, Floats]) -> list[Tap]:
        centres, unit = settled
        powers = range(1, len(self.shares))
        return [
            self._counting(),
            *(Tap(_VALUES, self.column, False, Totals(self.subject, p, unit, centres)) for p in powers),
        ]

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        parts = zip((_COUNTS, _VALUES, _VALUES), self.shares, summaries, strict=False)
        count, *totals = [self._believed(scheme, share, summary, ranks) for scheme, share, summary in parts]
        around, bounds = Around(settled[0], settled[1], count.rows(), totals[0].total()), self.subject.bounds
        known = (around.count.value > 0) & np.all([each.moments.known for each in (count, *totals)], axis=0)
        known |= bounds is not None

        def answer(output: Output) -> Estimates:
            match statistic_of(output):
                case "count":
                    return around.count
                case "avg":
                    return around.mean().within(bounds).only(known)
                case "sum":
                    return around.sum(bounds).within(_signs(bounds)).only(known)
            return spread_as(around.variance(totals[1].total(), bounds), output).only(known)

        with np.errstate(all="ignore"):
            return [answer(output) for output in self.outputs]

    def forecast(self, *, is_table: bool, who: str) -> str:
        return shared_forecast((200 if len(self.shares) < 3 else 600) / self.eps, is_table=is_table)


@dataclass(frozen=True)
class SharedQuantile(Shared):
    """First, how many rows a person may have before theirs weigh less. A weight of RANK_UNIT is that many rows."""

    q: Fraction

    def rough_taps(self) -> list[Tap]:
        return [self._counting()]

    def settle(self, summaries: Sequence[Summary], ranks: Sequence[Ints]) -> int:
        assert isinstance(summaries[0], Histogram)
        noisy = OnLadder.of("sum", ROUGH * self.eps, _COUNTS).weigh(summaries[0].merged(), SYSTEM)
        return min(most_rows(noisy), RANK_UNIT)

    def taps(self, settled: int) -> list[Tap]:
        return [Tap(Ranks(self.subject.bounds), self.column, False, Ranked(self.subject, settled))]

    def answer(self, summaries: Sequence[Summary], ranks: Sequence[Ints], settled: Any) -> list[Estimates]:
        quantile = Quantile.of(self.q, (1 - ROUGH) * self.eps, self.subject.bounds, self.confidence, RANK_UNIT)
        return [answers(quantile, summaries[0], confidence=self.confidence)] * len(self.outputs)

    def forecast(self, *, is_table: bool, who: str) -> str:
        rarity = max(self.q, 1 - self.q) / min(self.q, 1 - self.q)
        return shared_forecast((60 + 110 * rarity) * (2 if self.confidence else 1) / self.eps, is_table=is_table)


def _power_near(size: Floats | float) -> Floats:
    return np.asarray(np.ldexp(1.0, np.frexp(size)[1].clip(-1000, 1000)))


def _signs(bounds: tuple[float, float] | None) -> tuple[float, float] | None:
    """The range of a sum of such values."""
    return bounds and (0 if bounds[0] >= 0 else -np.inf, 0 if bounds[1] <= 0 else np.inf)
