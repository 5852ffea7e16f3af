"""What a protected SQL query needs from its engine. Only `fetch` and `summarise` may read rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from sqlglot import exp

from dpagg.query.plan import Plan
from dpagg.query.sql.catalog import Catalog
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


def with_try(expression: exp.Expr, name: str) -> exp.Expr:
    """A guard, for an engine whose function `name` turns an error into NULL."""
    if isinstance(expression.unnest(), exp.Column | exp.Literal):
        return expression
    holder = exp.Anonymous(this=name, expressions=[expression])
    for cast in list(holder.find_all(exp.Cast)):  # so that one bad cast does not void a whole CASE or OR
        cast.replace(exp.TryCast(**cast.args))
    return holder


class Engine(Protocol[Result_co]):
    dialect: str

    def catalog(self) -> Catalog:
        """The tables, views and functions as they are now."""

    def columns(self, query: exp.Expr) -> list[Column]:
        """Bind a query. The engine's complaint is raised as an UnsupportedQueryError."""

    def arrow_schema(self, query: exp.Expr) -> Any:
        """The Arrow schema of a query that binds."""

    def is_collated(self, query: exp.Expr, name: str) -> bool:
        """Whether different texts can be equal in this column of a query."""

    def guard(self, expression: exp.Expr) -> exp.Expr:
        """The row-wise expression, changed to give NULL wherever it would raise."""

    def fetch(self, query: exp.Expr) -> Any:
        """Run a query that reads nothing private, and return an Arrow table."""

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        """Run the query that gives the plan's rows, and summarise them."""

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> Result_co:
        """Run a query over these Arrow tables, which are all public by now, and no others."""
