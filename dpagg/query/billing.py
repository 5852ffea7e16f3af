"""Charging for calls that name their own account, outside a protected table."""

import warnings
import weakref
from collections.abc import Iterable

from dpagg.core.aggregates import Call
from dpagg.core.cost import Cost
from dpagg.ledger.ledger import Bill, Ledger
from dpagg.ledger.names import UNNAMED

_WARNED: weakref.WeakSet[Ledger] = weakref.WeakSet()


def items(calls: Iterable[Call]) -> list[tuple[Cost, str]]:
    return [(call.aggregate.cost, str(call)) for call in calls]


def charge(ledger: Ledger, bill: Bill) -> None:
    if UNNAMED in bill.accounts.always and ledger not in _WARNED:
        _WARNED.add(ledger)
        warnings.warn(
            f"This frame has no name, so it is charged to the account {UNNAMED!r} and no other table's budget "
            "applies. Name it with table='...' in Polars, or with con.register(name, frame) in DuckDB.",
            stacklevel=2,
        )
    ledger._charge(bill)
