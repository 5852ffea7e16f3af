"""A LazyFrame's rows as Arrow batches.

Polars' own collect_batches ends early, and silently, when a query panics. One odd row would then drop all the others.
"""

import inspect
import os
import queue
import threading
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import polars as pl

from dpagg.errors import DPError
from dpagg.polars.files import UNREADABLE, why_unreadable
from dpagg.query.pipeline import KnownCause

# Without the warning that it is unstable, which a setting can turn into an error after the charge.
_SINK = inspect.unwrap(pl.LazyFrame.sink_batches)


def check_settings() -> None:
    if os.environ.get("POLARS_PANIC_ON_ERR", "0") != "0":
        raise DPError("POLARS_PANIC_ON_ERR makes Polars fail on errors that it would handle. Unset it.")


def batches(rows: pl.LazyFrame, size: int, *, in_order: bool) -> Generator[Any]:
    waiting: queue.Queue[Any] = queue.Queue(4)
    stopped = threading.Event()

    def hand_over(batch: pl.DataFrame) -> bool:
        waiting.put(batch.to_arrow())
        return stopped.is_set()

    def produce() -> None:
        try:
            _SINK(rows, hand_over, chunk_size=size, maintain_order=in_order, engine="streaming")
        except UNREADABLE as error:
            raise KnownCause(why_unreadable(error)) from None
        except KeyboardInterrupt:  # at the keyboard, the waiting thread gets its own, and that one goes on
            raise KnownCause("It was interrupted.") from None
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
