"""Splits a protected Polars aggregation into the rows that it reads and what it does with the release."""

from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from dpagg.core.arguments import checked_confidence
from dpagg.display.cards import Card, Report, Section, Shown
from dpagg.errors import UnsupportedQueryError
from dpagg.ledger.ledger import Amount, Ledger
from dpagg.ledger.names import named_accounts
from dpagg.polars.complaints import check_distinct
from dpagg.polars.files import check_files
from dpagg.polars.inputs import Inputs
from dpagg.polars.keys import listed_types, planned_key, restored, sent, sent_type
from dpagg.polars.meaning import meaning
from dpagg.polars.ordinary import holds_ordinary
from dpagg.polars.rows import Column, Rows
from dpagg.polars.rowwise import row_wise
from dpagg.polars.stream import batches, check_settings
from dpagg.polars.tree import tags, to_tree
from dpagg.query.describe import query_card
from dpagg.query.pipeline import Query
from dpagg.query.plan import Request, check_not_by_person, make_plans
from dpagg.query.policy import Policy
from dpagg.query.replay import Replay
from dpagg.query.results import release_schema
from dpagg.query.summaries import BATCH_ROWS


class ProtectedQuery(Shown):
    """A checked aggregation. Each collect() is a new release, with its own charge.

    Any other LazyFrame method, such as sort or filter, gives an ordinary LazyFrame over the release.
    """

    def __init__(self, prepare: Callable[[float | None], "_Prepared"]) -> None:
        self._prepare, self._plain = prepare, prepare(None)
        self._plain.query(1)  # refuses now what no eps would mend

    def collect(self, **_: Any) -> pl.DataFrame:
        return self._plain.run(None)

    def release(self, *, eps: Amount | None = None, confidence: float | None = None) -> pl.DataFrame:
        """As collect. `eps` pays for all its ordinary aggregates together.

        With `confidence`, each column that is directly an aggregate is followed by its _low and _high.
        """
        return self._prepare(checked_confidence(confidence)).run(eps)

    def lazy(self) -> pl.LazyFrame:
        self._plain.query(None)
        return pl.defer(lambda: self.collect().cast(self._plain.schema), schema=self._plain.schema)

    def explain(self, *, eps: Amount | None = None, confidence: float | None = None) -> str:
        """What the query would cost, who is protected, and how groups are chosen. It reads and charges nothing."""
        return Report.of(query_card(self._prepare(checked_confidence(confidence)).query(eps)))

    def _card(self) -> Card:
        try:
            return query_card(self._plain.query(None))
        except UnsupportedQueryError:
            return Card("Protected query", [Section(note="See explain(eps=...), and run it with release(eps=...).")])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.lazy(), name)


@dataclass(frozen=True)
class _Prepared:
    query: Callable[[Amount | None], Query]
    finish: Callable[[Any], pl.DataFrame]
    schema: pl.Schema
    files: Sequence[str]

    def run(self, eps: Amount | None) -> pl.DataFrame:
        query = self.query(eps)
        check_settings()
        check_files(query.policy.table, self.files)
        return self.finish(*query.run())


def holds_dp_call(expression: pl.Expr) -> bool:
    return "AnonymousFunction" in tags(to_tree(expression))


def holds_aggregate(expression: pl.Expr) -> bool:
    return holds_dp_call(expression) or holds_ordinary(to_tree(expression))


def aggregate(rows: Rows, keys: list[Column], aggs: list[pl.Expr], policy: Policy, ledger: Ledger) -> ProtectedQuery:
    return ProtectedQuery(partial(_prepare, rows, keys, aggs, policy, ledger))


def _prepare(
    rows: Rows, keys: list[Column], aggs: list[pl.Expr], policy: Policy, ledger: Ledger, confidence: float | None
) -> _Prepared:
    key_names = [key.name for key in keys]
    check_distinct(key_names, rows.schema)
    inputs = Inputs(rows, key_names, policy, ledger)
    outputs = [each for expression in aggs for each in inputs.outputs(expression)]
    if not (inputs.calls or keys):
        raise UnsupportedQueryError("A protected query needs a dp aggregate, such as pl.col('x').dp.mean(eps, a, b).")
    if confidence:
        outputs = inputs.with_intervals(outputs, confidence)
    names = [name for name, _ in outputs]
    check_distinct(key_names + names, rows.schema)

    items = {f"k{place}": sent(key) for place, key in enumerate(keys)}
    items |= {f"v{place}": value for place, value in enumerate(inputs.values.values())}
    unit_kind = None
    if policy.unit is not None:
        unit = rows.column(row_wise({"Column": policy.unit}))
        items["u"], unit_kind = sent(unit), sent_type(unit)
    # with_columns keeps one row for each stored row even if every item is a constant.
    table = rows.frame.with_columns(**items).select(list(items))
    request = Request(tuple(planned_key(policy, key) for key in keys), tuple(inputs.calls), unit_kind)
    check_not_by_person(request, [bool(policy.unit) and rows.stored_name(key.node) == policy.unit for key in keys])

    # Both are checked now, so that nothing can fail after the release.
    schema = listed_types(keys, request.keys)
    released = pl.DataFrame(release_schema(request).empty_table())
    after = [Rows(released.lazy(), released.schema, released.schema).column(node) for _, node in outputs]
    values = [
        each.expression.cast(each.usual, strict=False).alias(name) for name, each in zip(names, after, strict=True)
    ]
    schema |= {name: each.usual for name, each in zip(names, after, strict=True)}

    def finish(release: Any) -> pl.DataFrame:
        frame = restored(pl.DataFrame(release), keys)
        return frame.select(*(pl.col(f"k{place}").alias(name) for place, name in enumerate(key_names)), *values)

    text = f"group_by({', '.join(key_names)}).agg({', '.join(names)})"

    def query(eps: Amount | None) -> Query:
        usage = "release(eps=1), before any sort or filter of the result, or use dp ones such as dpagg.polars.len"
        (plan,) = make_plans(policy, [request], eps, usage)
        read = Replay(partial(_stream, table, policy.unit is not None))
        written = [*meaning(rows), [key.node for key in keys], list(inputs.values), outputs] if policy.snapshot else []
        return Query(policy, ledger, named_accounts(policy.table), [(plan, read)], text, meaning=written)

    return _Prepared(query, finish, pl.Schema(schema), rows.files)


def _stream(table: pl.LazyFrame, by_person: bool) -> closing[Generator[Any]]:
    return closing(batches(table.sort("u") if by_person else table, BATCH_ROWS, in_order=by_person))
