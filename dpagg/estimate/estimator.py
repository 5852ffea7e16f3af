"""From the measurements of one call, a block of groups at a time, to a value for each group."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints
from dpagg.core.measurements import Measurement, NoisyLadder, NoisyPair
from dpagg.estimate.alone import believe
from dpagg.estimate.margins import with_margins
from dpagg.estimate.moments import Moments
from dpagg.estimate.pooled import Model, Pooled

WORK = 2e7  # groups times kinds, for the groups beyond the first block


def estimate(measurement: Measurement) -> NDArray[Any]:
    """Each group by itself. NaN where nothing can be told."""
    if isinstance(measurement, NoisyLadder):
        return _values(believe(measurement.whole(), measurement.rungs).moments(measurement.rungs), measurement)
    if isinstance(measurement, NoisyPair):
        (low, high), lower, upper = measurement.bounds, measurement.lower.clip(min=0), measurement.upper.clip(min=0)
        return np.asarray(low + (high - low) * ((upper + 1e-12) / (lower + upper + 2e-12))).clip(low, high)
    return measurement.values


class TableEstimator:
    """The groups of one table together. The first block should be a fair sample of them, with every rung."""

    def __init__(self, model: Model, first: NoisyLadder, groups: int) -> None:
        self._model, self._first, self._parts = model, first, [model.estimate(first)]
        self._pruned = model.pruned(int(np.clip(WORK / groups, 24, 200)))

    @staticmethod
    def after(first: Measurement, groups: int) -> "TableEstimator | None":
        """None if the groups have nothing to borrow from each other."""
        if isinstance(first, NoisyLadder) and (model := Model.fitted(first)):
            return TableEstimator(model, first, groups)
        return None

    @property
    def focus(self) -> Ints:
        """The rungs that later blocks need in full."""
        return self._model.shapes.focus

    def add(self, block: Measurement) -> None:
        assert isinstance(block, NoisyLadder)
        self._parts.append(self._pruned.estimate(block))

    def values(self, keys: Sequence[Ints]) -> Floats:
        """`keys` has each group's rank in each key, in the order that they were added."""
        return _values(with_margins(Pooled.joined(self._parts), self._model, keys, self._first.row), self._first)


def _values(moments: Moments, noisy: NoisyLadder) -> Floats:
    rungs = noisy.rungs
    values = rungs.anchor + rungs.unit * moments.mean
    if rungs.bounds:
        values = values.clip(*rungs.bounds)
    else:  # and values at the end of the ladder may really be anywhere beyond it
        values[~moments.known | (abs(moments.mean) > 0.9)] = np.nan
    if noisy.statistic == "sum":
        with np.errstate(over="ignore"):
            values = (values * (moments.count / noisy.row)).clip(-sys.float_info.max, sys.float_info.max)
    return values
