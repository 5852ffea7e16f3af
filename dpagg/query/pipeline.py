"""The one path that every protected query takes: charge, summarise, release."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dpagg.core.cost import Cost
from dpagg.errors import DPError
from dpagg.ledger.ledger import Bill, Ledger
from dpagg.ledger.names import Accounts
from dpagg.query.plan import Plan
from dpagg.query.policy import Policy
from dpagg.query.reading import Reading
from dpagg.query.release import release
from dpagg.query.results import warn_of_noise
from dpagg.query.summaries import Summaries

T = TypeVar("T")


class KnownCause(Exception):
    """An adapter's own words for why a read failed, chosen by the error's class. They hold nothing from the rows."""


@dataclass(frozen=True)
class Query:
    """A checked query: its aggregations, each with the function that makes the engine read for it."""

    policy: Policy
    ledger: Ledger
    accounts: Accounts
    steps: Sequence[tuple[Plan, Callable[[Reading], Summaries]]]
    text: str
    require_budget: bool = False

    @property
    def bill(self) -> Bill:
        items = [item for plan, _ in self.steps for item in plan.items]
        whole = sum((cost for cost, _ in items), Cost()), "; ".join(what for _, what in items)
        return Bill(self.accounts, [whole], self.text, self.policy.unit, self.require_budget, is_protected=True)

    def run(self) -> list[Any]:
        """One Arrow table for each step. The whole charge is on disk before the first row is read."""
        self.ledger._charge(self.bill)
        failed = f"Reading {self.policy.table} failed, and the charge stays."
        advice = (
            "To see the message, read the table without protect, and mend the view or file. A common cause is a file "
            "in another encoding, or a cell such as 'n/a' in a column of numbers."
        )

        def quietly(read: Callable[[Reading], Summaries], reading: Reading) -> Summaries:
            return withholding_errors(partial(read, reading), failed, advice)

        with np.errstate(all="ignore"):  # under np.seterr, one row's underflow could fail the query
            released = [release(plan, partial(quietly, read)) for plan, read in self.steps]
        any(warn_of_noise(estimated, is_empty=not len(table)) for table, estimated in released)
        return [table for table, _ in released]


def withholding_errors(action: Callable[[], T], failed: str, advice: str) -> T:
    """Run something that touches data. Its error is replaced, and not kept as a cause or context either."""
    try:
        return action()
    except MemoryError:
        why = "It ran out of memory."
    except Exception as error:
        known = [str(each) for each in (error, error.__cause__) if isinstance(each, KnownCause)]
        why = known[0] if known else f"The engine's message could quote data, so it is withheld. {advice}"
    raise DPError(f"{failed} {why}")
