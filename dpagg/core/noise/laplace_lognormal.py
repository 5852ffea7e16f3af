"""Laplace log-normal noise."""

import math
from functools import cached_property

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import ConcentratedNoise, last_true, normal


class LaplaceLogNormal(ConcentratedNoise):
    """Laplace · exp(σ Normal). It is (eps² / 2)-zCDP when eps = t / σ + s exp(1.5 σ²), for any σ."""

    name = "laplace_lognormal"
    uniforms = 3

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        """Any t is private, but beyond this the scale passes exp(150)."""
        return 10 * eps

    @classmethod
    def default_smoothing(cls, eps: float, delta: float) -> float:
        return eps / 10

    @cached_property
    def sigma(self) -> float:
        """The σ that gives the least variance."""
        ratio = self.t / self.eps
        return last_true(lambda sigma: 5 * sigma**3 / ratio - 5 * sigma**2 < 1, ratio, max(2 * ratio, 1))

    @property
    def s(self) -> float:
        return (self.eps - self.t / self.sigma) * math.exp(-1.5 * self.sigma**2)

    def draw(self, *u: Interval) -> Interval:
        return u[0].log() * (normal(u[1], u[2]) * self.sigma).exp()
