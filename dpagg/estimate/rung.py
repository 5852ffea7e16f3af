"""What one rung's noisy weight says, given the weight that was expected there. It is tabulated once for each eps.

A weight that is expected to be m is gamma distributed around that: rows come one at a time, and no group has quite
the shape that it was expected to. One weight in twenty is far more loosely tied.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from dpagg.core.grid import Floats, Ints

GRAIN, LOOSENESS = 0.8, 0.25  # the variance is GRAIN * row * m + (LOOSENESS * m)**2
MOST = 7000.0

_WIDE = 24  # from here on, bins are wider than the noise: a weight keeps its digits, and the table has a correction
_EDGES = np.concatenate((np.arange(0, _WIDE, 0.25), _WIDE * 1.06 ** np.arange(99)))
_CENTRES = np.append(0, (_EDGES[1:] + _EDGES[:-1]) / 2)  # below 0, a noisy weight says no more than at 0
_BINS = np.searchsorted(_EDGES, np.arange(-0.125, MOST, 0.25))
_LEAST, _RATIO, _LEVELS = 1e-4, 1.3, 72


@dataclass(frozen=True, eq=False)
class Tables:
    """Indexed by the bin of a noisy weight, and the level of the expected one."""

    log_likelihood: Floats
    correction: Floats
    variance: Floats


def bins(noisy: Floats) -> tuple[Ints, Floats]:
    """The bin of each weight, and what its correction is added to."""
    found = _BINS[(noisy * 4 + 1).clip(0, len(_BINS) - 1).astype(np.int64)]
    return found, np.where(noisy >= _WIDE, noisy, 0)


def levels(expected: Floats) -> Ints:
    steps = np.log(np.maximum(expected, 1e-99) / _LEAST) / np.log(_RATIO)
    found: Ints = (np.rint(steps) + 1).clip(0, _LEVELS).astype(np.int64)
    return found


@lru_cache(maxsize=32)
def tables(row: float) -> Tables:
    edges = np.concatenate(([0, 0.02, 0.1], _EDGES[1:]))
    weight, half = np.append(0, (edges[2:] + edges[1:-1]) / 2), np.diff(edges) / 2
    expected = _LEAST * _RATIO ** np.arange(_LEVELS)[:, None]

    def gamma(mean: Floats, scale: Floats) -> Floats:
        mass: Floats = np.diff(special.gammainc(mean / scale, edges / scale))
        return mass

    scale = GRAIN * min(row, 4) + LOOSENESS**2 * expected
    prior = 0.95 * gamma(expected, scale) + 0.05 * gamma(1.5 * expected, scale + expected + 6)
    prior = np.vstack((weight == 0, prior)) + 2e-13 * half * (weight > 20)  # a huge weight is believed anywhere

    distance = abs(_CENTRES[:, None] - weight)
    noise = (_laplace_below(half - distance) - _laplace_below(-half - distance)) / (2 * half)
    likelihood, first, second = (noise @ (prior * weight**power).T for power in range(3))
    mean, centre = first / likelihood, _CENTRES[:, None]
    variance = second / likelihood - mean**2
    # In the wide bins, the posterior is the noise, moved along the slope of the prior.
    wide, slope = centre > _WIDE, np.gradient(np.log(likelihood), _CENTRES, axis=0)
    mean, variance = np.where(wide, centre + (2 * slope).clip(-2, 2), mean), np.where(wide, 2, variance)
    mean[~wide[:, 0], 0] = variance[~wide[:, 0], 0] = 0  # exactly, for this rung may be far larger than the rest
    return Tables(np.log(likelihood), mean - centre * wide, variance.clip(min=0))


def _laplace_below(z: Floats) -> Floats:
    tail = np.exp(-abs(z)) / 2
    return np.where(z < 0, tail, 1 - tail)
