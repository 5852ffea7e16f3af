"""Turns the rows that an engine produces for a plan into summaries. Every engine runs this same code."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from dpagg.core.exact.sampling import SYSTEM, words
from dpagg.core.grid import Floats, Ints
from dpagg.core.summaries.base import Summary
from dpagg.core.summaries.persons import Persons, keep_at_most, run_totals
from dpagg.query.codebook import Groups
from dpagg.query.columns import numbers
from dpagg.query.folds import Limited
from dpagg.query.persons import whole_persons
from dpagg.query.reading import Reading

BATCH_ROWS = 2**17


@dataclass(frozen=True, eq=False, repr=False)
class Summaries:
    """The groups that have a vote or a value: their keys, their votes, and a summary for each tap."""

    keys: Sequence[Any]
    sizes: Ints
    by_tap: Sequence[Summary]


class Tally:
    def __init__(self, reading: Reading) -> None:
        self.groups = Groups([(key.kind, key.values) for key in reading.keys], reading.only)
        self.builders = [tap.scheme.builder() for tap in reading.taps]
        self._sizes, self._is_counted = np.zeros(0, np.int64), reading.votes

    def merge(self, other: Summaries) -> None:
        groups, _ = self.groups.encode(other.keys, len(other.sizes))
        self.vote(groups, other.sizes)
        for builder, summary in zip(self.builders, other.by_tap, strict=True):
            builder.merge(groups, summary, len(self.groups))

    def vote(self, groups: Ints | None, amounts: Ints | int = 1) -> None:
        if more := len(self.groups) - len(self._sizes):
            self._sizes = np.pad(self._sizes, (0, more))
        if self._is_counted and groups is not None:
            np.add.at(self._sizes, groups, amounts)

    def finish(self) -> Summaries:
        self.vote(None)
        by_tap = [builder.summary(len(self.groups)) for builder in self.builders]
        present = np.flatnonzero(np.any([self._sizes > 0, *(each.filled() for each in by_tap)], axis=0))
        if len(present) < len(self.groups):
            by_tap = [summary.take(present) for summary in by_tap]
        return Summaries(self.groups.decode(present), self._sizes[present], by_tap)


def summarise_rows(reading: Reading, batches: Iterable[Any]) -> Summaries:
    """With a unit, the rows must be sorted by person, and hold all the rows of each person that they hold any of."""
    tally = Tally(reading)
    tables = gathered(batches, lambda: len(tally.groups))
    if reading.unit_kind is not None:
        for rows, persons in whole_persons(tables):
            _add_persons(reading, rows, persons, tally)
        return tally.finish()
    for rows in tables:
        groups, values, _ = _read(reading, rows, tally.groups)
        tally.vote(groups)
        for builder, tap in zip(tally.builders, reading.taps, strict=True):
            builder.add(groups, values[tap.column, tap.counts], len(tally.groups))
    return tally.finish()


def _add_persons(reading: Reading, rows: Any, numbered: Ints, tally: Tally) -> None:
    """An engine that may repeat this step adds a column `draw`, a random function of the person and the keys."""
    groups, values, listed = _read(reading, rows, tally.groups)
    size = len(tally.groups)
    persons = Persons.of(numbered[listed], groups, size)
    if not len(persons.order):
        return
    values = {column: each.take(persons.order) for column, each in values.items()}
    kept = None
    is_limited = [reading.cuts_all or isinstance(tap.fold, Limited) for tap in reading.taps]
    if (reading.votes or any(is_limited)) and persons.visits.max() > reading.parts:
        missing = sum((run_totals(~np.isnan(each), persons.starts) == 0 for each in values.values()), 0 * persons.group)
        is_drawn = "draw" in rows.column_names
        draws = (
            np.asarray(rows["draw"])[listed][persons.order[persons.starts]] if is_drawn else words(SYSTEM, len(missing))
        )
        kept = keep_at_most(persons.person, reading.parts, missing, draws)
    tally.vote(persons.group if kept is None else persons.group[kept])
    for builder, tap, limited in zip(tally.builders, reading.taps, is_limited, strict=True):
        assert tap.fold
        tap.fold.add(builder, persons, values[tap.column, tap.counts], kept if limited else None, size)


def _read(reading: Reading, rows: Any, groups: Groups) -> tuple[Ints | None, dict[tuple[int, bool], Floats], Any]:
    keys = [rows[f"k{place}"] for place in range(len(reading.keys))]
    codes, listed = groups.encode(keys, len(rows)) if keys else (None, slice(None))
    wanted = {(tap.column, tap.counts) for tap in reading.taps}
    return (
        codes,
        {(place, counts): numbers(rows[f"v{place}"], counts=counts)[listed] for place, counts in wanted},
        listed,
    )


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
