"""Splits a protected Polars aggregation into the rows that it reads and what it does with the release."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import polars as pl

from dpagg.core.aggregates import Call
from dpagg.core.arguments import checked_confidence
from dpagg.display.cards import Card, Report, Shown
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.names import account_name, named_accounts
from dpagg.polars.complaints import check_distinct
from dpagg.polars.files import check_files
from dpagg.polars.keys import listed_types, planned_key, restored, sent, sent_type
from dpagg.polars.plugin import Release, check_type, find_release
from dpagg.polars.rows import Column, Rows
from dpagg.polars.rowwise import Node, row_wise
from dpagg.polars.stream import batches, check_settings
from dpagg.polars.tree import Tree, python_function, split, tags, to_tree
from dpagg.query.describe import query_card
from dpagg.query.pipeline import Query
from dpagg.query.plan import Plan, make_plan
from dpagg.query.policy import Policy
from dpagg.query.release import release_schema
from dpagg.query.results import SUFFIXES
from dpagg.query.summaries import BATCH_ROWS, Summaries, summarise_rows


class ProtectedQuery(Shown):
    """A checked aggregation. Each collect() is a new release, with its own charge.

    Any other LazyFrame method, such as sort or filter, gives an ordinary LazyFrame over the release.
    """

    def __init__(self, prepare: Callable[[float | None], "_Prepared"]) -> None:
        self._prepare, self._plain = prepare, prepare(None)

    def collect(self, **_: Any) -> pl.DataFrame:
        return self._plain.run()

    def release(self, *, confidence: float | None = None) -> pl.DataFrame:
        """As collect. With `confidence`, each column that is directly a dp call is followed by its _low and _high."""
        return self._prepare(checked_confidence(confidence)).run()

    def lazy(self) -> pl.LazyFrame:
        return pl.defer(lambda: self.collect().cast(self._plain.schema), schema=self._plain.schema)

    def explain(self, *, confidence: float | None = None) -> str:
        """What the query would cost, who is protected, and how groups are chosen. It reads and charges nothing."""
        return Report.of(query_card(self._prepare(checked_confidence(confidence)).query))

    def _card(self) -> Card:
        return query_card(self._plain.query)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.lazy(), name)


@dataclass(frozen=True)
class _Prepared:
    query: Query
    finish: Callable[[Any], pl.DataFrame]
    schema: pl.Schema
    files: Sequence[str]

    def run(self) -> pl.DataFrame:
        check_settings()
        check_files(self.query.policy.table, self.files)
        return self.finish(*self.query.run())


def holds_dp_call(expression: pl.Expr) -> bool:
    return "AnonymousFunction" in tags(to_tree(expression))


def aggregate(rows: Rows, keys: list[Column], aggs: list[pl.Expr], policy: Policy, ledger: Ledger) -> ProtectedQuery:
    return ProtectedQuery(partial(_prepare, rows, keys, aggs, policy, ledger))


def _prepare(
    rows: Rows, keys: list[Column], aggs: list[pl.Expr], policy: Policy, ledger: Ledger, confidence: float | None
) -> _Prepared:
    key_names = [key.name for key in keys]
    check_distinct(key_names, rows.schema)
    inputs = _Inputs(rows, key_names, policy, ledger)
    outputs = [each for expression in aggs for each in inputs.outputs(expression)]
    if not inputs.calls:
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
    plan = make_plan(policy, [planned_key(policy, key) for key in keys], inputs.calls, unit_kind)

    # Both are checked now, so that nothing can fail after the release.
    schema = listed_types(keys, plan.keys)
    released = pl.DataFrame(release_schema(plan).empty_table())
    after = [Rows(released.lazy(), released.schema, released.schema).column(node) for _, node in outputs]
    values = [
        each.expression.cast(each.usual, strict=False).alias(name) for name, each in zip(names, after, strict=True)
    ]
    schema |= {name: each.usual for name, each in zip(names, after, strict=True)}

    def finish(release: Any) -> pl.DataFrame:
        frame = restored(pl.DataFrame(release), keys)
        return frame.select(*(pl.col(f"k{place}").alias(name) for place, name in enumerate(key_names)), *values)

    text = f"group_by({', '.join(key_names)}).agg({', '.join(names)})"
    query = Query(policy, ledger, named_accounts(policy.table), [(plan, lambda: _read(plan, table))], text)
    return _Prepared(query, finish, pl.Schema(schema), rows.files)


def _read(plan: Plan, table: pl.LazyFrame) -> Summaries:
    by_person = plan.unit_kind is not None
    with closing(batches(table.sort("u") if by_person else table, BATCH_ROWS, in_order=by_person)) as stream:
        return summarise_rows(plan, stream)


class _Inputs:
    """Collects the distinct calls and values of an aggregation."""

    def __init__(self, rows: Rows, keys: list[str], policy: Policy, ledger: Ledger) -> None:
        self._rows, self._keys, self._policy, self._ledger = rows, keys, policy, ledger
        self.values: dict[Node, pl.Expr] = {}
        self.calls: list[tuple[Call, int]] = []

    def outputs(self, expression: pl.Expr) -> list[tuple[str, Node]]:
        """For each column that the expression gives: its name, and how it follows from the release's columns."""
        tree, names = to_tree(expression), self._rows.names(expression, self._keys)
        return [(name, row_wise(self._substituted(tree, (place, len(names))))) for place, name in enumerate(names)]

    def with_intervals(self, outputs: list[tuple[str, Node]], confidence: float) -> list[tuple[str, Node]]:
        plain = {f"r{place}": place for place, (call, _) in enumerate(self.calls) if not call.confidence}
        extended = []
        for name, node in outputs:
            extended.append((name, node))
            if node.bare.name == "Column" and (place := plain.get(node.bare.body)) is not None:
                call, value = self.calls[place]
                self.calls[place] = call if call.is_flat else call.flat(confidence), value
                extended += [(name + end, row_wise({"Column": node.bare.body + end})) for end in SUFFIXES[1:]]
        if len(extended) == len(outputs):
            raise ArgumentError(
                "confidence adds intervals to the result's columns that are directly dp calls, and it has none. Select "
                "the call by itself, or give it confidence=0.95 and use its fields value, low and high."
            )
        return extended

    def _substituted(self, tree: Tree, place: tuple[int, int]) -> Tree:
        if isinstance(tree, list):
            return [self._substituted(each, place) for each in tree]
        if tree == "Len":
            raise _raw("The aggregate len()")
        if not isinstance(tree, dict) or "Literal" in tree:
            return tree
        if function := tree.get("Agg", {}).get("First", {}).get("AnonymousFunction"):
            token = re.search(rb"dpagg-[0-9a-f]{32}", bytes(function["function"]))
            if token:
                return {"Column": f"r{self._add(find_release(token[0].decode()), place)}"}
        if "AnonymousFunction" in tree:
            raise python_function()
        if "Agg" in tree:
            raise _raw(f"The aggregate {split(tree['Agg'])[0].lower()}()")
        if "Column" in tree or "Selector" in tree:
            raise _raw(f"The column {tree['Column']}" if "Column" in tree else "A selection of columns")
        return {key: self._substituted(value, place) for key, value in tree.items()}

    def _add(self, release: Release, place: tuple[int, int]) -> int:
        ledger, account = release.ledger or self._ledger, account_name(self._policy.table)
        same_ledger = ledger is self._ledger or (ledger.path is not None and ledger.path == self._ledger.path)
        if (release.accounts and release.accounts.always != (account,)) or not same_ledger:
            raise ArgumentError("A protected frame has its own table and ledger. Leave table= and ledger= out.")
        nodes = self._rows.expanded(release.value or row_wise(to_tree(pl.lit(True))), self._keys)
        if len(nodes) not in (1, place[1]):
            raise UnsupportedQueryError(
                "A dp call on several columns cannot be combined here. Write one for each column."
            )
        value = self._rows.column(nodes[place[0] % len(nodes)])
        check_type(release.call, value.dtype)
        self.values.setdefault(value.node, _for_arrow(value))
        pair = release.call, list(self.values).index(value.node)
        if pair not in self.calls:
            self.calls.append(pair)
        return self.calls.index(pair)


def _for_arrow(value: Column) -> pl.Expr:
    if value.dtype in (pl.Int128, pl.UInt128):
        return value.expression.cast(pl.Float64)
    if value.dtype.is_numeric() or value.dtype == pl.Boolean:
        return value.expression
    return pl.when(value.expression.is_not_null()).then(True)


def _raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and dp values: "
        "use .dp.mean, .dp.trimmed_mean, .dp.sum, .dp.count or dpagg.polars.len."
    )
