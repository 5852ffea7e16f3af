"""What resolving asks of an engine."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Protocol

from dpagg.checker.tree.nodes import Call, Kind, Query, Table
from dpagg.ledger.names import Accounts


@dataclass(frozen=True)
class Stored:
    """A table, file or frame. `problem` says why dp_ calls cannot read it, when they cannot.

    `stand_in` gives a query with the same columns, for a name that only its caller's thread can bind.
    `identities` tell apart data that has no account of its own, where the engine can. With `is_unnest` it is no
    data at all, but the elements of its arguments.
    """

    accounts: Accounts
    problem: str | None = None
    stand_in: Callable[[], Query] | None = None
    identities: frozenset[int] = frozenset()
    is_unnest: bool = False


@dataclass(frozen=True)
class View:
    """`read` parses its text. `context` is whatever the engine needs in order to resolve the names there."""

    accounts: Accounts
    text: str
    context: Hashable
    read: Callable[[str], Query]


class Catalog(Protocol):
    def lookup(self, table: Table, context: Hashable, enclosing: str | None) -> Stored | View:
        """Resolve an item of FROM, written in the view or CTE named `enclosing`. Refuse what is unknown."""

    def function(self, call: Call, context: Hashable) -> Call:
        """The call with its kind. In x.f(y), x becomes its first argument, unless it is a schema."""

    def hides_aggregate(self, call: Call) -> bool:
        """Whether a resolved call may mean a macro that has taken a built-in aggregate's name."""

    def word(self, word: str, context: Hashable) -> Kind:
        """Of the function that a word such as current_date calls, where it is no column."""
