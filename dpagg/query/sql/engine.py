"""What a protected SQL query needs from its engine. Only `fetch` and `summarise` may read rows."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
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


# The types of some parts of an expression, or None where they cannot be told.
TypesOf = Callable[[Sequence[exp.Expr]], list[Column | None]]


def with_try(expression: exp.Expr, guard: Callable[[exp.Expr], exp.Expr]) -> exp.Expr:
    """Apply an engine's `guard`, which turns an error into NULL, to an expression.

    Casts, and the operands of OR, AND, IS and coalesce, are guarded by themselves, so that one bad value does
    not void a result that does not depend on it.
    """
    holder = exp.Paren(this=expression)
    for node in reversed(list(expression.walk(bfs=False))):
        parent = node.parent
        if type(node) is exp.Cast:
            node = node.replace(exp.TryCast(**node.args))
        tolerant = isinstance(parent, exp.Connector | exp.Is) or (isinstance(parent, exp.If) and node.arg_key == "this")
        tolerant |= isinstance(parent, exp.Anonymous) and parent.name.lower() in ("coalesce", "ifnull", "nvl")
        safe = isinstance(node.unnest(), exp.Column | exp.Literal | exp.Null | exp.Boolean | exp.Identifier)
        if (tolerant or parent is holder) and not safe:
            node.replace(place := exp.Null())
            place.replace(guard(node))
    result: exp.Expr = holder.this.pop()
    return result


def guard_condition(condition: exp.Expr, engine: "Engine[Any]") -> exp.Expr:
    """The engine would cast it to a boolean outside the guard."""
    return engine.guard(exp.TryCast(this=condition, to=exp.DataType.build("BOOLEAN")))


class Engine(Protocol[Result_co]):
    dialect: str

    def turn(self) -> AbstractContextManager[object]:
        """Held from the first check of a query to its result, since threads may share a protected table."""

    def catalog(self) -> Catalog:
        """The tables, views and functions as they are now."""

    def check_text(self, text: str) -> None:
        """Refuse the user's query if a setting makes the engine read it otherwise than our parser does."""

    def columns(self, query: exp.Expr) -> list[Column]:
        """Bind a query. The engine's complaint is raised as an UnsupportedQueryError."""

    def name_of(self, item: exp.Expr) -> str:
        """What the engine calls a result's column that has no alias."""

    def arrow_schema(self, query: exp.Expr) -> Any:
        """The Arrow schema of a query that binds."""

    def is_collated(self, query: exp.Expr, name: str) -> bool:
        """Whether different texts can be equal in this column of a query."""

    def check_cannot_raise(self, expression: exp.Expr, types_of: TypesOf) -> None:
        """Refuse a row-wise expression that could raise an error which `guard` does not catch."""

    def guard(self, expression: exp.Expr) -> exp.Expr:
        """The row-wise expression, changed to give NULL wherever it would raise."""

    def fetch(self, query: exp.Expr) -> Any:
        """Run a query that reads nothing private, and return an Arrow table."""

    def summarise(self, plan: Plan, rows: exp.Expr) -> Summaries:
        """Run the query that gives the plan's rows, and summarise them."""

    def finish(self, query: exp.Expr, tables: Mapping[str, Any], *, bind_only: bool) -> Result_co:
        """Run a query over these Arrow tables, which are all public by now, and no others."""
