"""The sum, clipped to an interval that is found privately."""

import sys
from fractions import Fraction

import numpy as np

from dpagg.core.aggregates.clipped import Clipped
from dpagg.core.clipping import choose_interval, clipped_sum
from dpagg.core.grid import BITS, Floats
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.sampling import Source
from dpagg.core.summary import Summary


class Sum(Clipped):
    name = "sum"
    per_person = "sum"
    shares = (Fraction("0.10"), Fraction("0.30"), Fraction("0.60"))  # the count only steers the interval

    def _release(self, summary: Summary, source: Source) -> Floats:
        grid = self.grid
        away = summary.count - summary.at_anchor + discrete_laplace(self.count_eps, len(summary), source)
        lo, hi = choose_interval(summary, grid, self.interval_eps, away, source)
        zero = np.full(len(summary), -grid.first, np.int64 if abs(grid.first) <= 2**BITS else object)
        total = self.noise.add(clipped_sum(summary, grid.width, lo, hi, zero, self.noise.t), source)
        return np.clip(total.astype(np.float64) * grid.step, -sys.float_info.max, sys.float_info.max)
