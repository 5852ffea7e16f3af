"""What every smooth-sensitivity noise provides, and the one place where it is added."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from dpagg.core.cost import Cost
from dpagg.core.exact.interval import Interval
from dpagg.core.exact.sampling import Source, exact_floor, signs, words
from dpagg.core.grid import Exact, Ints
from dpagg.core.sensitivity import Statistic


def rounded_down(amount: Fraction) -> float:
    """A double far enough below `amount` to absorb the rounding in any calibration."""
    return float(amount) * (1 - 2.0**-32)


@dataclass(frozen=True)
class Noise(ABC):
    """Noise Z / s such that f + S Z / s has the guarantee `cost`, for any t-smooth bound S of f."""

    eps: float
    t: float
    delta: float = 0.0

    name: ClassVar[str]
    uniforms: ClassVar[int]
    max_delta: ClassVar[float] = 0.0  # zero for a noise that takes no delta

    @staticmethod
    def cost(eps: Fraction, delta: Fraction) -> Cost:
        """The guarantee, which is also what the ledger is charged."""
        return Cost.of_epsilon(eps, delta)

    @classmethod
    @abstractmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        """The calibration is valid for t below this."""

    @classmethod
    def default_smoothing(cls, eps: float, delta: float) -> float:
        """Larger t needs less trimming and more noise. This fraction of the range balances the two."""
        return 0.4 * cls.max_smoothing(eps, delta)

    @property
    @abstractmethod
    def s(self) -> float: ...

    @abstractmethod
    def draw(self, *u: Interval) -> Interval:
        """Z up to a random sign, as a function of independent uniform numbers."""

    def add(self, statistic: Statistic, source: Source, limit: int | None = None) -> Exact:
        """The real number f + S Z / s rounded to the nearest cell, and clamped to [0, limit] if given.

        Rounding and clamping only post-process the ideal release, so its guarantee carries over exactly.
        """
        whole, s = statistic.whole, self.s
        scale = statistic.bound * signs(source, len(whole))

        def offset(rows: Ints, *u: Interval) -> Interval:
            fraction = u[0].precision.exactly(statistic.remainder[rows]) / statistic.divisor[rows]
            value = self.draw(*u) * scale[rows] / s + (fraction + 0.5)
            return value if limit is None else value.at_least(-whole[rows]).at_most(limit - whole[rows])

        noisy: Exact = whole + exact_floor(offset, words(source, self.uniforms, len(whole)), source)
        return noisy if limit is None else noisy.astype(np.int64)


class ConcentratedNoise(Noise):
    """A noise that gives zCDP and no ε."""

    @staticmethod
    def cost(eps: Fraction, delta: Fraction) -> Cost:
        return Cost.of_rho(eps**2 / 2)


def normal(u: Interval, v: Interval) -> Interval:
    """A standard normal number, by the Box-Muller transform."""
    return (u.log() * -2).sqrt() * v.cos_pi()


def last_true(holds: Callable[[float], bool], low: float, high: float) -> float:
    """Bisect for the point in [low, high] up to which a condition holds."""
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if holds(middle) else (low, middle)
    return low
