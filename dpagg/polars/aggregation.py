"""Splits a protected Polars aggregation into the rows that it reads and what it does with the release."""

import re
from collections.abc import Callable
from contextlib import closing
from typing import Any

import polars as pl

from dpagg.core.aggregates import Call
from dpagg.errors import ArgumentError, UnsupportedQueryError
from dpagg.ledger.ledger import Ledger
from dpagg.ledger.names import Accounts, account_name
from dpagg.notebook.cards import Card, Report, Shown
from dpagg.polars.guard import guarded, rehearse, schema_of
from dpagg.polars.plugin import Release, check_type, find_release
from dpagg.polars.rowwise import row_wise
from dpagg.polars.stream import batches
from dpagg.polars.tree import Tree, from_tree, python_function, split, tags, to_tree
from dpagg.query.describe import query_card
from dpagg.query.pipeline import Query
from dpagg.query.plan import Plan, make_key, make_plan
from dpagg.query.policy import Policy
from dpagg.query.release import release_schema
from dpagg.query.summaries import BATCH_ROWS, Summaries, summarise_rows

_SENT_AS_TEXT = (pl.Categorical, pl.Enum, pl.Int128, pl.UInt128)


class ProtectedQuery(Shown):
    """A checked aggregation. Each collect() is a new release, with its own charge.

    Any other LazyFrame method, such as sort or filter, gives an ordinary LazyFrame over the release.
    """

    def __init__(self, query: Query, finish: Callable[[Any], pl.DataFrame], schema: pl.Schema) -> None:
        self._query, self._finish, self._schema = query, finish, schema

    def collect(self, **_: Any) -> pl.DataFrame:
        return self._finish(*self._query.run())

    def lazy(self) -> pl.LazyFrame:
        return pl.defer(self.collect, schema=self._schema)

    def explain(self) -> str:
        """What the query would cost, who is protected, and how groups are chosen. It reads and charges nothing."""
        return Report.of(self._card())

    def _card(self) -> Card:
        return query_card(self._query)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.lazy(), name)


def holds_dp_call(expression: pl.Expr) -> bool:
    return "AnonymousFunction" in tags(to_tree(expression))


def aggregate(
    rows: pl.LazyFrame, keys: list[pl.Expr], aggs: list[pl.Expr], policy: Policy, ledger: Ledger
) -> ProtectedQuery:
    inputs = _Inputs(rows, keys, policy, ledger)
    outputs = [each for expression in aggs for each in inputs.outputs(expression)]
    if not inputs.calls:
        raise UnsupportedQueryError("A protected query needs a dp aggregate, such as pl.col('x').dp.mean(eps, a, b).")
    named = [pair for key in keys for pair in _columns(rows, key).items()]
    types = [rehearse([key], schema_of(rows)).dtypes[0] for _, key in named]  # the lazy schema can be wrong
    items = [
        _plain(key, dtype).alias(f"k{place}") for place, ((_, key), dtype) in enumerate(zip(named, types, strict=True))
    ]
    items += [value.alias(f"v{place}") for place, value in enumerate(inputs.values)]
    if policy.unit is not None:
        items.append(_plain(pl.col(policy.unit), schema_of(rows)[policy.unit]).alias("u"))
    # with_columns keeps one row for each stored row even if every item is a constant.
    table = rows.with_columns(items).select(item.meta.output_name() for item in items)
    schema = rehearse(items, schema_of(rows)).to_arrow().schema

    planned = [
        make_key(policy, [name], schema.field(f"k{place}").type, _categories(dtype))
        for place, ((name, _), dtype) in enumerate(zip(named, types, strict=True))
    ]
    plan = make_plan(policy, planned, inputs.calls, schema.field("u").type if policy.unit is not None else None)

    def finish(release: Any) -> pl.DataFrame:
        names = [name for name, _ in named]
        restored = [pl.col(f"k{place}").cast(dtype) for place, dtype in enumerate(types)]
        frame = pl.DataFrame(release).with_columns(restored)
        if any(dtype in _SENT_AS_TEXT for dtype in types):
            frame = frame.sort([f"k{place}" for place in range(len(names))], nulls_last=True)
        return frame.select(*(pl.col(f"k{place}").alias(name) for place, name in enumerate(names)), *outputs)

    try:  # on the public keys, so that a mistake after the release costs nothing
        for key, dtype in zip(planned, types, strict=True):
            if key.values is not None and isinstance(dtype, pl.Enum):
                pl.Series(key.values).cast(dtype)
        result_schema = finish(release_schema(plan).empty_table()).schema
    except pl.exceptions.PolarsError as error:
        raise UnsupportedQueryError(f"Polars cannot build this query's result: {error}") from None
    text = f"group_by({', '.join(name for name, _ in named)}).agg({', '.join(result_schema.names()[len(named) :])})"
    query = Query(policy, ledger, Accounts((account_name(policy.table),)), [(plan, lambda: _read(plan, table))], text)
    return ProtectedQuery(query, finish, result_schema)


