"""PolyPlace noise (Hladík and Tětek 2024), the default."""

from dpagg.core.exact.interval import Interval
from dpagg.core.noise.base import Noise


class PolyPlace(Noise):
    """ε-DP. With α = eps / t and w = t |z|, the density is proportional to (1 - w)^(α-1) up to w = 1/α,
    and goes on as (1 + w)^(-α-1).

    Moving the centre by S and the log-scale by t changes the log density at a rate of at most eps, at
    every z. The variance is finite for α > 2.
    """

    name = "polyplace"
    uniforms = 1

    @classmethod
    def max_smoothing(cls, eps: float, delta: float) -> float:
        return eps / 2

    @property
    def s(self) -> float:
        return 1.0

    def draw(self, *u: Interval) -> Interval:
        """Invert the survival function. `inner` and `outer` are α times the masses of the two pieces."""
        alpha = u[0].precision.exactly(self.eps / self.t)
        knee = 1 / alpha
        log_drop = (-knee).log1p()
        inner = -(log_drop * alpha).expm1()
        outer = (log_drop * (alpha - 1)).exp() * (1 + knee)
        mass = inner + outer
        # How far w gets within each piece. One of the two is always at an end, so no branch is needed.
        up_to_knee = -((-((1 - u[0]) * mass).at_most(inner)).log1p() / alpha).expm1()
        beyond = (-(u[0] * (mass / outer)).at_most(1).log() / alpha).expm1() * (1 + knee)
        return (up_to_knee + beyond) / self.t
