"""Turns the rows that an engine produces for a plan into summaries. Every engine runs this same code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.core.exact.sampling import SYSTEM, words
from dpagg.core.grid import Floats, Ints
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.persons import combined, keep_at_most
from dpagg.query.codebook import Groups
from dpagg.query.columns import numbers
from dpagg.query.persons import whole_persons
from dpagg.query.plan import Plan

BATCH_ROWS = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Summaries:
    """The groups that have rows: their keys, their sizes in rows or persons, and a summary for each call.

    Unless groups are to be chosen, the sizes are 0, and a group with no value for any call is left out.
    """

    keys: Sequence[Any]
    sizes: Ints
    by_call: Sequence[Summary]


class Tally:
    def __init__(self, plan: Plan) -> None:
        self.groups = Groups([(key.kind, key.values) for key in plan.keys])
        self._builders = [aggregate.scheme.builder() for aggregate in plan.aggregates]
        self._sizes, self._is_counted = np.zeros(0, np.int64), plan.selection is not None

    def add(self, groups: Ints | None, values: Sequence[Floats]) -> None:
        size = len(self.groups)
        self._count(groups, 1 if groups is not None else len(values[0]))
        for builder, each in zip(self._builders, values, strict=True):
            builder.add(groups, each, size)

    def merge(self, other: Summaries) -> None:
        groups, _ = self.groups.encode(other.keys, len(other.sizes))
        self._count(groups, other.sizes)
        for builder, summary in zip(self._builders, other.by_call, strict=True):
            builder.merge(groups, summary, len(self.groups))

    def _count(self, groups: Ints | None, amounts: Ints | int) -> None:
        if more := len(self.groups) - len(self._sizes):
            self._sizes = np.pad(self._sizes, (0, more))
        if self._is_counted:
            np.add.at(self._sizes, 0 if groups is None else groups, amounts)

    def finish(self) -> Summaries:
        self._count(np.zeros(0, np.int64), 0)
        by_call = [builder.summary(len(self.groups)) for builder in self._builders]
        present = np.flatnonzero(
            self._sizes if self._is_counted else np.any([each.filled() for each in by_call], axis=0)
        )
        if len(present) < len(self.groups):
            by_call = [summary.take(present) for summary in by_call]
        return Summaries(self.groups.decode(present), self._sizes[present], by_call)


def summarise_rows(plan: Plan, batches: Iterable[Any]) -> Summaries:
    """With a unit, the rows must be sorted by person, and hold all the rows of each person that they hold any of."""
    tally = Tally(plan)
    tables = gathered(batches, lambda: len(tally.groups))
    if plan.unit_kind is None:
        for rows in tables:
            tally.add(*_read(plan, rows, tally.groups)[:2])
    else:
        for rows, persons in whole_persons(tables):
            _add_persons(plan, rows, persons, tally)
    return tally.finish()


def _add_persons(plan: Plan, rows: Any, persons: Ints, tally: Tally) -> None:
    """After this, a person has one value in each of at most plan.parts groups.

    An engine that may repeat this step adds a column `draw`, a random function of the person and the keys.
    """
    groups, values, listed = _read(plan, rows, tally.groups)
    size = max(len(tally.groups), 1)
    pairs = persons[listed] * size + (0 if groups is None else groups)
    order = np.argsort(pairs, kind="stable")
    starts = np.flatnonzero(np.diff(pairs[order], prepend=-1))
    person, group = np.divmod(pairs[order[starts]], size)
    values = [
        combined(each[order], starts, call.function.per_person) for each, call in zip(values, plan.calls, strict=True)
    ]
    draws = (
        np.asarray(rows["draw"])[listed][order[starts]] if "draw" in rows.column_names else words(SYSTEM, len(starts))
    )
    keep = keep_at_most(person, plan.parts, np.isnan(values).sum(axis=0), draws)
    tally.add(group[keep], [each[keep] for each in values])


def _read(plan: Plan, rows: Any, groups: Groups) -> tuple[Ints | None, list[Floats], Any]:
    keys = [rows[f"k{place}"] for place in range(len(plan.keys))]
    codes, listed = groups.encode(keys, len(rows)) if keys else (None, slice(None))
    values = [
        numbers(rows[f"v{column}"], counts=call.function.counts)[listed]
        for column, call in zip(plan.columns, plan.calls, strict=True)
    ]
    return codes, values, listed


def gathered(batches: Iterable[Any], known: Callable[[], int]) -> Iterator[Any]:
    """Tables with a few times as many rows as there are known groups, since each costs a pass over those."""
    pending, rows = [], 0
    for batch in batches:
        pending.append(batch if isinstance(batch, pa.Table) else pa.Table.from_batches([batch]))
        rows += len(batch)
        if rows >= max(BATCH_ROWS // 4, 4 * known()):
            yield pa.concat_tables(pending)
            pending, rows = [], 0
    if rows:
        yield pa.concat_tables(pending)
