"""The tables that a protected query may name: the private ones, and those declared public."""

from dataclasses import dataclass

from dpagg.checker.engine import Column
from dpagg.checker.resolve.catalog import Catalog, Stored
from dpagg.checker.resolve.resolver import Defined
from dpagg.checker.tree.nodes import Table
from dpagg.checker.tree.text import excerpt
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.names import Accounts


@dataclass(frozen=True)
class Link:
    """How a row finds its persons: `column` holds the unit, or else equals `key` in some rows of `parent`."""

    column: str
    parent: "Known | None" = None
    key: str = ""


@dataclass(frozen=True, eq=False)
class Known:
    """With a unit, the private tables are those that have a `link`."""

    name: str
    table: Table
    columns: list[Column]
    link: Link | None = None
    accounts: Accounts = Accounts(())  # noqa: RUF009


@dataclass(frozen=True)
class Tables:
    """`private` starts with the protected table. `unit` and `bounds` are spelt as their tables have them."""

    catalog: Catalog
    private: list[Known]
    public: list[Known]
    unit: str | None
    bounds: dict[str, tuple[float, float]]

    def is_private(self, table: Table) -> bool:
        return any(_is(table, each) for each in self.private)

    def known(self, table: Table) -> Known:
        for each in (*self.private, *self.public):
            if _is(table, each):
                return each
        raise UnsupportedQueryError(
            f"A protected query cannot read {excerpt(table)}. It may read its own table by name, and the tables and "
            "views listed in protect(..., public_tables=[...]) or linked={...}."
        )


def is_stored(table: Table) -> bool:
    """And not a CTE, or the elements of a list."""
    return not (isinstance(table.found, Defined) or (isinstance(table.found, Stored) and table.found.is_unnest))


def _is(table: Table, known: Known) -> bool:
    """A reader that is given one file and no option stands for that file's name."""
    return table.found == known.table.found and not (table.call and table.call.arguments[1:])
