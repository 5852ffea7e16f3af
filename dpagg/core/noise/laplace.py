"""Laplace noise."""

import math

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import Noise, last_true


def _spent_on_smoothing(t: float, delta: float) -> float:
    return math.expm1(t) * -math.log(delta) - t


class Laplace(Noise):
    """(ε, δ)-DP when eps = s + (exp(t) - 1) ln(1/δ) - t, for δ below exp(-2)."""

    name = "laplace"
    uniforms = 1
    max_delta = math.exp(-2)

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return last_true(lambda t: _spent_on_smoothing(t, delta) < eps, 0, math.log1p(eps))

    @property
    def s(self) -> float:
        return self.eps - _spent_on_smoothing(self.t, self.delta)

    def draw(self, *u: Interval) -> Interval:
        return u[0].log()
