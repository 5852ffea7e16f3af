"""What the checker asks of an engine."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import IntEnum
from typing import Protocol

from sqlglot import exp

from dpagg.ledger.names import Accounts


class Kind(IntEnum):
    """What a function may do, from harmless to unknowable."""

    ROW = 0  # depends on its arguments and on nothing else
    AGGREGATE = 1
    OPAQUE = 2  # one value per row, but it may keep state or see other rows
    UNNEST = 3
    UNKNOWN = 4  # may hide anything, even a dp_ call


@dataclass(frozen=True)
class Stored:
    """A table, file or frame. `problem` says why dp_ calls cannot read it, when they cannot.

    `stand_in` gives a query with the same columns, for a name that only its caller's thread can bind.
    `identities` tell apart data that has no account of its own, where the engine can.
    """

    accounts: Accounts
    problem: str | None = None
    stand_in: Callable[[], exp.Expr] | None = None
    identities: frozenset[int] = frozenset()


@dataclass(frozen=True)
class View:
    """`context` is whatever the engine needs in order to resolve the names in `sql`."""

    accounts: Accounts
    sql: str
    context: Hashable


class Catalog(Protocol):
    dialect: str

    def lookup(self, table: exp.Table, context: Hashable, enclosing: str | None) -> Stored | View:
        """Resolve an item of FROM, written in the view or CTE named `enclosing`. Refuse what is unknown."""

    def function(self, call: exp.Expr, context: Hashable) -> Kind:
        """Classify a function call or an operator."""
