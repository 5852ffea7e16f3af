"""One budget for a name that is spelt like a relative path, whichever folder it is used from.

Such a name is charged to its path from the working directory, so that it shares an account with the file itself.
The accounts that it would be from other folders are its pool, and each of their budgets caps their total.
"""

import os
import sqlite3
from dataclasses import replace

from dpagg.core.cost import Cost
from dpagg.ledger import events
from dpagg.ledger.account import Account
from dpagg.ledger.names import Label


def members(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The label's own account, and then the others."""
    others = [name for name in events.read_names(db) if name != label.own and label.covers(name)]
    return [events.read_account(db, name) for name in (label.own, *others)]


def meant(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The members that a user has in mind: a file that only SQL has read is not mixed up with its namesakes."""
    own, *others = members(db, label)
    return [own, *(each for each in others if _names_a_frame(db, each) or not os.path.exists(own.name))]


def adjustable(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The members whose budgets are set through the label."""
    own, *others = members(db, label)
    return [own, *(each for each in others if each.budget and _names_a_frame(db, each))]


def _names_a_frame(db: sqlite3.Connection, account: Account) -> bool:
    return not os.path.exists(account.name) or events.has_release_without_sql(db, account.name)


def pooled(accounts: list[Account]) -> list[Account]:
    """Each account with the spending of them all, the one with the least left first."""
    spent = sum((each.spent for each in accounts), Cost())
    used = [each for each in accounts if each.releases or each.budget] or accounts
    releases = sum(each.releases for each in accounts)
    unit = next((each.unit for each in used if each.releases), None)
    totals = [
        replace(each, spent=spent, releases=releases, unit=unit if releases and not each.releases else each.unit)
        for each in used
    ]
    return sorted(totals, key=lambda each: (each.budget is None, each.balance().remaining))
