"""The trimmed mean, with noise scaled to its smooth sensitivity (Bun and Steinke 2019)."""

import math
from dataclasses import dataclass

from dpagg.core import arguments, sensitivity
from dpagg.core.aggregates.base import Aggregate
from dpagg.core.grid import Floats, Grid
from dpagg.core.noise import calibrate
from dpagg.core.noise.base import Noise
from dpagg.core.sampling import Source
from dpagg.core.summary import Summary

# The default trim makes t m this large. The bounds then weigh exp(-14), under a millionth, in S.
DECAY = 14


@dataclass(frozen=True)
class TrimmedMean(Aggregate):
    """The trim, the smoothing and the noise come from public values only, never from a group's size."""

    trim: int
    noise: Noise

    name = "trimmed_mean"
    options = ("trim", "smoothing", "noise", "delta")

    @classmethod
    def build(cls, parts: int = 1, **given: object) -> "TrimmedMean":
        eps, grid = arguments.epsilon(given["eps"]), Grid.between(given["a"], given["b"])
        delta = arguments.probability("delta", given.get("delta", 0))
        noise = calibrate(given.get("noise", "polyplace"), eps / parts, delta / parts, given.get("smoothing"))
        trim = arguments.whole("trim", given.get("trim", math.ceil(DECAY / noise.t - 1e-6) or 1), 0)
        depth = arguments.tail(trim + 1, "Set a smaller trim, or raise eps or smoothing.")
        return cls(noise.cost(eps, delta), grid, depth, trim, noise)

    def _release(self, summary: Summary, source: Source) -> Floats:
        statistic = sensitivity.trimmed_mean(summary, self.grid.width, self.trim, self.noise.t)
        return self.grid.values(self.noise.add(statistic, source, self.grid.width))
