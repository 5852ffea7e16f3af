"""From a summary to answers. Each group is measured exactly once, and the estimator gets only the measurements."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.exact.sampling import SYSTEM, Source
from dpagg.core.grid import Ints
from dpagg.core.summaries.base import Summary
from dpagg.estimate.estimator import TableEstimator, estimate

BLOCK = 2**12  # groups at a time, so that temporaries stay in cache and do not grow as groups times rungs
SAMPLE = 2**10


def answers(aggregate: Aggregate, summary: Summary, source: Source = SYSTEM) -> NDArray[Any]:
    """Each group by itself, so it does not matter which groups come together."""
    blocks = [summary.slice(begin, begin + BLOCK) for begin in range(0, len(summary), BLOCK)] or [summary]
    return np.concatenate([estimate(aggregate.measure(block, source)) for block in blocks])


def table_answers(
    aggregate: Aggregate, summary: Summary, keys: Sequence[Ints], source: Source = SYSTEM
) -> NDArray[Any]:
    """Groups borrow from each other. That is private only if the groups and their order are public or paid for.

    Which rungs are wanted of the later groups follows from noisy values of other groups, so it costs nothing.
    """
    size = len(summary)
    sampled = np.zeros(size, bool)
    sampled[np.random.default_rng(0).choice(size, min(size, SAMPLE), replace=False)] = True
    sample, rest = np.flatnonzero(sampled), np.flatnonzero(~sampled)
    first, order = aggregate.measure(summary.take(sample), source), np.append(sample, rest)
    if table := TableEstimator.after(first, size):
        for begin in range(0, len(rest), BLOCK):
            table.add(aggregate.measure(summary.take(rest[begin : begin + BLOCK]), source, table.focus))
        values = table.values([key[order] for key in keys])
    else:
        others = [answers(aggregate, summary.take(rest), source)] if len(rest) else []
        values = np.concatenate([estimate(first), *others])
    result = np.empty_like(values)
    result[order] = values
    return result
