"""What a release costs, in exact arithmetic."""

from dataclasses import dataclass
from decimal import ROUND_DOWN, Context
from fractions import Fraction


@dataclass(frozen=True)
class Cost:
    """A release that is (epsilon, delta)-DP and also delta-approximately rho-zCDP.

    `epsilon` is None when only the zCDP statement holds, so such a release cannot be booked as ε-DP.
    """

    epsilon: Fraction | None = Fraction(0)
    rho: Fraction = Fraction(0)
    delta: Fraction = Fraction(0)

    @staticmethod
    def of_epsilon(eps: Fraction, delta: Fraction = Fraction(0)) -> "Cost":
        """(ε, δ)-DP implies δ-approximate (ε²/2)-zCDP (Bun and Steinke 2016)."""
        return Cost(eps, eps**2 / 2, delta)

    @staticmethod
    def of_rho(rho: Fraction) -> "Cost":
        return Cost(None, rho)

    def __add__(self, other: "Cost") -> "Cost":
        """Sequential composition: each measure adds up."""
        eps = None if self.epsilon is None or other.epsilon is None else self.epsilon + other.epsilon
        return Cost(eps, self.rho + other.rho, self.delta + other.delta)

    def __str__(self) -> str:
        main = f"ρ {figure(self.rho)}" if self.epsilon is None else f"ε {figure(self.epsilon)}"
        return f"{main}, δ {figure(self.delta)}" if self.delta else main


def figure(amount: Fraction | float, *, down: bool = False) -> str:
    """An amount as messages show it. What is left of a budget is rounded `down`, so that it can be typed and spent."""
    if down:
        amount = float(Context(12, ROUND_DOWN).create_decimal(str(float(amount))))
    return f"{float(amount):.12g}"
