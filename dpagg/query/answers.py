"""From a summary to answers. Each group is measured exactly once, and the estimator gets only the measurements."""

from collections.abc import Sequence

import numpy as np

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.estimator import TableEstimator, estimate

BLOCK = 2**12  # groups at a time, so that temporaries stay in cache and do not grow as groups times rungs
SAMPLE = 2**10
USUAL = 0.95  # the confidence by which warnings and forecasts go, when none is asked for


def answers(
    aggregate: Aggregate, summary: Summary, source: Source = SYSTEM, confidence: float | None = None
) -> Estimates:
    """Each group by itself, so it does not matter which groups come together."""
    blocks = [summary.slice(begin, begin + BLOCK) for begin in range(0, len(summary), BLOCK)] or [summary]
    return Estimates.joined([estimate(aggregate.measure(block, source), confidence or USUAL) for block in blocks])


def table_answers(
    aggregate: Aggregate,
    summary: Summary,
    keys: Sequence[Ints],
    source: Source = SYSTEM,
    confidence: float | None = None,
) -> Estimates:
    """Groups borrow from each other. That is private only if the groups and their order are public or paid for.

    Which rungs are wanted of the later groups follows from noisy values of other groups, so it costs nothing.
    """
    size, confidence = len(summary), confidence or USUAL
    sampled = np.zeros(size, bool)
    sampled[np.random.default_rng(0).choice(size, min(size, SAMPLE), replace=False)] = True
    sample, rest = np.flatnonzero(sampled), np.flatnonzero(~sampled)
    first, order = aggregate.measure(summary.take(sample), source), np.append(sample, rest)
    if table := TableEstimator.after(first, size, confidence):
        for begin in range(0, len(rest), BLOCK):
            table.add(aggregate.measure(summary.take(rest[begin : begin + BLOCK]), source, table.focus))
        values = table.estimates([key[order] for key in keys])
    else:
        others = [answers(aggregate, summary.take(rest), source, confidence)] if len(rest) else []
        values = Estimates.joined([estimate(first, confidence), *others])
    places = np.empty(size, np.int64)
    places[order] = np.arange(size)
    return values.take(places)
