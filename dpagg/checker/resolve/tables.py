"""The tables that a protected query may name: the private one, and those declared public."""

from dataclasses import dataclass

from dpagg.checker.engine import Column
from dpagg.checker.resolve.catalog import Catalog, Stored
from dpagg.checker.resolve.resolver import Defined
from dpagg.checker.tree.nodes import Table
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts


@dataclass(frozen=True)
class Known:
    table: Table
    columns: list[Column]


@dataclass(frozen=True)
class Tables:
    """The columns of `unit` and `bounds` are spelt as the private table has them."""

    catalog: Catalog
    private: Known
    public: list[Known]
    accounts: Accounts
    unit: str | None
    bounds: dict[str, tuple[float, float]]

    def is_private(self, table: Table) -> bool:
        return _is(table, self.private)

    def known(self, table: Table) -> Known:
        for each in (self.private, *self.public):
            if _is(table, each):
                return each
        raise UnsupportedQueryError(
            f"A protected query cannot read {excerpt(table)}. It may read its own table by name, and the tables and "
            "views listed in protect(..., public_tables=[...])."
        )


def is_stored(table: Table) -> bool:
    """And not a CTE, or the elements of a list."""
    return not (isinstance(table.found, Defined) or (isinstance(table.found, Stored) and table.found.is_unnest))


def _is(table: Table, known: Known) -> bool:
    """A reader that is given one file and no option stands for that file's name."""
    return table.found == known.table.found and not (table.call and table.call.arguments[1:])
