"""Uniform log-normal noise."""

import math

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import ConcentratedNoise, normal

SIGMA = math.sqrt(2)  # the least that the proof allows; this double is just above the true root


class UniformLogNormal(ConcentratedNoise):
    """Uniform(-1, 1) · exp(σ Normal). It is (eps² / 2)-zCDP when eps = t / σ + s exp(1.5 σ²) sqrt(2 / (π σ²))."""

    name = "uniform_lognormal"
    uniforms = 3

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return eps * SIGMA

    @classmethod
    def default_smoothing(cls, eps: float, delta: float) -> float:
        return eps / 5

    @property
    def s(self) -> float:
        return (self.eps - self.t / SIGMA) * math.exp(-1.5 * SIGMA**2) * math.sqrt(math.pi * SIGMA**2 / 2)

    def draw(self, *u: Interval) -> Interval:
        return u[0] * (normal(u[1], u[2]) * SIGMA).exp()
