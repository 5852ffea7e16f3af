"""Summaries as Arrow rows, one for each group, so that a cluster can shuffle and merge them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.query.plan import Plan
from dpagg.query.summaries import Summaries, Tally, gathered, summarise_rows

BATCH_CELLS = 2**22


def schema(plan: Plan) -> Any:
    fields = [*((f"k{place}", key.kind) for place, key in enumerate(plan.keys)), ("size", pa.int64())]
    return pa.schema([*fields, *((f"s{place}", pa.list_(pa.int64())) for place in range(len(plan.calls)))])


def summarise(plan: Plan, rows: Iterable[Any]) -> Iterator[Any]:
    return _batches(plan, summarise_rows(plan, rows))


def merge(plan: Plan, batches: Iterable[Any]) -> Iterator[Any]:
    return _batches(plan, receive(plan, batches))


def receive(plan: Plan, batches: Iterable[Any]) -> Summaries:
    tally = Tally(plan)
    for rows in gathered(batches, lambda: len(tally.groups)):
        by_call = []
        for place, aggregate in enumerate(plan.aggregates):
            lists = rows[f"s{place}"]
            words, lengths = (np.asarray(part(lists), np.int64) for part in (pc.list_flatten, pc.list_value_length))
            by_call.append(aggregate.scheme.unpack(words, lengths))
        tally.merge(
            Summaries([rows[f"k{place}"] for place in range(len(plan.keys))], np.asarray(rows["size"]), by_call)
        )
    return tally.finish()


def _batches(plan: Plan, found: Summaries) -> Iterator[Any]:
    packed = [summary.pack() for summary in found.by_call]
    step = max(BATCH_CELLS // max(int(lengths.max(initial=1)) for _, lengths in packed), 1)
    lists = [pa.LargeListArray.from_arrays(np.append(0, np.cumsum(lengths)), words) for words, lengths in packed]
    for begin in range(0, len(found.sizes), step):
        columns = [column[begin : begin + step] for column in (*found.keys, found.sizes)]
        columns += [pa.concat_arrays([each[begin : begin + step]]).cast(pa.list_(pa.int64())) for each in lists]
        yield pa.record_batch(columns, schema=schema(plan))
