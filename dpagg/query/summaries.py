"""Turns the rows that an engine produces for a plan into summaries. Every engine runs this same code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.accumulator import Accumulator
from dpagg.core.grid import Floats, Ints
from dpagg.core.persons import PersonValues, keep_at_most
from dpagg.core.sampling import SYSTEM, words
from dpagg.core.summary import Summary
from dpagg.query.codebook import Codebook, Groups, PairCodebook
from dpagg.query.columns import numbers
from dpagg.query.plan import Plan

BATCH_ROWS = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Summaries:
    """The groups that have rows: their keys, their sizes in rows or persons, and a summary for each call."""

    keys: Sequence[Any]
    sizes: Ints
    by_call: Sequence[Summary]


class Tally:
    def __init__(self, plan: Plan) -> None:
        self.groups = Groups([(key.kind, key.values) for key in plan.keys])
        self._accumulators = [Accumulator(aggregate.grid, aggregate.depth) for aggregate in plan.aggregates]
        self._sizes = np.zeros(0, np.int64)

    def add(self, groups: Ints | None, values: Sequence[Floats]) -> None:
        size = len(self.groups)
        self._count(groups, 1 if groups is not None else len(values[0]))
        for accumulator, each in zip(self._accumulators, values, strict=True):
            accumulator.add(groups, each, size)

    def merge(self, other: Summaries) -> None:
        groups, _ = self.groups.encode(other.keys, len(other.sizes))
        self._count(groups, other.sizes)
        for accumulator, summary in zip(self._accumulators, other.by_call, strict=True):
            accumulator.merge(groups, summary, len(self.groups))

    def _count(self, groups: Ints | None, amounts: Ints | int) -> None:
        if more := len(self.groups) - len(self._sizes):
            self._sizes = np.pad(self._sizes, (0, more))
        np.add.at(self._sizes, 0 if groups is None else groups, amounts)

    def finish(self) -> Summaries:
        present = np.flatnonzero(self._sizes)
        by_call = [accumulator.summary(len(self.groups)) for accumulator in self._accumulators]
        if len(present) < len(self.groups):
            by_call = [summary.take(present) for summary in by_call]
        return Summaries(self.groups.decode(present), self._sizes[present], by_call)


def summarise_rows(plan: Plan, batches: Iterable[Any]) -> Summaries:
    """With a unit, the batches must hold all the rows of each person that they hold any of."""
    tally = Tally(plan)
    if plan.unit_kind is not None:
        _add_persons(plan, batches, tally)
    else:
        for rows in gathered(batches, lambda: len(tally.groups)):
            tally.add(*_read(plan, rows, tally.groups)[:2])
    return tally.finish()


def _add_persons(plan: Plan, batches: Iterable[Any], tally: Tally) -> None:
    """After this, a person has one value in each of at most plan.parts groups.

    An engine that may repeat this step adds a column `draw`, a random function of the person and the keys.
    """
    persons, pairs = Codebook(plan.unit_kind), PairCodebook()
    draws = np.zeros(0, np.int64)
    folds = [PersonValues(aggregate.grid, aggregate.per_person) for aggregate in plan.aggregates]
    for rows in gathered(batches, lambda: max(len(pairs), len(tally.groups))):
        if pc.any(nobody := pc.is_null(rows["u"], nan_is_null=True)).as_py():
            rows = rows.filter(pc.invert(nobody))
        groups, values, listed = _read(plan, rows, tally.groups)
        person = persons.encode(rows["u"])[listed]
        pair = pairs.encode(np.zeros_like(person) if groups is None else groups, person)
        for fold, each in zip(folds, values, strict=True):
            fold.add(pair, each, len(pairs))
        if "draw" in rows.column_names:
            draws = np.pad(draws, (0, len(pairs) - len(draws)), constant_values=np.iinfo(np.int64).max)
            np.minimum.at(draws, pair, np.asarray(rows["draw"])[listed])
    group, person = pairs.decode()
    values = [fold.values() for fold in folds]
    missing = np.isnan(values).sum(axis=0)
    keep = keep_at_most(person, plan.parts, missing, draws if len(draws) else words(SYSTEM, len(pairs)))
    tally.add(group[keep], [each[keep] for each in values])


def _read(plan: Plan, rows: Any, groups: Groups) -> tuple[Ints | None, list[Floats], Any]:
    keys = [rows[f"k{place}"] for place in range(len(plan.keys))]
    codes, listed = groups.encode(keys, len(rows)) if keys else (None, slice(None))
    values = [
        numbers(rows[f"v{column}"], counts=aggregate.counts)[listed]
        for column, aggregate in zip(plan.columns, plan.aggregates, strict=True)
    ]
    return codes, values, listed


def gathered(batches: Iterable[Any], known: Callable[[], int]) -> Iterator[Any]:
    """Tables with a few times as many rows as there are known groups, since each costs a pass over those."""
    pending, rows = [], 0
    for batch in batches:
        pending.append(pa.table(batch))
        rows += len(batch)
        if rows >= max(BATCH_ROWS // 4, 4 * known()):
            yield pa.concat_tables(pending)
            pending, rows = [], 0
    if rows:
        yield pa.concat_tables(pending)
