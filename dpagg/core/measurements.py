"""What the mechanisms release: noisy numbers and public parameters. Anything at all may be done with them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dpagg.core.grid import Floats, Ints

Statistic = Literal["mean", "sum", "var", "stddev"]


@dataclass(frozen=True, eq=False)
class NoisyCount:
    """Each group's count, plus discrete Laplace noise at `eps`."""

    counts: Ints
    eps: float


@dataclass(frozen=True, eq=False)
class NoisySum:
    """Each group's sum, plus Laplace noise of this `scale`."""

    sums: Floats
    scale: float
    eps: float


@dataclass(frozen=True, eq=False)
class NoisyScale:
    """The log of each group's smooth bound, in cells of `step`, plus Laplace noise of scale `noise`, or a little more.

    That bound scaled PolyPlace noise with the parameters `eps` and `t`.
    """

    log_scales: Floats
    noise: float
    eps: float
    t: float
    step: float
    bounds: tuple[float, float]


@dataclass(frozen=True, eq=False)
class NoisyTrimmedMean:
    values: Floats
    trim: int
    spread: NoisyScale | None


@dataclass(frozen=True, eq=False)
class NoisyQuantile:
    """A draw near the quantile, maybe one on each side of it, and a noisy count. A draw is sound from `needed` rows."""

    values: Floats
    ends: tuple[Floats, Floats] | None
    bounds: tuple[float, float] | None
    counts: Ints
    count_scale: float
    needed: float


@dataclass(frozen=True, eq=False)
class NoisyPair:
    """Each group's weight on the two bounds, in units of the noise's scale. Values were rounded to `step`."""

    bounds: tuple[float, float]
    step: float
    lower: Floats
    upper: Floats
    eps: float


@dataclass(frozen=True, eq=False)
class Rungs:
    """Rung k stands for the value anchor + unit * offsets[k]. The offsets ascend, and one of them is 0.

    With `counts`, the values are numbers of rows, so the lower a rung the likelier it is to be in use.
    """

    anchor: float
    unit: float
    offsets: Floats
    bounds: tuple[float, float] | None
    counts: bool = False

    @property
    def open_ends(self) -> list[int]:
        """The rungs that also hold whatever lies beyond them."""
        return [] if self.bounds else [place for place in (0, len(self.offsets) - 1) if self.offsets[place]]


@dataclass(frozen=True, eq=False)
class NoisyLadder:
    """Each group's weight on each rung, in units of the noise's scale, in which one row weighs `row`.

    `weights` has the rungs in `focus`. Of the others, the sparse matrix `peaks` has the weights that stand out.
    """

    statistic: Statistic
    rungs: Rungs
    row: float
    focus: Ints
    weights: Floats
    peaks: Any

    def whole(self, groups: Ints | slice = slice(None)) -> Floats:
        """These groups' weights on every rung, with 0 for those that did not stand out."""
        if len(self.focus) == len(self.rungs.offsets):
            return self.weights[groups]
        weights: Floats = self.peaks[groups].toarray().astype(np.float64)
        weights[:, self.focus] = self.weights[groups]
        return weights


Measurement = NoisyCount | NoisySum | NoisyPair | NoisyTrimmedMean | NoisyQuantile | NoisyLadder
