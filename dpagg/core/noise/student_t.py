"""Student's T noise."""

import math

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import Noise

D = 3  # the fewest degrees of freedom with a finite variance


class StudentT(Noise):
    """ε-DP when eps = (d + 1) t + s (d + 1) / (2 sqrt d)."""

    name = "student_t"
    uniforms = 2

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return eps / (D + 1)

    @property
    def s(self) -> float:
        return (self.eps - (D + 1) * self.t) * 2 * math.sqrt(D) / (D + 1)

    def draw(self, *u: Interval) -> Interval:
        """Bailey's polar form."""
        return ((u[0].log() * -2 / D).expm1() * D).sqrt() * u[1].cos_pi()