def _read(plan: Plan, table: pl.LazyFrame) -> Summaries:
    with closing(batches(table, BATCH_ROWS)) as stream:
        return summarise_rows(plan, stream)


def _plain(key: pl.Expr, dtype: Any) -> pl.Expr:
    return key.cast(pl.String) if dtype in _SENT_AS_TEXT else key


def _categories(dtype: Any) -> Any:
    return dtype.categories.to_arrow() if isinstance(dtype, pl.Enum) else None


def _columns(rows: pl.LazyFrame, expression: pl.Expr) -> dict[str, pl.Expr]:
    """One expression for each column that this one gives."""
    names = schema_of(rows.select(expression)).names()
    if not expression.meta.has_multiple_outputs():
        return {names[0]: expression}
    return {name: pl.struct(expression).struct.field(name) for name in names}


class _Inputs:
    """Collects the distinct calls and values of an aggregation."""

    def __init__(self, rows: pl.LazyFrame, keys: list[pl.Expr], policy: Policy, ledger: Ledger) -> None:
        self._rows, self._keys, self._policy, self._ledger = rows, keys, policy, ledger
        self.values: list[pl.Expr] = []
        self.calls: list[tuple[Call, int]] = []

    def outputs(self, expression: pl.Expr) -> list[pl.Expr]:
        """The expression over the release's columns, once for each column that it gives."""
        tree = to_tree(expression)
        names = self._names(expression)
        places = [(place, len(names)) for place in range(len(names))]
        return [row_wise(from_tree(self._substituted(tree, place))).alias(names[place[0]]) for place in places]

    def _names(self, expression: pl.Expr) -> list[str]:
        """As in Polars, a selector in an aggregation passes over the keys."""
        if not self._keys:
            return schema_of(self._rows.select(expression)).names()
        keys = len(schema_of(self._rows.select(self._keys)))
        return schema_of(self._rows.group_by(self._keys).agg(expression)).names()[keys:]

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
        if release.account not in (None, account) or not same_ledger:
            raise ArgumentError("A protected frame has its own table and ledger. Leave table= and ledger= out.")
        given = pl.lit(True) if release.value is None else guarded(release.value, schema_of(self._rows))
        columns = _columns(self._rows, given)
        names = self._names(given) if given.meta.has_multiple_outputs() else list(columns)
        if len(names) not in (1, place[1]):
            raise UnsupportedQueryError(
                "A dp call on several columns cannot be combined here. Write one for each column."
            )
        value = columns[names[place[0] if len(names) > 1 else 0]]
        dtype = schema_of(self._rows.select(value)).dtypes()[0]
        check_type(release.call, dtype)
        if dtype in (pl.Int128, pl.UInt128):
            value = value.cast(pl.Float64)
        elif not (dtype.is_numeric() or dtype == pl.Boolean):
            value = pl.when(value.is_not_null()).then(True)
        if not any(value.meta.eq(each) for each in self.values):
            self.values.append(value)
        pair = release.call, [value.meta.eq(each) for each in self.values].index(True)
        if pair not in self.calls:
            self.calls.append(pair)
        return self.calls.index(pair)


def _raw(what: str) -> UnsupportedQueryError:
    return UnsupportedQueryError(
        f"{what} would come out without noise. A protected query may return only its group keys and dp values: "
        "use .dp.mean, .dp.trimmed_mean, .dp.sum, .dp.count or dpagg.polars.len."
    )
