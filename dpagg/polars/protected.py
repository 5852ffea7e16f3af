"""A protected Polars frame. Its methods take only expressions that the guard accepts."""

from collections.abc import Callable, Generator, Iterable, Iterator
from functools import cached_property
from typing import Any, NoReturn

import polars as pl

from dpagg.display.cards import Card, Shown
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.ledger import Amount, Ledger
from dpagg.polars.aggregation import aggregate, holds_aggregate, holds_dp_call
from dpagg.polars.complaints import column_advice
from dpagg.polars.files import files_of, schema_of
from dpagg.polars.joins import joined
from dpagg.polars.kinds import without_categoricals
from dpagg.polars.persons import Within
from dpagg.polars.rows import Column, Rows
from dpagg.polars.tree import column
from dpagg.query.describe import table_card
from dpagg.query.pipeline import BY_PATH, withholding_errors
from dpagg.query.policy import Policy

AsTable = Callable[[Rows, Policy, Ledger], Any]  # gives a protected table of these rows


class ProtectedFrame(Shown):
    """Made by dpagg.protect. Rows can be filtered and computed on, and leave only through dp aggregates."""

    def __init__(self, rows: Rows, policy: Policy, ledger: Ledger, as_table: AsTable) -> None:
        self._rows, self._policy, self._ledger, self._as_table = rows, policy, ledger, as_table

    @property
    def ledger(self) -> Ledger:
        return self._ledger

    def filter(self, *predicates: Any, **constraints: Any) -> "ProtectedFrame":
        equalities = [pl.col(name) == value for name, value in constraints.items()]
        rows, conditions = self._windows(_expressions([*predicates, *equalities], {}))
        return self._with(rows.filter(conditions), [*self._rows.schema])

    def with_columns(self, *exprs: Any, **named_exprs: Any) -> "ProtectedFrame":
        rows, columns = self._new_columns(_expressions(exprs, named_exprs))
        return self._with(rows.with_columns(columns), [*self._rows.schema, *(each.name for each in columns)])

    def select(self, *exprs: Any, **named_exprs: Any) -> Any:
        """With aggregates, a query to collect. Otherwise a protected frame, which keeps its unit column."""
        given = _expressions(exprs, named_exprs)
        if any(map(holds_aggregate, given)):
            return self.group_by().agg(given)
        rows, columns = self._new_columns(given)
        names = [*(each.name for each in columns), *filter(None, [self._policy.unit])]
        return self._with(rows.with_columns(columns), names)  # so that constants alone keep every row

    def join(
        self,
        other: pl.DataFrame | pl.LazyFrame,
        on: Any = None,
        how: str = "inner",
        *,
        left_on: Any = None,
        right_on: Any = None,
        suffix: str = "_right",
        nulls_equal: bool = False,
        coalesce: bool | None = None,
        validate: str = "m:m",
        maintain_order: str | None = None,
    ) -> "ProtectedFrame":
        """Passing `other` declares it public. Without a unit, it must have each key once. No order is kept."""
        if validate not in ("m:m", "m:1"):
            raise UnsupportedQueryError(f"validate={validate!r} would fail by what the private rows hold. Use 'm:1'.")
        is_once = validate == "m:1" or not self._policy.unit
        keys = (left_on, right_on) if on is None else (on, on)
        options = {"suffix": suffix, "nulls_equal": nulls_equal, "coalesce": coalesce}
        return self._with(joined(self._rows, other, how, *keys, is_once=is_once, **options))

    def group_by(self, *by: Any, maintain_order: bool = False, **named_by: Any) -> "ProtectedGroupBy":
        """Groups always come out sorted by key, since the order of the rows is private."""
        return ProtectedGroupBy(self, self._rows.columns(_expressions(by, named_by)))

    def sql(self, query: str, params: Any = None, *, eps: Amount | None = None, confidence: float | None = None) -> Any:
        """DuckDB's SQL on these rows, under the name that protect was given. The result is a DuckDB relation."""
        return self._table.sql(query, params, eps=eps, confidence=confidence)

    def explain(
        self, query: str, params: Any = None, *, eps: Amount | None = None, confidence: float | None = None
    ) -> str:
        """What sql() would cost. It reads and charges nothing."""
        report: str = self._table.explain(query, params, eps=eps, confidence=confidence)
        return report

    @cached_property
    def _table(self) -> Any:
        return self._as_table(self._rows, self._policy, self._ledger)

    def lazy(self) -> "ProtectedFrame":
        return self

    def collect(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedQueryError(
            "Raw columns cannot be collected from a protected frame. End with select or group_by().agg() of dp "
            "aggregates, such as pl.col('x').dp.mean(eps, a, b)."
        )

    def release(self, *_: Any, **__: Any) -> NoReturn:
        raise UnsupportedQueryError(
            "These rows are still private, and a group of one person is never released. End with an aggregate "
            "across persons, such as select(pl.len()). For a mean over persons, use dp.mean."
        )

    def __getitem__(self, _: object) -> NoReturn:
        self.collect()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in (*dir(pl.LazyFrame), *dir(pl.DataFrame)):
            raise AttributeError(name)
        raise _NotAllowed(
            f"A protected frame has no {name}: it could show rows, or make one count twice. Use filter, "
            "with_columns, select, join and group_by().agg(), and do the rest on the collected result."
        )

    def _card(self) -> Card:
        columns = [(name, str(dtype.base_type())) for name, dtype in self._rows.usual.items()]
        return table_card(self._policy, columns, self._ledger)

    def _windows(self, expressions: list[pl.Expr]) -> tuple[Rows, list[pl.Expr]]:
        within = Within(self._rows, self._policy.unit)
        plain = within.expressions(expressions)
        return within.rows, plain

    def _new_columns(self, expressions: list[pl.Expr]) -> tuple[Rows, list[Column]]:
        rows, plain = self._windows(expressions)
        columns, unit = rows.columns(plain), self._policy.unit
        if any(each.name == unit and (each.node.name, each.node.body) != ("Column", unit) for each in columns):
            raise UnsupportedQueryError(
                f"The query overwrites the unit column {unit}, which says who is who. Rename it."
            )
        return rows, columns

    def _with(self, rows: Rows, names: list[str] | None = None) -> "ProtectedFrame":
        kept = rows if names in (None, [*rows.schema]) else rows.only(names or [])
        return ProtectedFrame(kept, self._policy, self._ledger, self._as_table)


class _NotAllowed(UnsupportedQueryError, AttributeError):
    """Also an AttributeError, so that hasattr and notebooks can probe a frame."""


class ProtectedGroupBy:
    def __init__(self, frame: ProtectedFrame, keys: list[Column]) -> None:
        self._frame, self._keys = frame, keys

    def agg(self, *aggs: Any, **named_aggs: Any) -> Any:
        """A query, which is checked now, and is charged and run by each collect().

        If the unit is a key and there is no dp call, a protected frame with a row for each group.
        """
        rows, policy, given = self._frame._rows, self._frame._policy, _expressions(aggs, named_aggs)
        is_by_person = policy.unit and any(rows.stored_name(key.node) == policy.unit for key in self._keys)
        if is_by_person and not any(map(holds_dp_call, given)):
            return self._frame._with(Within(rows, policy.unit).grouped(self._keys, given))
        return aggregate(rows, self._keys, given, policy, self._frame._ledger)

    def len(self, name: str | None = None) -> Any:
        return self.agg(pl.len().alias(name or "len"))

    def __getattr__(self, name: str) -> Any:
        raise _NotAllowed(
            f"A protected group_by has no {name}. Use agg with dp aggregates, such as dpagg.polars.len(eps)."
        )


def protect_frame(
    source: pl.DataFrame | pl.LazyFrame, policy: Policy, ledger: Ledger, as_table: AsTable
) -> ProtectedFrame:
    rows = source.lazy()
    schema = withholding_errors(
        lambda: schema_of(rows),
        f"The columns of {policy.table} cannot be read.",
        f"To see it, call collect_schema() on the frame. {BY_PATH}",
    )
    for role, name in [("The unit", policy.unit), *(("The bounded column", name) for name in policy.bounds)]:
        if name is not None and name not in schema:
            raise ArgumentError(f"{role} {name} must be one of {policy.table}'s columns. {column_advice(schema)}")
    types = {name: without_categoricals(dtype) for name, dtype in schema.items()}
    as_text = [column(name).cast(dtype) for name, dtype in types.items() if dtype != schema[name]]
    own = Rows(rows.with_columns(as_text), types, types, files_of(rows), {name: name for name in types}, source)
    return ProtectedFrame(own, policy, ledger, as_table)


def _expressions(given: Iterable[Any], named: dict[str, Any]) -> list[pl.Expr]:
    def one(value: Any) -> pl.Expr:
        return value if isinstance(value, pl.Expr) else pl.col(value) if isinstance(value, str) else pl.lit(value)

    def flat() -> Iterator[Any]:
        for value in given:
            yield from value if isinstance(value, list | tuple | Generator) else [value]

    return [*map(one, flat()), *(one(value).alias(name) for name, value in named.items())]
