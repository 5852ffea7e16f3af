"""The median and other quantiles, by the exponential mechanism over every number that Ranks can hold."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpagg.core import arguments
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.cost import Cost
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Bounds, Floats, Ints
from dpagg.core.measurements import NoisyQuantile
from dpagg.core.noise.base import rounded_down
from dpagg.core.noise.choice import choose
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.summaries.histogram import Histogram
from dpagg.core.summaries.ranks import Ranks
from dpagg.errors import ArgumentError

PARTS = 1024  # of a rank
# Of eps: for the count, for the value, and for each end of the interval.
SHARES = {False: ("0.25", "0.75", "0"), True: ("0.15", "0.45", "0.2")}
# How many bins from the value an end of its interval may be. With so few choices, the ends can lie close.
DISTANCES = np.unique(np.append(0, np.ceil(2 ** (np.arange(58) / 3)))).astype(np.int64)
_BEYOND = 2**50  # more weight than any group has


@dataclass(frozen=True)
class Quantile(Aggregate):
    """A noisy count and one or three draws, in sequence. Each draw is `eps`-DP for its share of eps.

    A candidate's penalty is how far the target rank lies outside the ranks that it occupies. A row moves those by
    0 or 1 and the target by q, so a penalty changes by at most max(q, 1 - q).
    """

    scheme: Ranks
    q: Fraction
    eps: tuple[float, ...]
    confidence: float | None

    @staticmethod
    def of(q: Fraction, eps: Fraction, bounds: Bounds, confidence: float | None, parts: int = 1) -> "Quantile":
        each = tuple(rounded_down(Fraction(part) * eps / parts) for part in SHARES[bool(confidence)])
        return Quantile(Cost.of_epsilon(eps), Ranks(bounds), q, each, confidence)

    def _measure(self, summary: Histogram, source: Source, focus: Ints | None) -> NoisyQuantile:
        (count_eps, value_eps, end_eps), ranks = self.eps, self.scheme
        runs, rows = _Runs.of(summary, ranks.bins), np.diff(np.append(0, np.cumsum(summary.weights))[summary.starts])
        count = rows + discrete_laplace(count_eps, len(summary), source)
        target = (rows.astype(object) * (PARTS * self.q.numerator) // self.q.denominator).astype(np.int64)
        chosen, ends = runs.draw(target, self._rate(value_eps), source), None
        if self.confidence:
            # An end on the wrong side has a penalty of at least k, and some end has none.
            rate = self._rate(end_eps)
            k = math.ceil(math.log(2 * len(DISTANCES) / (1 - self.confidence)) / rate) + PARTS
            low, high = (_end(summary, ranks, chosen, target + side * k, side, rate, source) for side in (-1, 1))
            ends = low, high
        # With this many rows, a value beyond all of them comes out less than once in 100.
        needed = math.log(100 * ranks.bins) / (self._rate(value_eps) * PARTS * float(min(self.q, 1 - self.q)))
        return NoisyQuantile(ranks.values(chosen), ends, ranks.bounds, count, 1 / count_eps, needed)

    def _rate(self, eps: float) -> float:
        """The target is in whole parts, so it moves by q PARTS rounded up or down."""
        return eps / (2 * math.ceil(PARTS * max(self.q, 1 - self.q)))


@dataclass(frozen=True, eq=False, repr=False)
class _Runs:
    """Each group's bins in runs that occupy the same ranks, from `below` to `through`."""

    starts: Ints
    sizes: Ints
    below: Ints
    through: Ints

    @staticmethod
    def of(summary: Histogram, bins: int) -> "_Runs":
        """The first bin, then a gap and a bin in turn. The first and last bins occupy all ranks beyond the values."""
        stops = np.insert(summary.bins, summary.starts[1:], bins - 1)
        weights = np.insert(summary.weights, summary.starts[1:], 0)
        first = summary.starts + np.arange(len(summary) + 1)
        running = np.append(0, np.cumsum(weights))
        through = running[1:] - np.repeat(running[first[:-1]], np.diff(first))
        before = np.roll(stops, 1)
        before[first[:-1]] = 0
        below = through - weights
        through[first[1:] - 1] = _BEYOND

        def in_turn(lowest: int, gaps: Ints, own: Ints) -> Ints:
            return np.insert(np.column_stack((gaps, own)).ravel(), 2 * first[:-1], lowest)

        sizes = in_turn(1, stops - before - 1, np.ones_like(stops))
        ranks = PARTS * in_turn(-_BEYOND, below, below), PARTS * in_turn(0, below, through)
        return _Runs(2 * first + np.arange(len(first)), sizes, *ranks)

    def draw(self, target: Ints, rate: float, source: Source) -> Ints:
        targets = np.repeat(target, np.diff(self.starts))
        penalties = np.maximum(self.below - targets, targets - self.through).clip(min=0)
        return choose(self.starts, self.sizes, penalties, rate, source)


def _end(
    summary: Histogram, ranks: Ranks, chosen: Ints, target: Ints, side: int, rate: float, source: Source
) -> Floats:
    """One end of the interval. A candidate is a stretch of bins, and stands for its outer edge.

    The stretches depend only on the value, which has been released. The first takes in all the other side too.
    """
    edges = chosen[:, None] + side * DISTANCES
    edges, running = edges.clip(0, ranks.bins - 1), np.append(0, np.cumsum(summary.weights))
    cells, own = summary.groups * ranks.bins + summary.bins, np.arange(len(summary))[:, None] * ranks.bins
    outer = running[np.searchsorted(cells, own + edges + (side > 0))] - running[summary.starts[:-1], None]
    outer[edges == (ranks.bins - 1 if side > 0 else 0)] = side * _BEYOND
    inner = np.pad(outer[:, :-1], ((0, 0), (1, 0)), constant_values=-side * _BEYOND)
    sizes = (inner != side * _BEYOND).astype(np.int64)
    below, through = (inner, outer)[::side]
    runs = _Runs(
        np.arange(len(summary) + 1) * len(DISTANCES), sizes.ravel(), PARTS * below.ravel(), PARTS * through.ravel()
    )
    return ranks.values(edges[np.arange(len(summary)), runs.draw(target, rate, source)], side)


def build(parts: int, q: object, eps: object, a: object = None, b: object = None, confidence: float = 0) -> Quantile:
    share, epsilon = arguments.exact("q", q), arguments.epsilon(eps)
    if not 0 < share < 1:
        raise ArgumentError(f"q must be strictly between 0 and 1, such as 0.9, not {q}. It comes before eps.")
    return Quantile.of(share, epsilon, arguments.optional_bounds(a, b), confidence or None, parts)


def build_median(parts: int, eps: object, a: object = None, b: object = None, confidence: float = 0) -> Quantile:
    return build(parts, 0.5, eps, a, b, confidence)


QUANTILE = Function("quantile", build, ("q", "eps"), ("a", "b"), measures_interval=True)
MEDIAN = Function("median", build_median, optional=("a", "b"), measures_interval=True)
