"""The expression behind each dp_ aggregate on an ordinary Polars frame."""

import functools
import secrets
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import polars as pl

from dpagg.core.aggregates import Call
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.tails import Tails
from dpagg.errors import ArgumentError, DPError
from dpagg.ledger.ledger import Bill, Ledger
from dpagg.ledger.location import LedgerLike, find_ledger
from dpagg.ledger.names import UNNAMED, Accounts, TableName, named_accounts
from dpagg.polars.late import guarded_late
from dpagg.polars.rowwise import Node, as_nulls, row_wise
from dpagg.polars.tree import to_tree
from dpagg.query.answers import answers
from dpagg.query.billing import charge, items
from dpagg.query.columns import not_numeric, summarise_lists
from dpagg.query.ordinary import Output
from dpagg.query.results import FIELDS, result_columns, warn_of_noise

_RELEASES: weakref.WeakValueDictionary[str, "Release"] = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Release:
    """Polars calls this with a batch of groups, as lists. Every batch is charged before it is read.

    Polars gives no sign of where an execution starts, so a batch is the only unit that can be paid for.
    `value` is None when rows are counted, and the batch then holds the groups' sizes.
    """

    call: Call
    value: Node | None
    accounts: Accounts | None
    ledger: Ledger | None
    token: str = field(default_factory=lambda: f"dpagg-{secrets.token_hex(16)}")

    def __call__(self, inputs: Sequence[pl.Series]) -> pl.Series:
        (groups,), aggregate = inputs, self.call.aggregate
        if isinstance(groups.dtype, pl.List):
            check_type(self.call, groups.dtype.inner)
        bill = Bill(self.accounts or Accounts((UNNAMED,)), items([self.call]))
        charge(find_ledger(self.ledger), bill)
        if self.value is None:
            summary: Summary = Tails.of_counts(groups.to_numpy().astype(np.int64))
        else:
            too_wide = groups.dtype in (pl.List(pl.Int128), pl.List(pl.UInt128))  # for Arrow
            lists = groups.cast(pl.List(pl.Float64)) if too_wide else groups
            summary = summarise_lists(self.call, lists.to_arrow())
        estimates = answers(aggregate, summary, confidence=self.call.confidence)
        if len(summary):
            warn_of_noise([(self.call, estimates)])
        return pl.Series(groups.name, result_columns(self.call, estimates)[0])

    def __reduce__(self) -> tuple[Any, ...]:
        """Only the token, by which a protected frame knows the call when it reads the expression."""
        return find_release, (self.token,)


def find_release(token: str) -> Release:
    if token not in _RELEASES:
        raise DPError("A dp expression cannot move to another process. Build it where it is used.")
    return _RELEASES[token]


def check_type(call: Output, dtype: Any) -> None:
    if not (call.counts or dtype.is_numeric() or dtype in (pl.Boolean, pl.Null)):
        raise not_numeric(call.name, dtype.base_type(), "polars")


def expression(call: Call, value: pl.Expr | None, table: TableName | None, ledger: LedgerLike | None) -> pl.Expr:
    node = None if value is None else row_wise(as_nulls(to_tree(value)))
    if node is not None and not any(node.leaves()):
        raise ArgumentError("A dp aggregate needs a column, not a constant. To count rows, use dpagg.polars.len.")
    accounts = None if table is None else named_accounts(table)
    release = Release(call, node, accounts, None if ledger is None else find_ledger(ledger))
    _RELEASES[release.token] = release
    groups = pl.len() if node is None else guarded_late(node, functools.partial(check_type, call)).implode()
    number = pl.Int64() if call.function.counts else pl.Float64()
    dtype = pl.Struct(dict.fromkeys(FIELDS, number)) if call.confidence else number
    # Elementwise, so that one call serves all groups. Without first(), a broadcast draws once per chunk.
    return pl.map_batches([groups], release, dtype, is_elementwise=True).first()
