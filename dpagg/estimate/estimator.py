"""From the measurements of one call, a block of groups at a time, to a value and an interval for each group."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dpagg.core import measurements
from dpagg.core.grid import Ints
from dpagg.core.measurements import Measurement, NoisyLadder
from dpagg.estimate import direct
from dpagg.estimate.alone import believe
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
    def after(first: Measurement, groups: int, confidence: float) -> "TableEstimator | None":
        """None if the groups have nothing to borrow from each other."""
        if isinstance(first, NoisyLadder) and first.statistic in ("mean", "sum") and (model := Model.fitted(first)):
            return TableEstimator(model, first, groups, confidence)
        return None

    @property
    def focus(self) -> Ints:
        """The rungs that later blocks need in full."""
        return self._model.shapes.focus

    def add(self, block: Measurement) -> None:
        assert isinstance(block, NoisyLadder)
        self._parts.append(self._pruned.estimate(block, self._confidence))

    def estimates(self, keys: Sequence[Ints]) -> Estimates:
        """`keys` has each group's rank in each key, in the order that they were added."""
        pooled = with_margins(Pooled.joined(self._parts), self._model, keys, self._first.row)
        return _in_units(pooled.with_ranges(self._model.reach(self._confidence)), self._first)


def _ladder(noisy: NoisyLadder, confidence: float) -> Estimates:
    if noisy.statistic in ("var", "stddev"):
        return spread(noisy, confidence)
    return _in_units(moments_of(believe(noisy.whole(), noisy.rungs), noisy.rungs, confidence), noisy)


def _in_units(moments: Moments, noisy: NoisyLadder) -> Estimates:
    rungs, most = noisy.rungs, sys.float_info.max
    a, b = rungs.bounds or (-np.inf, np.inf)
    with np.errstate(over="ignore"):
        value = (rungs.anchor + rungs.unit * moments.mean).clip(a, b)
        low, high = (rungs.anchor + rungs.unit * moments.mean_range.T).clip(a, b)
        if noisy.statistic == "sum":
            value = (value * (moments.count / noisy.row)).clip(-most, most)
            low, high = (moments.sum_range.T / noisy.row * rungs.unit).clip(
                0 if a >= 0 else -np.inf, 0 if b <= 0 else np.inf
            )
    if not rungs.bounds:
        value[~moments.known] = np.nan
    unclear = np.isnan(value) | ~moments.known | (moments.mean_variance > (moments.size / 2) ** 2) & (moments.size > 0)
    unclear |= moments.has_stray
    return Estimates(value, np.minimum(low, value), np.maximum(high, value), unclear, moments.signal)


_ESTIMATORS: dict[type, Callable[[Any, float], Estimates]] = {
    NoisyLadder: _ladder,
    measurements.NoisyCount: direct.count,
    measurements.NoisySum: direct.clamped_sum,
    measurements.NoisyPair: direct.clamped_mean,
    measurements.NoisyTrimmedMean: direct.trimmed_mean,
    measurements.NoisyQuantile: direct.quantile,
}
