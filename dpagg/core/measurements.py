"""What the mechanisms release: noisy numbers and public parameters. Anything at all may be done with them."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from dpagg.core.grid import Floats, Ints


@dataclass(frozen=True, eq=False)
class NoisyValue:
    """For each group, the answer itself."""

    values: NDArray[Any]


@dataclass(frozen=True, eq=False)
class NoisyPair:
    """Each group's weight on the two bounds, in units of the noise's scale."""

    bounds: tuple[float, float]
    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False)
class Rungs:
    """Rung k stands for the value anchor + unit * offsets[k]. The offsets ascend, and one of them is 0."""

    anchor: float
    unit: float
    offsets: Floats
    bounds: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class NoisyLadder:
    """Each group's weight on each rung, in units of the noise's scale, in which one row weighs `row`.

    `weights` has the rungs in `focus`. Of the others, the sparse matrix `peaks` has the weights that stand out.
    """

    statistic: Literal["mean", "sum"]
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


Measurement = NoisyValue | NoisyPair | NoisyLadder
