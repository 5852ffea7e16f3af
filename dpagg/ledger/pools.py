"""One budget for a name that is spelt like a relative path, whichever folder it is used from.

Such a name is charged to its path from the working directory, so that it shares an account with the file itself.
The accounts that it has been used for are its pool, and each of their budgets caps their total.
"""

import os
import sqlite3
from collections.abc import Iterable
from dataclasses import replace

from dpagg.core.cost import Cost
from dpagg.ledger import events
from dpagg.ledger.account import Account
from dpagg.ledger.names import ANY_LABEL, Label


def members(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The label's own account, and then the others."""
    others = [each for each in events.read_accounts(db) if each.name != label.own and _belongs(db, each, label)]
    return [events.read_account(db, label.own), *others]


def meant(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The members that a user has in mind: a file that only SQL has read is not mixed up with its namesakes."""
    own, *others = members(db, label)
    return [own, *(each for each in others if _names_a_frame(db, each) or not os.path.exists(own.name))]


def adjustable(db: sqlite3.Connection, label: Label) -> list[Account]:
    """The members whose budgets are set through the label. A file's is not, on no more than the end of its path."""
    own, *others = members(db, label)
    certain = [each for each in others if label.ending in each.labels or not os.path.exists(each.name)]
    return [own, *(each for each in certain if each.budget and _names_a_frame(db, each))]


def labelled(account: Account, labels: Iterable[Label]) -> Account:
    return replace(account, labels=account.labels | {label.ending for label in labels if label.own == account.name})


def _belongs(db: sqlite3.Connection, account: Account, label: Label) -> bool:
    if label.ending in account.labels or account.name == label.as_table:
        return True
    may_be = ANY_LABEL in account.labels and os.path.isabs(account.name) and account.name.endswith(label.ending)
    return may_be and (not account.releases or _names_a_frame(db, account))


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
