"""From a summary to answers. Each group is measured exactly once, and the estimator gets only the measurements."""

from collections.abc import Sequence

import numpy as np

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.aggregates.ladder import OnLadder
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.believed import Believed
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.estimator import TableEstimator, alone, estimate
from dpagg.estimate.moments import Moments

BLOCK = 2**12  # groups at a time, so that temporaries stay in cache and do not grow as groups times rungs
SAMPLE = 2**10
USUAL = 0.95  # the confidence by which warnings and forecasts go, when none is asked for


def answers(
    aggregate: Aggregate, summary: Summary, source: Source = SYSTEM, confidence: float | None = None
) -> Estimates:
    """Each group by itself, so it does not matter which groups come together."""
    parts = [estimate(aggregate.measure(block, source), confidence or USUAL) for block in _blocks(summary)]
    return type(parts[0]).joined(parts)


def table_answers(
    aggregate: Aggregate,
    summary: Summary,
    keys: Sequence[Ints],
    source: Source = SYSTEM,
    confidence: float | None = None,
) -> Estimates:
    """In a mean or a sum, groups borrow from each other."""
    if not (isinstance(aggregate, OnLadder) and aggregate.statistic in ("mean", "sum")):
        return answers(aggregate, summary, source, confidence)
    found = believed(aggregate, summary, keys, source, confidence)
    return found.sum() if aggregate.statistic == "sum" else found.mean()


def believed(
    ladder: OnLadder, summary: Summary, keys: Sequence[Ints], source: Source = SYSTEM, confidence: float | None = None
) -> Believed:
    """Groups borrow from each other. That is private only if the groups and their order are public or paid for.

    Which rungs are wanted of the later groups follows from noisy values of other groups, so it costs nothing.
    """
    size, confidence = len(summary), confidence or USUAL
    sampled = np.zeros(size, bool)
    sampled[np.random.default_rng(0).choice(size, min(size, SAMPLE), replace=False)] = True
    sample, rest = np.flatnonzero(sampled), np.flatnonzero(~sampled)
    first, order = ladder.weigh(summary.take(sample), source), np.append(sample, rest)
    later = (summary.take(rest[begin : begin + BLOCK]) for begin in range(0, len(rest), BLOCK))
    if table := TableEstimator.after(first, size, confidence):
        for block in later:
            table.add(ladder.weigh(block, source, table.focus))
        moments = table.moments([key[order] for key in keys])
    else:
        others = (alone(ladder.weigh(block, source), confidence) for block in later)
        moments = Moments.joined([alone(first, confidence), *others])
    places = np.empty(size, np.int64)
    places[order] = np.arange(size)
    return Believed(moments.take(places), first.rungs, first.row)


def _blocks(summary: Summary) -> list[Summary]:
    return [summary.slice(begin, begin + BLOCK) for begin in range(0, len(summary), BLOCK)] or [summary]
