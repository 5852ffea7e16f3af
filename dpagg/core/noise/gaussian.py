"""Gaussian noise."""

import math
from fractions import Fraction

from dpagg.core.cost import Cost
from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import Noise, last_true, normal

OMEGA = 10


def _gamma(t: float) -> float:
    return 1 + OMEGA * math.expm1(-2 * t)


class Gaussian(Noise):
    """(eps² / 2, ω)-truncated CDP when eps² / 2 = s² / (2γ) + t² / γ², with γ = 1 - ω (1 - exp(-2t)).

    The paper's formula has t where this has 2t. Its lemma is about variances that differ by exp(t), but a
    t-smooth bound moves the deviation by that much, and so the variance by exp(2t).
    """

    name = "gaussian"
    uniforms = 2
    max_delta = 1.0

    @staticmethod
    def cost(eps: Fraction, delta: Fraction) -> Cost:
        """Truncated CDP is weaker than zCDP, so it is charged as the (ε, δ) that it implies, rounded up."""
        rho, log_term = float(eps) ** 2 / 2, -math.log(delta)
        alpha = min(1 + math.sqrt(log_term / rho), OMEGA)
        implied = (rho * alpha + log_term / (alpha - 1)) * (1 + 2.0**-32)
        return Cost.of_epsilon(Fraction(math.ceil(implied * 10**6), 10**6), delta)

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return last_true(lambda t: t * math.sqrt(2) < eps * _gamma(t), 0, 1 / OMEGA)

    @property
    def s(self) -> float:
        gamma = _gamma(self.t)
        return math.sqrt(max(gamma * self.eps**2 - 2 * self.t**2 / gamma, 0))

    def draw(self, *u: Interval) -> Interval:
        return normal(u[0], u[1])
