"""The one measurement behind means, sums and variances: Laplace noise on every rung of a ladder."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import cast

import numpy as np
from scipy import sparse

from dpagg.core.aggregates.base import Aggregate
from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Ints
from dpagg.core.measurements import NoisyLadder, Statistic
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.discrete import discrete_laplace, laplace_peaks
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.histogram import Histogram
from dpagg.core.summaries.ladder import UNIT, Ladder
from dpagg.core.summaries.squares import Squares

PEAK = 6  # in units of the noise's scale


@dataclass(frozen=True)
class OnLadder(Aggregate):
    """A row changes its group's weights by UNIT in all, so discrete Laplace noise at eps / UNIT on each is eps-DP."""

    scheme: Ladder | Squares
    eps: float
    statistic: Statistic

    @staticmethod
    def of(statistic: Statistic, eps: Fraction, scheme: Ladder | Squares, parts: int = 1) -> "OnLadder":
        return OnLadder(Cost.of_epsilon(eps), scheme, rounded_down(eps / parts), statistic)

    def weigh(self, summary: Summary, source: Source, focus: Ints | None = None) -> NoisyLadder:
        return cast(NoisyLadder, self.measure(summary, source, focus))

    def _measure(self, summary: Histogram, source: Source, focus: Ints | None) -> NoisyLadder:
        """Outside `focus`, only noisy weights of at least PEAK are released, which is post-processing.

        There, an empty rung is shown with the same chance and value as if its noise had been drawn like the others'.
        """
        rungs, rate, size = self.scheme.rungs, self.eps / UNIT, len(summary)
        width = len(rungs.offsets)
        focus = np.arange(width) if focus is None else focus
        column = np.full(width, -1)
        column[focus] = np.arange(len(focus))
        groups, columns = summary.groups, column[summary.bins]
        inside, outside = np.flatnonzero(columns >= 0), np.flatnonzero(columns < 0)
        noisy = discrete_laplace(rate, size * len(focus), source)
        noisy[groups[inside] * len(focus) + columns[inside]] += summary.weights[inside]

        cells, values = np.zeros((2, 0), np.int64)
        if len(focus) < width:
            least, occupied = math.ceil(PEAK / rate), groups[outside] * width + summary.bins[outside]
            cells, values = laplace_peaks(rate, least, size * width, source)
            empty = (column[cells % width] < 0) & ~np.isin(cells, occupied)
            own = summary.weights[outside] + discrete_laplace(rate, len(outside), source)
            cells, values = np.append(cells[empty], occupied[own >= least]), np.append(values[empty], own[own >= least])
        peaks = sparse.coo_array((np.asarray(values * rate, np.float64), np.divmod(cells, width)), (size, width))
        weights = np.asarray(noisy * rate, np.float64).reshape(size, len(focus))
        return NoisyLadder(self.statistic, rungs, self.eps, focus, weights, peaks.tocsr())  # in order of rung alone
