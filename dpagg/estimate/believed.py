"""From what is believed of each group on a ladder to means, sums and counts, in the values' own units."""

import sys
from dataclasses import dataclass, replace

import numpy as np

from dpagg.core.grid import Floats
from dpagg.core.measurements import Rungs
from dpagg.estimate.alone import BESIDE, CERTAIN
from dpagg.estimate.estimates import Estimates
from dpagg.estimate.moments import Moments


@dataclass(frozen=True, eq=False)
class Believed:
    """A row weighs `row`."""

    moments: Moments
    rungs: Rungs
    row: float

    def shared(self) -> "Believed":
        """For persons who share their weight among groups.

        One who has far larger totals elsewhere gives a group a tiny weight on a far rung, which noise can hide.
        So the intervals of a group whose values are far smaller than another's allow for that.
        """
        each = self.moments
        order = np.argsort(-each.size)  # the size that enough persons reach, however thinly they are spread
        largest = each.size[order][np.cumsum(each.count[order]) > 3 * CERTAIN].max(initial=0)
        hidden = BESIDE * largest * (8 * each.size < largest)
        ends = each.sum_range + hidden[:, None] * [-(not self.rungs.counts), 1]
        is_unclear = hidden > each.size * each.count / 2
        return replace(self, moments=replace(each, sum_range=ends, has_stray=each.has_stray | is_unclear))

    def mean(self) -> Estimates:
        with np.errstate(over="ignore"):
            ends = (self.rungs.anchor + self.rungs.unit * self.moments.mean_range.T).clip(*self._bounds)
        return self._told(self._estimates(self.means, ends))

    def sum(self, rows: Floats | None = None) -> Estimates:
        """It is the mean times `rows`, by default the count before it is rounded."""
        return self._told(self.total(rows))

    def total(self, rows: Floats | None = None) -> Estimates:
        """The sum, with a best guess for a group of which nothing can be told."""
        (a, b), most = self._bounds, sys.float_info.max
        with np.errstate(over="ignore"):
            value = (self.means * (self.moments.count / self.row if rows is None else rows)).clip(-most, most)
            ends = self.moments.sum_range.T / self.row * self.rungs.unit
        return self._estimates(value, ends.clip(0 if a >= 0 else -np.inf, 0 if b <= 0 else np.inf))

    def count(self) -> Estimates:
        value, (low, high) = self.moments.count / self.row, self.moments.count_range.T / self.row
        is_noisy = high - low > np.maximum(2 * value, 1)
        return Estimates(value, np.minimum(low, value), np.maximum(high, value), is_noisy, self.moments.signal).whole()

    def rows(self) -> Estimates:
        """The total on a ladder of counts."""
        total = self.total()
        return replace(total, noisy=total.high - total.low > np.maximum(2 * total.value, 1)).whole()

    @property
    def means(self) -> Floats:
        with np.errstate(over="ignore"):
            return (self.rungs.anchor + self.rungs.unit * self.moments.mean).clip(*self._bounds)

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.rungs.bounds or (-np.inf, np.inf)

    def _estimates(self, value: Floats, ends: Floats) -> Estimates:
        each = self.moments
        unclear = ~each.known | each.has_stray | ((each.mean_variance > (each.size / 2) ** 2) & (each.size > 0))
        return Estimates(value, np.minimum(ends[0], value), np.maximum(ends[1], value), unclear, each.signal)

    def _told(self, estimates: Estimates) -> Estimates:
        return estimates if self.rungs.bounds else estimates.only(self.moments.known)
