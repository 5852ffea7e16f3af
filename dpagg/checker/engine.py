"""What a protected SQL query needs from its engine. Only `fetch` and a `reader` may read rows."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from dpagg.checker.resolve.catalog import Catalog
from dpagg.checker.resolve.resolver import Resolved
from dpagg.checker.tree.nodes import Expression, Node, Query, Select
from dpagg.errors import UnsupportedQueryError
from dpagg.query.reading import Reading
from dpagg.query.summaries import Summaries

Result_co = TypeVar("Result_co", covariant=True)


@dataclass(frozen=True)
class Column:
    """`type` is the engine's name for it. `cast` is a type to convert it to before it is sent as Arrow."""

    name: str
    type: str
    numeric: bool = False
    enum: bool = False
    cast: str | None = None


TypeOf = Callable[[Expression], Column | None]  # None where it cannot be told


def not_a_select(word: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(f"A protected query must be a SELECT, not {word}. Use the result for the rest.")


class Engine(Protocol[Result_co]):
    dialect: str

    def turn(self) -> AbstractContextManager[object]:
        """Held from the first check of a query to its result, since threads may share a protected table."""

    def catalog(self) -> Catalog:
        """The tables, views and functions as they are now. It also takes note of the settings."""

    def read(self, text: str) -> Query:
        """The tree of one SELECT, as the engine would read it."""

    def columns(self, query: Query) -> list[Column]:
        """Bind a query. The engine's complaint is raised as an UnsupportedQueryError."""

    def name_of(self, item: Expression) -> str:
        """What the engine calls a result's column that has no alias."""

    def arrow_schema(self, query: Select) -> Any:
        """The Arrow schema of a query that binds."""

    def is_collated(self, query: Select, name: str) -> bool:
        """Whether different texts can be equal in this column of a query."""

    def check_cannot_raise(self, expression: Expression, type_of: TypeOf) -> None:
        """Refuse a row-wise expression that could raise an error which `guard` does not catch."""

    def guard(self, expression: Expression) -> Expression:
        """The row-wise expression, changed to give NULL wherever it would raise."""

    def written_out(self, resolved: Resolved) -> tuple[list[str], list[Node]]:
        """The views, macros and settings behind a query, in words that any process gives; and the macros' nodes."""

    def fetch(self, query: Select) -> Any:
        """Run a query that reads nothing private, and return an Arrow table."""

    def reader(self, rows: Select, *, by_person: bool) -> Callable[[Reading], Summaries]:
        """For one release: a function that runs this query, and summarises its rows."""

    def finish(
        self, query: Query, tables: Mapping[str, Any], sources: Mapping[str, Select], *, bind_only: bool
    ) -> Result_co:
        """Run a query over these Arrow tables, which are all public by now, and no others.

        `sources` has the rows behind each release, for an engine whose keys have types that Arrow cannot hold.
        """
