"""Arsinh-normal noise."""

import math

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import ConcentratedNoise, last_true, normal

SIGMA = 2 / math.sqrt(3)


def _spent_on_smoothing(t: float) -> float:
    return math.sqrt(t * (t / SIGMA**2 + 1 / SIGMA + 2))


class ArsinhNormal(ConcentratedNoise):
    """sinh(σ Normal) / σ. It is (eps² / 2)-zCDP when eps = sqrt(t (t/σ² + 1/σ + 2)) + s (2 / (3σ) + σ / 2)."""

    name = "arsinh_normal"
    uniforms = 2

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return last_true(lambda t: _spent_on_smoothing(t) < eps, 0, eps * SIGMA)

    @property
    def s(self) -> float:
        return (self.eps - _spent_on_smoothing(self.t)) / (2 / (3 * SIGMA) + SIGMA / 2)

    def draw(self, *u: Interval) -> Interval:
        x = normal(u[0], u[1]) * SIGMA
        return (x.expm1() - (-x).expm1()) / (2 * SIGMA)
