"""Some studies read the rows twice. A small stream is kept for the second time, so that the engine runs once."""

from collections.abc import Callable, Generator, Iterable
from contextlib import AbstractContextManager
from typing import Any

from dpagg.query.reading import Reading
from dpagg.query.summaries import Summaries, summarise_rows

MAX_BYTES = 2**27


class Replay:
    """For the readings of one release. `stream` runs the engine, and gives its Arrow batches."""

    def __init__(self, stream: Callable[[], AbstractContextManager[Iterable[Any]]]) -> None:
        self._stream = stream
        self._kept: list[Any] | None = None

    def __call__(self, reading: Reading) -> Summaries:
        if (kept := self._kept) is not None:
            self._kept = None
            return summarise_rows(reading, kept)
        with self._stream() as batches:
            return summarise_rows(reading, batches if reading.is_last else self._keeping(batches))

    def _keeping(self, batches: Iterable[Any]) -> Generator[Any]:
        kept, size = [], 0
        for batch in batches:
            kept.append(batch)
            if (size := size + batch.nbytes) > MAX_BYTES:
                kept.clear()
            yield batch
        self._kept = kept if size <= MAX_BYTES else None
