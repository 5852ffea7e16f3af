"""The trimmed mean, with noise scaled to its smooth sensitivity (Bun and Steinke 2019)."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from dpagg.core import arguments, sensitivity
from dpagg.core.aggregates.base import Aggregate, Function
from dpagg.core.exact.sampling import Source
from dpagg.core.grid import Floats, Grid, Ints
from dpagg.core.measurements import NoisyScale, NoisyTrimmedMean
from dpagg.core.noise import calibrate
from dpagg.core.noise.base import Noise, rounded_down
from dpagg.core.noise.discrete import discrete_laplace
from dpagg.core.summaries.tails import Tails
from dpagg.core.summaries.tails_builder import TailsScheme
from dpagg.errors import ArgumentError

# The default trim makes t m this large. The bounds then weigh exp(-14), under a millionth, in S.
DECAY = 14
SCALE_SHARE, LEVELS = Fraction(1, 4), 256  # of eps, for the smooth bound; and the levels of its logarithm in each t


@dataclass(frozen=True)
class TrimmedMean(Aggregate):
    """The trim, the smoothing and the noise come from public values only, never from a group's size."""

    scheme: TailsScheme
    trim: int
    noise: Noise
    bounds: tuple[float, float]
    scale_eps: float  # spent on the smooth bound, for an interval; or 0

    def _measure(self, summary: Tails, source: Source, focus: Ints | None) -> NoisyTrimmedMean:
        grid = self.scheme.grid
        statistic = sensitivity.trimmed_mean(summary, grid.width, self.trim, self.noise.t)
        values = grid.values(self.noise.add(statistic, source, grid.width))
        return NoisyTrimmedMean(values, self.trim, self._scale(statistic.bound, source) if self.scale_eps else None)

    def _scale(self, bound: Floats, source: Source) -> NoisyScale:
        """A row moves ln S by at most t, so it moves the level by at most LEVELS, plus 2 for rounding."""
        unit, rate = self.noise.t / LEVELS, self.scale_eps / (LEVELS + 2)
        levels = np.floor(np.log(bound) / unit).astype(np.int64) + discrete_laplace(rate, len(bound), source)
        noise, step = self.noise, self.scheme.grid.step
        return NoisyScale(np.multiply(levels + 2, unit), unit / rate, noise.eps, noise.t, step, self.bounds)


def build(parts: int, eps: object, a: object, b: object, confidence: float = 0, **options: object) -> TrimmedMean:
    epsilon, bounds = arguments.epsilon(eps), arguments.bounds(a, b)
    delta = arguments.probability("delta", options.get("delta", 0))
    noise = calibrate(options.get("noise", "polyplace"), epsilon / parts, delta / parts, options.get("smoothing"))
    scale_eps = SCALE_SHARE * epsilon / parts if confidence else Fraction(0)
    if confidence:
        if noise.name != "polyplace":
            raise ArgumentError(
                f"confidence works with the default noise, and not {noise.name}. Leave one of them out."
            )
        noise = calibrate(noise.name, epsilon / parts - scale_eps, delta, noise.t)
    trim = arguments.whole("trim", options.get("trim", math.ceil(DECAY / noise.t - 1e-6) or 1), 0)
    scheme = TailsScheme(Grid.of(*bounds), arguments.tail(trim + 1, "Set a smaller trim, or raise eps or smoothing."))
    return TrimmedMean(noise.cost(epsilon, delta), scheme, trim, noise, bounds, rounded_down(scale_eps))


TRIMMED_MEAN = Function(
    "trimmed_mean", build, ("eps", "a", "b"), options=("trim", "smoothing", "noise", "delta"), measures_interval=True
)
