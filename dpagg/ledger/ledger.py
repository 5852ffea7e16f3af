"""The ledger that users hold."""

import os
import sqlite3
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

from dpagg.core import arguments
from dpagg.core.cost import Cost
from dpagg.errors import ArgumentError, BudgetExceededError
from dpagg.ledger import events, pools
from dpagg.ledger.account import Account, Balance, Budget, Measure
from dpagg.ledger.events import Event
from dpagg.ledger.names import Accounts, TableName, account_name, labels_of, named_accounts
from dpagg.ledger.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dpagg.display.cards import Card

Amount = float | Decimal | Fraction


@dataclass(frozen=True)
class Bill:
    """Releases to be paid for together: all of them, or none."""

    accounts: Accounts
    items: Sequence[tuple[Cost, str]]
    query: str | None = None
    unit: str | None = None
    require_budget: bool = False
    is_protected: bool = False  # if so, the user has said which unit they mean


class Ledger:
    """An append-only record of budgets and releases: in the SQLite file `path`, or in memory without one.

    Any number of threads and processes may share a file.
    """

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        if path is not None and not (isinstance(path, str | os.PathLike) and os.fspath(path)):
            raise ArgumentError(f"A ledger is named by the path of its file, not by {path!r}.")
        in_memory = path is None or path == ":memory:"
        self._units: dict[str, str | None] = {}  # declared by protect, for accounts that may hold no event yet
        self._store = Store(None if in_memory else Path(os.path.realpath(os.path.expanduser(path or ""))))

    @property
    def path(self) -> Path | None:
        """The ledger's file, or None when it is in memory."""
        return self._store.path

    def set_budget(
        self, table: TableName, epsilon: Amount | None = None, *, rho: Amount | None = None, delta: Amount = 0
    ) -> None:
        """Cap a table's total spending, in ε or in ρ (zCDP). What it has already spent still counts."""
        accounts, budget = named_accounts(table), checked_budget(epsilon, rho, delta)
        with self._store.transaction(write=True) as db:
            for account in _adjustable(db, accounts):
                _update(db, account, budget, account.unit or self._units.get(account.name), accounts)

    def balance(self, table: TableName) -> Balance:
        """A table's budget and what it has spent."""
        with self._store.transaction() as db:
            return pools.pooled(_meant(db, table))[0].balance()

    def history(self, table: TableName | None = None) -> list[Event]:
        """Every release and budget change, oldest first: of one table, or of all."""
        with self._store.transaction() as db:
            names = [None] if table is None else [account.name for account in _meant(db, table)]
            return sorted((event for name in names for event in events.read_events(db, name)), key=lambda e: e.id)

    def plot(self) -> "Figure":
        """Each table's spending over time, as a matplotlib figure."""
        from dpagg.ledger import shown

        figure: Figure = shown.plot(self._balances(), self._events)
        return figure

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> "Card":
        from dpagg.ledger import shown

        return shown.card(self.path, self._balances(), self._events)

    def _events(self, name: str, last: int = -1) -> list[Event]:
        with self._store.transaction() as db:
            return events.read_events(db, name, last)

    def _balances(self) -> dict[str, Balance]:
        with self._store.transaction() as db:
            return {account.name: account.balance() for account in events.read_accounts(db)}

    def _declare(self, accounts: Accounts, unit: str | None, budget: Budget | None) -> None:
        """Record protect's budget, for the first account, and its unit, with each budget that has none yet.

        Until an account's first release, its unit may be changed to another column.
        """
        if budget or unit:
            with self._store.transaction(write=True) as db:
                for account in _adjustable(db, accounts) if budget else ():
                    if account.budget not in (None, budget):
                        raise ArgumentError(
                            f"{account.name} already has the budget {account.budget}, not {budget}. Leave epsilon and "
                            "delta out, or change the budget with ledger.set_budget."
                        )
                    _update(db, account, budget, unit or account.unit, accounts)
                for name in accounts.always if unit else ():
                    account = events.read_account(db, name)
                    _update(db, account, account.budget, unit, accounts)
        self._units.update(dict.fromkeys(accounts.always, unit))

    def _charge(self, bill: Bill, *, dry_run: bool = False) -> list[str]:
        """Check and record in one transaction, so racing processes cannot overspend. On return it is on disk.

        Returns the accounts that pay.
        """
        total = sum((cost for cost, _ in bill.items), Cost())
        with self._store.transaction(write=not dry_run) as db:
            names = bill.accounts.always + bill.accounts.if_budgeted
            accounts = [events.read_account(db, name) for name in names]
            capped = {account.name for account in accounts if account.budget}
            for label in bill.accounts.labels:
                for pool in pools.pooled(pools.members(db, label)):
                    pool.after(total, bill.unit)
                    capped |= {label.own} if pool.budget else set()
            if bill.require_budget and (uncapped := bill.accounts.uncapped(capped)):
                raise BudgetExceededError(
                    f"{uncapped[0]} has no budget, and require_budget is set. Give it one with "
                    f"ledger.set_budget({uncapped[0]!r}, epsilon=...)."
                )
            paying = capped.union(bill.accounts.always)
            payers, relabelled = [], set()
            for account in (account for account in accounts if account.name in paying):
                if not (account.releases or account.unit or bill.is_protected):
                    account = replace(account, unit=self._units.get(account.name))
                payers.append(pools.labelled(account, bill.accounts.labels))
                payers[-1].after(total, bill.unit)
                relabelled |= {account.name} if payers[-1].labels != account.labels else set()
            for cost, what in () if dry_run else bill.items:
                payers = [account.after(cost, bill.unit) for account in payers]
                events.append_release(db, payers, relabelled, cost, what, bill.query)
            return [name for name in names if name in paying]


def _meant(db: sqlite3.Connection, table: TableName) -> list[Account]:
    for label in labels_of(table):
        return pools.meant(db, label)
    return [events.read_account(db, account_name(table))]


def _adjustable(db: sqlite3.Connection, accounts: Accounts) -> list[Account]:
    """Where a budget for the first of these accounts is kept."""
    for label in accounts.labels:
        if label.own == accounts.always[0]:
            return pools.adjustable(db, label)
    return [events.read_account(db, accounts.always[0])]


def _update(db: sqlite3.Connection, account: Account, budget: Budget | None, unit: str | None, named: Accounts) -> None:
    """An account that has made a release keeps its unit."""
    unit = account.unit if account.releases else unit
    if budget and (budget, unit) != (account.budget, account.unit):
        events.append_budget(db, replace(pools.labelled(account, named.labels).with_budget(budget), unit=unit), budget)


def checked_budget(epsilon: Amount | None, rho: Amount | None, delta: Amount) -> Budget:
    if (epsilon is None) == (rho is None):
        raise ArgumentError("A budget takes exactly one of epsilon= and rho=.")
    measure: Measure = "epsilon" if rho is None else "rho"
    amount = arguments.exact(measure, epsilon if rho is None else rho)
    if amount < 0:
        raise ArgumentError(f"A budget's {measure} must be at least 0, not {float(amount):g}.")
    return Budget(measure, amount, arguments.probability("delta", delta))
