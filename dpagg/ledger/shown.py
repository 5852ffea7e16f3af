"""What a ledger shows of itself. It is imported only when a ledger is shown."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dpagg.core.cost import figure
from dpagg.display.cards import Card, Section, shortened
from dpagg.display.plots import Spending, plot_spending
from dpagg.ledger.account import SYMBOL, Balance
from dpagg.ledger.events import Event

RECENT, MAX_ACCOUNTS = 5, 20


def card(path: Path | None, balances: Mapping[str, Balance], events: Callable[[str, int], Sequence[Event]]) -> Card:
    sections = [budget_section(name, balance, events(name, 4 * RECENT)) for name, balance in _foremost(balances)]
    if more := len(balances) - len(sections):
        sections.append(Section(note=f"{more:,} more accounts are in history()."))
    place = f"at {path}" if path else "in memory: it is lost when this process ends"
    return Card(f"Ledger {place}", sections or [Section(note="No budgets or releases yet.")])


def plot(balances: Mapping[str, Balance], events: Callable[[str], Sequence[Event]]) -> Any:
    spent = {name: balance for name, balance in balances.items() if balance.releases}
    return plot_spending([_spending(name, balance, events(name)) for name, balance in _foremost(spent)])


def _foremost(balances: Mapping[str, Balance]) -> list[tuple[str, Balance]]:
    """A folder of files is many accounts, too many to show. Those with a budget come first."""
    return sorted(balances.items(), key=lambda item: item[1].budget is None)[:MAX_ACCOUNTS]


def budget_section(name: str, balance: Balance, events: Sequence[Event] = ()) -> Section:
    symbol, spent = SYMBOL[balance.measure], figure(balance.spent)
    note, used = f"{symbol} {spent} spent, with no budget set", None
    if balance.budget is not None:
        note = f"{symbol} {spent} spent of {figure(balance.budget)}, {figure(balance.remaining or 0, down=True)} left"
        used = min(balance.spent / balance.budget, 1) if balance.budget else 1
    if balance.delta_budget or balance.delta_spent:
        cap = "" if balance.delta_budget is None else f" of {figure(balance.delta_budget)}"
        note += f"; δ {figure(balance.delta_spent)} spent{cap}"
    note += f"; {balance.releases:,} release{'s' * (balance.releases != 1)}"
    rows = [
        (
            f"{event.time:%Y-%m-%d %H:%M} UTC",
            f"{symbol} {figure(_cost(event, balance))}",
            shortened(_label(event)),
        )
        for event in reversed(events)
        if event.kind == "release"
    ]
    return Section(name, note, used, rows[:RECENT])


def _spending(name: str, balance: Balance, events: Sequence[Event]) -> Spending:
    releases = [event for event in events if event.kind == "release"]
    totals = list(itertools.accumulate(_cost(event, balance) for event in releases))
    return Spending(name, SYMBOL[balance.measure], balance.budget, [event.time for event in releases], totals)


def _cost(event: Event, balance: Balance) -> float:
    return float(getattr(event, balance.measure))


def _label(event: Event) -> str:
    """The SQL that DuckDB's relation API writes is of no use to a reader."""
    return event.query if event.query and "__duckdb_" not in event.query else event.description
