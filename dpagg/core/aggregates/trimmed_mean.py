"""The trimmed mean, with noise scaled to its smooth sensitivity (Bun and Steinke 2019)."""

import math
from dataclasses import dataclass

from dpagg.core import arguments, sensitivity
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Grid, Ints
from dpagg.core.measurements import NoisyValue
from dpagg.core.noise import calibrate
from dpagg.core.noise.base import Noise
from dpagg.core.summaries.tails import Tails
from dpagg.core.summaries.tails_builder import TailsScheme

# The default trim makes t m this large. The bounds then weigh exp(-14), under a millionth, in S.
DECAY = 14


@dataclass(frozen=True)
class TrimmedMean(Aggregate):
    """The trim, the smoothing and the noise come from public values only, never from a group's size."""

    scheme: TailsScheme
    trim: int
    noise: Noise

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisyValue:
        grid = self.scheme.grid
        statistic = sensitivity.trimmed_mean(summary, grid.width, self.trim, self.noise.t)
        return NoisyValue(grid.values(self.noise.add(statistic, source, grid.width)))


def build(parts: int, eps: object, a: object, b: object, **options: object) -> TrimmedMean:
    epsilon, grid = arguments.epsilon(eps), Grid.of(*arguments.bounds(a, b))
    delta = arguments.probability("delta", options.get("delta", 0))
    noise = calibrate(options.get("noise", "polyplace"), epsilon / parts, delta / parts, options.get("smoothing"))
    trim = arguments.whole("trim", options.get("trim", math.ceil(DECAY / noise.t - 1e-6) or 1), 0)
    depth = arguments.tail(trim + 1, "Set a smaller trim, or raise eps or smoothing.")
    return TrimmedMean(noise.cost(epsilon, delta), TailsScheme(grid, depth), trim, noise)


TRIMMED_MEAN = Function("trimmed_mean", build, ("eps", "a", "b"), options=("trim", "smoothing", "noise", "delta"))
