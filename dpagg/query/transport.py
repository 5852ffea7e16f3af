"""Summaries as Arrow rows, one for each group, so that a cluster can shuffle and merge them."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dpagg.query.reading import Reading
from dpagg.query.summaries import Summaries, Tally, gathered, summarise_rows

BATCH_CELLS = 2**22


def schema(reading: Reading) -> Any:
    fields = [*((f"k{place}", key.kind) for place, key in enumerate(reading.keys)), ("size", pa.int64())]
    return pa.schema([*fields, *((f"s{place}", pa.list_(pa.int64())) for place in range(len(reading.taps)))])


def summarise(reading: Reading, rows: Iterable[Any]) -> Iterator[Any]:
    return _batches(reading, summarise_rows(reading, rows))


def merge(reading: Reading, batches: Iterable[Any]) -> Iterator[Any]:
    return _batches(reading, receive(reading, batches))


def receive(reading: Reading, batches: Iterable[Any]) -> Summaries:
    tally = Tally(reading)
    for rows in gathered(batches, lambda: len(tally.groups)):
        by_tap = []
        for place, tap in enumerate(reading.taps):
            lists = rows[f"s{place}"]
            words, lengths = (np.asarray(part(lists), np.int64) for part in (pc.list_flatten, pc.list_value_length))
            by_tap.append(tap.scheme.unpack(words, lengths))
        tally.merge(
            Summaries([rows[f"k{place}"] for place in range(len(reading.keys))], np.asarray(rows["size"]), by_tap)
        )
    return tally.finish()


def _batches(reading: Reading, found: Summaries) -> Iterator[Any]:
    packed = [summary.pack() for summary in found.by_tap]
    step = max(BATCH_CELLS // max([1, *(int(lengths.max(initial=1)) for _, lengths in packed)]), 1)
    lists = [pa.LargeListArray.from_arrays(np.append(0, np.cumsum(lengths)), words) for words, lengths in packed]
    for begin in range(0, len(found.sizes), step):
        columns = [column[begin : begin + step] for column in (*found.keys, found.sizes)]
        columns += [pa.concat_arrays([each[begin : begin + step]]).cast(pa.list_(pa.int64())) for each in lists]
        yield pa.record_batch(columns, schema=schema(reading))
