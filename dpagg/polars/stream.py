"""A LazyFrame's rows as Arrow batches.

Polars' own collect_batches ends early, and silently, when a query panics. One odd row would then drop all the others.
"""

import queue
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from dpagg.errors import DPError
from dpagg.polars.files import why_unreadable
from dpagg.query.pipeline import KnownCause


def batches(rows: pl.LazyFrame, size: int) -> Generator[Any]:
    waiting: queue.Queue[Any] = queue.Queue(4)
    stopped = threading.Event()

    def hand_over(batch: pl.DataFrame) -> bool:
        waiting.put(batch.to_arrow())
        return stopped.is_set()

    def produce() -> None:
        try:
            rows.sink_batches(hand_over, chunk_size=size, maintain_order=False, engine="streaming")
        except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError) as error:
            raise KnownCause(why_unreadable(error)) from None
        except pl.exceptions.PanicException:  # not an Exception, so the pipeline would let its text through
            raise DPError("Polars panicked.") from None
        finally:
            waiting.put(None)

    with ThreadPoolExecutor(1) as pool:
        outcome, batch = pool.submit(produce), True
        try:
            while (batch := waiting.get()) is not None:
                yield batch
        finally:
            stopped.set()
            while batch is not None:
                batch = waiting.get()
        outcome.result()
