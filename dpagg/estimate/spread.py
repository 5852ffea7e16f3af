"""The variance and standard deviation, from a ladder that keeps squares. Each group stands alone."""

import sys
from dataclasses import dataclass

import numpy as np

from dpagg.core.grid import Floats
from dpagg.core.measurements import NoisyLadder
from dpagg.estimate.alone import believe
from dpagg.estimate.estimates import Estimates, deviations
from dpagg.estimate.ranges import moments_of, ratio_range, total

ROUNDING = 2.0**-21  # of the mean square, by the weights' whole units


@dataclass(frozen=True, eq=False)
class Spread(Estimates):
    rows: Floats

    def as_statistic(self, *, is_root: bool, is_sample: bool) -> Estimates:
        """From a population's variance. A sample of one has none."""
        rows = np.rint(self.rows)
        factor = np.where(rows > 1, rows / np.maximum(rows - 1, 1), np.nan) if is_sample else 1.0
        with np.errstate(over="ignore"):
            value, low, high = (np.array([self.value, self.low, self.high]) * factor) ** (0.5 if is_root else 1)
        return Estimates(value, low, high, self.noisy, self.signal)


def spread(noisy: NoisyLadder, confidence: float) -> Spread:
    rungs, belief = noisy.rungs, believe(noisy.whole(), noisy.rungs, per_doubling=2)
    moments, places = moments_of(belief, rungs, confidence), np.arange(len(rungs.offsets))
    mean, count = moments.mean[:, None], np.maximum(moments.count, 1e-9)
    terms = (rungs.offsets[places - places % 2] - mean) * (rungs.offsets[places + places % 2] - mean)
    variance = total(belief.weights, terms) / count
    error = total(belief.variances, (terms - variance[:, None]) ** 2) ** 0.5 / count + ROUNDING * moments.mean**2
    low, high = ratio_range(belief.noisy * belief.open, belief.open, terms, variance, deviations(confidence)).T
    # Squares were taken around the estimated mean, which adds that mean's error.
    low = low - abs(moments.mean_range - mean).max(axis=1) ** 2 - ROUNDING * moments.mean**2
    high = high + total(belief.hidden, terms) / np.maximum(count, 1)
    high = np.where(np.isinf(moments.mean_range[:, 1]), np.inf, high + ROUNDING * moments.mean**2)
    most = ((rungs.bounds[1] - rungs.bounds[0]) / rungs.unit / 2) ** 2 if rungs.bounds else np.inf
    value = variance.clip(0, most)
    columns = np.sqrt([value, low.clip(0, value), high.clip(value, most)]) * rungs.unit
    if noisy.statistic == "var":
        with np.errstate(over="ignore"):
            columns = columns**2
        columns[0] = columns[0].clip(max=sys.float_info.max)
    if not rungs.bounds:
        columns[:, ~moments.known] = np.nan
    unclear = ~moments.known | moments.has_stray | (2 * error > value)
    return Spread(columns[0], columns[1], columns[2], unclear, moments.signal, moments.count / noisy.row)
