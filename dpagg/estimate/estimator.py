"""From the measurements of one call, a block of groups at a time, to a value and an interval for each group."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpagg.core import measurements
from dpagg.core.grid import Ints
from dpagg.core.measurements import Measurement, NoisyLadder
from dpagg.estimate import direct
from dpagg.estimate.alone import believe
from dpagg.estimate.believed import Believed
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.margins import with_margins
from dpagg.estimate.moments import Moments
from dpagg.estimate.pooled import Model, Pooled
from dpagg.estimate.ranges import moments_of
from dpagg.estimate.spread import spread

WORK = 2e7  # groups times kinds, for the groups beyond the first block


def estimate(measurement: Measurement, confidence: float) -> Estimates:
    """Each group by itself."""
    return _ESTIMATORS[type(measurement)](measurement, confidence)


class TableEstimator:
    """The groups of one table together. The first block should be a fair sample of them, with every rung."""

    def __init__(self, model: Model, first: NoisyLadder, groups: int, confidence: float) -> None:
        self._model, self._first, self._confidence = model, first, confidence
        self._parts = [model.estimate(first, confidence)]
        self._pruned = model.pruned(int(np.clip(WORK / groups, 24, 200)))

    @staticmethod
    def after(first: NoisyLadder, groups: int, confidence: float) -> "TableEstimator | None":
        """None if the groups have nothing to borrow from each other."""
        return TableEstimator(model, first, groups, confidence) if (model := Model.fitted(first)) else None

    @property
    def focus(self) -> Ints:
        """The rungs that later blocks need in full."""
        return self._model.shapes.focus

    def add(self, block: NoisyLadder) -> None:
        self._parts.append(self._pruned.estimate(block, self._confidence))

    def moments(self, keys: Sequence[Ints]) -> Moments:
        """`keys` has each group's rank in each key, in the order that they were added."""
        pooled = with_margins(Pooled.joined(self._parts), self._model, keys, self._first.row)
        return pooled.with_ranges(self._model.reach(self._confidence))


def alone(noisy: NoisyLadder, confidence: float) -> Moments:
    return moments_of(believe(noisy.whole(), noisy.rungs), noisy.rungs, confidence)


def _ladder(noisy: NoisyLadder, confidence: float) -> Estimates:
    if noisy.statistic in ("var", "stddev"):
        return spread(noisy, confidence)
    believed = Believed(alone(noisy, confidence), noisy.rungs, noisy.row)
    return believed.sum() if noisy.statistic == "sum" else believed.mean()


_ESTIMATORS: dict[type, Callable[[Any, float], Estimates]] = {
    NoisyLadder: _ladder,
    measurements.NoisyCount: direct.count,
    measurements.NoisySum: direct.clamped_sum,
    measurements.NoisyPair: direct.clamped_mean,
    measurements.NoisyTrimmedMean: direct.trimmed_mean,
    measurements.NoisyQuantile: direct.quantile,
}
