"""Means, sums and variances from a count and totals around a centre, each measured by itself.

Their errors are independent, so the ends of their intervals combine as the root of a sum of squares.
"""

from dataclasses import dataclass

import numpy as np

from dpagg.core.grid import Bounds, Floats
from dpagg.core.measurements import NoisyLadder
from dpagg.estimate.alone import believe
from dpagg.estimate.believed import Believed
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.spread import Spread


def centres_of(rough: Believed) -> tuple[Floats, Floats]:
    """For each group, a value near its mean, and the size of its values or 0: the table's, unless they differ."""
    moments, own = rough.moments, rough.mean()
    weights = moments.count * (moments.known if moments.known.any() else np.isinf(moments.signal))
    if not weights.sum() > 0:
        return np.zeros(len(weights)), np.zeros(len(weights))
    order = np.argsort(rough.means)  # the median, for a few groups may be on a scale of their own
    middle = order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]
    alike = weights * ~((rough.means[middle] < own.low) | (rough.means[middle] > own.high))
    table = np.average(rough.means, weights=alike) if alike.any() else rough.means[middle]
    size = np.average(moments.size, weights=alike if alike.any() else weights)
    differs = (table < own.low) | (table > own.high)
    is_apart = differs & (moments.size > 0) & ((moments.size > 4 * size) | (4 * moments.size < size))
    return np.where(differs, own.value, table), np.where(is_apart, moments.size, size) * rough.rungs.unit


def most_rows(noisy: NoisyLadder) -> int:
    """The highest rung of a ladder of counts that plainly holds persons."""
    weights = believe(noisy.whole(), noisy.rungs).weights[0]
    return max(round(noisy.rungs.unit * noisy.rungs.offsets[weights > 5].max(initial=0)), 1)


@dataclass(frozen=True, eq=False)
class Around:
    """`total` is that of (x - centre) / unit."""

    centres: Floats
    unit: Floats
    count: Estimates
    total: Estimates

    def mean(self) -> Estimates:
        shift = self.total.value / self._rows
        return self._combined(
            self.centres + self.unit * shift, self.unit / self._least, (self.total, 1), (self.count, -shift)
        )

    def sum(self, bounds: Bounds) -> Estimates:
        value = self.mean().within(bounds).value * self.count.value
        return self._combined(value, 1.0, (self.total, self.unit), (self.count, self.centres))

    def variance(self, squares: Estimates, bounds: Bounds) -> Spread:
        """`squares` is the total of ((x - centre) / unit)²."""
        shift, second = self.total.value / self._rows, squares.value / self._rows
        terms = (squares, 1), (self.total, -2 * shift), (self.count, 2 * shift**2 - second)
        found = self._combined((second - shift**2) * np.square(self.unit), np.square(self.unit) / self._least, *terms)
        found = found.within((0, np.square((bounds[1] - bounds[0]) / 2) if bounds else np.inf))
        return Spread(found.value, found.low, found.high, found.noisy, found.signal, self.count.value)

    @property
    def _rows(self) -> Floats:
        return np.asarray(np.maximum(self.count.value, 1.0))

    @property
    def _least(self) -> Floats:
        """What errors are divided by. If there may be no rows at all, an interval has no end."""
        return np.where(self.count.low > 0, np.sqrt(self._rows * self.count.low), 0.0)

    def _combined(self, value: Floats, scale: Floats | float, *terms: tuple[Estimates, Floats | float]) -> Estimates:
        """Each term moves the value by its error times its slope."""
        moves = np.array([[(each.low - each.value) * slope, (each.high - each.value) * slope] for each, slope in terms])
        moves = np.nan_to_num(moves, nan=0.0, posinf=np.inf, neginf=-np.inf)
        down, up = (np.sqrt((side**2).sum(axis=0)) * scale for side in (moves.min(axis=1), moves.max(axis=1)))
        down, up = (np.nan_to_num(side, nan=np.inf, posinf=np.inf) for side in (down, up))
        size = np.maximum(abs(value), self.unit * abs(self.total.value) / self._rows)
        is_noisy = self.count.noisy | (self.total.noisy & (down + up > 2 * size))
        return Estimates(value, value - down, value + up, is_noisy, self.count.signal)
