"""The rules of one account, in exact arithmetic and with no I/O."""

import math
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Literal

from dpagg.core.arguments import MIN_EPS
from dpagg.core.cost import Cost, figure
from dpagg.errors import ArgumentError, BudgetExceededError, UnsupportedQueryError

Measure = Literal["epsilon", "rho"]
SYMBOL = {"epsilon": "ε", "rho": "ρ"}
_LEAST = {"epsilon": MIN_EPS, "rho": MIN_EPS**2 / 2}  # what the cheapest call costs


@dataclass(frozen=True)
class Budget:
    measure: Measure
    amount: Fraction
    delta: Fraction

    def __str__(self) -> str:
        return f"{SYMBOL[self.measure]} {figure(self.amount)}, δ {figure(self.delta)}"


@dataclass(frozen=True)
class Balance:
    """One table's account. `budget`, `remaining` and `delta_budget` are None when there is no cap.

    `remaining` can always be spent: it is rounded down, and is 0 when it would pay for no call.
    """

    measure: Measure
    budget: float | None
    spent: float
    remaining: float | None
    delta_budget: float | None
    delta_spent: float
    releases: int


@dataclass(frozen=True)
class Account:
    name: str
    budget: Budget | None = None
    spent: Cost = field(default_factory=Cost)
    releases: int = 0
    unit: str | None = None  # the column that identifies a person; None protects rows
    labels: frozenset[str] = frozenset()  # the names, spelt like relative paths, that it has been used under

    def with_budget(self, budget: Budget) -> "Account":
        if budget.measure == "epsilon" and self.spent.epsilon is None:
            raise ArgumentError(
                f"{self.name} holds a release with only a ρ (zCDP) guarantee, which an ε budget cannot "
                "account for. Use set_budget(table, rho=...)."
            )
        return replace(self, budget=budget)

    def after(self, cost: Cost, unit: str | None) -> "Account":
        """The account once it has paid for one more release, or a refusal."""
        if (self.releases or self.unit is not None) and unit != self.unit:
            raise UnsupportedQueryError(
                f"The account {self.name} protects {_who(self.unit)}, and this query protects {_who(unit)}. "
                f"The two do not add up. Use protect(..., unit={self.unit!r}), or a separate ledger."
            )
        if self.budget is not None:
            self._check(self.budget, cost)
        return replace(self, spent=self.spent + cost, releases=self.releases + 1, unit=unit)

    def _check(self, budget: Budget, cost: Cost) -> None:
        needed, spent = getattr(cost, budget.measure), getattr(self.spent, budget.measure)
        if needed is None or spent is None:
            raise UnsupportedQueryError(
                f"{self.name} has an ε budget, and this noise gives only a ρ (zCDP) guarantee. Use the "
                "default noise, or give the table a ρ budget with set_budget(table, rho=...)."
            )
        for symbol, name, cap, left, amount, least in (
            (SYMBOL[budget.measure], "eps", budget.amount, budget.amount - spent, needed, _LEAST[budget.measure]),
            ("δ", "delta", budget.delta, budget.delta - self.spent.delta, cost.delta, Fraction(0)),
        ):
            if amount > left:
                usable = _usable(left, least)
                fix = f"Lower {name}, or raise" if usable else "To go on, raise"
                raise BudgetExceededError(
                    f"{self.name} has {symbol} {figure(usable, down=True)} left of its budget of {figure(cap)}, and "
                    f"this query needs {figure(amount)}. It is short by {figure(amount - left)}. {fix} the budget "
                    f"with set_budget(table, {budget.measure}=..., delta=...)."
                )

    def balance(self) -> Balance:
        cap = self.budget
        if cap and getattr(self.spent, cap.measure) is None:  # in a pool, which then refuses every query
            cap = Budget("rho", Fraction(0), cap.delta)
        measure: Measure = cap.measure if cap else "rho" if self.spent.epsilon is None else "epsilon"
        spent = getattr(self.spent, measure)
        return Balance(
            measure=measure,
            budget=float(cap.amount) if cap else None,
            spent=float(spent),
            remaining=_usable(cap.amount - spent, _LEAST[measure]) if cap else None,
            delta_budget=float(cap.delta) if cap else None,
            delta_spent=float(self.spent.delta),
            releases=self.releases,
        )


def _usable(left: Fraction, least: Fraction) -> float:
    """The largest double that, read as the decimal that it prints as, is at most what is left."""
    usable = float(left) if left >= least else 0.0
    return math.nextafter(usable, 0) if Fraction(str(usable)) > left else usable


def _who(unit: str | None) -> str:
    return "single rows" if unit is None else f"persons identified by {unit}"
