"""The one path that every protected query takes: charge, summarise, release."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from dpagg.core.cost import Cost
from dpagg.errors import DPError, NoiseWarning
from dpagg.ledger import kept
from dpagg.ledger.ledger import Bill, Ledger
from dpagg.ledger.names import Accounts
from dpagg.query.plan import Plan
from dpagg.query.policy import Policy
from dpagg.query.reading import Reading
from dpagg.query.release import release
from dpagg.query.results import noise_warning, warn_user
from dpagg.query.snapshots import Released, key_of
from dpagg.query.summaries import Summaries

T = TypeVar("T")
BY_PATH = (
    "A common cause is a CSV file in another encoding, or a cell such as 'n/a' in a column of numbers. Give protect "
    "the file's path, as in dpagg.protect('people.csv', 'people'), and it works those out before any charge."
)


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
    meaning: Sequence[object] = ()  # with a snapshot: what else the answer depends on

    @property
    def bill(self) -> Bill:
        items = [item for plan, _ in self.steps for item in plan.items]
        whole = sum((cost for cost, _ in items), Cost()), "; ".join(what for _, what in items)
        return Bill(self.accounts, [whole], self.text, self.policy.unit, self.require_budget, is_protected=True)

    @cached_property
    def _key(self) -> str:
        return key_of(self.policy, self.bill, [plan for plan, _ in self.steps], self.meaning)

    def earlier(self) -> kept.Kept | None:
        """The release that would be replayed."""
        return kept.find(self.ledger._store, self._key) if self.policy.snapshot else None

    def run(self) -> list[Any]:
        """One Arrow table for each step."""
        released = self._once() if self.policy.snapshot else self._release()
        if released.warning:
            warn_user(released.warning, NoiseWarning)
        return released.tables

    def _once(self) -> Released:
        if not (earlier := self.earlier()):
            with kept.turn(self.ledger._store, self._key):
                if not (earlier := self.earlier()):
                    return self._keep(self._release())
        warn_user(f"This is a replay of {replayed(earlier, self.policy)}. Nothing was read or charged.")
        return Released.from_bytes(earlier.contents)

    def _keep(self, released: Released) -> Released:
        try:
            kept.keep(self.ledger._store, self._key, released.as_bytes())
        except DPError:
            warn_user("This release was paid for but could not be kept, so save it. Check the ledger's disk.")
        return released

    def _release(self) -> Released:
        """The whole charge is on disk before the first row is read."""
        self.ledger._charge(self.bill)
        failed = f"Reading {self.policy.table} failed, and the charge stays."
        advice = f"To see the message, read the table without protect, and mend the view or file. {BY_PATH}"

        def quietly(read: Callable[[Reading], Summaries], reading: Reading) -> Summaries:
            return withholding_errors(partial(read, reading), failed, advice)

        with np.errstate(all="ignore"):  # under np.seterr, one row's underflow could fail the query
            released = [release(plan, partial(quietly, read)) for plan, read in self.steps]
        warnings = (noise_warning(estimated, is_empty=not len(table)) for table, estimated in released)
        return Released([table for table, _ in released], next(filter(None, warnings), ""))


def replayed(earlier: kept.Kept, policy: Policy) -> str:
    return f"the release of {earlier.time:%Y-%m-%d %H:%M:%S} UTC, on the snapshot {policy.snapshot!r}"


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
