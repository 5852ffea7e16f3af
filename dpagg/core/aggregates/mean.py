"""The mean: a clipped sum over a noisy count."""

from fractions import Fraction

import numpy as np

from dpagg.core.aggregates.clipped import Clipped
from dpagg.core.clipping import choose_interval, clipped_sum
from dpagg.core.grid import Floats
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.sampling import Source
from dpagg.core.summary import Summary


class Mean(Clipped):
    name = "mean"
    shares = (Fraction("0.25"), Fraction("0.30"), Fraction("0.45"))

    def _release(self, summary: Summary, source: Source) -> Floats:
        # A row is in exactly one of the two counts, so together they cost count_eps.
        away, at_anchor = (
            count + discrete_laplace(self.count_eps, len(summary), source)
            for count in (summary.count - summary.at_anchor, summary.at_anchor)
        )
        lo, hi = choose_interval(summary, self.grid, self.interval_eps, away, source)
        middle = (lo + hi) // 2
        total = self.noise.add(clipped_sum(summary, self.grid.width, lo, hi, middle, self.noise.t), source)

        # The rest is post-processing. Most columns have no rows at the anchor, and that count is then only noise.
        count = np.maximum(away + np.where(at_anchor < 4 / self.count_eps, 0, at_anchor), 1)
        return self.grid.values(np.clip(np.rint(middle + total.astype(np.float64) / count), lo, hi).astype(np.int64))
