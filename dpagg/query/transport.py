"""Summaries as Arrow rows, one for each group, so that a cluster can shuffle and merge them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.core.summary import Summary, from_limbs, to_limbs
from dpagg.query.plan import Plan
from dpagg.query.summaries import Summaries, Tally, gathered, summarise_rows

BATCH_CELLS = 2**22
_NUMBERS = ("count", "high", "low", "anchor")


def schema(plan: Plan) -> Any:
    fields = [*((f"k{place}", key.kind) for place, key in enumerate(plan.keys)), ("size", pa.int64())]
    for place in range(len(plan.calls)):
        fields += [*((f"{name}{place}", pa.int64()) for name in _NUMBERS), (f"ends{place}", pa.list_(pa.int64()))]
    return pa.schema(fields)


def summarise(plan: Plan, rows: Iterable[Any]) -> Iterator[Any]:
    return _batches(plan, summarise_rows(plan, rows))


def merge(plan: Plan, batches: Iterable[Any]) -> Iterator[Any]:
    return _batches(plan, receive(plan, batches))


def receive(plan: Plan, batches: Iterable[Any]) -> Summaries:
    tally = Tally(plan)
    for rows in gathered(batches, lambda: len(tally.groups)):
        by_call = []
        for place, aggregate in enumerate(plan.aggregates):
            count, high, low, anchor = (np.asarray(rows[f"{name}{place}"]) for name in _NUMBERS)
            ends = np.asarray(pc.list_flatten(rows[f"ends{place}"]), np.int64)
            by_call.append(Summary(aggregate.depth, count, from_limbs(high, low, count), anchor, ends))
        tally.merge(
            Summaries([rows[f"k{place}"] for place in range(len(plan.keys))], np.asarray(rows["size"]), by_call)
        )
    return tally.finish()


def _batches(plan: Plan, found: Summaries) -> Iterator[Any]:
    step = max(BATCH_CELLS // max(int(each.held.max(initial=1)) for each in found.by_call), 1)
    for begin in range(0, len(found.sizes), step):
        columns = [column[begin : begin + step] for column in (*found.keys, found.sizes)]
        for part in (each.slice(begin, begin + step) for each in found.by_call):
            ends = pa.ListArray.from_arrays(np.append(0, part.stop).astype(np.int32), part.ends)
            columns += [part.count, *to_limbs(part.total), part.at_anchor, ends]
        yield pa.record_batch(columns, schema=schema(plan))
